"""From a filled-in run sheet to a fitted response."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxdoe.analysis.fitting import lenth
from jaxdoe.analysis.fitting.anova import anova_of, lack_of_fit_test
from jaxdoe.analysis.fitting.box_cox import scale_for
from jaxdoe.analysis.fitting.covariates import CovariateFit
from jaxdoe.analysis.fitting.curvature import curvature_test
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.generalised import fitted_by_likelihood
from jaxdoe.analysis.fitting.influence import goodness_of
from jaxdoe.analysis.fitting.kenward_roger import KenwardRoger
from jaxdoe.analysis.fitting.least_squares import ERROR_SOURCES, Gls, LinearFit, by_term
from jaxdoe.analysis.fitting.observed import Observed
from jaxdoe.analysis.fitting.posterior import posterior_of
from jaxdoe.analysis.fitting.reml import ErrorEstimate, ErrorSpace, ratios_of
from jaxdoe.errors import DesignError, listing, probability, unknown
from jaxdoe.problem.models.likelihood import MeanFunction
from jaxdoe.problem.models.transforms import Transform
from jaxdoe.problem.problem import Problem, refuse_prior
from jaxdoe.problem.units.units import RUN, Columns, Units


def fitted_response(problem: Problem, observed: Observed, source: str, alpha: float, transform: Any = None) -> Fitted:
    problem, alpha = problem.as_it_stands(), probability("alpha", alpha)
    if source not in ERROR_SOURCES:
        raise unknown("error", source, ERROR_SOURCES)
    if problem.likelihood is not None:
        if transform is not None:
            refuse_prior(problem, "use for transform=", "Its family and link already set the scale.")
        return fitted_by_likelihood(problem, observed, source, alpha)
    fit = LinearFit(problem, observed.runs)
    observed.check_varies()
    return _by_least_squares(fit, observed, scale_for(transform, fit, observed), source, alpha)


def _by_least_squares(fit: LinearFit, observed: Observed, scale: Transform, source: str, alpha: float) -> Fitted:
    responses, covariates = scale.predictor(observed.responses), observed.covariates
    spaces = fit.error_spaces()
    if source == "auto" and not fit.residual_df and RUN in fit.carriers:
        own = lenth.lenth_table(fit, responses, alpha).query("stratum == @RUN")["standardized"]
        errors = ErrorSpace(lenth.SOURCE, np.zeros_like, len(own) / 3, fit.runs.units.varying_strata)
        variances = {RUN: lenth.pseudo_standard_error(own) ** 2}
    else:
        variances = (errors := _chosen(spaces, source, fit)).estimate(responses)
    variances = dict.fromkeys(fit.ratios, np.nan) | variances  # fixed units may absorb a stratum
    fit, error = fit.at_ratios(ratios_of(variances)), ErrorEstimate(errors.source, variances[RUN], errors.run_df, alpha)
    inference, estimates, unit = KenwardRoger(fit, errors), fit.coefficients(responses), np.eye(len(fit.names))

    def tests(contrasts: dict[str, Any]) -> dict[str, dict[str, float]]:
        return {name: inference.test(each, estimates, error.variance) for name, each in contrasts.items()}

    def with_covariates(others: Units, columns: Columns) -> tuple[KenwardRoger, np.ndarray]:
        own = Gls(others, np.hstack([fit.matrices.primary, columns]))
        return KenwardRoger(own, errors), own.coefficients(responses)

    coefficients = by_term(fit.names, inference.intervals(unit, estimates, error.variance, alpha))
    coefficients["t"] = coefficients["estimate"] / coefficients["standard error"]
    coefficients["p"] = 2 * stats.t.sf(coefficients["t"].abs(), coefficients["df"])
    coefficients["df"] = coefficients.pop("df")
    if fit.ratios:
        rows = tests({"model": unit[1:]}) | {"lack of fit": lack_of_fit_test(fit, responses, spaces.get("pure error"))}
        anova = pd.DataFrame.from_dict(rows, orient="index").rename_axis("source")
    else:
        anova = anova_of(fit, responses, error, ErrorSpace.of_replicates(fit.runs))
    if curvature := curvature_test(fit, responses):
        anova = pd.concat([anova, pd.DataFrame([curvature], pd.Index(["curvature"], name="source"))[anova.columns]])
    terms = pd.DataFrame.from_dict(tests(fit.term_contrasts), orient="index", columns=["df", "error df", "F", "p"])
    goodness = goodness_of(fit, responses)
    return Fitted(
        response=observed.name,
        error=error,
        coefficients=coefficients,
        anova=anova,
        posterior=posterior_of(fit, responses, errors, alpha) if fit.problem.potential_columns else None,
        left_out=observed.left_out,
        fit=fit,
        terms=terms.rename_axis("term"),
        variance_components={name: variances[name] for name in (*fit.ratios, RUN)},
        residuals=goodness.runs.set_axis(covariates.index).sort_index(),
        r_squared=goodness.r_squared,
        adjusted_r_squared=goodness.adjusted,
        predicted_r_squared=goodness.predicted,
        responses=observed.responses,
        mean=MeanFunction(fit.problem.model, None, scale),
        inference=inference,
        observed=observed,
        weighted_residuals=fit.residuals(responses),
        covariate_fit=CovariateFit(fit, covariates, error, with_covariates) if covariates.shape[1] else None,
    )


def _chosen(spaces: dict[str, ErrorSpace], source: str, fit: LinearFit) -> ErrorSpace:
    if not spaces:
        lacking = (
            "tell the variances of the strata and of the runs apart" if fit.residual_df else "estimate the error from"
        )
        raise DesignError(
            f"The {len(fit.runs.points)} runs with a response leave nothing to {lacking}. "
            "Add runs, replicates above all, or use a smaller model."
        )
    if source != "auto" and source not in spaces:
        names = [repr(name) for name in (*fit.ratios, RUN) if not fit.runs.pure_error_of(name)]
        where = f" in the stratum {listing(names)}" if fit.ratios else ""
        raise DesignError(f'These runs have no pure error{where}. Add replicates, or use error="residual".')
    return spaces.get(source) or next(iter(spaces.values()))
