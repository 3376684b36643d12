"""The inverse Gram matrix H of a least-squares fit, in two forms. `kernels.py` has the notation of its update."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoe.core.factoring import invert
from jaxdoe.core.summary import Scalar, weigh
from jaxdoe.exchange.kernels import Symmetric, each_row, inner, less_rank_two, outer

Vector: TypeAlias = Float[Array, "*m columns"]
Runs: TypeAlias = Float[Array, "*m n"]
Rows: TypeAlias = Float[Array, "n columns"]


class Inverse(NamedTuple):
    """H itself. The fit uses the leading columns of the rows."""

    matrix: Float[Array, "c c"]

    @classmethod
    def of(cls, rows: Rows, ridge: Float[Array, "c c"]) -> tuple["Inverse", Scalar]:
        columns = rows[:, : len(ridge)]
        matrix, logdet = invert(columns.T @ columns + ridge)
        return cls(matrix), logdet

    def times(self, vector: Vector) -> Vector:
        return vector[..., : len(self.matrix)] @ self.matrix

    def square(self, vector: Vector) -> Scalar:
        return vector[..., : len(self.matrix)] @ self.times(vector).T

    def on_runs(self, runs: Runs, total: Vector) -> tuple[Vector, Scalar]:
        """Hs and the slack, for s = `total`."""
        return self.times(total), inner(runs, runs) - self.square(total)

    def trailing_trace(self, weight: Array) -> Scalar:
        """tr(W H) over as many trailing columns as W has."""
        block = self.matrix[len(self.matrix) - len(weight) :, len(self.matrix) - len(weight) :]
        return jnp.sum(weight * (block if weight.ndim == 2 else jnp.diagonal(block)))

    def updated(self, runs: Runs, total: Vector, change: Vector, kernel: Symmetric) -> "Inverse":
        return Inverse(less_rank_two(self.matrix, kernel, self.times(change), self.times(total)))


class RunsInverse(NamedTuple):
    """H for the fit of [P, Xq] with a unit ridge on Xq, in space and time that follow n and not q².

    It keeps G, the inverse of [[I + Xq Xq', P], [P', -ridge]], whose determinant is the fit's up to sign.
    For v = (vp, vq), let g = G [Xq vq; vp]. Then Hv = (-g[n:], vq - Xq'g[:n]).
    """

    matrix: Float[Array, "n+P n+P"]
    potential: Float[Array, "q n"]  # Xq', the layout that a batch of products wants

    @classmethod
    def of(cls, rows: Rows, ridge: Float[Array, "P P"], q: int) -> tuple["RunsInverse", Scalar]:
        primary, potential = rows[:, : len(ridge)], rows[:, len(ridge) : len(ridge) + q]
        covariance = jnp.eye(len(rows), dtype=rows.dtype) + potential @ potential.T
        matrix, logdet = invert(jnp.block([[covariance, primary], [primary.T, -ridge]]))
        return cls(matrix, potential.T), logdet

    def _split(self, vector: Vector) -> tuple[Vector, Vector]:
        """[Xq vq; vp], and vq."""
        q, n = self.potential.shape
        end = len(self.matrix) - n
        potential = vector[..., end : end + q]
        return jnp.concatenate([potential @ self.potential, vector[..., :end]], axis=-1), potential

    def _to_columns(self, solution: Vector) -> Vector:
        n = self.potential.shape[1]
        return each_row(lambda one: jnp.concatenate([one[n:], self.potential @ one[:n]]), solution)

    def _padded(self, runs: Runs) -> Vector:
        return each_row(lambda one: jnp.pad(one, (0, len(self.matrix) - len(one))), runs)

    def times(self, vector: Vector) -> Vector:
        reduced, potential = self._split(vector)
        fitted = self._to_columns(reduced @ self.matrix)
        return jnp.pad(potential, (len(fitted) - len(potential), 0)) - fitted

    def square(self, vector: Vector) -> Scalar:
        reduced, potential = self._split(vector)
        return potential @ potential.T - reduced @ (reduced @ self.matrix).T

    def on_runs(self, runs: Runs, total: Vector) -> tuple[Vector, Scalar]:
        # Leverages are all but 1 here, so the slack is read from G and not found by subtraction.
        solution = self._padded(runs) @ self.matrix
        return self._to_columns(solution), inner(self._padded(runs), solution)

    def trailing_trace(self, weight: Array) -> Scalar:
        n = self.potential.shape[1]
        weighted = weigh(weight, self.potential.T)
        prior = jnp.trace(weight) if weight.ndim == 2 else jnp.sum(weight)
        return prior - jnp.sum(self.matrix[:n, :n] * (weighted @ self.potential))

    def updated(self, runs: Runs, total: Vector, change: Vector, kernel: Symmetric) -> "RunsInverse":
        # The bordered matrix changes at rank two as well, and its K is the fit's with the diagonal negated.
        reduced, potential = self._split(change)
        negated = kernel._replace(dd=-kernel.dd, ss=-kernel.ss)
        matrix = less_rank_two(self.matrix, negated, reduced @ self.matrix, self._padded(runs) @ self.matrix)
        return RunsInverse(matrix, self.potential + outer(potential, runs))
