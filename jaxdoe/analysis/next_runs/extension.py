"""The problem of an experiment that goes on: its runs so far are fixed, and the new ones have a block of their own."""

import bisect
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.observed import TRIALS, Observed
from jaxdoe.designs.run_sheet import fixed_mark
from jaxdoe.errors import DesignError, RunCountError, listing
from jaxdoe.problem.arguments import MAX_RUNS
from jaxdoe.problem.models.builder import Polynomial
from jaxdoe.problem.problem import Problem, refuse_network
from jaxdoe.problem.region.points import Points, natural_table
from jaxdoe.problem.units.covariates import covariate_column, is_measure, with_labels_declared
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.strata import Stratum
from jaxdoe.problem.units.units import Grouping, Labels, Units, leaders_of, less_group_means
from jaxdoe.support.tables.cells import typed_column, unit_key
from jaxdoe.support.tables.reading import matching, read_table


def check_extensible(problem: Problem) -> None:
    strata = problem.unit_columns.units.strata
    refuse_network(problem, "follow-up, since the new units' neighbours are unknown", "State a problem with fixed=.")
    if problem.ordered:
        raise DesignError("A problem with ordered= or covariance= has no follow-up. State a longer one, with fixed=.")
    if not all(each.is_within(other) or other.is_within(each) for each in strata for other in strata):
        raise DesignError(
            "A follow-up cannot lay out crossed strata. State a problem with them and fixed=, and search."
        )
    if not problem.unit_columns.reads_blocks:
        raise DesignError("A follow-up adds a block, and a stratum has that name. Rename it.")


class NewRuns(NamedTuple):
    """How many there are, and what is known of their units."""

    number: int
    covariates: pd.DataFrame | None

    @classmethod
    def of(cls, problem: Problem, number: int, covariates: Any) -> "NewRuns":
        known, fitted = problem.covariates, problem.unit_columns.fitted_covariates
        if known is None and covariates is not None:
            raise DesignError("The experiment has no covariates, so its new runs take none. Leave out covariates=.")
        if covariates is None and fitted:
            raise DesignError(
                f"Give the new runs' {listing(fitted)} in covariates=, as a table with a row for each run."
            )
        if covariates is None:
            return cls(number, None)

        table = read_table(covariates, fitted, problem.unit_columns.name_columns, "the new covariates")
        if len(table.cells) != number:
            raise DesignError(
                f"The new covariates have {len(table.cells)} filled rows, and runs is {number}. "
                "Give a row for each new run, with no gaps."
            )
        numeric = [name for name in fitted if is_measure(known[name])]
        return cls(
            number,
            pd.DataFrame({name: covariate_column(table, name, numeric) for name in known if name in table.cells}),
        )


def _new_units(units: Units, runs: int) -> Iterator[tuple[Grouping, Labels]]:
    """For each stratum, the units of the new runs, from 1. They are as large as the earlier ones."""
    new_units = np.zeros(runs, int)
    for each in sorted(units.strata, key=lambda each: each.count):  # parents first, so that new units nest in them
        size, places = int(np.median(np.bincount(each.labels))), pd.Series(new_units).groupby(new_units).cumcount()
        new_units = np.cumsum(places.to_numpy() % size == 0)
        yield each, new_units


def least_new_runs(made: Runs, model: Polynomial, planned: Points) -> int:
    """With which the model's columns can be estimated. The new block takes one, and a hard factor takes new units."""
    known = np.hstack([made.units.fixed, model(planned)])
    least = 1 + max(known.shape[1] - int(np.linalg.matrix_rank(known, tol=1e-7)), 1)
    strata = [each for each in made.units.strata if each.factors or each.is_fixed]
    if not strata:
        return least
    counts = range(least, min(least * max(np.bincount(each.labels).max() for each in strata), MAX_RUNS) + 1)
    return counts[min(bisect.bisect(counts, False, key=partial(_can_estimate, made, model, known)), len(counts) - 1)]


