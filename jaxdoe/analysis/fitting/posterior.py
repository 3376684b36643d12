"""What the responses say of the potential terms."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.kenward_roger import KenwardRoger
from jaxdoe.analysis.fitting.least_squares import LinearFit, by_term
from jaxdoe.analysis.fitting.reml import SPANNED, ErrorEstimate, ErrorSpace, ratios_of
from jaxdoe.errors import DesignError, by_name, listing
from jaxdoe.problem.units.units import RUN

NO_POSTERIOR_TEST = (
    "Without replicates, the primary and the potential terms leave nothing to estimate the error from, so the "
    "potential terms have no intervals and no test. Add replicates, or use fewer potential terms."
)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The potential coefficients given the data. Their joint credible region is (β - b)' S (β - b) <= threshold.

    Attributes:
        table: each term's mean b, with its interval.
        precision: S.
        threshold: q s² F(q; 1 - α).
    """

    table: pd.DataFrame  # the mean b, with each term's own interval
    precision: pd.DataFrame  # S
    threshold: float  # q s² F(q, d; 1 - α). It is infinite where nothing estimates the error
    error: ErrorEstimate

    def contains(self, coefficients: Any = 0.0) -> bool:
        """Whether these coefficients lie in the joint credible region. By default: all of them 0."""
        terms = self.table.index.tolist()
        if isinstance(coefficients := by_name(coefficients), Mapping) and set(coefficients) <= set(terms):
            coefficients = [coefficients.get(term, 0) for term in terms]
        if isinstance(coefficients, Mapping) or np.shape(coefficients) not in [(), (len(terms),)]:
            raise DesignError(f"Give one number, or a list or a mapping for the terms: {listing(terms)}.")
        if np.isinf(self.threshold):
            warnings.warn(NO_POSTERIOR_TEST, stacklevel=2)
        gap = np.asarray(coefficients, float) - self.table["estimate"].to_numpy()
        return bool(gap @ self.precision.to_numpy() @ gap <= self.threshold)


def posterior_of(fit: LinearFit, responses: Float[np.ndarray, " n"], errors: ErrorSpace, alpha: float) -> Posterior:
    """Section 3.1 of the paper: a flat prior on the blocks and the primary terms, and N(0, σ²τ²) on the others.

    With strata, the variance ratios are held at their estimates, and each term has the df of its own estimate.
    """
    if errors.source != "pure error":  # it holds the very terms that are to be tested
        primary, potential = np.asarray(fit.matrices.primary), np.asarray(fit.matrices.potential)
        errors = ErrorSpace.of_model("residual of the full model", fit.runs, primary, potential)
    terms, strata = fit.problem.potential_terms, fit.problem.models.term_strata
    variances = errors.estimate(responses) if errors.is_identified else {RUN: np.nan}
    fit, variance = fit.at_ratios(ratios_of(variances)), variances[RUN]
    unexplained = fit.residuals(fit.matrices.potential)
    precision = unexplained.T @ unexplained + np.diag(1 / fit.matrices.tau2)
    covariance = np.linalg.inv(precision)
    means, deviations = covariance @ (unexplained.T @ fit.residuals(responses)), np.sqrt(variance * np.diag(covariance))

    df = np.full(len(terms), float(errors.run_df) if errors.is_identified else 0.0)
    if fit.ratios and errors.is_identified:
        shows = np.abs(weights := unexplained @ covariance).max(axis=0) > SPANNED
        df[shows] = KenwardRoger(fit, errors, weights).df(np.eye(len(terms))[shows])
    half = stats.t.isf(alpha / 2, df) * deviations
    counts = np.array(strata.counts("potential"))[list(strata.potential)] if strata else len(terms)
    quantile = np.exp(np.mean(np.log(stats.f.isf(alpha, counts, df))))
    return Posterior(
        table=by_term(
            terms, {"estimate": means, "standard error": deviations, "lower": means - half, "upper": means + half}
        ),
        precision=pd.DataFrame(precision, terms, terms),
        threshold=float(len(terms) * variance * quantile) if df.all() else np.inf,
        error=ErrorEstimate(errors.source, variance, errors.run_df, alpha),
    )
