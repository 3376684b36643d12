"""The inverse Gram matrix H of a least-squares fit, in two forms. `kernels.py` has the notation of its update."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.summary import weigh
from jaxdoe.engine.updates.forms import Form, Inner, Matrix, Vectors, padded
from jaxdoe.engine.updates.kernels import RunKernel, less_rank_two
from jaxdoe.support.arrays import AnyArray, dot, namespace, times
from jaxdoe.support.factoring import invert

Rows: TypeAlias = Float[AnyArray, "... n columns"]
Vector: TypeAlias = Float[AnyArray, "... 1 columns"]
Total: TypeAlias = Float[AnyArray, "... 1 1"]  # a number, which broadcasts over a table of moves


class Shift(NamedTuple):
    """The move that a chain makes. Where it stays, Δ is 0."""

    runs: Float[AnyArray, "... 1 n"]  # w
    change: Vector  # Δ
    total: Vector  # s


def _inner(first: Vector, second: Vector) -> Total:
    return dot(first, second)[..., None]


class Inverse(NamedTuple):
    """H itself. The fit uses the leading columns of the rows."""

    matrix: Float[AnyArray, "... c c"]
    logdet: Total  # of the Gram matrix

    @classmethod
    def of(cls, rows: Rows, ridge: Float[AnyArray, "c c"]) -> "Inverse":
        columns = rows[..., : len(ridge)]
        matrix, logdet = invert(columns.mT @ columns + ridge)
        return cls(matrix, logdet[..., None, None])

    @property
    def form(self) -> Form:
        return Matrix(self.matrix)

    def trailing_trace(self, weight: AnyArray) -> Total:
        """tr(W H) over as many trailing columns as W has."""
        first = self.matrix.shape[-1] - len(weight)
        block = self.matrix[..., first:, first:]
        products = dot(block, weight) if weight.ndim == 2 else block.diagonal(axis1=-2, axis2=-1) * weight
        return products.sum(axis=-1)[..., None, None]

    def solved(self, shift: Shift) -> tuple[Float[AnyArray, "... 2 c"], RunKernel]:
        """HΔ above Hs, and K."""
        both = namespace(self.matrix).concatenate([shift.change, shift.total], axis=-2)[..., : self.matrix.shape[-1]]
        solved = both @ self.matrix
        gram = solved @ both.mT
        slack = _inner(shift.runs, shift.runs) - gram[..., 1:, 1:]
        return solved, RunKernel(gram[..., :1, :1], 1 + gram[..., :1, 1:], slack)

    def updated(self, shift: Shift) -> "Inverse":
        solved, kernel = self.solved(shift)
        matrix = less_rank_two(self.matrix, kernel.matrix, solved[..., :1, :], solved[..., 1:, :])
        return Inverse(matrix, self.logdet + kernel.log_ratio)


class RunsInverse(NamedTuple):
    """H for the fit of [P, Xq] with a unit ridge on Xq, in indexing and time that follow n and not q².

    It keeps G, the inverse of [[I + Xq Xq', P], [P', -ridge]], whose determinant is the fit's up to sign.
    For v = (vp, vq), let g = G [Xq vq; vp]. Then Hv = (-g[n:], vq - Xq'g[:n]).
    """

    matrix: Float[AnyArray, "... n+P n+P"]
    logdet: Total
    potential: Float[AnyArray, "... n q"]  # Xq

    @classmethod
    def of(cls, rows: Rows, ridge: Float[AnyArray, "P P"]) -> "RunsInverse":
        xp, primary, potential = namespace(rows), rows[..., : len(ridge)], rows[..., len(ridge) :]
        covariance = np.eye(rows.shape[-2], dtype=rows.dtype) + potential @ potential.mT
        corner = xp.broadcast_to(-ridge, (*rows.shape[:-2], *ridge.shape))
        halves = xp.concatenate([covariance, primary], axis=-1), xp.concatenate([primary.mT, corner], axis=-1)
        matrix, logdet = invert(xp.concatenate(halves, axis=-2))
        return cls(matrix, logdet[..., None, None], potential)

    @property
    def form(self) -> Form:
        return _RunsForm(self)

    def split(self, vectors: Vectors) -> tuple[Vectors, Vectors]:
        """[Xq vq; vp], and vq."""
        xp, end = namespace(vectors), self.matrix.shape[-1] - self.potential.shape[-2]
        on_runs = times(vectors[..., end:], self.potential.mT)
        primary = xp.broadcast_to(vectors[..., :end], (*on_runs.shape[:-1], end))
        return xp.concatenate([on_runs, primary], axis=-1), vectors[..., end:]

    def to_columns(self, solution: Vectors) -> Vectors:
        n = self.potential.shape[-2]
        return namespace(solution).concatenate([solution[..., n:], times(solution[..., :n], self.potential)], axis=-1)

    def trailing_trace(self, weight: AnyArray) -> Total:
        n = self.potential.shape[-2]
        prior = weight.trace() if weight.ndim == 2 else weight.sum()
        explained = dot(self.matrix[..., :n, :n], weigh(weight, self.potential) @ self.potential.mT)
        return prior - explained.sum(axis=-1)[..., None, None]

    def updated(self, shift: Shift) -> "RunsInverse":
        # The bordered matrix changes at rank two as well, and its K is the fit's with the diagonal negated.
        reduced, potential = self.split(shift.change)
        runs = padded(shift.runs, after=reduced.shape[-1] - shift.runs.shape[-1])
        solved = namespace(runs).concatenate([reduced, runs], axis=-2) @ self.matrix
        on_change, on_runs = solved[..., :1, :], solved[..., 1:, :]
        square = _inner(potential, potential) - _inner(on_change, reduced)
        kernel = RunKernel(square, 1 + _inner(on_runs, reduced), _inner(on_runs, runs))
        negated = kernel.matrix._replace(dd=-kernel.matrix.dd, ss=-kernel.matrix.ss)
        matrix = less_rank_two(self.matrix, negated, on_change, on_runs)
        return RunsInverse(matrix, self.logdet + kernel.log_ratio, self.potential + shift.runs.mT * potential)


class _RunsForm(Form):
    def __init__(self, inverse: RunsInverse) -> None:
        n, q = inverse.potential.shape[-2:]
        super().__init__(inverse.matrix.shape[-1] - n + q, self._solve)
        self.inverse = inverse

    def _solve(self, vectors: Vectors) -> Vectors:
        reduced, potential = self.inverse.split(vectors)
        fitted = self.inverse.to_columns(times(reduced, self.inverse.matrix))
        return padded(potential, before=self.width - potential.shape[-1]) - fitted

    def on_runs(self, runs: AnyArray, totals: Vectors, inner: Inner) -> tuple[Vectors, AnyArray]:
        # Leverages are all but 1 here, so they are read from G, and not summed over the q columns.
        n = runs.shape[-1]
        solution = times(runs, self.inverse.matrix[..., :n, :])
        return self.inverse.to_columns(solution), inner(runs - solution[..., :n], runs)
