"""The parts of a search by the fast scorer: of a linear model, whose runs keep to a grid or to a list of candidates."""

from collections.abc import Sequence
from functools import lru_cache

from jaxdoe.criteria.scoring import Scorer
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.engine.effort.plan import Outline, SavedPlan
from jaxdoe.engine.effort.work import Sizes
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.moves.carried import CarriedMove
from jaxdoe.engine.moves.move import Move, Rules
from jaxdoe.engine.options import Options
from jaxdoe.engine.setup.method import choose_method, choose_precision
from jaxdoe.engine.setup.moves import moves_for, ranking_for, with_carried_tables
from jaxdoe.engine.setup.objectives import build_objectives
from jaxdoe.engine.setup.parts import Parts
from jaxdoe.engine.setup.setup import allotting_setup, coordinate_setup, point_setup
from jaxdoe.engine.starts.brief import brief_of
from jaxdoe.engine.starts.generators import structure_leads
from jaxdoe.engine.starts.long_lists import promising
from jaxdoe.problem.checks import check_estimable
from jaxdoe.problem.region.points import Points

RELATIVE_FROM = 50  # terms


def parts_for_updates(
    goals: Sequence[Goal],
    scorer: Scorer,
    caps: Sequence[float],
    options: Options,
    effort: float,
    saved: SavedPlan | None,
    given: Points | None,
) -> Parts:
    """`caps` are each goal's on L. With `given` runs, the search only allots them to the units."""
    problem, units = goals[0].problem, goals[0].problem.pinning.searched
    check_estimable(problem.models)
    objectives = build_objectives(goals, scorer, caps, options)
    first, only_allots = objectives[0], given is not None or units.complete is not None

    method = saved.method if saved and options.method == "auto" else options.method
    method = "point" if only_allots else choose_method(problem, first, method, effort < 1)
    precision = saved.precision if saved and options.precision == "auto" else options.precision

    few = None  # the promising part of a long list of candidates
    if only_allots:
        setup = allotting_setup(problem, given)
    elif method == "point":
        if options.anneal and options.start is None and not (saved and saved.plan == "older"):
            few = promising(problem, [goal.compound for goal in goals])
        setup = point_setup(problem, few)
    else:
        setup = coordinate_setup(problem)

    rules = Rules(
        indexing=setup.indexing,
        cells=units.cells,
        complete_units=None if units.complete is None else units.complete.labels,
        strata=setup.strata,
        n_pinned=len(setup.pinned),
        replicates=problem.replicates or given is not None,
        groups=options.anneal and problem.replicates and first.needs_pure_error,
    )
    scoring = ranking_for(objectives)

    @lru_cache(8)
    def plain_moves(goal: int) -> list[Move]:
        return moves_for(problem, setup, objectives[goal], scoring, plain=not options.anneal)

    def exploring_moves(goal: int) -> list[Move]:
        return (
            with_carried_tables(plain_moves(goal), problem, objectives[goal]) if options.anneal else plain_moves(goal)
        )

    moves, brief = exploring_moves(0), brief_of(problem, first.needs_pure_error)
    has_structure = len(problem.pinned.points) < problem.runs and problem.models.spillover is None and few is None
    if only_allots:
        has_structure &= units.complete is not None and bool(brief.incomplete_blocks)
    leads = has_structure and not only_allots and structure_leads(brief, first.n_terms)
    is_costly = first.needs_pure_error or first.n_columns > first.primary_end
    is_plain = not setup.strata and not len(setup.pinned) and isinstance(moves[0], CarriedMove)

    outline = Outline(
        method=method,
        precision=choose_precision(problem, objectives, precision),
        moves=moves,
        sizes=Sizes(first),
        scale=effort,
        goals=len(goals),
        terms=first.n_terms,
        # A constraint that is a Python function would have a compiled loop wait for the host at every step.
        can_compile=method == "point" or not problem.design_region.constraints.functions,
        has_structure=has_structure,
        structure_leads=leads,
        has_relative=is_costly and is_plain and not leads and first.n_terms >= RELATIVE_FROM,
        is_easy=few is not None,
        has_kinks=first.has_kinks or bool(first.readers("largest_variance")),
    )
    return Parts(setup, rules, objectives, exploring_moves, plain_moves, outline, problem.runs)


def has_updates(scorer: Scorer) -> bool:
    """The fast scorer holds a design's rows and not its points, keeps to the levels, and never loses rank."""
    problem = scorer.problem
    if problem.likelihood is not None or problem.latin or problem.primary is None:
        return False
    return not reads_the_runs(scorer) and not any(each.allows_singular for each in scorer.criteria)


def reads_the_runs(scorer: Scorer) -> bool:
    """Their points; or their rows in order, where a chain holds the pinned runs first instead."""
    problem = scorer.problem
    reads = {field for each in scorer.criteria for field in needs_of(each, problem).reads}
    return "matrices.points" in reads or ("matrices" in reads and problem.pinning.searched.in_time is not None)
