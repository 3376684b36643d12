"""Inverting symmetric matrices by the sweep operator.

Batched LAPACK calls would be quicker, but two in one program can deadlock XLA's CPU threads.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxdoe.core.summary import Scalar

PIVOT_BLOCK = 16


def invert(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Scalar]:
    """The inverse, and log |det|."""
    if len(matrix) > 8 * PIVOT_BLOCK:
        return _invert_by_blocks(matrix)
    inverse, pivots = inverse_and_pivots(matrix)
    return inverse, jnp.sum(jnp.log(jnp.abs(pivots)))


def inverse_and_pivots(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Float[Array, " c"]]:
    index = jnp.arange(len(matrix))

    def sweep(swept: Float[Array, "c c"], j: Int[Array, ""]) -> tuple[Float[Array, "c c"], Scalar]:
        row, here = swept[j], index == j
        pivot = row[j]
        row, kept = jnp.where(here, -1, row), 1 - here.astype(row.dtype)
        return swept * kept[:, None] * kept - row[:, None] * (row / pivot), pivot

    swept, pivots = jax.lax.scan(sweep, matrix, index)
    return -swept, pivots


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
