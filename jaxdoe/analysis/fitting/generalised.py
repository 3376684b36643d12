"""From responses to a fitted curve, or a fitted generalised linear model."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.covariates import CovariateFit
from jaxdoe.analysis.fitting.curve_fit import NEAR, curve_starts, has_converged
from jaxdoe.analysis.fitting.estimates import best_fit, estimator_for
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.least_squares import by_term
from jaxdoe.analysis.fitting.likelihood_fit import Findings, LikelihoodFit
from jaxdoe.analysis.fitting.maximum_likelihood import (
    Coefficients,
    Estimator,
    Linearised,
    Noise,
    PerSet,
    p_values,
)
from jaxdoe.analysis.fitting.mixed import by_laplace
from jaxdoe.analysis.fitting.observed import Observed
from jaxdoe.analysis.fitting.reml import ErrorEstimate
from jaxdoe.analysis.fitting.wald import Wald
from jaxdoe.designs.display import p_value
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.likelihood_checks import described
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.units import RUN

PERHAPS_OVERDISPERSED, NOTABLE_DISPERSION = 0.1, 1.5  # the p-value and the dispersion that are worth a word
NEARLY_SINGULAR = 1e10  # the variance inflation of a parameter that the responses do not determine


def fitted_by_likelihood(problem: Problem, observed: Observed, source: str, alpha: float) -> Fitted:
    estimator = estimator_for(problem := problem.for_runs(observed.runs), observed)
    if not estimator.likelihood.is_choice:  # where equal counts are a finding
        observed.check_varies()
    _check_controls(problem, estimator, observed)
    is_mixed = observed.runs.units.varying_strata and not estimator.likelihood.is_choice
    found = (by_laplace if is_mixed else _of_independent_runs)(
        problem, estimator, observed.responses[None], source, alpha
    )

    fit, error, notes, n = found.fit, found.error, found.notes, len(observed.responses)
    if fit.pole is not None:
        notes.append(
            f"The fitted curve runs off to infinity at {described(problem.models, fit.pole)}, so it cannot hold "
            "throughout the region. Add runs near there, or change the model."
        )
    inference, outputs = Wald(fit.root, error.df), estimator.likelihood.outputs
    intervals = inference.intervals(np.eye(estimator.p), fit.estimates[: estimator.p], error.variance, alpha)
    coefficients = by_term(fit.names, intervals)
    coefficients["t"] = coefficients["estimate"] / coefficients["standard error"]
    coefficients["p"] = 2 * stats.t.sf(coefficients["t"].abs(), error.df)
    coefficients["df"] = coefficients.pop("df")

    residuals, has_covariates = _residuals(fit, observed.responses, error), observed.covariates.shape[1] > 0
    if observed.outputs is not None:
        residuals.insert(0, "output", np.array(outputs)[observed.outputs])
        if has_covariates:
            notes.append("Each output is adjusted for the covariates, whose own effects are not shown.")
    fitted = Fitted(
        response=observed.name,
        error=error,
        coefficients=coefficients,
        anova=found.anova,
        posterior=None,
        left_out=observed.left_out,
        fit=fit,
        terms=pd.DataFrame.from_dict(found.terms, orient="index", columns=["df", "error df", "F", "p"]).rename_axis(
            "term"
        ),
        variance_components=found.variances,
        residuals=residuals.set_axis(observed.covariates.index).sort_index(kind="stable"),
        r_squared=1 - found.unexplained,
        adjusted_r_squared=1 - found.unexplained * (n - 1) / fit.residual_df if fit.residual_df else np.nan,
        predicted_r_squared=np.nan,
        responses=observed.responses,
        mean=fit.mean,
        inference=inference,
        observed=observed,
        covariate_fit=_covariates(fit, observed.covariates, error)
        if has_covariates and observed.outputs is None
        else None,
        notes=tuple(notes),
        weighted_residuals=fit.found.residuals[0],
        has_converged=found.has_converged,
        outputs=outputs if len(outputs) > 1 else (),
    )
    return fitted.of_output(observed.name) if observed.name in fitted.outputs else fitted


def _of_independent_runs(
    problem: Problem, estimator: Estimator, responses: Float[np.ndarray, "1 n"], source: str, alpha: float
) -> Findings:
    family, notes = estimator.family, []
    if source == "pure error" and not estimator.pure_error_df:
        raise DesignError('These runs have no pure error. Add replicates, or use error="residual".')
    if not estimator.residual_df and (family.has_dispersion or source != "auto"):
        raise DesignError(f"The {responses.size} runs leave nothing to estimate the noise from. Add runs.")

    estimator, estimates, has_settled = best_fit(problem, estimator, responses)
    found = at_maximum = estimator.at(responses, estimates)
    noise = estimator.noise(found, source)
    statistics = estimator.term_statistics(responses, estimates, found)
    is_separated = estimator.is_separated(responses, estimates, found)[0]
    if is_separated and estimator.likelihood.mean.curve is not None:
        notes.append(
            "The responses split so cleanly that an estimate grows without limit (separation), so do not trust the "
            "estimates. Add runs where the outcome changes."
        )
    elif is_separated:
        estimates = estimator.bias_reduced(responses)
        found = estimator.at(responses, estimates)
        notes.append(
            "The responses split so cleanly that the usual estimates are infinite (separation). "
            "These are Firth's, which are finite, and their intervals are rough. Add runs where the outcome changes."
        )
    is_converged = is_separated or (has_settled and has_converged(estimator, responses, found))
    if not is_converged:
        advice = "Give a better guess in prior=, or use" if estimator.likelihood.mean.curve else "Use another link, or"
        notes.append(f"The fit did not converge, so do not trust its estimates or tests. {advice} a simpler model.")
    elif not family.has_dispersion and source == "auto":
        notes += _of_dispersion(estimator, noise, statistics, alpha)
    if is_at_limit := family.has_limits and _rests_on_a_limit(estimator, estimates, found):
        notes.append(
            "An estimate is as far as it can go, where the mean of some run reaches its limit. "
            "Its interval is then far too narrow, and the others are rough."
        )
    fit = LikelihoodFit(problem, estimator.runs, estimator, estimates[0], found)
    if not is_at_limit or estimator.likelihood.mean.curve is not None:  # a vast weight would pass for a singular fit
        notes += _undetermined(fit)

    own_source = noise.source if np.isfinite(noise.df[0]) else f"the {_kind_of_counts(estimator)} variance"
    error = ErrorEstimate(own_source, float(noise.dispersion[0]), float(noise.df[0]), alpha)
    terms = {term: _test(each[0], len(estimator.terms[term]), noise) for term, each in statistics.items()}
    anova = _analysis_of_deviance(estimator, responses, at_maximum, noise)
    with np.errstate(invalid="ignore"):
        share = float(np.nan_to_num(at_maximum.deviances[0] / anova.iloc[-1, 1], nan=1.0))
    return Findings(fit, error, terms, anova, share, {RUN: error.variance}, notes, is_converged)


def _kind_of_counts(estimator: Estimator) -> str:
    return "multinomial" if estimator.likelihood.is_choice else estimator.family.name


def _check_controls(problem: Problem, estimator: Estimator, observed: Observed) -> None:
    """At a dose of 0, a curve may have a mean of 0 whatever its parameters are."""
    family, mean = estimator.family, estimator.likelihood.mean
    if mean.curve is None or not family.has_limits:
        return
    is_control = problem.decode(estimator.points).eq(0).any(axis=1).to_numpy()
    predictors = mean.in_numpy(estimator.points, curve_starts(estimator.likelihood)[:NEAR])[0]
    is_impossible = (np.abs(family.variance(predictors)) < 1e-9) & (np.abs(predictors - observed.responses) > 1e-6)
    observed.refuse(
        is_control & (is_impossible.mean(axis=0) > 2 / 3),
        "at a setting of 0 the curve leaves no chance of this response. "
        "Give the curve a background rate c, as in c + (1 - c) * ...",
    )


def _of_dispersion(estimator: Estimator, noise: Noise, statistics: dict[str, PerSet], alpha: float) -> list[str]:
    """Of counts, under error="auto"."""
    cause = "" if noise.source == "pure error" else ", or terms are missing: only replicates could tell"
    seen = f"They vary {noise.seen[0]:.2g} times as much as {_kind_of_counts(estimator)} ones"
    if np.isfinite(noise.df[0]):
        return [f"The responses are overdispersed{cause}. {seen}, and the tests and intervals allow for that."]
    if not (noise.excess_p[0] < PERHAPS_OVERDISPERSED and noise.seen[0] > NOTABLE_DISPERSION):
        return []
    allowing, lost = noise._replace(dispersion=noise.seen, df=np.array([float(noise.seen_df)])), []
    for term, statistic in statistics.items():
        df = len(estimator.terms[term])
        if p_values(statistic, df, noise)[0] < alpha <= p_values(statistic, df, allowing)[0]:
            lost.append(term)
    return [
        f"The responses may be overdispersed{cause}. {seen} (p {p_value(noise.excess_p[0], '= ')}), but the tests and "
        f'intervals take a dispersion of 1. error="{noise.source}" allows for it'
        + (f", and then these no longer stand out: {listing(lost, 12)}." if lost else ".")
    ]


def _rests_on_a_limit(estimator: Estimator, estimates: Coefficients, found: Linearised) -> bool:
    """A mean of 0 that no parameter could change, as at a dose of 0, is none."""
    slopes = estimator.likelihood.mean.in_numpy(estimator.points, estimates[:, : estimator.p])[1][0]
    could_move = (np.abs(slopes) > 1e-3 * np.abs(slopes).max(axis=0)).any(axis=1)
    return bool((could_move & (estimator.family.variance(found.predictors[0]) < 1e-7)).any())


def _undetermined(fit: LikelihoodFit) -> list[str]:
    inflation = np.sum(fit.root**2, axis=1) * np.sum(fit.found.rows[0, :, : len(fit.names)] ** 2, axis=0)
    names = [name for name, each in zip(fit.names, inflation, strict=True) if not 0 < each < NEARLY_SINGULAR]
    if not names:
        return []
    guess = "Add" if fit.estimator.likelihood.mean.curve is None else "Try another guess in prior=. Or else add"
    return [
        f"These responses do not determine: {', '.join(names)}. Very different values fit as well, so do not trust "
        f"the estimates. {guess} runs over a wider range, or use a simpler model."
    ]


def _test(statistic: float, df: int, noise: Noise) -> dict[str, float]:
    """Where the family sets the variance, the error df are infinite, and df times F is the usual chi-squared."""
    with np.errstate(all="ignore"):
        ratio = np.float64(statistic) / df / noise.dispersion[0]
    return {"df": df, "error df": noise.df[0], "F": ratio, "p": p_values(np.array([statistic]), df, noise)[0]}


def _analysis_of_deviance(estimator: Estimator, responses: np.ndarray, found: Linearised, noise: Noise) -> pd.DataFrame:
    """The model is set against a constant for each block."""
    family, trials, residual = estimator.family, estimator.trials, found.deviances[0]
    with np.errstate(all="ignore"):
        total = float(family.deviances(responses[0], estimator.flat_predictors(responses[0])) @ trials)
    within = total
    if estimator.contrasts.shape[1]:
        within = estimator.constant().fit(responses, estimator.constant().flat_start(responses))[1][0]
    pure = estimator.pure_error_deviance(responses, found) if estimator.pure_error_df else 0.0
    n_constants = 0 if estimator.likelihood.is_choice else len(np.unique(estimator.outputs))
    model_df = max(estimator.p - n_constants, 0)
    units = "blocks" if estimator.runs.units.is_plain else "units"
    parts: dict[str, tuple[int, Any]] = {
        units: (estimator.contrasts.shape[1], total - within),
        "model": (model_df, within - residual),
        "residual": (estimator.residual_df, residual),
        "lack of fit": (estimator.lack_of_fit_df, residual - pure if estimator.lack_of_fit_df else 0.0),
        "pure error": (estimator.pure_error_df, pure),
        "total": (estimator.size - n_constants + estimator.residual_df, total),
    }
    column = "sum of squares" if family.name == "normal" else "deviance"
    table = pd.DataFrame.from_dict(parts, orient="index", columns=["df", column]).rename_axis("source")
    if family.name != "normal":
        pearson = {"lack of fit": noise.lack_of_fit[0], "pure error": noise.pure_error[0]}
        table["Pearson"] = pd.Series(pearson | {"residual": sum(pearson.values())}).mask(table["df"] == 0, 0.0)
    table["p"] = pd.Series(
        {"model": _test(within - residual, max(model_df, 1), noise)["p"], "lack of fit": noise.lack_of_fit_p[0]}
    )
    return table if estimator.contrasts.shape[1] else table.drop(units)


def _residuals(fit: LikelihoodFit, responses: Float[np.ndarray, " n"], error: ErrorEstimate) -> pd.DataFrame:
    """As R's residuals, rstandard and cooks.distance give them. Overdispersed counts are its quasi families'."""
    estimator, pearson = fit.estimator, fit.found.residuals[0]
    signed, leverages = estimator.deviance_residuals(responses, fit.found.predictors[0]), np.sum(fit.basis**2, axis=1)
    free = np.where(leverages < 1 - 1e-9, 1 - leverages, np.nan)
    with np.errstate(all="ignore"):
        dispersion = pearson @ pearson / fit.residual_df if np.isfinite(error.df) else 1.0
        columns = {
            "observed": responses,
            "fitted": estimator.family.link.mean(fit.found.predictors[0]),
            "residual": signed,
            "studentized": signed / np.sqrt(free * dispersion),
            "leverage": leverages,
            "Cook's distance": (pearson / free) ** 2 * leverages / (dispersion * estimator.size),
        }
    return pd.DataFrame(columns)


def _covariates(fit: LikelihoodFit, known: pd.DataFrame, error: ErrorEstimate) -> CovariateFit:
    """The covariates' columns span part of the units' contrasts, so their estimates follow from those of the fit."""

    def estimate(others: Any, columns: Float[np.ndarray, "n c"]) -> tuple[Wald, np.ndarray]:
        p, estimator = fit.estimator.p, fit.estimator
        change = np.linalg.lstsq(np.hstack([columns, others.fixed]), estimator.contrasts)[0][: columns.shape[1]]
        root = np.vstack([fit.root, change @ fit.whole_root[p:]])
        return Wald(root, error.df), np.append(fit.estimates[:p], change @ fit.estimates[p:])

    return CovariateFit(fit, known, error, estimate)
