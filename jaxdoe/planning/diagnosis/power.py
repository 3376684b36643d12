"""The chance that each term's test detects an effect."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.kenward_roger import KenwardRoger
from jaxdoe.analysis.fitting.least_squares import Gls, LinearFit, by_term
from jaxdoe.analysis.fitting.reml import ErrorSpace

SOURCES = ("pure error", "residual")
AMPLE_DF = 10  # for every variance. With fewer, the error in the estimated ratios matters
DRAWS = 4096
GRID_POINTS, MOST_ON_AXIS = 144, 40  # of ratios
REACH = 300  # of the grid, in multiples of a unit's assumed variance


def f_test_power(noncentrality: Any, numerator_df: int, error_df: float, alpha: float) -> Any:
    """A test that cannot be made detects nothing."""
    if numerator_df == 0 or error_df == 0:
        return np.where(np.isnan(noncentrality), np.nan, 0.0)
    critical = stats.f.isf(alpha, numerator_df, error_df)
    return stats.ncf.sf(critical, numerator_df, error_df, np.clip(noncentrality, 1e-12, 1e9))  # SciPy fails at 0


def term_power(fit: LinearFit, spaces: dict[str, ErrorSpace], effect: float, alpha: float) -> pd.DataFrame:
    """From the noncentral F, or by simulating the analysis where the variance ratios rest on few df."""
    contrasts = fit.term_contrasts
    table = by_term(contrasts, {"df": [len(each) for each in contrasts.values()]})
    table[[*SOURCES, *(f"{source} df" for source in SOURCES)]] = 0.0
    for source, space in spaces.items():
        inference = KenwardRoger(fit, space)
        covariance = fit.root @ (inference.known + inference.excess) @ fit.root.T  # estimating the ratios adds to it
        error_df = [inference.reference(own).error_df for own in contrasts.values()]
        hardest = [np.linalg.eigh(own @ covariance @ own.T) for own in contrasts.values()]
        if contrasts and _needs_simulating(space):
            effects = [effect * each.eigenvectors[:, -1] for each in hardest]
            table[source] = _simulated_power(fit, space, effects, alpha)
        else:
            table[source] = [
                float(f_test_power(effect**2 / each.eigenvalues[-1], len(each.eigenvalues), df, alpha))
                for each, df in zip(hardest, error_df, strict=True)
            ]
        table[f"{source} df"] = error_df
    if not fit.runs.units.strata:
        return table[["df", *SOURCES]]
    carriers = dict(zip((each.term for each in fit.problem.primary_columns), fit.carriers, strict=True))
    return table.assign(stratum=pd.Series(carriers))


def _needs_simulating(space: ErrorSpace) -> bool:
    if not 0 < len(space.strata) <= 4:  # with more, the grid would be too coarse
        return False
    return min(space.run_df, (space.df - space.run_df) / len(space.strata)) < AMPLE_DF


def _ratio_grid(fit: LinearFit, space: ErrorSpace) -> Float[np.ndarray, "points strata"]:
    """Even in the log of 1 + mη, for units of m runs, since that is how precisely the ratios are estimated."""
    count, axes = min(int(GRID_POINTS ** (1 / len(space.strata))), MOST_ON_AXIS), []
    for each in space.strata:
        size = len(each.labels) / each.count
        assumed = np.log1p(size * fit.ratios[each.name])
        reach = np.log(REACH) if len(space.strata) == 1 else np.log(REACH) / len(space.strata) ** 0.5
        axes.append(np.expm1(np.linspace(0, assumed + reach, count)) / size)
    return np.array(list(itertools.product(*axes)))


def _simulated_power(
    fit: LinearFit, space: ErrorSpace, effects: list[np.ndarray], alpha: float
) -> Float[np.ndarray, " terms"]:
    """No effect changes the estimated variances, so one sample of noise serves every term.

    The ratios are estimated on a grid, so that all the draws at one of its points share their fit.
    """
    units, rng = fit.runs.units, np.random.default_rng(0)
    noise = units.correlated(units.decorrelated(rng.normal(size=(len(units.cells), DRAWS))))
    for each in units.random:
        noise += each.variance_ratio**0.5 * each.indicators @ rng.normal(size=(each.count, DRAWS))
    grid = _ratio_grid(fit, space)
    chosen, variances = space.likeliest(grid, noise)

    contrasts, detected = fit.term_contrasts.values(), np.zeros(len(effects))
    for point in np.unique(chosen):
        ratios = dict(zip(space.names[1:], grid[point].tolist(), strict=True))
        own_fit, draws = Gls(units.with_ratios(ratios), np.asarray(fit.matrices.primary)), chosen == point
        inference, errors = KenwardRoger(own_fit, space), own_fit.coefficients(noise[:, draws])
        covariance = own_fit.root @ inference.adjusted @ own_fit.root.T
        tests = [inference.reference(own) for own in contrasts]
        critical = stats.f.isf(alpha, [each.df for each in tests], [each.error_df for each in tests])
        for term, (own, test) in enumerate(zip(contrasts, tests, strict=True)):
            for sign in (1, -1):  # which halves the simulation's own error
                estimates = own @ errors + sign * effects[term][:, None]
                wald = np.sum(estimates * np.linalg.solve(own @ covariance @ own.T, estimates), axis=0)
                detected[term] += np.sum(test.scale * wald / test.df > critical[term] * variances[draws])
    return detected / (2 * DRAWS)
