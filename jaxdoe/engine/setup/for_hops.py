"""The parts of a search by the general scorer: of a model with a prior, whose runs may lie between the levels."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxdoe.criteria.filling import Filling
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.engine.descent.freedom import Freedom, factor_groups
from jaxdoe.engine.effort.plan import Outline
from jaxdoe.engine.effort.work import HopSizes
from jaxdoe.engine.general.objective import GeneralObjective, column_count, general_objective, with_tables
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.indexing import Coordinates
from jaxdoe.engine.moves.hard import PointSetter
from jaxdoe.engine.moves.hop import (
    ANYWHERE,
    CLUSTER,
    COPY,
    FORCED,
    HOLD,
    NEARBY,
    OF_ORDER,
    ONE_FACTOR,
    OPTIONS,
    REVERSE,
    SHIFT,
    SHORTLIST_DRAWS,
    SWAP,
    HopMove,
    Lattice,
)
from jaxdoe.engine.moves.move import Rules
from jaxdoe.engine.options import Options
from jaxdoe.engine.setup.filling_starts import check_fillable
from jaxdoe.engine.setup.for_updates import has_updates
from jaxdoe.engine.setup.parts import Parts
from jaxdoe.engine.setup.pool import lattice_of, pool_of, too_wide_ranges
from jaxdoe.engine.setup.setup import Setup, free_among, hard_strata
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.checks import check_estimable
from jaxdoe.problem.likelihood_checks import check_in_region
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.units.units import leaders_of

DESCENT_STEPS = 25  # in a hop
EXCHANGE_DRAWS, FEWER_EXCHANGE_DRAWS = 64, 16  # the fewer are for a user's function of the matrices
FEWEST_PADDED, MOST_PADDED = 16, 64
MANY_CLUSTERS = 10


def parts_for_hops(
    goals: Sequence[Goal], scorer: Scorer, caps: Sequence[float], options: Options, effort: float, given: Points | None
) -> Parts:
    """`caps` are each goal's on L. With `given` runs, the search only allots them to the units."""
    problem, units = goals[0].problem, goals[0].problem.pinning.searched
    fills = problem.latin or problem.primary is None or any(isinstance(each, Filling) for each in scorer.criteria)
    is_free = given is None and (problem.likelihood is not None or fills)  # a plain linear model keeps to its levels
    lattice = lattice_of(problem) if is_free and not problem.latin else None
    descends = (
        bool(_projection(problem).movable.any()) and (problem.replicates or fills) and is_free and lattice is None
    )
    _check(problem, scorer, options, given, leaves_the_grid=descends or lattice is not None or problem.latin)
    if given is None and (remark := too_wide_ranges(problem)):
        warnings.warn(remark, stacklevel=1)

    objectives = [general_objective(goal, scorer, cap, options, units) for goal, cap in zip(goals, caps, strict=True)]
    if len({each.n_draws for each in objectives}) > 1:
        raise DesignError("The priors of a batch must all be numbers, all be uncertain, or be tables of one length.")
    objectives = with_tables(
        objectives,
        problem,
        np.vstack([problem.pinned.points, *[each for each in (given, options.start) if each is not None]]),
    )
    first, padded_runs = objectives[0], problem.runs
    if (
        is_padded := len(goals) == 1
        and first.n_draws == 1
        and first.takes_shares
        and not problem.latin
        and not problem.ordered
    ):
        padded_runs = _rounded_up(problem.runs, FEWEST_PADDED)
        objectives = [first.with_shares(1.0 * (np.arange(padded_runs) < problem.runs))]

    pool = pool_of(problem, lattice, descends or given is not None or problem.latin)
    setup, free = setup_of_points(problem, pool, given, padded_runs), problem.runs - len(problem.pinning.settled)
    sized_for = _rounded_up(free, 4) if is_padded else free
    rough_draws = FEWER_EXCHANGE_DRAWS if objectives[0].needs("matrices") else EXCHANGE_DRAWS
    by_clusters = given is None and _moves_by_clusters(problem, first)
    if not descends or first.takes_the_worst:
        rough_draws = first.n_draws
    elif by_clusters:
        rough_draws = SHORTLIST_DRAWS
    exchanges = FORCED + (max(sized_for // 8, 2) if descends else max(sized_for, 4))
    move = HopMove(
        freedom=_freedom(problem, padded_runs),
        is_pinned=(np.arange(padded_runs) < len(setup.pinned)) | (np.arange(padded_runs) >= problem.runs),
        n_runs=np.int32(problem.runs),
        pool=np.vstack([pool, *setup.completions]),
        shelves=_shelves(problem, pool, setup.completions, padded_runs),
        together=changing_together(problem, descends),
        lattice=lattice,
        is_latin=~problem.design_region.in_mixture if problem.latin and given is None else None,
        kinds=_kinds(problem, options.method, lattice, by_clusters, given is not None),
        exchanges=exchanges,
        descent_steps=DESCENT_STEPS if descends else 0,
        exchange_draws=min(first.n_draws, rough_draws),
        by_clusters=by_clusters,
        places=1,  # the whole design, so that one hop is one sweep
        options=exchanges * OPTIONS,
    )

    # A hop finds its pinned runs and its units in its own arrays, whose shapes do not change with their numbers.
    cells, replicates = np.zeros(padded_runs, int), problem.replicates or given is not None
    rules = Rules(
        setup.indexing, cells, complete_units=None, strata=(), n_pinned=0, replicates=replicates, groups=False
    )
    sizes = HopSizes(objectives[0], move, column_count(problem, objectives[0].reads), problem.runs, free, replicates)
    method = "coordinate" if options.method == "coordinate" else "point"
    outline = Outline(method, "float64", [move], sizes, scale=effort, goals=len(goals))
    return Parts(setup, rules, objectives, lambda goal: [move], lambda goal: [move], outline, padded_runs, is_free)


def _check(problem: Problem, scorer: Scorer, options: Options, given: Points | None, leaves_the_grid: bool) -> None:
    if problem.likelihood is None:
        _check_linear(problem, scorer, given is not None)
    if given is None:
        check_fillable(problem, scorer.criteria)
    if options.precision == "float32":
        kind = "over a prior" if problem.likelihood else "of this kind"
        raise DesignError(f'A search {kind} works in float64. Leave out precision="float32".')
    if not problem.replicates and any(each.needs_pure_error for each in scorer.criteria):
        raise DesignError("A criterion with pure error takes replicates. Drop replicates=False.")
    if problem.prior is None and problem.likelihood is not None:
        check_in_region(problem.likelihood, problem.models)
    if not leaves_the_grid:
        check_estimable(problem.models)


def _check_linear(problem: Problem, scorer: Scorer, only_allots: bool) -> None:
    units, counts_replicates = problem.unit_columns.units, any(each.needs_pure_error for each in scorer.criteria)
    unsuited = {
        "a network": problem.models.spillover is not None,
        "given runs with hard-to-change factors": only_allots and bool(units.hard),
        "complete units": units.complete is not None,
        "pure error in strata that carry terms": counts_replicates and problem.models.term_strata is not None,
    }
    for what in (what for what, is_there in unsuited.items() if is_there):
        plain = [each.label for each in scorer.criteria if not has_updates(Scorer(problem, [each]))]
        raise DesignError(f"A search under {listing(plain)} cannot have {what}. Leave out one or the other.")


def _moves_by_clusters(problem: Problem, objective: GeneralObjective) -> bool:
    """With many of them, so long as a change of a hard factor stays within one."""
    if (
        objective.clusters is None
        or not objective.adds_up
        or problem.latin
        or len(objective.clusters.members) < MANY_CLUSTERS
    ):
        return False
    units = problem.pinning.searched
    own = units.blocks if problem.family == "choice" else units.random[0]
    return all(each.is_within(own) and own.is_within(each) for each in units.hard)


def _rounded_up(count: int, least: int) -> int:
    """To one of a few sizes. At a single guess a search is far quicker than compiling it, so sizes share a program."""
    return count if count > MOST_PADDED else max(2 ** math.ceil(math.log2(max(count, 1))), least)


def setup_of_points(problem: Problem, pool: Points, given: Points | None, padded_runs: int) -> Setup:
    region, pinned, hard = problem.design_region, problem.pinned.points, problem.pinning.searched.hard
    projection = Projection.of(region)
    is_a_list = region.table is not None or (region.grid.on_sphere is not None and not projection.movable.any())
    has_levels = not is_a_list and region.grid.on_sphere is None and not projection.movable.all()
    may_stray = bool(hard) or len(pinned) > 0  # or else a hop only makes points that the region has
    indexing = Coordinates(
        projection,
        levels=np.array([np.resize(each, region.grid.counts.max()) for each in region.levels]) if has_levels else None,
        listed=pool if is_a_list and may_stray else None,
        exempt=_imposed(problem, pool if is_a_list else pool[:0], padded_runs),
    )
    strata = hard_strata(problem, [PointSetter(np.isin(np.arange(pool.shape[1]), each.factors)) for each in hard])
    if given is not None:
        return Setup(indexing, pinned, given[free_among(problem, given)], strata, only_allots=True)

    if problem.latin:
        return Setup(indexing, pinned, pool, strata, is_latin=True)
    completions = problem.pinning.completions(pool) if len(problem.pinning.open_runs) else []
    completions = [
        np.vstack([pinned[run], own]) for run, own in zip(problem.pinning.open_runs, completions, strict=True)
    ]
    if not problem.replicates and len(pinned):
        pool = pool[np.abs(pool[:, None] - pinned).max(axis=2).min(axis=1) > SAME_SETTING]
    return Setup(indexing, pinned, pool, strata, completions=tuple(completions))


def _imposed(problem: Problem, listed: Points, padded_runs: int) -> Bool[np.ndarray, "n factors"]:
    """A pinned run's own settings, and its hard ones throughout its unit, unless listed points have those."""
    pinned, imposed = problem.pinned.points, np.zeros((padded_runs, len(problem.factors)), bool)
    for stratum in problem.pinning.searched.hard:
        own = list(stratum.factors)
        is_listed = (np.abs(pinned[:, None, own] - listed[:, own]) < SAME_SETTING).all(axis=2).any(axis=1)
        runs = np.flatnonzero(np.isin(stratum.labels, stratum.labels[: len(pinned)][~is_listed]))
        imposed[np.ix_(runs, np.array(own))] = True
    imposed[: len(pinned)] = True
    return imposed


def _freedom(problem: Problem, padded_runs: int) -> Freedom:
    """A unit that holds a pinned run keeps its hard settings."""
    pinning, groups = problem.pinning, factor_groups(problem)
    strata = [each for each in pinning.searched.strata if each.factors]
    leaders = np.tile(np.arange(padded_runs), (len(groups), 1))
    for own, stratum in zip(leaders[1:], strata, strict=True):
        own[: problem.runs] = leaders_of(stratum.labels)

    is_free = ((leaders >= len(problem.pinned.points)) & (leaders < problem.runs)).T @ groups
    is_free[: pinning.n_fixed] |= pinning.is_open
    return Freedom(_projection(problem), groups, leaders, is_free)


def _projection(problem: Problem) -> Projection:
    """In a Latin hypercube, only a mixture may lie anywhere."""
    projection = Projection.of(problem.design_region)
    return replace(projection, movable=problem.design_region.in_mixture) if problem.latin else projection


def _shelves(problem: Problem, pool: Points, completions: Sequence[Points], padded_runs: int) -> Int[np.ndarray, "n 2"]:
    """The completions of the fixed runs that have empty cells follow the pool."""
    shelves, ends = np.tile([0, len(pool)], (padded_runs, 1)), np.cumsum([len(pool), *map(len, completions)])
    shelves[problem.pinning.open_runs] = np.column_stack([ends[:-1], ends[1:]])
    return shelves


def changing_together(problem: Problem, descends: bool) -> Bool[np.ndarray, "factors factors"]:
    """A sphere ties the numeric factors of a grid point together, as a total ties a mixture's components."""
    region = problem.design_region
    together = np.eye(len(region.factors), dtype=bool) | np.outer(region.in_mixture, region.in_mixture)
    if region.grid.on_sphere is not None and not (descends and Projection.of(region).movable[region.is_process].all()):
        together |= np.outer(region.is_process, region.is_process)
    return together | (region.table is not None)


def _kinds(
    problem: Problem, method: str, lattice: Lattice | None, by_clusters: bool, only_allots: bool
) -> tuple[int, ...]:
    has_stretches = problem.ordered and not problem.unit_columns.units.hard and not by_clusters
    of_order = OF_ORDER if has_stretches else (SWAP,)
    if only_allots:
        return of_order
    if problem.latin:
        return (ONE_FACTOR,) * 4 + (of_order if problem.pinning.searched.cells.any() else ())
    far = ONE_FACTOR if method == "coordinate" else ANYWHERE
    kinds = [far, far, COPY, ONE_FACTOR, ONE_FACTOR, SWAP if problem.pinning.searched.cells.any() else COPY]
    if by_clusters:  # two sets that are alike seldom pay, but two subjects often do
        kinds[-1] = ONE_FACTOR if problem.family == "choice" else CLUSTER
    if lattice is not None:
        kinds = [each for each in kinds if each != COPY or problem.replicates] + [NEARBY] * 5
    if has_stretches:
        kinds += [REVERSE, REVERSE, SHIFT, SHIFT] + [HOLD, HOLD] * problem.replicates
    return tuple(kinds)
