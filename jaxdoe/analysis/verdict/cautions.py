"""What a reader of an analysis should worry about."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxdoe.analysis.fitting import lenth
from jaxdoe.analysis.fitting.box_cox import POWERS, BoxCox, box_cox_of
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.least_squares import LinearFit
from jaxdoe.analysis.fitting.reml import LEAST_RUN_SHARE
from jaxdoe.designs.display import p_value, significant
from jaxdoe.errors import listing

FEW_DF = 2  # with no more, a t interval is over twice as wide as it would be with many
WIDE = 2  # the ratio of the greatest response to the least, below which powers differ little
CLEAR, UNCLEAR = 0.005, 0.05  # the p-values at which a drift or a transformation is named, and at which it is gone
GROSS = 8  # an externally studentized residual
SORTED = 0.8  # the rank correlation of a factor with the order
FAMILIAR = {-1: "-1", -0.5: "-0.5", 0: '"log"', 0.5: '"sqrt"', 2: "2"}


def zero_error(fitted: Fitted) -> list[str]:
    error = fitted.error
    if np.isinf(error.df):
        return []
    observed = fitted.residuals["observed"].to_numpy() if fitted.problem.family == "normal" else np.ones(1)
    if fitted.problem.variance is not None:  # to which the dispersion is relative
        return [f"The {error.source} is 0, so the tests and intervals mean nothing."] if error.variance < 1e-20 else []
    is_zero = error.variance * max(error.df, 1) <= 1e-24 * observed @ observed
    is_zero |= error.variance < 10 * LEAST_RUN_SHARE * np.nansum(list(fitted.variance_components.values()))
    source = "error by Lenth's method" if error.source == lenth.SOURCE else error.source
    return [f"The {source} is 0, so the tests and intervals mean nothing. Were values copied?"] if is_zero else []


def thin_error(fitted: Fitted) -> list[str]:
    fit, df = fitted.fit, fitted.coefficients["df"]
    if fitted.error.source != "pure error" or not df[df > 0].min() <= FEW_DF or not fit.lack_of_fit_df:
        return []
    if fit.ratios:
        thin = listing(df.index[(df > 0) & (df <= FEW_DF)], 8)
        return [
            f"At most {FEW_DF} df of pure error stand behind: {thin}. "
            'error="residual" may have more, and assumes that the model is right.'
        ]
    return [
        f"Every interval and test rests on only {fitted.error.df:g} df of pure error. If the replicates are an "
        f'accident, error="residual" has {fit.residual_df} df, and assumes that the model is right.'
    ]


def of_variances(fitted: Fitted) -> list[str]:
    varying = [each.name for each in fitted.fit.runs.units.varying_strata]
    varying += [] if fitted.problem.likelihood is None else fitted.problem.likelihood.variance_names
    variances = {name: each for name, each in fitted.variance_components.items() if name in varying}
    at_zero = "The variance of {!r} is estimated at zero. Its units may still differ, by less than these data can show."
    hidden = (
        "The terms use up all the units of {!r}, so its variance cannot be estimated, and what rests on it has no "
        "test. Add units, or leave out some of its terms."
    )
    return [(at_zero if each == 0 else hidden).format(name) for name, each in variances.items() if not each > 0]


def of_runs(fitted: Fitted) -> list[str]:
    cautions = []
    if len(odd := _outliers(fitted)):
        cautions.append(f"These lie far from the fit, so check them: {listing(_named(fitted, odd.unique()))}.")
    if fitted.left_out:
        cautions.append(f"Left out for lack of a response: {listing(fitted.left_out)}.")
    return cautions


def _named(fitted: Fitted, runs: Iterable[Any]) -> list[str]:
    return [f"{fitted.residuals.index.name} {each}" for each in runs]


def _outliers(fitted: Fitted) -> pd.Index:
    """By the externally studentized residual, with Bonferroni's correction."""
    runs, df = fitted.residuals, fitted.fit.residual_df
    if df < 2 or not fitted.has_converged or zero_error(fitted) or np.isin(fitted.responses, [0, 1]).all():
        return runs.index[:0]
    sizes = runs["studentized"].abs()
    if fitted.problem.family != "normal":  # the formula below is for residuals whose own mean square is the scale
        mean_square = np.sum(runs["residual"] ** 2) / df
        scale = max(mean_square, 1) if np.isinf(fitted.error.df) else mean_square
        sizes = runs["residual"].abs() / np.sqrt(scale * (1 - runs["leverage"]).where(sizes.notna()))
    outside = sizes * np.sqrt((df - 1) / (df - sizes**2).clip(1e-12))
    return runs.index[2 * stats.t.sf(outside, df - 1) * len(runs) < fitted.error.alpha]


