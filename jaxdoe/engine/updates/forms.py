"""Quadratic forms Φ in a design's rows. All that a move does to a criterion follows from Δ'ΦΔ, Δ'Φs and s'Φs.

A form reads the first `width` columns of a row, and is kept as a function where its matrix would be too large.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdoe.support.arrays import AnyArray, namespace, times

Vectors: TypeAlias = Float[AnyArray, "... columns"]
Inner: TypeAlias = Callable[[Vectors, Vectors], AnyArray]  # such as s'Φs, from s and Φs


class Form:
    def __init__(self, width: int, function: Callable[[Vectors], Vectors]) -> None:
        self.width, self.function = width, function

    def times(self, vectors: Vectors) -> Vectors:
        return self.function(vectors[..., : self.width])

    def on_runs(self, runs: AnyArray, totals: Vectors, inner: Inner) -> tuple[Vectors, AnyArray]:
        """Φs and s'Φs, from w and s."""
        solved = self.times(totals)
        return solved, inner(solved, totals[..., : self.width])

    def as_matrix(self, like: AnyArray) -> Float[AnyArray, "... width width"]:
        """`like` gives the kind of array."""
        return self.times(namespace(like).eye(self.width, dtype=like.dtype))


class Matrix(Form):
    def __init__(self, matrix: Float[AnyArray, "... c c"]) -> None:
        super().__init__(matrix.shape[-1], lambda vectors: times(vectors, matrix))
        self.matrix = matrix

    def as_matrix(self, like: AnyArray) -> Float[AnyArray, "... width width"]:
        return self.matrix


class Sandwich(Form):
    """H W H, for an inverse H. A move lowers tr(W H) by the trace of K with this form."""

    def __init__(self, inverse: Form, weigh: Callable[[Vectors], Vectors]) -> None:
        super().__init__(inverse.width, lambda vectors: inverse.times(weigh(inverse.times(vectors))))
        self.inverse, self.weigh = inverse, weigh

    def on_runs(self, runs: AnyArray, totals: Vectors, inner: Inner) -> tuple[Vectors, AnyArray]:
        solved = self.inverse.on_runs(runs, totals, inner)[0]
        weighted = self.weigh(solved)
        return self.inverse.times(weighted), inner(weighted, solved)

    def as_matrix(self, like: AnyArray) -> Float[AnyArray, "... width width"]:
        return self.inverse.times(self.weigh(self.inverse.as_matrix(like)))


class Square(Form):
    """v v'."""

    def __init__(self, vector: Float[AnyArray, "... 1 c"]) -> None:
        super().__init__(vector.shape[-1], lambda others: times(times(others, vector.mT), vector))
        self.vector = vector


def sum_of_squares(vectors: Float[AnyArray, "... r c"], weights: Float[AnyArray, "... r"]) -> Form:
    """Σ weight · v v'."""
    r, c = vectors.shape[-2:]
    if r == 1:
        return Square(vectors * weights[..., None] ** 0.5)
    weighted = vectors * weights[..., None]
    if r > c / 2:
        return Matrix(vectors.mT @ weighted)
    return Form(c, lambda others: times(times(others, vectors.mT), weighted))


def padded(vectors: Vectors, before: int = 0, after: int = 0) -> Vectors:
    """With zeros around the last axis."""
    size = vectors.shape[-1]
    if namespace(vectors) is not np:
        return jnp.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(before, after)])
    wide = np.zeros((*vectors.shape[:-1], before + size + after), vectors.dtype)  # np.pad takes ten times as long
    wide[..., before : before + size] = vectors
    return wide