def _can_estimate(made: Runs, model: Polynomial, known: np.ndarray, runs: int) -> bool:
    """If any new runs can, random ones can. They are equal only where a unit shares a hard factor."""
    has_factor = model.basis_depends_on(made.points.shape[1])
    basis, fixed = np.random.default_rng(0).normal(size=(runs, has_factor.shape[1])), np.zeros(runs, int)
    basis[:, 0] = 1
    for stratum, labels in _new_units(made.units, runs):
        is_hard = has_factor[list(stratum.factors)].any(axis=0)
        basis[:, is_hard] = basis[leaders_of(labels)][:, is_hard]
        fixed = labels - 1 if stratum.is_fixed else fixed
    new = less_group_means(basis[:, model.products].prod(axis=1), fixed)
    both = np.vstack([known, np.pad(new, ((0, 0), (made.units.fixed.shape[1], 0)))])
    return bool(np.linalg.matrix_rank(both, tol=1e-7) == both.shape[1])


def too_few_runs(aim: str, made: Runs, needed: int, runs: int) -> RunCountError:
    reason = "one of them for the new block"
    for stratum, labels in _new_units(made.units, needed):
        if stratum.factors:
            reason = f"in {labels.max()} new units of {stratum.name!r}"
    return RunCountError(f"{aim} takes at least {needed} new runs, {reason}; you asked for {runs}. Add runs.")


def extended(problem: Problem, observed: Observed, new: NewRuns, **changes: Any) -> Problem:
    made, units, runs = _runs_made(problem, observed), observed.runs.units, new.number
    by_block, strata = np.argsort(units.blocks.labels, stable=True), {}
    for each, new_units in _new_units(units, runs):
        made[each.name] = each.labels + 1
        labels, stated = [*each.labels[by_block] + 1, *each.count + new_units], problem.strata[each.name]
        strata[each.name] = Stratum(labels=labels, factors=stated.factors, variance_ratio=stated.variance_ratio)
    covariates = None
    if new.covariates is not None:
        earlier = problem.unit_columns.natural(observed.sheet)
        names = [name for name in new.covariates if name in earlier]
        made[names] = earlier[names]
        both = pd.concat([earlier[names].iloc[by_block], new.covariates[names]], ignore_index=True)
        covariates = with_labels_declared(both) if names else None

    arguments: dict[str, Any] = problem.arguments | {
        "covariates": covariates,
        "runs": len(made) + runs,
        "blocks": [*np.bincount(units.blocks.labels).tolist(), runs],
        "strata": {name: strata[name] for name in problem.strata or ()},
        "fixed": made,
        "center_points": 0,
        "latin": False,
        "origin": "coded",
        "tau2": 1.0,
    }
    with warnings.catch_warnings():  # reading the responses has given those that matter
        warnings.simplefilter("ignore")
        return Problem(**arguments | changes)


def _runs_made(problem: Problem, observed: Observed) -> pd.DataFrame:
    """With the sheet's other columns."""
    sheet, made = observed.sheet, natural_table(observed.sheet, problem.factors)
    made.insert(0, "block", observed.runs.blocks + 1)
    made[observed.name] = observed.responses
    if problem.family == "binomial":
        made[observed.name] = np.round(observed.responses * observed.trials)
        made[matching(TRIALS, list(sheet.cells)) or TRIALS] = observed.trials
    if observed.exposure is not None:
        made[observed.name] = np.round(observed.responses * observed.trials)
        made[observed.exposure] = made.get(observed.exposure, observed.trials)
    mark, reset = fixed_mark(problem), problem.unit_columns.free_name("reset")
    for name in sheet.cells.columns.difference([*made, mark, reset, "earlier run"], sort=False):
        made[name] = pd.Series(typed_column(sheet, name), dtype=object)

    # The new sheet has these columns too. Where they were the user's own, they stay under another name.
    seen = {
        name: set(map(unit_key, sheet.cells[name].dropna())) for name in ("block", mark, reset) if name in sheet.cells
    }
    is_own = {
        "block": not seen.get("block", set()) <= set(made["block"]),
        mark: not {str(each).lower() for each in seen.get(mark, ())} <= {"true", "false", "0.0", "1.0"},
        reset: reset in seen and not problem.unit_columns.units.hard,
    }
    for name in filter(is_own.get, is_own):
        made[f"earlier {name}"] = pd.Series(typed_column(sheet, name), dtype=object)
    if "run" in made and list(map(unit_key, made["run"])) == list(range(1, len(made) + 1)):
        del made["run"]  # the new sheet gives them the same numbers
    return made
