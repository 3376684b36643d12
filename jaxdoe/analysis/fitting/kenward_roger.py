"""Standard errors and tests that allow for estimated variances, after Kenward and Roger (1997).

Without random strata they are the usual t and F.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats
from scipy.linalg import solve_triangular

from jaxdoe.analysis.fitting.least_squares import Gls
from jaxdoe.analysis.fitting.reml import SPANNED, ErrorSpace
from jaxdoe.problem.units.units import Columns

Contrasts: TypeAlias = Float[np.ndarray, "contrasts coefficients"]


class FurtherRuns(NamedTuple):
    """So many at one setting, in new units."""

    number: int = 1
    shares: Mapping[str, float] = {}  # of a stratum's variance in their mean. It is 1 where they share one unit
    sizes: tuple[float, ...] = ()  # the trials or the exposure of each, if those are not the typical ones


class FTest(NamedTuple):
    df: int
    error_df: float
    scale: float  # of the Wald statistic


class KenwardRoger:
    """It depends on the responses only through the fit's variance ratios. Covariances are over σ².

    They are kept for the fit's orthonormal basis, since those of nearly collinear coefficients would lose their digits.
    """

    def __init__(self, fit: Gls, errors: ErrorSpace, weights: Columns | None = None) -> None:
        """`weights` are those of the whitened responses in each estimate, by default in the fit's coefficients."""
        self._root = fit.root if weights is None else np.eye(weights.shape[1])
        weights = fit.basis if weights is None else weights
        units = [fit.whitened(each.indicators) for each in errors.strata]
        spread = [
            fit.whitened(fit.units.correlated(fit.whitened(weights))),
            *(each @ (each.T @ weights) for each in units),
        ]
        self.uncertainty = errors.covariance(fit.ratios)  # W
        self.known = weights.T @ weights  # Φ, which would hold if the variances were known
        self.slopes = np.array([weights.T @ each for each in spread])  # of Φ in each variance
        outside = np.array([each - fit.basis @ (fit.basis.T @ each) for each in spread])
        self.excess = np.tensordot(outside, np.tensordot(self.uncertainty, outside, 1), ([0, 1], [0, 1]))
        own = 1 if fit.units.covariance is None else fit.units.covariance.diagonal().mean()
        self.strata, self._own = [each.name for each in errors.strata], own
        self._variances = np.array([1, *(fit.ratios[name] for name in self.strata)])
        self.adjusted = self.known + 2 * self.excess
        self._on_hidden = np.vstack(
            [weights[:0], *(fit.whitened(each.indicators).T @ weights for each in errors.hidden)]
        )

    def _is_blind(self, contrasts: Contrasts) -> Bool[np.ndarray, " contrasts"]:
        """Whether a variance enters that nothing estimates."""
        return np.sum((contrasts @ self._on_hidden.T) ** 2, axis=1) > SPANNED * _squares(contrasts, self.known)

    def shares_in(self, new: FurtherRuns | None) -> Float[np.ndarray, " components"]:
        """Of each variance, in that of the mean of some new runs."""
        if new is None:
            return np.zeros(len(self._variances))
        return np.array([self._own / new.number, *(new.shares.get(name, 1.0) for name in self.strata)])

    def covariance(self, contrasts: Contrasts) -> Float[np.ndarray, "contrasts contrasts"]:
        return (contrasts := contrasts @ self._root) @ self.adjusted @ contrasts.T

    @property
    def _has_one_df(self) -> bool:
        return not self.strata and not len(self._on_hidden)

    def forms(self) -> dict[str, Any]:
        """All that `errors` computes from, on the coefficients themselves, for a page that has no Python."""
        known, adjusted, hidden, *slopes = (
            self._root @ each @ self._root.T
            for each in (self.known, self.adjusted, self._on_hidden.T @ self._on_hidden, *self.slopes)
        )
        shares = self.shares_in(FurtherRuns())
        forms = {"covariance": adjusted, "ofARun": shares @ self._variances}
        if self._has_one_df:
            return forms | {"df": 2 / self.uncertainty[0, 0]}
        return forms | {
            "known": known,
            "slopes": slopes,
            "shares": shares,
            "uncertainty": self.uncertainty,
            "hidden": hidden if len(self._on_hidden) else None,
        }

    def df(self, contrasts: Contrasts, new: FurtherRuns | None = None) -> Float[np.ndarray, " contrasts"]:
        """Of each by itself, which is Satterthwaite's."""
        if self._has_one_df:
            return np.where(contrasts.any(axis=1) | (new is not None), np.round(2 / self.uncertainty[0, 0], 8), np.nan)
        contrasts, shares = contrasts @ self._root, self.shares_in(new)
        slopes = np.column_stack([_squares(contrasts, each) for each in self.slopes]) + shares
        df = 2 * (_squares(contrasts, self.known) + shares @ self._variances) ** 2 / _squares(slopes, self.uncertainty)
        if new is not None and len(self._on_hidden):
            return np.zeros_like(df)
        return np.where(self._is_blind(contrasts), 0.0, np.round(df, 8))

    def intervals(
        self, contrasts: Contrasts, coefficients: Any, variance: float, alpha: float, new: FurtherRuns | None = None
    ) -> dict[str, Any]:
        """Of the contrasts, or of the mean of some `new` runs at each."""
        return t_intervals(contrasts @ coefficients, *self.errors(contrasts, variance, new), alpha)

    def errors(
        self, contrasts: Contrasts, variance: float, new: FurtherRuns | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors, and their df."""
        df = self.df(contrasts, new)
        unit_variances = _squares(contrasts @ self._root, self.adjusted) + self.shares_in(new) @ self._variances
        return np.where(df > 0, np.sqrt(variance * unit_variances), np.nan), df

    def reference(self, contrasts: Contrasts) -> FTest:
        """The F distribution of the joint test, by matching two moments."""
        m = len(contrasts)
        if m == 0 or self._is_blind(contrasts @ self._root).any():
            return FTest(m, 0.0, np.nan)
        contrasts = np.linalg.qr((contrasts @ self._root).T)[0].T
        shares = np.linalg.solve(contrasts @ self.known @ contrasts.T, contrasts @ self.slopes @ contrasts.T)
        traces = np.trace(shares, axis1=1, axis2=2)
        a1, a2 = traces @ self.uncertainty @ traces, np.sum(self.uncertainty * np.einsum("iab,jba->ij", shares, shares))
        exact = FTest(m, round(float(2 * m / a2), 8), 1.0)
        if a1 > m * a2 * (1 - 1e-9):  # the contrasts all lie in one stratum
            return exact
        b, g = (a1 + 6 * a2) / (2 * m), ((m + 1) * a1 - (m + 4) * a2) / ((m + 2) * a2)
        c1, c2, c3 = np.array([g, m - g, m + 2 - g]) / (3 * m + 2 * (1 - g))
        with np.errstate(all="ignore"):
            rho = (1 - a2 / m) ** 2 / m * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
            df = 4 + (m + 2) / (m * rho - 1)
            scale = df * (1 - a2 / m) / (df - 2)
        # With very few df those moments do not exist, and the df of the mean contrast stand in.
        return FTest(m, float(df), float(scale)) if 0 < df < np.inf and 0 < scale < np.inf else exact

    def test(self, contrasts: Contrasts, coefficients: Any, variance: float) -> dict[str, float]:
        """That all the contrasts are 0."""
        (m, df, scale), (rows, triangle) = self.reference(contrasts), np.linalg.qr((contrasts @ self._root).T)
        estimates = solve_triangular(triangle, contrasts @ coefficients, trans="T")
        with np.errstate(all="ignore"):
            f = scale * (estimates @ np.linalg.solve(rows.T @ self.adjusted @ rows, estimates)) / m / variance
        return {"df": m, "error df": df, "F": float(f), "p": float(stats.f.sf(f, m, df))}


def t_intervals(estimates: np.ndarray, errors: np.ndarray, df: np.ndarray, alpha: float) -> dict[str, Any]:
    half = stats.t.isf(alpha / 2, df) * errors
    return {
        "estimate": estimates,
        "standard error": errors,
        "lower": estimates - half,
        "upper": estimates + half,
        "df": df,
    }


def _squares(rows: Contrasts, form: Float[np.ndarray, "coefficients coefficients"]) -> Float[np.ndarray, " contrasts"]:
    return np.sum(rows @ form * rows, axis=1)
