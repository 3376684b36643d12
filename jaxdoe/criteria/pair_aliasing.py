"""The weighted aliasing of all pairs of columns, which is Tsai, Gilmour and Mead's Q_B. In NumPy or in JAX."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.support.arrays import AnyArray, dot, namespace

Gram = Float[AnyArray, "*batch c c"]


class PairWeights(NamedTuple):
    """For the columns [1, Xp, Xq]."""

    chances: Float[AnyArray, "c c"]  # that both of two columns are in the model. The intercept's row is 0
    scales: Float[AnyArray, " c"]  # each column counts as its scale times itself, plus its shift
    shifts: Float[AnyArray, " c"]

    def recoded(self, rows: Float[AnyArray, "*batch c"]) -> Float[AnyArray, "*batch c"]:
        """It is linear, so it serves for sums and differences of rows too."""
        return rows * self.scales + rows[..., :1] * self.shifts

    def transposed(self, vectors: Float[AnyArray, "*batch c"]) -> Float[AnyArray, "*batch c"]:
        """The transpose of `recoded`."""
        is_first = np.arange(vectors.shape[-1]) == 0
        return vectors * self.scales + is_first * dot(vectors, self.shifts)[..., None]

    def total(self, gram: Gram) -> Float[AnyArray, "*batch"]:
        """Σ pᵢⱼ aᵢⱼ² / (aᵢᵢ² aⱼⱼ), from the Gram matrix a of the recoded columns."""
        inverses = 1 / namespace(gram).linalg.diagonal(gram)
        return dot(dot(self.chances * gram * gram, inverses[..., None, :]), inverses * inverses)

    def derivatives(self, gram: Gram) -> tuple[Gram, Float[AnyArray, "*batch c"]]:
        """The symmetric gradient of the total, and about what a small change in one column of one run adds to that."""
        xp = namespace(gram)
        squares = xp.linalg.diagonal(gram)
        weights = self.chances / (squares[..., None] ** 2 * squares[..., None, :])
        parts, weights = weights * gram * gram, weights + weights.mT
        by_squares = (2 * parts.sum(axis=-1) + parts.sum(axis=-2)) / squares
        is_diagonal = np.eye(gram.shape[-1], dtype=bool)
        curvature = dot(weights * ~is_diagonal, squares[..., None, :]) / squares[..., :1]
        return weights * gram - is_diagonal * by_squares[..., None], curvature
