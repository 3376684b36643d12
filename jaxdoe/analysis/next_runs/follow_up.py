"""The next runs, from what was learnt."""

from dataclasses import replace
from typing import Any

from jaxdoe.analysis.analyze import Analysis
from jaxdoe.analysis.next_runs.estimating import Estimating
from jaxdoe.analysis.next_runs.extension import NewRuns, check_extensible
from jaxdoe.analysis.next_runs.locating import Locating
from jaxdoe.analysis.next_runs.settling import Settling
from jaxdoe.analysis.select import Selection
from jaxdoe.analysis.selection.terms import check_selectable
from jaxdoe.criteria.compound import as_compound
from jaxdoe.designs.design import Design
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.search import best_design
from jaxdoe.errors import DesignError, listing, true_or_false, whole_number
from jaxdoe.problem.arguments import MAX_RUNS
from jaxdoe.problem.problem import refuse_prior
from jaxdoe.problem.responses import checked_goal


def follow_up(
    result: Selection | Analysis,
    runs: int = 8,
    *,
    goal: str | float | None = None,
    move: bool = False,
    covariates: Any = None,
    **options: Any,
) -> Design:
    """Plan the next runs of an experiment, in a new block.

    From a selection, they settle the doubtful terms. From an analysis with a goal, they find the best settings.
    For a curve or a family without a goal, they are best for D under `analysis.draws()`.

    Args:
        result: of the runs so far.
        runs: how many new ones.
        goal: "max", "min" or a number to hit, in place of the analysis's own.
        move: whether a range may move, where the best settings lie at its edge.
        covariates (DataFrame, mapping or path): a row for each new run, if the problem has covariates.
        options: those of `search`.

    Returns:
        The earlier runs and the new ones. Its `notes` say what has changed, and what the new runs should gain.

    >>> import jaxdoe as jd
    >>> runs = {"temp": [150, 150, 175, 175, 200, 200], "y": [61, 63, 79, 81, 73, 75]}
    >>> analysis = jd.analyze(jd.Problem({"temp": jd.Continuous(150, 200)}, 6), runs)
    >>> jd.follow_up(analysis, runs=3, goal="max").table["block"].tolist()
    [1, 1, 1, 1, 1, 1, 2, 2, 2]
    """
    if not isinstance(result, Selection | Analysis):
        raise DesignError(f"follow_up takes the result of jd.select or jd.analyze; you gave a {type(result).__name__}.")
    runs, checked = whole_number("runs", runs, 1, MAX_RUNS), Options.of(options)
    check_extensible(result.problem)
    aim = _aim_of(result, NewRuns.of(result.problem, runs, covariates), goal, true_or_false("move", move))
    design, notes = aim.finished(best_design(Goal(aim.problem, as_compound(aim.criterion)), checked))
    made = len(result.observed.responses)
    notes.insert(0, f"Block {len(aim.problem.blocks)} holds the {runs} new runs. The other {made} are made already.")
    if complete := result.problem.unit_columns.units.complete:
        notes.append(f"A new unit of {complete.name!r} need not hold every treatment, so complete=True is dropped.")
    if strata := result.problem.unit_columns.units.random:
        ratios = listing(f"{each.variance_ratio:g} for {each.name!r}" for each in strata)
        notes.append(
            f"The search takes the variance ratios as the problem states them, and not as estimated: {ratios}."
        )
    if _is_transformed(result):
        notes.append("The sheet holds the responses as they were measured, so give transform= again.")
    if result.observed.left_out:
        notes.append(f"Left out for lack of a response: {listing(result.observed.left_out)}.")
    return replace(design, notes=tuple(notes), runs_made=made)


def _is_transformed(result: Selection | Analysis) -> bool:
    if isinstance(result, Selection):
        return result.transform is not None
    return result.problem.likelihood is None and result.scale_name != result.response


def _aim_of(result: Selection | Analysis, new: NewRuns, goal: Any, move: bool) -> Settling | Locating | Estimating:
    if isinstance(result, Selection):
        if goal is not None or move:
            raise DesignError("A selection's follow-up settles terms. For the best settings, follow up on its .best.")
        return Settling(result, new)

    goal = result.goal if goal is None else checked_goal(goal)
    if (likelihood := result.problem.likelihood) is not None:
        if likelihood.is_linear:
            raise DesignError("A linear model with variance= or random= has no follow-up. State a problem with fixed=.")
        if likelihood.is_choice or likelihood.population or likelihood.mean.n_outputs > 1:
            raise DesignError(
                "Choices, random= and several outputs have no follow-up. "
                "Search for the next runs with problem.replace(prior=analysis.draws())."
            )
        if move:
            refuse_prior(result.problem, "follow-up with move=True", "Widen the factor's range, and analyze again.")
        return Estimating(result, goal, new)

    check_selectable(result.problem, "A follow-up")
    if goal is None:
        raise DesignError('A follow-up of an analysis finds the best settings. Give a goal, as in goal="max".')
    return Locating(result, goal, new, move)
