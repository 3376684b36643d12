"""The parts of a search by the pair scorer, whose criteria all fill the space."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxdoe.criteria.filling import Axes, Filling, MaxPro
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.engine.effort.plan import Outline
from jaxdoe.engine.effort.work import PairSizes
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.moves.anneal import AnnealingMove
from jaxdoe.engine.moves.move import Rules
from jaxdoe.engine.options import Options
from jaxdoe.engine.pairs.objective import PairObjective
from jaxdoe.engine.setup.filling_starts import check_fillable
from jaxdoe.engine.setup.for_hops import changing_together, setup_of_points
from jaxdoe.engine.setup.parts import Parts
from jaxdoe.engine.setup.pool import POOL
from jaxdoe.errors import DesignError
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Continuous, has_step
from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.sampling import spread_points

SWEEPS = 16  # in a step, which ends with a score from scratch
FLOAT32_FACTORS = 20  # with more, MaxPro's products could leave its range
FARTHEST_SHARE, FARTHEST_RANKS = 0.05, 3  # between two runs that trade their settings of a range: the larger counts


def has_pair_updates(scorer: Scorer, given: Points | None) -> bool:
    """Each run must be free by itself, and no two may need keeping apart but by the criterion."""
    problem, units = scorer.problem, scorer.problem.unit_columns.units
    only_fills = all(isinstance(each, Filling) and not each.distinct for each in scorer.criteria)
    are_free = given is None and not (units.hard or units.complete or len(problem.pinning.open_runs))
    return (
        only_fills
        and are_free
        and problem.family != "choice"
        and (problem.replicates or bool(_is_smooth(problem).any()))
    )


def parts_for_filling(goals: Sequence[Goal], scorer: Scorer, options: Options, effort: float) -> Parts:
    problem, criteria = goals[0].problem, cast(tuple[Filling, ...], scorer.criteria)
    region, free = problem.design_region, problem.runs - len(problem.pinned.points)
    check_fillable(problem, criteria)
    pool, precision = _pool(problem), _precision(problem, criteria, options.precision)
    setup, axes = setup_of_points(problem, pool, None, problem.runs), Axes.of(problem)
    objectives = [
        PairObjective(
            criteria=criteria,
            dtype=precision,
            weights=np.array([goal.compound.weight_of(each) for each in criteria]),
            log_caps=np.log([goal.all_caps().get(each.label, math.inf) for each in criteria]),
            axes=axes,
            typical=_typical_terms(axes, pool),
        )
        for goal in goals
    ]

    is_alone = changing_together(problem, descends=True).sum(axis=1) == 1
    in_jumps = ~is_alone if problem.latin else np.ones_like(is_alone)
    is_ranged = np.array([isinstance(each, Continuous) for each in problem.factors.values()])
    move = AnnealingMove(
        pool=pool,
        is_smooth=_is_smooth(problem),
        alone=np.flatnonzero(is_alone & (region.table is None)).astype(np.int32),
        in_jumps=in_jumps if in_jumps.any() else None,
        farthest=np.where(is_ranged, max(round(FARTHEST_SHARE * free), FARTHEST_RANKS), free)
        .clip(1, max(free - 1, 1))
        .astype(np.int32)
        if problem.latin
        else None,
        is_restricted=region.table is None and bool(region.constraints or problem.region),
        sweeps=SWEEPS,
        places=free,
        panel=free,
        options=SWEEPS * (int(is_alone.sum()) + int(in_jumps.any())),
    )
    cells = np.zeros(problem.runs, int)
    rules = Rules(setup.indexing, cells, None, (), n_pinned=len(setup.pinned), replicates=True, groups=False)
    sizes = PairSizes(
        objectives[0], move, problem.runs, asks_python=bool(region.constraints.functions) and move.is_restricted
    )
    outline = Outline(
        "point" if region.table is not None else "coordinate", precision, [move], sizes, effort, len(goals)
    )
    return Parts(setup, rules, objectives, lambda goal: [move], lambda goal: [move], outline, problem.runs, True)


def _is_smooth(problem: Problem) -> np.ndarray:
    has_steps = np.array([has_step(each) and bool(each.step) for each in problem.factors.values()])
    return Projection.of(problem.design_region).movable & ~has_steps


def _pool(problem: Problem) -> Points:
    """All the candidates, or else points that are spread over the region, at the steps of any factor that has them."""
    region = problem.design_region
    if region.table is not None:
        return region.table
    pool = spread_points(region, max(POOL, 4 * problem.runs))
    for j, factor in enumerate(problem.factors.values()):
        if has_step(factor) and factor.step:
            below, above = (factor.code(each) for each in factor.steps_around(factor.decode(pool[:, j])))
            pool[:, j] = np.where(pool[:, j] - below > above - pool[:, j], above, below)
    pool = pool[region.constraints(pool) & region.is_within_bounds(pool, 1e-9)]
    if not len(pool):
        raise DesignError("No settings at the factors' steps were found that keep to the constraints. Try other steps.")
    return pool[first_of_each(pool)]


def _precision(problem: Problem, criteria: Sequence[Filling], wanted: str) -> str:
    """Outside a Latin hypercube, products have no bound. With many runs for each factor, a discrepancy is tiny."""
    n, k = problem.runs, len(problem.factors)
    is_bounded = problem.latin and not len(problem.pinned.points) and not problem.design_region.in_mixture.any()
    suits_float32 = all(each.terms_add for each in criteria) or (is_bounded and k <= FLOAT32_FACTORS and n <= 100 * k)
    if wanted == "float32" and not suits_float32:
        raise DesignError('These criteria need float64 in this problem. Leave out precision="float32".')
    return wanted if wanted != "auto" else "float32" if suits_float32 else "float64"


def _typical_terms(axes: Axes, pool: Points) -> np.ndarray:
    """Between two settings of a range, the mean log of the distance is -3/2."""
    first, second = axes.scaled(pool[np.random.default_rng(0).integers(len(pool), size=(2, 1000))])
    return np.where(axes.share > 0, np.exp(np.log(MaxPro().term(first, second, axes)).mean(axis=0)), math.exp(3))
