"""Reading a filled-in sheet of any kind: with one response, with several outputs, or with choices."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.observed import (
    Observed,
    check_possible,
    read_responses,
    run_names,
    trials_in,
    with_outcomes_counted,
    with_response,
)
from jaxdoe.errors import DesignError, listing, unknown
from jaxdoe.problem.problem import Problem, checked_problem, require_model
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import combined, leaders_of
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import Table

DEFAULT = "y"


def read_sheet(problem: Problem, table: Any, response: str, trials: Any) -> Observed:
    likelihood = checked_problem(problem).likelihood
    require_model(problem, "An analysis")
    if problem.family == "choice":
        return _of_choices(problem, table, response, trials)
    if likelihood is not None and len(likelihood.outputs) > 1:
        return _of_outputs(problem, likelihood.outputs, table, response, trials)
    if likelihood is not None and likelihood.outputs and response == DEFAULT:
        with warnings.catch_warnings(action="ignore"):  # it is read again
            response = likelihood.outputs[0] if _has_column(problem, table, likelihood.outputs[0]) else response
    return read_responses(problem, table, response, trials)


def _has_column(problem: Problem, table: Any, name: str) -> bool:
    try:
        return name in problem.read(table, [name]).cells
    except DesignError:
        return False


def _of_outputs(problem: Problem, names: tuple[str, ...], table: Any, response: str, trials: Any) -> Observed:
    """Each output's cells that are filled, one output after another. Its name is that of the chosen one, or of all."""
    if response not in (DEFAULT, *names):
        raise unknown("output", response, names)
    whole = problem.read(table, names)
    filled = [index for index, name in enumerate(names) if _has_numbers(whole, name)]
    if not filled:
        raise DesignError(f"The columns {listing(names)} of {whole.source} are empty. Fill in the responses.")
    parts = [read_responses(problem, whole, names[index], trials) for index in filled]

    sheet = whole._replace(cells=pd.concat([each.sheet.cells for each in parts]))
    distinct = whole._replace(cells=whole.cells[whole.cells.index.isin(sheet.cells.index)])
    with warnings.catch_warnings(action="ignore"):  # each output has given them
        runs, rows = problem.code(distinct), distinct.cells.index.get_indexer(sheet.cells.index)
    return Observed(
        name=response if response in names else listing(names),
        sheet=sheet,
        runs=Runs(runs.points[rows], runs.units.take(rows)),
        responses=np.concatenate([each.responses for each in parts]),
        trials=np.ones(len(rows)),
        covariates=pd.concat([each.covariates for each in parts]),
        left_out=[f"{each.name} of {run}" for each in parts for run in each.left_out]
        + [f"all of {name}" for index, name in enumerate(names) if index not in filled],
        notes=tuple(dict.fromkeys(note for each in parts for note in each.notes)),
        outputs=np.repeat(filled, [len(each.responses) for each in parts]),
    )


def _has_numbers(sheet: Table, column: str) -> bool:
    return not np.isnan(cells.numbers(sheet, column, may_be_missing=True)).all()


def _of_choices(problem: Problem, table: Any, response: str, trials: Any) -> Observed:
    """Rows for the same alternative of a set are added up, so each respondent may have rows of their own."""
    if response in ("block", "run", problem.opt_out, *problem.factors, *problem.unit_columns.table):
        raise DesignError(f"{response!r} cannot be the response. Name the column of counts, as in response='chosen'.")
    with warnings.catch_warnings(action="ignore"):  # the next reading gives them
        response = with_response(problem, table, response, [])[0]
    sheet = with_outcomes_counted(problem.unit_columns.read(table, [response]), response, problem.family)
    counts, is_opt_out = cells.numbers(sheet, response, may_be_missing=True), problem.opt_out_rows(sheet)
    check_possible(problem.family, sheet, response, np.nan_to_num(counts), trials_in(problem, sheet, trials))
    if problem.opt_out and not is_opt_out.any():
        raise DesignError(
            f"No row of {sheet.source} is for {problem.opt_out!r}. Give each set one, with its block and its count, "
            "and with the factors left empty, as in the run sheet."
        )

    sheet = _with_settings_lent(problem, sheet, is_opt_out)
    runs = problem.code(sheet)
    is_answered = np.bincount(runs.blocks, np.nan_to_num(counts))[runs.blocks] > 0
    for row in sheet.cells.index[is_answered & np.isnan(counts)][:1]:
        raise sheet.error(row, response, "others of this set were chosen, so it needs a count too. Enter 0 for none")
    if not is_answered.any():
        raise DesignError(f"Nothing was chosen in the column {response!r} of {sheet.source}. Fill in the counts.")

    leaders = leaders_of(combined([runs.blocks, runs.treatments, is_opt_out]))
    copies = np.bincount(leaders)[leaders]
    for row in sheet.cells.index[is_answered & (copies != copies[leaders_of(runs.blocks)])][:1]:
        raise sheet.error(
            row, "block", "some alternatives of this set have more rows than others. Give each set its own block"
        )
    kept, notes = np.unique(leaders[is_answered]), []
    if (size := np.bincount(runs.blocks[kept], ~is_opt_out[kept]).max()) > max(problem.blocks):
        notes.append(
            f"A set has {size:.0f} alternatives, and the problem's at most {max(problem.blocks)}. Check the blocks."
        )
        warnings.warn(notes[0], stacklevel=1)

    unanswered, sheet = sheet.cells["block"][~is_answered], sheet._replace(cells=sheet.cells.iloc[kept])
    return Observed(
        name=response,
        sheet=sheet,
        runs=Runs(runs.points[kept], runs.units.take(kept)),
        responses=np.bincount(leaders, np.nan_to_num(counts))[kept],
        trials=np.ones(len(kept)),
        covariates=pd.DataFrame(index=run_names(sheet)),
        left_out=[f"set {each}" for each in dict.fromkeys(unanswered)],
        notes=tuple(notes),
        is_opt_out=is_opt_out[kept],
    )


def _with_settings_lent(problem: Problem, sheet: Table, is_opt_out: np.ndarray) -> Table:
    """Each opt-out takes those of a run of its set, so that it can be coded as a run is."""
    sets, factors, filled = cells.unit_keys(sheet, "block"), list(problem.factors), sheet.cells.copy()
    lenders = {each: row for row, each in enumerate(sets) if not is_opt_out[row]}
    for row in np.flatnonzero(is_opt_out):
        if sets[row] not in lenders:
            raise sheet.error(sheet.cells.index[row], "block", "this set has no alternative with settings. Correct it")
    rows = [lenders[each] if is_opt_out[row] else row for row, each in enumerate(sets)]
    filled[factors] = sheet.cells[factors].to_numpy()[rows]
    return sheet._replace(cells=filled)
