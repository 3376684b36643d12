"""What every fit has, whether it is by least squares or by maximum likelihood."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.runs import Runs


class Fit(ABC):
    """A model at its runs, as a weighted linear one. A curve or a family is that near its estimates."""

    problem: Problem
    runs: Runs
    names: list[str]  # of the coefficients
    ratios: dict[str, float]  # the variance ratio of each random stratum
    pure_error_df: int
    lack_of_fit_df: int
    residual_df: int
    basis: Float[np.ndarray, "n columns"]  # orthonormal, of the whitened columns of the units and the model
    root: Float[np.ndarray, "coefficients columns"]  # of the coefficients' covariance, over the error variance

    @abstractmethod
    def rows(self, points: Points) -> Float[np.ndarray, "points coefficients"]:
        """The slope of the predictor by each coefficient."""

    @abstractmethod
    def whitened(self, responses: Any) -> Float[np.ndarray, "n *responses"]:
        """Times the inverse square root of the responses' covariance."""

    @property
    def factors_in_model(self) -> set[int]:
        return set().union(*self.problem.models.factors_of_columns[0])

    def unexplained(self, column: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """What the model leaves of a further column, weighted as the responses are. 0 if it leaves only rounding."""
        weighted = self.whitened(column)
        left = weighted - self.basis @ (weighted @ self.basis)
        return left * (np.linalg.norm(left) > 1e-7 * np.linalg.norm(weighted))

    def prediction_variances(self, points: Points) -> Float[np.ndarray, " points"]:
        return np.sum((self.rows(points) @ self.root) ** 2, axis=1)

    @property
    def largest_variance_at_a_run(self) -> float:
        return float(self.prediction_variances(self.runs.points).max())

    @property
    def aliasing(self) -> list[str]:
        """Sentences on the potential terms that the runs cannot tell from the fitted ones."""
        return []
