"""What a criterion tells the multiplicative algorithm, and how a user's function tells it."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.criteria.base import Criterion, log_values_of
from jaxdoe.criteria.matrices import design_matrices_of
from jaxdoe.criteria.over_prior import whitened_effects
from jaxdoe.criteria.summary import TermWeights
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.support.runtime.compiling import run_on_cpu

Matrices: TypeAlias = Float[np.ndarray, "draws m m"]

OF_M = {"matrices", "matrices.parameters", "logdet_information", "variance", "n_primary", "xp"}


class Reading(NamedTuple):
    """Of some weights."""

    log_value: float
    form: Float[np.ndarray, "draws m m"]  # a point's sensitivity is the mean of its quadratic form, plus the offset
    offset: float


Aim: TypeAlias = Callable[[Matrices], Reading]  # from the inverse of the information, in a basis


class OfUsersFunction:
    """It gets a root of M in place of a design's rows, and its gradient gives the sensitivities."""

    def __init__(
        self,
        problem: Problem,
        criterion: Criterion,
        draws: Draws | None,
        basis: Matrices,
        rows: Float[np.ndarray, "draws rows m"],
    ) -> None:
        """The `rows` are of any design that can fit the model."""
        names = () if problem.likelihood is None or problem.has_nuisance_intercept else tuple(problem.likelihood.names)
        self.static, self.weights = (criterion, names, problem.has_nuisance_intercept), criterion.term_weights(problem)
        self.draws, self.from_basis = (
            np.zeros((1, 0)) if draws is None else draws[:, : len(names)],
            np.linalg.inv(basis),
        )

        some = rows[:1, :: max(rows.shape[1] // (20 * rows.shape[2]), 1)]
        some = some if np.linalg.matrix_rank(some[0]) == rows.shape[2] else rows[:1]
        is_of_m, root = needs_of(criterion, problem).reads <= OF_M, np.asarray(np.linalg.qr(some, mode="r"))
        if not is_of_m or not abs(self._at(some)[0] - self._at(root)[0]) < 1e-6:
            raise DesignError(
                f"Optimal weights take a criterion that depends on M alone, and {criterion.label} reads more of the "
                "design. Write it with `.information`, or use search."
            )

    def _at(self, rows: Float[np.ndarray, "draws rows m"]) -> tuple[np.ndarray, np.ndarray]:
        return run_on_cpu(_with_gradients, self.static, (self.weights, rows, self.draws[: len(rows)]))

    def __call__(self, inverses: Matrices) -> Reading:
        """Its sensitivities are scaled to a mean of 1, as they are of themselves if its value is inverse to M."""
        upper = np.linalg.inv(np.linalg.cholesky((inverses + inverses.mT) / 2))  # whose Gram matrix is the information
        logs, gradients = self._at(upper @ self.from_basis)
        falls = -gradients @ self.from_basis.mT / 2
        form, degree = np.linalg.solve(upper, falls), np.sum(upper * falls, axis=(1, 2)).mean()
        if not (np.isfinite(form).all() and degree > 0):
            raise DesignError(f"{self.static[0].label} must fall as M grows, and have a gradient. Or else use search.")
        return Reading(float(logs.mean()), (form + form.mT) / (2 * degree), 0.0)


def _with_gradients(
    criterion: Criterion, names: tuple[str, ...], has_intercept: bool, weights: TermWeights, rows: Array, draws: Array
) -> tuple[Float[Array, " draws"], Float[Array, "draws rows m"]]:
    def log_value(rows: Float[Array, "rows m"], draw: Float[Array, " p"]) -> Any:
        effects, primary = whitened_effects(rows[:, :has_intercept], has_intercept), rows[:, int(has_intercept) :]
        parameters = OrderedDict(zip(names, draw, strict=True))
        design = design_matrices_of(effects, primary, rows[:, :0], (0,), jnp.zeros(0), None, parameters)
        return log_values_of((criterion,), (weights,), design, jnp)[0]

    return jax.lax.map(lambda own: jax.value_and_grad(log_value)(*own), (rows, draws))  # in turn, for any LAPACK
