"""Descents from a design and from many other starts, and the best of their ends that the factors' steps allow."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxdoe.criteria.cap import GUARD, variance_cap
from jaxdoe.criteria.scoring import Scorer, matrices_of
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.designs.design import Design
from jaxdoe.designs.evaluation import evaluate
from jaxdoe.engine.descent.batch import Start, descend_all
from jaxdoe.engine.descent.rounding import Lattice, Ties
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points, first_of_each, nearest_index, treatment_labels
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.sampling import region_sample
from jaxdoe.problem.units.units import Labels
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


class Effort(NamedTuple):
    restarts: int | None = None
    steps: int = STEPS
    goes_on: Callable[[], bool] = lambda: True


def improved(
    design: Design,
    movable: Bool[np.ndarray, " factors"],
    lattice: Lattice,
    seed: int,
    effort: Effort,
    keeps_replicates: bool = True,
) -> Design:
    """The best design that moving these factors gives, or the design itself if none is better."""
    problem, runs = design.problem, design.problem.code(design)
    stages, ties = _stages(problem), _ties(design, movable, keeps_replicates)
    scorer = Scorer(problem, [*design.criterion.active, *([GUARD] if problem.primary_columns else [])])
    cap = variance_cap(problem, design.criterion.criteria, design.search.variance_cap if design.search else None)
    cap = max(cap or math.inf, design.criteria.get("L", 0) * (1 + SAME_VALUE))

    def value(points: Points) -> float:
        values = scorer.values(runs._replace(points=points))
        is_allowed = problem.replicates or len(first_of_each(points)) >= len(first_of_each(runs.points))
        return design.criterion.value(values) if is_allowed and values.get(GUARD.label, 0) <= cap else math.inf

    rng, ends = np.random.default_rng([seed, 0]), [runs.points]
    if problem.likelihood is None:  # a search over a prior has left the grid already
        projection = Projection.of(problem.design_region)
        projections = tuple(replace(projection, movable=movable & each) for each in stages)
        ends = _descended(scorer, projections, start_of(design, scorer, ties, cap), effort, rng)
    ends = [
        min(_tidied(each, problem, ties), each, key=lambda x: value(x) * (1 + NEXT_TO_NOTHING * (x is each)))
        for each in ends
    ]
    if rounds := (lattice.rounds & movable).any():
        ends = [lattice.rounded(each, runs.points, ties, rng) for each in ends]
    best = min(ends, key=value)
    best = lattice.repaired(best, ties, value) if rounds else best
    if problem.likelihood is None and not value(best) < design.value * (1 - SAME_VALUE):
        return design
    table, decoded = design.table.copy(), problem.decode(best)
    for name, is_free in zip(problem.factors, ties.is_free.T, strict=True):
        table[name] = decoded[name].where(is_free, table[name])
    return replace(design, table=table, criteria=evaluate(problem, table, design.criterion))


def start_of(design: Design, scorer: Scorer, ties: Ties, cap: float) -> Start:
    problem, runs = design.problem, design.problem.code(design)
    matrices, firsts = matrices_of(problem, runs), [each.argmax() for each in _stages(problem)]
    return Start(
        points=runs.points,
        jitter=np.zeros_like(runs.points),
        leaders=ties.leaders.T[firsts],
        free=np.array([ties.is_free[:, each].any(axis=1) for each in _stages(problem)]),
        effects=matrices.effects,
        pure_error=matrices.pure_error,
        tau2=problem.prior_variances,
        weights=np.array([design.criterion.weight_of(each) for each in scorer.criteria]),
        log_caps=np.log([cap if each == GUARD else math.inf for each in scorer.criteria]),
    )


def _descended(
    scorer: Scorer, projections: tuple[Projection, ...], start: Start, effort: Effort, rng: np.random.Generator
) -> list[Points]:
    """The best few ends. After each stage, only the best starts go on."""
    problem, pool = scorer.problem, devices.workers(min(machine.cores(), 8))
    starts = [start, *(start._replace(jitter=each) for each in _jitters(scorer, start.points, effort.restarts, rng))]

    def of_batch(weights: Any, steps: int, batch: Sequence[Start]) -> Any:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch, *[batch[0]] * (size - len(batch)))
        arguments = (weights, problem.model, projections, stacked, steps if effort.goes_on() else 1)
        return [each[: len(batch)] for each in compiling.run(descend_all, (scorer.criteria,), arguments, quick=True)]

    count, size = len(starts), min(len(starts), BATCH)
    with pool:
        for (of_steps, of_starts), sharpness in zip(STAGES, SHARPNESS, strict=True):
            weights = tuple(
                each if each.region is None else each._replace(sharpness=sharpness) for each in scorer.term_weights
            )
            starts = starts[: max(math.ceil(of_starts * count), size)]
            batches = [starts[first : first + size] for first in range(0, len(starts), size)]
            steps = 1 + math.ceil(of_steps * effort.steps)  # the first only scores the start
            found = pool.map(of_batch, [weights] * len(batches), [steps] * len(batches), batches)
            points, scores = map(np.concatenate, zip(*found, strict=True))
            starts = [start._replace(points=points[each]) for each in np.argsort(scores, stable=True)]
    return [each.points for each in starts[:ROUNDED]]


def _jitters(scorer: Scorer, points: Points, count: int | None, rng: np.random.Generator) -> list[Points]:
    """A third stay near the design. The others start anywhere, since its valley is often not the deepest."""
    problem, model = scorer.problem, scorer.problem.model
    if count is None:
        reads = frozenset().union(*(needs_of(each, problem).reads for each in scorer.criteria))
        columns = model.n_primary + (
            model.n_potential if reads - {"logdet_information", "variance", "pure_error_df"} else 0
        )
        looked_at = sum(len(each.region) for each in scorer.term_weights if each.region is not None) / 10
        count = int(np.clip(RESTART_WORK / ((problem.runs + looked_at) * (1 + columns) ** 2), *RESTARTS))
    half_ranges, sample = np.diff(problem.design_region.coded_ranges)[:, 0] / 2, region_sample(problem.design_region)
    near = [
        spread * half_ranges * rng.normal(size=points.shape) for spread in np.geomspace(*JITTER, math.ceil(count / 3))
    ]
    return near + [rng.choice(sample, len(points)) - points for _ in range(count - len(near))]


def _stages(problem: Problem) -> list[Bool[np.ndarray, " factors"]]:
    """The easy factors, and then those of each stratum."""
    units, factors = problem.unit_columns.units, np.arange(len(problem.factors))
    return [
        ~np.isin(factors, units.hard_factors),
        *(np.isin(factors, each.factors) for each in units.strata if each.factors),
    ]


def _ties(design: Design, movable: Bool[np.ndarray, " factors"], keeps_replicates: bool) -> Ties:
    runs = design.problem.code(design)
    labels = treatment_labels(runs.points) if keeps_replicates else np.arange(len(runs.points))
    by_stage = [_joined(labels), *(_joined(labels, each.labels) for each in runs.units.strata if each.factors)]
    leaders = np.array(by_stage)[np.argmax(_stages(design.problem), axis=0)].T
    is_held = np.array([np.isin(each, each[np.array(design.origins) >= 0]) for each in leaders.T]).T
    return Ties(leaders, movable & ~is_held, _joined(*by_stage))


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
