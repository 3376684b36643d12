"""Quadratic forms Φ in a design's rows. All that a move does to a criterion follows from Δ'ΦΔ, Δ'Φs and s'Φs.

Each chain has its own Φ. A form reads the first `width` columns of a row, and is kept as a function where its matrix
would be too large.
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdoe.core.arrays import AnyArray, namespace, times

Vectors: TypeAlias = Float[AnyArray, "chains *batch columns"]


class Leaving(Protocol):
    """The runs that some moves change, whatever they change to."""

    totals: Vectors  # s

    @property
    def runs(self) -> Float[AnyArray, "chains *batch n"]:
        """w."""

    def inner(self, first: Vectors, second: Vectors) -> AnyArray:
        """The products of two things that are laid out as s is, such as s'Φs from s and Φs."""


class Form:
    def __init__(self, width: int, function: Callable[[Vectors], Vectors]) -> None:
        self.width, self.function = width, function

    def times(self, vectors: Vectors) -> Vectors:
        return self.function(vectors[..., : self.width])

    def on_runs(self, leaving: Leaving) -> tuple[Vectors, AnyArray]:
        """Φs and s'Φs."""
        solved = self.times(leaving.totals)
        return solved, leaving.inner(solved, leaving.totals[..., : self.width])

    def as_matrix(self, like: AnyArray) -> Float[AnyArray, "chains width width"]:
        """`like` gives the kind of array."""
        return self.times(namespace(like).eye(self.width, dtype=like.dtype)[None])


class Matrix(Form):
    def __init__(self, matrix: Float[AnyArray, "chains c c"]) -> None:
        super().__init__(matrix.shape[-1], lambda vectors: times(vectors, matrix))
        self.matrix = matrix

    def as_matrix(self, like: AnyArray) -> Float[AnyArray, "chains width width"]:
        return self.matrix


class Sandwich(Form):
    """H W H, for an inverse H. A move lowers tr(W H) by the trace of K with this form."""

    def __init__(self, inverse: Form, weigh: Callable[[Vectors], Vectors]) -> None:
        super().__init__(inverse.width, lambda vectors: inverse.times(weigh(inverse.times(vectors))))
        self.inverse, self.weigh = inverse, weigh

    def on_runs(self, leaving: Leaving) -> tuple[Vectors, AnyArray]:
        solved = self.inverse.on_runs(leaving)[0]
        weighted = self.weigh(solved)
        return self.inverse.times(weighted), leaving.inner(weighted, solved)

    def as_matrix(self, like: AnyArray) -> Float[AnyArray, "chains width width"]:
        return self.inverse.times(self.weigh(self.inverse.as_matrix(like)))


def sum_of_squares(vectors: Float[AnyArray, "chains r c"], weights: Float[AnyArray, "chains r"]) -> Form:
    """Σ weight · v v'."""
    weighted = vectors * weights[..., None]
    if vectors.shape[1] > vectors.shape[2] / 2:
        return Matrix(vectors.mT @ weighted)
    return Form(vectors.shape[-1], lambda others: times(times(others, vectors.mT), weighted))


def padded(vectors: Vectors, before: int = 0, after: int = 0) -> Vectors:
    """With zeros around the last axis."""
    size = vectors.shape[-1]
    if namespace(vectors) is not np:
        return jnp.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(before, after)])
    wide = np.zeros((*vectors.shape[:-1], before + size + after), vectors.dtype)  # np.pad takes ten times as long
    wide[..., before : before + size] = vectors
    return wide