def of_slips(fitted: Fitted) -> list[str]:
    """An outlier that the other runs would put at a tenth of its value, or the like."""
    is_plain = (
        fitted.problem.family == "normal" and fitted.mean.link.name == "identity" and fitted.problem.variance is None
    )
    if not is_plain or fitted.outputs or not len(odd := _outliers(fitted)):
        return []
    run = fitted.residuals.loc[worst := fitted.residuals["studentized"].abs()[odd].idxmax()]
    expected = run["observed"] - run["residual"] / (1 - run["leverage"])
    df = fitted.fit.residual_df
    with np.errstate(all="ignore"):
        power = np.log10(run["observed"] / expected)
    is_gross = run["studentized"] ** 2 * (df - 1) > GROSS**2 * (df - run["studentized"] ** 2)
    if not (is_gross and 0.5 < abs(power) < 3.5 and abs(power - round(power)) < 0.1):
        return []
    return [
        f"The {fitted.response} of {_named(fitted, [worst])[0]} is {run['observed']:.12g}, where the other runs lead "
        f"one to expect about {significant(expected, 2)}. Check it for a slip of the decimal point."
    ]


def of_drift(fitted: Fitted) -> list[str]:
    """A straight line in the order of the runs, as one more term."""
    fit, order = fitted.fit, fitted.observed.order
    is_one_series = not fitted.outputs and fitted.problem.family != "choice"
    if not is_one_series or fit.residual_df < 3 or not fitted.has_converged or zero_error(fitted):
        return []
    residuals, left = fitted.weighted_residuals, fit.unexplained(stats.rankdata(order))
    sorted_by = [
        name
        for name, settings in zip(fitted.problem.factors, fit.runs.points.T, strict=True)
        if np.ptp(settings) and abs(stats.spearmanr(order, settings).statistic) > SORTED
    ]
    steps = np.diff(fitted.responses)
    is_sorted = sorted_by or not steps.min() < 0 < steps.max()
    if not left.any() or (is_sorted and order.name != "run"):  # such rows say nothing of time
        return []
    along = residuals @ left / np.linalg.norm(left)
    variance = max(residuals @ residuals - along**2, 1e-12 * along**2) / (fit.residual_df - 1)
    t = along / np.sqrt(max(variance, 1) if np.isinf(fitted.error.df) else variance)
    p = 2 * stats.t.sf(abs(t), fit.residual_df - 1)
    if not p < CLEAR:
        return []
    slopes = fitted.mean.link.slope(fitted.mean.predictor(fit.runs.points, fitted.estimates))
    trend = "up" if t * np.median(slopes) > 0 else "down"
    where = "over the run order" if order.name == "run" else "over the rows, if those are in run order"
    if sorted_by:
        return [
            f"Beyond what the model explains, {fitted.response} goes {trend} {where} (p {p_value(p, '= ')}). The runs "
            f"follow the order of {listing(sorted_by)}, so that may be a drift in time, or a missing term."
        ]
    return [
        f"Beyond what the model explains, {fitted.response} drifts {trend} {where} (p {p_value(p, '= ')}). That can "
        "bias the estimates and hide effects. To allow for it, add a covariate such as 'order' that numbers the runs."
    ]


def of_scale(fitted: Fitted) -> list[str]:
    """A transformation, if the responses span a wide range, and a power other than 1 is far likelier."""
    responses, fit = fitted.responses, fitted.fit
    if not isinstance(fit, LinearFit) or fitted.mean.link.name != "identity" or fit.residual_df < 3:
        return []
    if responses.min() <= 0 or responses.max() < WIDE * responses.min() or zero_error(fitted) or of_slips(fitted):
        return []
    found = box_cox_of(fit, responses)
    if _p_of_no_power(found, len(responses), fit.residual_df) > CLEAR:
        return []
    for run in {int(responses.argmax()), int(responses.argmin())}:
        others = box_cox_of(fit, responses, without=run)
        is_narrow = np.ptp(np.log(np.delete(responses, run))) < np.log(WIDE)
        if is_narrow or _p_of_no_power(others, len(responses) - 1, fit.residual_df - 1) > UNCLEAR:
            (name,) = _named(fitted, fitted.observed.covariates.index[[run]])
            return [f"Only {name} calls for another scale of {fitted.response}, so check its value."]
    power = min(FAMILIAR, key=lambda each: abs(each - found.power))
    choice = FAMILIAR[power] if found.lower <= power <= found.upper else f"{found.power:.2g}"
    if abs(found.power) > POWERS[-2]:  # which is only where the search ends
        return [f"No usual power of {fitted.response} suits the model. Check the extreme runs, and for missing terms."]
    interval = f"from {found.lower:.2g} to {found.upper:.2g}"
    if np.isinf([found.lower, found.upper]).any():
        interval = f"that reaches beyond {POWERS[0 if np.isinf(found.lower) else -1]:g}"
    return [
        f"A transformation of {fitted.response} would suit the model better: try transform={choice}. "
        f"Box and Cox's power is {found.power:.2g}, with a 95% interval {interval}."
    ]


def _p_of_no_power(found: BoxCox, n: int, df: int) -> float:
    """With few residual df the likelihood overstates its case, so this is the F test of one more parameter."""
    gain = np.expm1(-2 * np.interp(1, *found.profile.to_numpy().T) / n)
    return float(stats.f.sf(gain * (df - 1), 1, df - 1))


def untested(fitted: Fitted) -> pd.Series:
    """For each term, whether there is no error to test it against."""
    return fitted.terms["p"].isna() & (fitted.error.source != lenth.SOURCE) & (not zero_error(fitted))
