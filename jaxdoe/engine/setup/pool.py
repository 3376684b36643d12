"""Where a search over a prior looks for its runs: a pool of points, and perhaps a lattice of settings."""

from dataclasses import replace

import numpy as np

from jaxdoe.engine.moves.hop import Lattice
from jaxdoe.errors import RunCountError, listing
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Continuous, Values, has_step
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points, first_of_each, nearest_index
from jaxdoe.problem.region.sampling import spread_points

POOL = 4096
PARTS = 1000  # of a range, by which runs differ if they may not be replicates and the factor has no step
NEAR_AN_END, BLURRED = 2e-3, 4e-6  # in coded units: nearer than a pool's points lie, and than settings are told apart
FEW_STEPS = 200  # in a range
MUCH = 0.2  # of a curve's whole change


def lattice_of(problem: Problem) -> Lattice | None:
    """None where a descent serves. It would bring distinct runs together, and rounding to a coarse step spoils it."""
    region, settings = problem.design_region, []
    steps = [(each.high - each.low) / each.step for each in problem.factors.values() if has_step(each) and each.step]
    is_coarse = region.leaves_levels and min(steps, default=PARTS) <= FEW_STEPS
    if not problem.spaces_its_runs and (not is_coarse or problem.region or region.in_mixture.any()):
        return None
    for factor, levels in zip(problem.factors.values(), region.levels, strict=True):
        settings.append(
            factor.code(_settings(factor, problem.replicates)) if isinstance(factor, Continuous) else levels
        )
    padded = np.array([np.pad(each, (0, max(map(len, settings)) - len(each)), "edge") for each in settings])
    gaps = [
        np.diff(own).min() * (1 - 1e-9) if isinstance(factor, Continuous) else SAME_SETTING
        for factor, own in zip(problem.factors.values(), settings, strict=True)
    ]
    return Lattice(padded, np.array(list(map(len, settings))), np.maximum(gaps, SAME_SETTING), ~region.in_mixture)


def _settings(factor: Continuous, replicates: bool) -> Values:
    """Without replicates, a step's last multiple goes if it lies nearer than a step to the high end."""
    settings = replace(factor, levels=PARTS + 1).allowed_levels(1)
    is_crowded = len(settings) > 2 and settings[-1] - settings[-2] < (factor.step or 0) * (1 - 1e-9)
    return np.delete(settings, -2) if is_crowded and not replicates else settings


def pool_of(problem: Problem, lattice: Lattice | None, is_off_grid: bool) -> Points:
    """Distinct feasible points."""
    pool = _pool_between_levels(problem, lattice) if is_off_grid or lattice else problem.design_region.pool(POOL)
    pool, pinned = pool[first_of_each(pool)], problem.pinned.points
    if lattice is None or problem.replicates:
        return pool
    for point in pinned:
        pool = pool[(np.abs(pool - point) >= lattice.gaps).any(axis=1)]
    if len(pool) < problem.runs - len(pinned):
        raise RunCountError(
            f"Without replicates, {problem.runs - len(pinned)} runs need as many different settings, and there are "
            f"only {len(pool)}. Ask for fewer runs, use a smaller step=, or drop replicates=False."
        )
    return pool


def _pool_between_levels(problem: Problem, lattice: Lattice | None) -> Points:
    """A curve that changes much near the end of a range gets points there, at ever smaller distances."""
    region, rng = problem.design_region, np.random.default_rng(0)
    pools = [pool := spread_points(region, POOL)]
    for j, end in _steep_ends(problem, NEAR_AN_END):
        pools.append(pool.copy())
        pools[-1][:, j] = end * (1 - rng.permutation(np.geomspace(2 * SAME_SETTING, 0.1, len(pool))))
    if len(pools) == 1 and lattice is None:
        return pool
    pool = np.vstack(pools)
    if lattice is not None:
        for j in np.flatnonzero(region.is_process).tolist():
            pool[:, j] = lattice.settings[j, nearest_index(np.asarray(lattice.settings[j]), pool[:, j])]
    return pool[region.constraints(pool) & region.is_within_bounds(pool, 1e-9)]


def _steep_ends(problem: Problem, distance: float) -> list[tuple[int, float]]:
    """The factors, each with its end, within so short a distance of which a curve makes much of its change."""
    likelihood, found = problem.likelihood, []
    if likelihood is None or likelihood.mean.curve is None or problem.region or problem.candidates is not None:
        return []
    points, middle = spread_points(problem.design_region, 64), np.median(likelihood.draws(64), axis=0)
    for j, factor in enumerate(problem.factors.values()):
        if not isinstance(factor, Continuous):
            continue
        is_it, settings = np.arange(points.shape[1]) == j, [-1, distance - 1, -0.9, 0, 0.9, 1 - distance, 1]
        heights = np.array([likelihood.mean.predictor(np.where(is_it, each, points), middle) for each in settings])
        with np.errstate(invalid="ignore"):
            changes = {-1.0: heights[1] - heights[0], 1.0: heights[-1] - heights[-2]}
            found += [(j, end) for end, change in changes.items() if np.abs(change).max() > MUCH * np.ptp(heights)]
    return found


def too_wide_ranges(problem: Problem) -> str:
    """A sentence, or none."""
    if not (names := dict.fromkeys(list(problem.factors)[j] for j, _ in _steep_ends(problem, BLURRED))):
        return ""
    return (
        f"The curve makes much of its change within two millionths of the range of {listing(names)}, and settings "
        'so close can hardly be told apart. Give it scale="log" with a least setting above 0, or narrow its range.'
    )
