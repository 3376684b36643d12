"""Descents from a design and from many other starts, and the best of their ends that the factors' steps allow."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.criteria.cap import variance_cap
from jaxdoe.criteria.clusters import holds_twins
from jaxdoe.criteria.filling import softened
from jaxdoe.criteria.paper import GUARD
from jaxdoe.criteria.scoring import Scorer, matrices_of
from jaxdoe.criteria.summary import Scalar
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.designs.design import Design
from jaxdoe.designs.evaluation import evaluate
from jaxdoe.engine.descent.freedom import Freedom, factor_groups
from jaxdoe.engine.descent.rounding import Rounding, Ties
from jaxdoe.engine.general.objective import GeneralObjective, general_objective, with_tables
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.errors import DesignError
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points, first_of_each, nearest_index, treatment_labels
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.sampling import region_sample
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Labels
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.runtime import compiling, devices, machine

JITTER = (0.02, 0.6)  # the smallest and the largest spread of a restart around the design, in coded units
RESTARTS = (7, 127)  # by default: the fewest and the most
RESTART_WORK = 4e6  # of one step of them all: runs, times columns squared
STEPS = 400
STAGES = ((0.15, 1), (0.2, 1 / 4), (0.25, 1 / 8), (0.4, 1 / 16))  # each one's share of the steps, and of the starts
SHARPNESS = (12.0, 50.0, 250.0, 2000.0)  # of the soft maximum that stands for G, in each stage
BATCH = 8  # starts in one call
ROUNDED = 6  # ends, which are rounded and scored from scratch
NEAR = 1e-3  # in coded units. A setting so near a level or a replicate joins it, if that costs next to nothing
DIGITS = 4  # to which the others are rounded, on the same condition
SAME_VALUE, NEXT_TO_NOTHING = 1e-9, 1e-6  # relative


class DescentEffort(NamedTuple):
    restarts: int | None = None
    steps: int = STEPS  # with none, the design is only rounded
    goes_on: Callable[[], bool] = lambda: True


def improved(
    design: Design,
    movable: Bool[np.ndarray, " factors"],
    rounding: Rounding,
    seed: int,
    effort: DescentEffort,
    keeps_replicates: bool = True,
) -> Design:
    """The best design that moving these factors gives, or the design itself if none is better."""
    problem, runs = design.problem, design.problem.code(design)
    ties = _ties(design, movable, keeps_replicates)
    scorer = Scorer(
        problem,
        [
            *goal_of(design).binding,
            *([GUARD] if problem.primary_columns and not design.criterion.allows_singular else []),
        ],
    )
    places = _places(design)
    cap = variance_cap(problem, design.criterion.criteria, design.search.variance_cap if design.search else None)
    cap = max(cap or math.inf, design.criteria.get("L", 0) * (1 + SAME_VALUE))

    def value(points: Points) -> float:
        values = scorer.values(problem.runs_at(points, places, runs.units))
        is_allowed = problem.replicates or len(first_of_each(points)) >= len(first_of_each(runs.points))
        is_allowed &= not holds_twins(problem, Runs(points, runs.units))
        is_allowed &= not goal_of(design).exceeded(values)
        return design.criterion.value(values) if is_allowed and values.get(GUARD.label, 0) <= cap else math.inf

    rng, ends = np.random.default_rng([seed, 0]), [runs.points]
    if effort.steps:
        ends = _descended(scorer, descent_of(design, scorer, ties, cap), runs.points, effort, rng)
    ends = [
        min(_tidied(each, problem, ties), each, key=lambda x: value(x) * (1 + NEXT_TO_NOTHING * (x is each)))
        for each in ends
    ]
    if rounds := (rounding.rounds & movable).any():
        ends = [rounding.rounded(each, runs.points, ties, rng) for each in ends]
    best = min(ends, key=value)
    best = rounding.repaired(best, ties, value) if rounds else best
    if rounds and not effort.steps and not rounding.is_rounded(best, ties):
        raise DesignError("No settings at the factors' steps were found that keep to the constraints. Try other steps.")
    if effort.steps and not value(best) < design.value * (1 - SAME_VALUE):
        return design
    table, decoded = design.table.copy(), problem.decode(best)
    for name, is_free in zip(problem.factors, ties.is_free.T, strict=True):
        table[name] = decoded[name].where(is_free, table[name])
    return replace(design, table=table, criteria=evaluate(problem, table, design.criterion))


def goal_of(design: Design) -> Goal:
    """With the limits of its search."""
    return Goal(design.problem, design.criterion, at_most=design.search.at_most if design.search else {})


class DesignDescent(NamedTuple):
    """All that the starts of one design share. Replicates move together, so its pure error holds."""

    objective: GeneralObjective
    freedom: Freedom
    pure_error: tuple[Int[AnyArray, ""], ...]

    def score(self, points: Float[Array, "n factors"]) -> Scalar:
        return self.objective.score(points, self.pure_error)


def descent_of(design: Design, scorer: Scorer, ties: Ties, cap: float) -> DesignDescent:
    problem, runs, groups = design.problem, design.problem.code(design), factor_groups(design.problem)
    goal, projection = goal_of(design), Projection.of(problem.design_region)
    objective = general_objective(goal, scorer, cap, Options(), runs.units, _places(design))
    return DesignDescent(
        with_tables([objective], problem, runs.points)[0],
        Freedom(projection, groups, ties.leaders.T[groups.argmax(axis=1)], ties.is_free),
        matrices_of(problem, runs).pure_error,
    )


def _places(design: Design) -> Int[np.ndarray, " n"]:
    """Of its runs on a network. Without one they play no part."""
    problem = design.problem
    if problem.models.spillover is None:
        return np.arange(len(design.table))
    return problem.unit_columns.places_in(problem.read(design))


def _descend_all(
    descent: DesignDescent, points: Float[Array, "starts n factors"], jitters: Array, steps: Int[Array, ""]
) -> tuple[Float[Array, "starts n factors"], Float[Array, " starts"]]:
    """Where each start ends, and its score."""

    def one(start: tuple[Array, Array]) -> tuple[Float[Array, "n factors"], Scalar]:
        return descent.freedom.descended(descent.score, descent.freedom.moved(*start), steps)

    if any(each.is_custom for each in descent.objective.criteria.criteria):  # batched LAPACK calls can deadlock XLA
        return jax.lax.platform_dependent((points, jitters), cpu=partial(jax.lax.map, one), default=jax.vmap(one))
    return jax.vmap(one)((points, jitters))


def _descended(
    scorer: Scorer, descent: DesignDescent, start: Points, effort: DescentEffort, rng: np.random.Generator
) -> list[Points]:
    """The best few ends. After each stage, only the best starts go on."""
    jitters = np.array([0 * start, *_jitters(scorer, start, effort.restarts, descent.objective.n_draws, rng)])
    points, count, size = np.broadcast_to(start, jitters.shape), len(jitters), min(len(jitters), BATCH)

    def of_batch(descent: DesignDescent, steps: int, points: np.ndarray, jitters: np.ndarray) -> Any:
        filled = (np.resize(each, (size, *start.shape)) for each in (points, jitters))  # so that one program serves
        ends = compiling.run(_descend_all, (), (descent, *filled, steps if effort.goes_on() else 1), quick=True)
        return [each[: len(points)] for each in ends]

    with devices.workers(min(machine.cores(), 8)) as pool:
        for (of_steps, of_starts), sharpness in zip(STAGES, SHARPNESS, strict=True):
            kept, steps = max(math.ceil(of_starts * count), size), 1 + math.ceil(of_steps * effort.steps)
            batches = (np.split(each[:kept], range(size, kept, size)) for each in (points, jitters))
            found = pool.map(partial(of_batch, _with_soft_maximum(descent, sharpness), steps), *batches)
            ends, scores = map(np.concatenate, zip(*found, strict=True))
            points, jitters = ends[np.argsort(scores, stable=True)], np.zeros_like(ends)
    return list(points[:ROUNDED])


def _with_soft_maximum(descent: DesignDescent, sharpness: float) -> DesignDescent:
    criteria = descent.objective.criteria
    weights = tuple(
        softened(each if each.region is None else each._replace(sharpness=sharpness), sharpness)
        for each in criteria.term_weights
    )
    return descent._replace(objective=replace(descent.objective, criteria=replace(criteria, term_weights=weights)))


def _jitters(scorer: Scorer, points: Points, count: int | None, draws: int, rng: np.random.Generator) -> list[Points]:
    """A third stay near the design. The others start anywhere, since its valley is often not the deepest."""
    problem = scorer.problem
    if count is None:
        reads = frozenset().union(*(needs_of(each, problem).reads for each in scorer.criteria))
        reads_potential = reads - {"logdet_information", "variance", "pure_error_df"}
        columns = 1 + len(problem.primary_columns) + (problem.model.n_potential if reads_potential else 0)
        looked_at = sum(len(each.region) for each in scorer.term_weights if each.region is not None) / 10
        count = int(np.clip(RESTART_WORK / ((problem.runs + looked_at) * columns**2 * draws), *RESTARTS))

    half_ranges, sample = np.diff(problem.design_region.coded_ranges)[:, 0] / 2, region_sample(problem.design_region)
    spreads = np.geomspace(*JITTER, math.ceil(count / 3))
    near = [spread * half_ranges * rng.normal(size=points.shape) for spread in spreads]
    return near + [rng.choice(sample, len(points)) - points for _ in range(count - len(near))]


def _ties(design: Design, movable: Bool[np.ndarray, " factors"], keeps_replicates: bool) -> Ties:
    runs = design.problem.code(design)
    labels = runs.treatments if keeps_replicates else np.arange(len(runs.points))
    if any(each.needs_pure_error for each in design.criterion.active):  # on a network, their neighbours must stay alike
        labels = treatment_labels(runs.points)
    by_group = [_joined(labels), *(_joined(labels, each.labels) for each in runs.units.strata if each.factors)]
    leaders = np.array(by_group)[factor_groups(design.problem).argmax(axis=0)].T

    origins, pinning = np.array(design.origins), design.problem.pinning
    is_given = np.tile(origins[:, None] >= 0, len(movable))
    is_given[design.fixed] = ~pinning.is_open[origins[design.fixed]] | pinning.region.in_mixture
    is_held = np.array([np.isin(own, own[given]) for own, given in zip(leaders.T, is_given.T, strict=True)]).T
    return Ties(leaders, movable & ~is_held, _joined(*by_group))


def _joined(*labelings: Labels) -> Int[np.ndarray, " n"]:
    """For each run, the first that a chain of shared labels leads to."""
    leaders, before = np.arange(len(labelings[0])), None
    while not np.array_equal(leaders, before):  # type: ignore[arg-type]
        before = leaders
        for labels in labelings:
            leaders = pd.Series(leaders).groupby(labels).transform("min").to_numpy()
    return leaders


def _tidied(points: Float[np.ndarray, "n factors"], problem: Problem, ties: Ties) -> Points:
    """With the settings that are all but a level, or all but another run's, made so."""
    region, tidy = problem.design_region, points.copy()
    for j in np.flatnonzero(region.is_process):
        anchors = np.union1d(region.levels[j], [0.0])
        nearest = anchors[nearest_index(anchors, points[:, j])]
        first = (np.abs(points[:, j, None] - points[:, j]) < NEAR).argmax(axis=1)
        tidy[:, j] = np.where(np.abs(points[:, j] - nearest) < NEAR, nearest, points[first, j].round(DIGITS))
    tidy = np.where(ties.is_free, tidy, points)
    is_feasible = region.is_within_bounds(tidy, 1e-12) & region.constraints.hold_firmly(tidy)
    return np.where(np.isin(ties.linked, ties.linked[~is_feasible & ties.is_free.any(axis=1)])[:, None], points, tidy)
