"""Reading the responses of a filled-in run sheet."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxdoe.designs.run_sheet import sheet_columns
from jaxdoe.errors import DesignError, listing, shortened, whole_number
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.points import numeric_names
from jaxdoe.problem.responses import checked_goal
from jaxdoe.problem.units.columns import places_by_run
from jaxdoe.problem.units.covariates import holds_numbers
from jaxdoe.problem.units.discrepancies import discrepancies
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import combined, leaders_of
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import Table, loose, matching
from jaxdoe.support.tables.sheets import Percent

OUTCOMES = {"yes": 1, "true": 1, "no": 0, "false": 0}
ORDERS = ("runorder", "run order", "run_order", "order")
BOOKKEEPING = ("run", "block", "earlier run", "fixed", "reset", "std", "stdorder", *ORDERS, "unnamed: 0")
OCCASIONS = ("block", "day", "date", "week", "month", "year", "shift", "batch", "lot")  # on which runs are made anew
REPLICATES = ("replicate", "replication", "rep")  # which may also number the assays of one run
TRIALS = "trials"
FEWEST_SORTED = 6  # runs, whose responses would seldom be in order by chance


class Exposure(str):
    """The name of a column of exposures. They weigh a Poisson rate just as trials weigh a proportion."""


class Observed(NamedTuple):
    """The runs that have a response."""

    name: str
    sheet: Table
    runs: Runs
    responses: Float[np.ndarray, " n"]  # a binomial one as a proportion, and a count as a rate
    trials: Float[np.ndarray, " n"]
    covariates: pd.DataFrame  # indexed by the names of the runs
    left_out: list[str]
    notes: tuple[str, ...] = ()  # on how the table was read. Each has been a warning
    whole_sheet: Table | None = None  # on a network, a run without a response still reaches its neighbours
    outputs: Int[np.ndarray, " n"] | None = None  # with several, there is a row for each, and this says whose it is
    is_opt_out: Bool[np.ndarray, " n"] | None = None  # such a row has the settings of another of its set
    trials_column: str | None = None  # if the user named one

    @property
    def exposure(self) -> str | None:
        """The name of that column, if it holds exposures."""
        return str(self.trials_column) if isinstance(self.trials_column, Exposure) else None

    def under(self, problem: Problem) -> "Observed":
        """For other models of the same experiment. On a network, those decide what a run receives."""
        if self.runs.exposures is None:
            return self
        with warnings.catch_warnings(action="ignore"):  # reading the responses has given them
            return self._replace(runs=problem.code(self.sheet, self.whole_sheet))

    @property
    def order(self) -> pd.Index:
        """In which the runs were made. It is called "run" if the sheet gives it, and else it is that of the rows."""
        for name in self.sheet.cells:
            if loose(name) in ORDERS and (numbers := _numbering(self.sheet, name)) is not None:
                return numbers
        return self.covariates.index

    def refuse(self, is_wrong: Bool[np.ndarray, " n"], reason: str) -> None:
        _refuse(self.sheet, self.name, is_wrong, reason)

    def check_varies(self) -> None:
        if np.ptp(self.responses) == 0:
            raise DesignError(
                f"The response {self.name!r} is constant, at {self.responses[0]:g}, so there is nothing to fit. "
                "Check the column, and that it was not rounded."
            )


def _refuse(sheet: Table, column: str, is_wrong: Bool[np.ndarray, " n"], reason: str) -> None:
    if is_wrong.any():
        raise sheet.error(sheet.cells.index[is_wrong.argmax()], column, reason)


def as_declared(problem: Problem, response: Any, goal: Any, transform: Any) -> tuple[Any, str | float | None, Any]:
    """The response, its goal and its transformation. What is not given is as the problem declares it."""
    declared = checked_problem(problem).responses or {}
    if response == "y" and response not in declared and len(declared) == 1:
        response = next(iter(declared))
    if isinstance(response, str) and response in declared:
        goal = declared[response].goal if goal is None else goal
        transform = declared[response].transform if transform is None else transform
    return response, None if goal is None else checked_goal(goal), transform


def read_responses(problem: Problem, table: Any, response: str, trials: Any = None) -> Observed:
    """Of one column."""
    taken = ("block", "run", *checked_problem(problem).factors, *problem.unit_columns.table)
    also = [str(trials)] if isinstance(trials, str) else []
    if isinstance(response, str) and response == "y" and response in taken:  # the default, beside a factor so named
        response = _lone_response(problem, table, also) or response
    if not isinstance(response, str) or response in (*taken, *also):
        raise DesignError(
            f"{response!r} cannot be the response. Name a column that is no factor or unit, as in response='yield'."
        )
    response, sheet = with_response(problem, table, response, also)
    written = sheet.cells[response]
    if problem.family in ("binomial", "poisson"):
        sheet = with_outcomes_counted(sheet, response, problem.family)
    responses = cells.numbers(sheet, response, numeric_names(problem.factors), may_be_missing=True)
    known = ~np.isnan(responses)
    if not known.any():
        raise DesignError(f"The column {response!r} of {sheet.source} is empty. Fill in the responses.")
    missing = sheet.cells[~known]
    names = missing["run"] if "run" in missing else [None] * len(missing)
    left_out = [f"row {row}" if run is None else f"run {run}" for row, run in zip(missing.index, names, strict=True)]

    whole, sheet, responses = sheet, sheet._replace(cells=sheet.cells[known]), responses[known]
    counts, runs = trials_in(problem, sheet, trials), problem.code(sheet, whole)
    check_possible(problem.family, sheet, response, responses, counts)
    is_outcome = np.array([loose(cell) in OUTCOMES for cell in written[known]])
    reason = "a yes or a no is the outcome of one trial, and this run has more. Count the successes, or drop trials="
    _refuse(sheet, response, is_outcome & (counts > 1), reason)
    covariates = problem.unit_columns.natural(sheet)[problem.unit_columns.fitted_covariates]
    for note in (of_places := _of_places(problem, whole, responses)):
        warnings.warn(note, stacklevel=1)
    notes = (*discrepancies(problem.unit_columns, sheet, runs.units), *of_places)
    observed = Observed(response, sheet, runs, responses / counts, counts, covariates, left_out, notes, whole)
    observed = observed._replace(trials_column=trials if isinstance(trials, str) else None)
    observed = _with_a_row_for_each_run(observed, problem.family, problem.runs)
    return observed._replace(covariates=observed.covariates.set_axis(run_names(observed.sheet)))


def _of_places(problem: Problem, whole: Table, responses: Float[np.ndarray, " n"]) -> list[str]:
    """On a network, a sheet that was sorted has lost its neighbours, unless it says which unit is which."""
    names = problem.unit_columns.name_columns
    if problem.models.spillover is None or any(name in whole.cells for name in names):
        return []
    column, steps = names[0], np.diff(responses)
    places = places_by_run(whole)
    if places is not None and (np.diff(places) < 0).any():
        return [
            f"There is no column {column!r}, and the rows are sorted, so 'run' is taken to number the network's units, "
            "as in a run sheet. If it does not, every effect of the neighbours is wrong: put that column back."
        ]
    if np.count_nonzero(steps) >= FEWEST_SORTED - 1 and not steps.min() < 0 < steps.max():
        raise DesignError(
            f"The rows of {whole.source} are sorted by the response, and there is no column {column!r}, so nothing "
            "says which runs are neighbours. Put that column back, from the run sheet."
        )
    return [
        f"There is no column {column!r}, so the rows are taken in the order of the network's units. "
        "If they were ever sorted, every effect of the neighbours is wrong: put that column back."
    ]


def _with_a_row_for_each_run(observed: Observed, family: str, planned: int) -> Observed:
    """Rows with one run's number, settings and units measure it again. They show the assay's scatter, and no more."""
    sheet, runs = observed.sheet, observed.runs
    if "run" not in sheet.cells or runs.exposures is not None:
        return observed
    numbers = pd.factorize(
        pd.Series([None if cell is None else cells.unit_key(cell) for cell in sheet.cells["run"]], dtype=object)
    )[0]
    numbers = np.where(numbers < 0, -1 - np.arange(len(numbers)), numbers)  # an empty cell is like no other
    keys = [numbers, runs.treatments, runs.units.cells]
    keys += [pd.factorize(column)[0] for name, column in sheet.cells.items() if loose(name) in OCCASIONS]
    replicates = {name: pd.factorize(column)[0] for name, column in sheet.cells.items() if loose(name) in REPLICATES}
    leaders = leaders_of(combined([*keys, *replicates.values()]))
    firsts = np.unique(leaders)
    if len(firsts) > max(planned, len(np.unique(combined(keys)))):
        note = (
            f"The problem has {planned} runs, but these count as {len(firsts)}, since rows with one run number differ "
            f"in {listing(map(repr, replicates))}. That is right if each was set up and made anew. If they are "
            "repeated measurements of one run, noise will pass for effects: delete that column."
        )
        warnings.warn(note, stacklevel=1)
        observed = observed._replace(notes=(*observed.notes, note))
    if len(firsts) == len(leaders):
        return observed
    note = (
        f"Rows with the same run number and settings are taken as repeated measurements of one run, and not as "
        f"replicates, so the {len(leaders)} rows are {'pooled' if family == 'binomial' else 'averaged'} into "
        f"{len(firsts)} runs. If each row was set up and made anew, give it a run number of its own."
    )
    warnings.warn(note, stacklevel=1)
    trials = np.bincount(leaders, observed.trials)[firsts]
    return observed._replace(
        sheet=sheet._replace(cells=sheet.cells.iloc[firsts]),
        runs=Runs(runs.points[firsts], runs.units.take(firsts)),
        responses=np.bincount(leaders, observed.trials * observed.responses)[firsts] / trials,
        trials=trials if family in ("binomial", "poisson") else np.ones(len(firsts)),
        covariates=observed.covariates.iloc[firsts],
        notes=(*observed.notes, note),
    )


def with_outcomes_counted(sheet: Table, response: str, family: str) -> Table:
    is_share = [isinstance(cell, Percent) or str(cell).endswith("%") for cell in sheet.cells[response]]
    _refuse(sheet, response, np.array(is_share), "a percentage is no count. Give how many there were")
    counted = [OUTCOMES.get(loose(cell), cell) if family != "poisson" else cell for cell in sheet.cells[response]]
    return sheet._replace(cells=sheet.cells.assign(**{response: pd.Series(counted, sheet.cells.index, object)}))


def exposure_or_trials(problem: Problem, exposure: Any, trials: Any) -> Any:
    if exposure is None:
        return trials
    if problem.family != "poisson" or trials is not None:
        raise DesignError('exposure is for family="poisson", and takes no trials. Set that family, or leave it out.')
    if not isinstance(exposure, str):
        raise DesignError(f"exposure names a column, as in exposure='hours'; you gave {shortened(exposure)}.")
    return Exposure(exposure)


def trials_in(problem: Problem, sheet: Table, trials: Any) -> Float[np.ndarray, " n"]:
    """`trials` is a column's name, or one number for all runs. By default it is any column "trials", or else 1."""
    if isinstance(trials, Exposure):
        exposures = cells.numbers(sheet, str(trials))
        _refuse(sheet, str(trials), exposures <= 0, "an exposure must be above 0. Correct it, or leave the run out")
        return exposures
    if trials is not None and problem.family != "binomial":
        raise DesignError(f'trials is for family="binomial", and the problem has {problem.family!r}. Leave it out.')
    own = (*problem.factors, *problem.unit_columns.table)
    column = (
        matching(TRIALS, [name for name in sheet.cells if name not in own]) if problem.family == "binomial" else None
    )
    if trials is None and column is not None:
        trials = column
    if not isinstance(trials, str):
        count = 1 if trials is None else whole_number("trials", trials, 1, 10**9)
        if column is not None and any(cells.as_number(cell) != count for cell in sheet.cells[column]):
            raise DesignError(
                f"trials is {count}, but the column {column!r} of {sheet.source} has other numbers. "
                "Leave out trials= to use the column, or remove the column."
            )
        return np.full(len(sheet.cells), float(count))
    counts = cells.numbers(sheet, trials)
    _refuse(sheet, trials, (counts < 1) | (counts % 1 != 0), "the number of trials must be a whole number, at least 1")
    return counts


