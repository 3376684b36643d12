"""Intervals and tests from the covariance of maximum-likelihood estimates."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.kenward_roger import Contrasts, t_intervals


class Wald(NamedTuple):
    root: Float[np.ndarray, "coefficients r"]  # of the covariance, over the dispersion
    df: float

    def covariance(self, contrasts: Contrasts) -> Float[np.ndarray, "contrasts contrasts"]:
        return (root := contrasts @ self.root) @ root.T

    def errors(self, contrasts: Contrasts, variance: float, new: None = None) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors, and their df."""
        return np.sqrt(variance * np.sum((contrasts @ self.root) ** 2, axis=1)), np.full(len(contrasts), self.df)

    def intervals(
        self, contrasts: Contrasts, coefficients: Any, variance: float, alpha: float, new: None = None
    ) -> dict[str, Any]:
        return t_intervals(contrasts @ coefficients, *self.errors(contrasts, variance), alpha)

    def test(self, contrasts: Contrasts, coefficients: Any, variance: float) -> dict[str, float]:
        estimates, root, m = contrasts @ coefficients, contrasts @ self.root, len(contrasts)
        f = float(estimates @ np.linalg.solve(root @ root.T, estimates)) / m / variance
        return {"df": m, "error df": self.df, "F": f, "p": float(stats.f.sf(f, m, min(self.df, 1e9)))}
