"""The findings of an analysis, in a few plain sentences."""

from itertools import compress

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting import lenth
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.mixed import MixedFit
from jaxdoe.analysis.verdict import cautions
from jaxdoe.analysis.verdict.advice import supports_advice
from jaxdoe.designs.display import model_remarks, p_value, with_error
from jaxdoe.errors import listing
from jaxdoe.problem.units.covariates import is_measure


def of_the_fit(fitted: Fitted) -> str:
    if not fitted.has_converged:
        return "The fit did not converge, so what follows is only where it stopped."
    if fitted.error.source == lenth.SOURCE:
        return (
            "The model uses up every run, so its fit cannot be checked. "
            "Lenth's method stands in for the error, and holds only if most terms are negligible."
        )
    if cautions.zero_error(fitted) and fitted.r_squared > 1 - 1e-12:
        return f"The model fits every value of {fitted.scale_name} exactly."
    text = f"The model explains {_percent(fitted.r_squared)} of the variation in {fitted.scale_name}"
    if fitted.problem.likelihood is not None:
        what = "variation" if fitted.problem.family == "normal" else "deviance"
        model = "With the units' own effects, the model" if isinstance(fitted.fit, MixedFit) else "The model"
        text = f"{model} explains {_percent(fitted.r_squared)} of the {what} in {fitted.response}"
    if fitted.predicted_r_squared > 0:
        text += f", and should explain about {_percent(fitted.predicted_r_squared)} in new runs"
    elif np.isfinite(fitted.predicted_r_squared):
        text += ", but would predict new runs no better than their mean does"
    if units := _units_that_explain_most(fitted):
        text += f". The {units} alone explain most of that"
    p = fitted.anova.loc["lack of fit", "p"]
    if np.isnan(p):
        return f"{text}. Lack of fit is not tested" + (
            ", so all that follows assumes that the model is right."
            if fitted.fit.lack_of_fit_df
            else ", since the model has a term for each different setting."
        )
    if p < fitted.error.alpha:
        cause = (
            "terms are missing" if fitted.mean.curve is None else "the curve is the wrong one, or its guess far off,"
        )
        return f"{text}. It shows lack of fit (p {p_value(p, '= ')}), so {cause} and its predictions may be off."
    return f"{text}. It shows no lack of fit (p {p_value(p, '= ')})."


def _units_that_explain_most(fitted: Fitted) -> str:
    squares = fitted.anova.get("sum of squares", pd.Series())
    for row, units in {"blocks": "blocks", "units": "blocks or covariates"}.items():
        if squares.get(row, 0) > max(squares.get("model", 0), squares.get("residual", 0)):
            return units
    return ""


def of_the_terms(fitted: Fitted) -> str:
    if fitted.mean.curve is not None:
        return _of_the_parameters(fitted)
    if cautions.zero_error(fitted):
        terms = dict.fromkeys(each.term for each in compress(fitted.problem.primary_columns, fitted.is_not_zero))
        return f"With no error, no term has a test. Those that are not 0: {listing(terms, 12) or 'none'}."
    alpha, p = fitted.error.alpha, fitted.terms["p"]
    clear = p[p < alpha].sort_values(kind="stable")
    if fitted.error.source == lenth.SOURCE:  # each stratum has its own margin
        margins = fitted.lenth["estimate"].abs() / fitted.lenth["margin"]
        clear = margins[margins > 1].sort_values(ascending=False, kind="stable")
    if len(clear) == 0 and fitted.model_stands_out:
        text = (
            f"The model as a whole stands out from the noise (p {p_value(fitted.anova.loc['model', 'p'], '= ')}), "
            f"but no single term does at alpha = {alpha:g}."
        )
        if factors := list(compress(fitted.problem.factors, fitted.evidence_by_factor > 1)):
            text += f" Taken together, the terms of these factors do: {listing(factors, 12)}."
        return text
    if len(clear) == 0 and cautions.untested(fitted).any():
        return f"No term that has a test stands out from the noise at alpha = {alpha:g}."
    if len(clear) == 0:
        return f"No term stands out from the noise at alpha = {alpha:g}."
    if not supports_advice(fitted):
        return f"Taken one by one, these terms pass alpha = {alpha:g}: {listing(clear.index, 12)}. " + (
            f"But among {len(p)} terms, noise alone often does as much."
            if fitted.has_converged
            else "But the fit did not converge."
        )
    return f"The terms that matter at alpha = {alpha:g}, from the clearest: {listing(clear.index, 12)}."


def of_untested_terms(fitted: Fitted) -> list[str]:
    if fitted.mean.curve is not None or not (untested := cautions.untested(fitted)).any():
        return []
    return [f"These terms have no test, and may matter all the same: {listing(untested.index[untested], 12)}."]


def _of_the_parameters(fitted: Fitted) -> str:
    def described(name: str, row: pd.Series) -> str:
        estimate, lower, upper = (
            with_error(row[each], row["standard error"]) for each in ("estimate", "lower", "upper")
        )
        return f"{name} = {estimate} ({lower} to {upper})"

    estimates = listing((described(*each) for each in fitted.coefficients.iterrows()), 12)
    return f"The estimates, with {100 * (1 - fitted.error.alpha):g}% intervals: {estimates}."


def of_the_units(fitted: Fitted) -> list[str]:
    if not isinstance(fitted.fit, MixedFit):
        return []
    described = (
        f"{name} = {with_error(variance, error)}" if variance else f"{name} = 0"
        for name, (variance, error) in fitted.fit.variances.iterrows()
    )
    return [f"The variances: {listing(described, 12)}."]


def of_exposure(fitted: Fitted) -> list[str]:
    if (exposure := fitted.observed.exposure) is None:
        return []
    return [
        f"The estimates and any limits are rates: {fitted.response} for each unit of {exposure}. "
        f"A new run is taken to have {exposure} = {fitted.typical_size:g}."
    ]


def of_covariates(fitted: Fitted) -> list[str]:
    tests = fitted.covariate_terms
    if tests is None or not len(clear := tests.index[tests["p"] < fitted.error.alpha]):
        return []
    text = f"Of the covariates, these matter: {listing(clear, 12)}."
    if fitted.depends_on_the_unit.any():
        text += " So a factor's effect differs from unit to unit, and all else here holds for the average unit."
        if not all(
            is_measure(fitted.problem.covariates[name]) for name in fitted.problem.unit_columns.fitted_covariates
        ):
            text += " In that average a covariate's labels weigh alike, however many units have each."
    return [text]


def of_curvature(fitted: Fitted) -> list[str]:
    if "curvature" not in fitted.anova.index or np.isnan(p := fitted.anova.loc["curvature", "p"]):
        return []
    if p < fitted.error.alpha:
        way_out = "Add axial runs to learn which factor bends."
        if fitted.problem.design_region.is_process.sum() == 1:
            way_out = "These runs can fit it, with a square in the primary model."
        return [f"The center runs show curvature (p {p_value(p, '= ')}). {way_out}"]
    return [f"The center runs show no curvature (p {p_value(p, '= ')})."]


def worries(fitted: Fitted) -> list[str]:
    found = [*fitted.observed.notes, *fitted.notes]
    found += [*cautions.zero_error(fitted), *cautions.thin_error(fitted), *cautions.of_variances(fitted)]
    found += [
        *cautions.of_drift(fitted),
        *cautions.of_scale(fitted),
        *cautions.of_slips(fitted),
        *cautions.of_runs(fitted),
    ]
    return list(filter(None, [*found, *fitted.fit.aliasing, model_remarks(fitted.problem)]))


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share < 0.985 else f"{np.floor(1000 * share + 1e-9) / 10:g}%"
