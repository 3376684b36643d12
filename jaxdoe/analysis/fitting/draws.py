"""Draws of the coefficients that the responses leave plausible."""

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.least_squares import LinearFit
from jaxdoe.analysis.fitting.likelihood_fit import LikelihoodFit
from jaxdoe.analysis.fitting.mixed import MixedFit
from jaxdoe.errors import DesignError
from jaxdoe.problem.curves.poles import poles_of

IMPLAUSIBLE = 1e-4  # the p-value of a curve's draw, below which its normal approximation has misled
MOST_TRIES = 50


def posterior_draws(
    fitted: Fitted, count: int, rng: np.random.Generator, with_potential: bool = True
) -> Float[np.ndarray, "draws 1+p+q"]:
    """σ² from its estimate, the potential terms given σ², and the primary terms given both."""
    fit, posterior, error = fitted.fit, fitted.posterior if with_potential else None, fitted.error
    if isinstance(fit, LikelihoodFit):
        return _around_the_maximum(fitted, fit, count, rng)
    assert isinstance(fit, LinearFit)
    if posterior is not None and np.isfinite(posterior.threshold):
        error = posterior.error
    strata = [fitted.variance_components[each.name] for each in fit.runs.units.varying_strata]
    if not np.isfinite([error.variance, *strata]).all():
        raise DesignError("The spread takes an estimate of every variance, and these runs lack one. Add runs or units.")
    df = error.df or fitted.coefficients["df"].max()
    sigmas = np.sqrt(error.variance * df / rng.chisquare(df, (count, 1)))
    potential, primary = np.zeros((count, 0)), fitted.estimates
    if posterior is not None:
        noise = np.linalg.solve(
            np.linalg.cholesky(posterior.precision).T, rng.normal(size=(len(posterior.table), count))
        )
        potential = posterior.table["estimate"].to_numpy() + sigmas * noise.T
        primary = primary - potential @ fit.coefficients(fit.matrices.potential).T
    return np.hstack([primary + sigmas * (rng.normal(size=(count, fit.root.shape[1])) @ fit.root.T), potential])


def _around_the_maximum(
    fitted: Fitted, fit: LikelihoodFit, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "draws p"]:
    """From the estimates' t distribution, but for impossible draws, and curves that have a pole or miss the runs."""
    estimator, responses, (_, variance, df, _) = fit.estimator, fitted.observed.responses[None], fitted.error
    df, kept = min(df, 1e9), np.zeros((0, estimator.size))
    most = np.inf
    if fitted.mean.curve is not None and not isinstance(fit, MixedFit):  # whose deviance is not that of its mean
        rise = estimator.size * variance * stats.f.isf(IMPLAUSIBLE, estimator.size, df)
        most = estimator.at(responses, fit.estimates[None]).deviances[0] + rise
    for _ in range(MOST_TRIES):
        sizes = np.sqrt(variance * df / rng.chisquare(df, (count, 1)))
        drawn = fit.estimates + sizes * (rng.normal(size=(count, estimator.size)) @ fit.whole_root.T)
        deviances = np.concatenate(
            [
                estimator.at(responses, each).deviances
                for each in np.array_split(drawn, 1 + count * responses.size // 2**19)
            ]
        )
        drawn = drawn[np.isfinite(deviances) & (deviances <= most)]
        if (curve := estimator.likelihood.mean.curve) is not None and len(drawn) and fit.pole is None:
            drawn = drawn[~poles_of(curve, fitted.problem.design_region, drawn[:, : estimator.p])[0]]
        kept = np.vstack([kept, drawn])
        if len(kept) >= count:
            return kept[:count, : estimator.p]
    raise DesignError("The responses say too little of the parameters to draw from. Add runs, or use a simpler model.")
