"""Before a search fills the space: whether it can, and random Latin hypercubes that keep to the constraints."""

import warnings
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.filling import Axes, Discrepancy, Maximin, MaxPro
from jaxdoe.errors import DesignError
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.points import Points, first_of_each, setting_labels
from jaxdoe.problem.units.latin import free_settings

MOST_REPAIRED = 4  # starts. Further ones are copies, which soon go their own ways
PATIENCE = 20  # swaps for each run that bring no progress, before a repair gives up
MOST_PARTNERS = 100


def check_fillable(problem: Problem, criteria: Iterable[Criterion]) -> None:
    """Refuse what would make a criterion infinite in every design."""
    settled, region, names = problem.pinning.settled, problem.design_region, np.array(list(problem.factors))
    is_ranged = Axes.of(problem).share == 0
    is_ball = region.grid.radius is not None and region.grid.radius**2 < region.is_process.sum() - 1e-9
    for each in criteria:
        pinned = settled[first_of_each(settled)] if len(settled) and getattr(each, "distinct", False) else settled
        if isinstance(each, Maximin) and len(pinned) and len(first_of_each(pinned)) < len(pinned):
            raise DesignError(
                f"Some fixed runs or center points are replicates, so {each.label} is infinite in every design. "
                "Keep one of each, or put a criterion with pure error, such as DP, in a compound with it."
            )
        if isinstance(each, MaxPro):
            is_shared = np.isin(np.arange(len(names)), problem.unit_columns.units.hard_factors)
            is_shared |= setting_labels(pinned).max(axis=0, initial=-1) + 1 < len(pinned)
            for name in names[is_shared & is_ranged]:
                raise DesignError(
                    f"Some runs must share a setting of {str(name)!r}, as fixed runs or in one unit, so "
                    f"{each.label} is infinite in every design. Give it as a list of levels, or use Maximin."
                )
        if isinstance(each, Discrepancy) and (region.constraints or region.in_mixture.any() or is_ball):
            warnings.warn(
                f"{each.label} measures evenness over the whole box of the factors' ranges. In a smaller region it "
                "draws runs to the edges that face the rest of the box. Maximin and MaxPro do not.",
                stacklevel=1,
            )


def latin_designs(
    problem: Problem, pool: Points, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "designs n factors"]:
    """With the pinned runs first. A mixture's blends come from the pool."""
    region, pinned = problem.design_region, problem.pinned.points

    def drawn() -> Points:
        free = pool[np.resize(rng.permutation(len(pool))[: problem.runs], problem.runs - len(pinned))]
        for j, factor in enumerate(problem.factors.values()):
            if not region.in_mixture[j]:
                free[:, j] = free_settings(factor, pinned[:, j], problem.runs, rng)
        return free

    if not region.constraints:
        return np.array([np.vstack([pinned, drawn()]) for _ in range(count)])
    groups = np.unique(
        np.eye(len(problem.factors), dtype=bool) | np.outer(region.in_mixture, region.in_mixture), axis=0
    )
    repaired = [_repaired(drawn(), region.constraints, groups, rng) for _ in range(MOST_REPAIRED)]
    found = np.array([np.vstack([pinned, each]) for each in repaired if region.constraints(each).all()])
    if not len(found):
        raise DesignError(
            "No Latin hypercube was found that meets the constraints. With latin=True, each factor must take its whole "
            "range, and its labels equally often. Narrow the ranges to what is feasible, or drop latin=True and use "
            "MaxPro."
        )
    return found[np.arange(count) % len(found)]


def _faults(constraints: Constraints, points: Points) -> Float[np.ndarray, " points"]:
    """0 for a feasible run. The square of the excess makes it pay to share a large one among several runs."""
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(constraints.excess(points), nan=0, posinf=0).clip(0)
    return ~constraints(points) * np.where(excess > 0, excess**2, 1)


def _repaired(points: Points, constraints: Constraints, groups: np.ndarray, rng: np.random.Generator) -> Points:
    """Again and again, a run that breaks a constraint trades a setting with the run that suits it best."""
    faults, least, idle = _faults(constraints, points), np.inf, 0
    while faults.any() and idle < PATIENCE * min(len(points), MOST_PARTNERS) + len(groups):
        run = rng.choice(np.flatnonzero(faults)) if rng.random() < 0.8 else rng.integers(len(points))
        others, group = rng.permutation(len(points))[:MOST_PARTNERS], rng.choice(groups)
        own, theirs = np.where(group, points[others], points[run]), np.where(group, points[run], points[others])
        own_faults, their_faults = _faults(constraints, own), _faults(constraints, theirs)
        changes = np.where(others == run, np.inf, own_faults + their_faults - faults[others] - faults[run])
        if changes[best := changes.argmin()] <= 0:
            points[[run, others[best]]], faults[[run, others[best]]] = (
                (own[best], theirs[best]),
                (own_faults[best], their_faults[best]),
            )
        least, idle = (faults.sum(), 0) if faults.sum() < least * (1 - 1e-3) else (least, idle + 1)
    return points
