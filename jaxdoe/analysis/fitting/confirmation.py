"""Whether some further runs agree with what a fit predicts."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns
from jaxdoe.analysis.fitting.observed import TRIALS, check_possible, trials_in
from jaxdoe.errors import DesignError
from jaxdoe.problem.region.points import code_table, natural_table, numeric_names, treatment_labels
from jaxdoe.problem.units.units import combined
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import Table, matching, read_table

IN_BLOCKS = (
    "The intervals are for the average block, whatever block these runs were made in, so a shift between blocks counts "
    "against them. To allow for one, state the blocks as a random stratum."
)


def confirmation_of(fitted: Fitted, table: Any) -> pd.DataFrame:
    problem, name, covariate_fit = fitted.problem, fitted.response, fitted.covariate_fit
    fitted.check_one_output()
    if problem.family == "choice":
        raise DesignError(
            "A choice depends on its whole set, so one run confirms nothing. Compare shares with predict."
        )
    strata = [each.name for each in fitted.fit.runs.units.random]
    needed = [*problem.factors, name, *filter(None, [fitted.observed.exposure])]
    optional = [*strata, *problem.unit_columns.fitted_covariates, fitted.observed.trials_column or TRIALS]
    sheet = read_table(table, needed, optional, "the table of confirmation runs")
    responses = cells.numbers(sheet, name, numeric_names(problem.factors), may_be_missing=True)
    if (is_empty := np.isnan(responses)).all():
        raise DesignError(f"The column {name!r} of {sheet.source} is empty. Fill in the responses.")
    if is_empty.any():
        warnings.warn(f"{is_empty.sum()} of the confirmation runs have no {name}, and are left out.", stacklevel=3)
    sheet, responses = sheet._replace(cells=sheet.cells[~is_empty]), responses[~is_empty]
    sizes = _sizes_of(fitted, sheet)
    check_possible(problem.family, sheet, name, responses, sizes)

    settings = natural_table(sheet, problem.factors)
    points, given = (
        code_table(settings, problem.factors),
        None if covariate_fit is None else covariate_fit.given_in(sheet),
    )
    keys = [] if given is None else [pd.factorize(column)[0] for _, column in given.items()]
    groups, rows = pd.factorize(combined([treatment_labels(points), *keys]))[0], []
    for own in (np.flatnonzero(groups == group) for group in range(groups.max() + 1)):
        units = {each: pd.Series(cells.unit_keys(sheet, each)).iloc[own] for each in strata if each in sheet.cells}
        shares = {each: float(np.sum(labels.value_counts(normalize=True) ** 2)) for each, labels in units.items()}
        new = FurtherRuns(len(own), shares, tuple(sizes[own]))
        found = fitted.intervals(points[own[:1]], new, None if given is None else given.iloc[own[:1]])
        numbers = {key: float(found[key][0]) for key in ("estimate", "lower", "upper")}
        rows.append({"runs": len(own), "observed": _mean_of(fitted, responses[own], sizes[own]), **numbers})
    firsts, numbers = np.unique(groups, return_index=True)[1], pd.DataFrame(rows)
    for caution in fitted.cautions_at(points[firsts]) + ([IN_BLOCKS] if problem.is_blocked else []):
        warnings.warn(caution, stacklevel=3)
    numbers["agrees"] = numbers["observed"].between(numbers["lower"] - 1e-12, numbers["upper"] + 1e-12)
    return fitted.beside(pd.concat([settings, given], axis=1).iloc[firsts].reset_index(drop=True), numbers)


def _sizes_of(fitted: Fitted, sheet: Table) -> np.ndarray:
    """Each run's exposure or trials. Without a column of those, trials are as in the experiment."""
    problem, observed = fitted.problem, fitted.observed
    if observed.trials_column in sheet.cells:
        return trials_in(problem, sheet, observed.trials_column)
    if problem.family != "binomial" or matching(TRIALS, list(sheet.cells)):
        return trials_in(problem, sheet, None)
    if np.ptp(observed.trials):
        column = observed.trials_column or TRIALS
        raise DesignError(f"The runs differed in their trials, so {sheet.source} needs a column {column!r}. Add it.")
    return np.full(len(sheet.cells), observed.trials[0])


def _mean_of(fitted: Fitted, responses: np.ndarray, sizes: np.ndarray) -> float:
    """A transformed response is averaged on its scale."""
    if fitted.problem.likelihood is not None:
        return float(responses.sum() / sizes.sum())
    with np.errstate(all="ignore"):
        predictors = fitted.mean.link.predictor(responses)
    if not np.isfinite(predictors).all():
        raise DesignError(
            f"{fitted.scale_name} has no value for a response of {responses[~np.isfinite(predictors)][0]:g}. Check it."
        )
    return float(fitted.mean.link.mean(predictors.mean()))