def check_possible(family: str, sheet: Table, name: str, responses: np.ndarray, trials: np.ndarray) -> None:
    if family == "gamma":
        _refuse(sheet, name, responses <= 0, "a gamma response must be above 0. Correct it, or use another family")
    if family in ("binomial", "poisson", "choice"):
        _refuse(sheet, name, responses < 0, "a count cannot be below 0. Correct it")
        _refuse(
            sheet, name, responses % 1 != 0, "a count must be a whole number. Give counts, and not proportions or rates"
        )
    if family == "binomial":
        reason = "there are more successes than trials. Name the column of trials in trials=, or correct the row"
        _refuse(sheet, name, responses > trials, reason)


def with_response(problem: Problem, table: Any, response: str, also: list[str]) -> tuple[str, Table]:
    try:
        return response, problem.read(table, [response, *also])
    except DesignError:
        if response != "y" or (lone := _lone_response(problem, table, also)) is None:
            raise
    return lone, problem.read(table, [lone, *also])


def _lone_response(problem: Problem, table: Any, also: list[str]) -> str | None:
    """Without a column of the default name, a lone extra column of numbers is the response."""
    sheet = problem.read(table, also)
    extra = _extra_columns(problem, sheet, [*also, TRIALS] if problem.family == "binomial" else also)
    if len(amounts := _of_amounts(extra)) != 1 or sheet.has_hidden_sheets:  # one of which may hold the response
        return None
    is_blank = {name: name.startswith("Unnamed:") and not len(column) for name, column in extra.items()}
    if others := [name for name in extra if name not in amounts and not is_blank[name]]:
        message = f"There is no column 'y', so {amounts[0]!r} is taken as the response, and not: {listing(others)}."
        warnings.warn(f"{message} If that is wrong, name it in response=.", stacklevel=1)
    return amounts[0]


