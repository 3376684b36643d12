"""The inverse Gram matrix H of a least-squares fit, and its update when the design changes.

Every move adds w Δ' to the design's rows X: w picks the runs and Δ is the change in their row. With s = X'w,

    slack = w'w - s'Hs          δ = (1 + Δ'Hs)² + slack · Δ'HΔ          det X'X is multiplied by δ
    K = [[slack, 1 + Δ'Hs], [1 + Δ'Hs, -Δ'HΔ]] / δ                      H loses [HΔ, Hs] K [HΔ, Hs]'
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxdoe.core.summary import Scalar, weigh

Vector: TypeAlias = Float[Array, " columns"]
Runs: TypeAlias = Float[Array, " n"]
Rows: TypeAlias = Float[Array, "n columns"]

PIVOT_BLOCK = 16


class Symmetric2(NamedTuple):
    """A symmetric 2 x 2 matrix over (Δ, s), kept as scalars so that a batch of them is elementwise work."""

    dd: Array
    ds: Array
    ss: Array

    def times(self, d: Array, s: Array) -> tuple[Array, Array]:
        return self.dd * d + self.ds * s, self.ds * d + self.ss * s

    def quadratic(self, d: Array, s: Array) -> Array:
        return self.dd * d * d + 2 * self.ds * d * s + self.ss * s * s

    def trace_with(self, other: "Symmetric2") -> Array:
        return self.dd * other.dd + 2 * self.ds * other.ds + self.ss * other.ss

    def around(self, other: "Symmetric2") -> "Symmetric2":
        """self · other · self."""
        d, s = other.times(self.dd, self.ds)
        return Symmetric2(self.dd * d + self.ds * s, self.ds * d + self.ss * s, other.quadratic(self.ds, self.ss))


def update_kernel(dd: Scalar, ds: Scalar, slack: Scalar) -> tuple[Scalar, Symmetric2]:
    """δ and K, from Δ'HΔ, Δ'Hs and the slack."""
    ratio = (1 + ds) ** 2 + slack * dd
    scale = 1 / ratio
    return ratio, Symmetric2(slack * scale, (1 + ds) * scale, -dd * scale)


def less_rank_two(matrix: Float[Array, "c c"], kernel: Symmetric2, d: Vector, s: Vector) -> Float[Array, "c c"]:
    left_d, left_s = kernel.times(d, s)
    return matrix - left_d[:, None] * d - left_s[:, None] * s


def invert(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Scalar]:
    """The inverse of a symmetric matrix and log |det|, by the sweep operator.

    Batched LAPACK calls would be quicker, but two in one program can deadlock XLA's CPU threads.
    """
    if len(matrix) > 8 * PIVOT_BLOCK:
        return _invert_by_blocks(matrix)
    index = jnp.arange(len(matrix))

    def sweep(swept: Float[Array, "c c"], j: Int[Array, ""]) -> tuple[Float[Array, "c c"], Scalar]:
        row, here = swept[j], index == j
        pivot = row[j]
        row, kept = jnp.where(here, -1, row), 1 - here.astype(row.dtype)
        return swept * kept[:, None] * kept - row[:, None] * (row / pivot), pivot

    swept, pivots = jax.lax.scan(sweep, matrix, index)
    return -swept, jnp.sum(jnp.log(jnp.abs(pivots)))


def _invert_by_blocks(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Scalar]:
    """The same, with several pivots at a time, so that the work is in matrix products."""
    c = len(matrix)
    padded = block_diag(matrix, jnp.eye(-c % PIVOT_BLOCK, dtype=matrix.dtype))
    index = jnp.arange(len(padded))

    def sweep(swept: Float[Array, "c c"], pivots: Int[Array, " block"]) -> tuple[Float[Array, "c c"], Scalar]:
        rows, here = swept[pivots], (index == pivots[:, None]).astype(swept.dtype)
        inverse, logdet = invert(rows[:, pivots])
        kept = 1 - here.sum(axis=0)
        rows = rows * kept - here
        return swept * kept[:, None] * kept - rows.T @ (inverse @ rows), logdet

    swept, logdets = jax.lax.scan(sweep, padded, index.reshape(-1, PIVOT_BLOCK))
    return -swept[:c, :c], jnp.sum(logdets)


class Inverse(NamedTuple):
    """H itself. The fit uses the leading columns of the rows."""

    matrix: Float[Array, "c c"]

    @classmethod
    def of(cls, rows: Rows, ridge: Float[Array, "c c"]) -> tuple["Inverse", Scalar]:
        columns = rows[:, : len(ridge)]
        matrix, logdet = invert(columns.T @ columns + ridge)
        return cls(matrix), logdet

    def times(self, vector: Vector) -> Vector:
        return vector[: len(self.matrix)] @ self.matrix

    def square(self, vector: Vector) -> Scalar:
        return vector[: len(self.matrix)] @ self.times(vector)

    def on_runs(self, runs: Runs, total: Vector) -> tuple[Vector, Scalar]:
        """Hs and the slack, for s = `total`."""
        return self.times(total), jnp.sum(runs**2) - self.square(total)

    def trailing_trace(self, weight: Array) -> Scalar:
        """tr(W H) over as many trailing columns as W has."""
        block = self.matrix[len(self.matrix) - len(weight) :, len(self.matrix) - len(weight) :]
        return jnp.sum(weight * (block if weight.ndim == 2 else jnp.diagonal(block)))

    def updated(self, runs: Runs, total: Vector, change: Vector, kernel: Symmetric2) -> "Inverse":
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
        potential = vector[end : end + q]
        return jnp.concatenate([potential @ self.potential, vector[:end]]), potential

    def _to_columns(self, solution: Vector) -> Vector:
        n = self.potential.shape[1]
        return jnp.concatenate([solution[n:], self.potential @ solution[:n]])

    def _padded(self, runs: Runs) -> Vector:
        return jnp.pad(runs, (0, len(self.matrix) - len(runs)))

    def times(self, vector: Vector) -> Vector:
        reduced, potential = self._split(vector)
        fitted = self._to_columns(reduced @ self.matrix)
        return jnp.pad(potential, (len(fitted) - len(potential), 0)) - fitted

    def square(self, vector: Vector) -> Scalar:
        reduced, potential = self._split(vector)
        return potential @ potential - reduced @ (reduced @ self.matrix)

    def on_runs(self, runs: Runs, total: Vector) -> tuple[Vector, Scalar]:
        # Leverages are all but 1 here, so the slack is read from G and not found by subtraction.
        solution = self._padded(runs) @ self.matrix
        return self._to_columns(solution), jnp.sum(self._padded(runs) * solution)

    def trailing_trace(self, weight: Array) -> Scalar:
        n = self.potential.shape[1]
        weighted = weigh(weight, self.potential.T)
        prior = jnp.trace(weight) if weight.ndim == 2 else jnp.sum(weight)
        return prior - jnp.sum(self.matrix[:n, :n] * (weighted @ self.potential))

    def updated(self, runs: Runs, total: Vector, change: Vector, kernel: Symmetric2) -> "RunsInverse":
        # The bordered matrix changes at rank two as well, and its K is the fit's with the diagonal negated.
        reduced, potential = self._split(change)
        negated = Symmetric2(-kernel.dd, kernel.ds, -kernel.ss)
        matrix = less_rank_two(self.matrix, negated, reduced @ self.matrix, self._padded(runs) @ self.matrix)
        return RunsInverse(matrix, self.potential + potential[:, None] * runs)
