"""Intervals and tests from the covariance of maximum-likelihood estimates."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.kenward_roger import Contrasts, t_intervals


class Wald(NamedTuple):
    root: Float[np.ndarray, "coefficients r"]  # of the covariance, over the dispersion
    df: float

    def intervals(
        self, contrasts: Contrasts, coefficients: Any, variance: float, alpha: float, for_a_run: bool = False
    ) -> dict[str, Any]:
        """`for_a_run` adds the dispersion."""
        squares = np.sum((contrasts @ self.root) ** 2, axis=1) + (1 if for_a_run else 0)
        return t_intervals(
            contrasts @ coefficients, np.sqrt(variance * squares), np.full(len(contrasts), self.df), alpha
        )

    def test(self, contrasts: Contrasts, coefficients: Any, variance: float) -> dict[str, float]:
        estimates, root, m = contrasts @ coefficients, contrasts @ self.root, len(contrasts)
        f = float(estimates @ np.linalg.solve(root @ root.T, estimates)) / m / variance
        return {"df": m, "error df": self.df, "F": f, "p": float(stats.f.sf(f, m, min(self.df, 1e9)))}