def _extra_columns(problem: Problem, sheet: Table, also: list[str]) -> dict[str, pd.Series]:
    of_candidates = [] if problem.candidates is None else problem.candidates.columns
    known = set(
        map(
            loose,
            (
                *problem.factors,
                *problem.unit_columns.table,
                *of_candidates,
                *BOOKKEEPING,
                *sheet_columns(problem),
                *also,
                problem.opt_out or "run",
            ),
        )
    )
    return {name: column.dropna() for name, column in sheet.cells.items() if loose(name) not in known}


def _of_amounts(columns: dict[str, pd.Series]) -> list[str]:
    return [name for name, column in columns.items() if _holds_amounts(column) and not name.startswith("Unnamed:")]


def _holds_amounts(column: pd.Series) -> bool:
    """Numbers, perhaps with a unit such as % or g."""
    return holds_numbers(re.sub(r"(?<=\d)\s*[^\d\s]+$", "", cell) if isinstance(cell, str) else cell for cell in column)


def run_names(sheet: Table) -> pd.Index:
    """The sheet's "run" column if that numbers the runs, and else its rows."""
    numbers = _numbering(sheet, "run")
    return sheet.cells.index.rename("row") if numbers is None else numbers


def _numbering(sheet: Table, column: str) -> pd.Index | None:
    """The column, if it gives each run a whole number of its own."""
    numbers = [cells.as_number(each) for each in sheet.cells.get(column, [None])]
    are_whole = all(each is not None and each.is_integer() and abs(each) < 1e15 for each in numbers)
    return pd.Index(numbers, name="run").astype(int) if are_whole and len(set(numbers)) == len(numbers) else None
