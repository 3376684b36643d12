"""Inverses and orthonormal bases.

Two batched LAPACK calls in one program can deadlock XLA's CPU threads, so a CPU takes one pivot after another in plain
`jax.numpy`. Any other device uses its own batched routines.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, lu_factor, lu_solve
from jaxtyping import Array, Float, Int

Scalar: TypeAlias = Float[Array, ""]

PIVOT_BLOCK = 16


def invert(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Scalar]:
    """The inverse of a symmetric matrix, and log |det|."""
    return jax.lax.platform_dependent(matrix, cpu=invert_by_sweeps, default=invert_by_library)


def invert_by_library(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Scalar]:
    factored = lu_factor(matrix)
    inverse = lu_solve(factored, jnp.eye(len(matrix), dtype=matrix.dtype))
    return (inverse + inverse.T) / 2, jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factored[0]))))


def invert_by_sweeps(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Scalar]:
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
        inverse, logdet = invert_by_sweeps(rows[:, pivots])
        kept = 1 - here.sum(axis=0)
        rows = rows * kept - here
        return swept * kept[:, None] * kept - rows.T @ (inverse @ rows), logdet

    swept, logdets = jax.lax.scan(sweep, padded, index.reshape(-1, PIVOT_BLOCK))
    return -swept[:c, :c], jnp.sum(logdets)


def orthonormalize(columns: Float[Array, "r c"]) -> tuple[Float[Array, "r c"], Float[Array, "c c"], Scalar]:
    """The orthonormal X T, the triangle T, and log det X'X. It takes NumPy arrays too."""
    xp: Any = columns.__array_namespace__()
    if columns.shape[1] == 0:
        return columns, xp.zeros((0, 0), columns.dtype), xp.zeros((), columns.dtype)
    if xp is np:
        return orthonormalize_by_library(columns)
    if columns.shape[0] < columns.shape[1]:  # which is singular
        return gram_schmidt(columns)
    return jax.lax.platform_dependent(columns, cpu=gram_schmidt, default=orthonormalize_by_library)


def orthonormalize_by_library(columns: Float[Array, "r c"]) -> tuple[Float[Array, "r c"], Float[Array, "c c"], Scalar]:
    xp: Any = columns.__array_namespace__()
    basis, triangle = xp.linalg.qr(columns)
    return basis, xp.linalg.inv(triangle), xp.sum(xp.log(triangle.diagonal() ** 2))


def gram_schmidt(columns: Float[Array, "r c"]) -> tuple[Float[Array, "r c"], Float[Array, "c c"], Scalar]:
    r, c = columns.shape

    def project_out(vectors: Float[Array, "c r+c"], j: Int[Array, ""]) -> tuple[Float[Array, "c r+c"], Scalar]:
        products = vectors[:, :r] @ vectors[j, :r]
        shares = jnp.where(jnp.arange(c) > j, products / products[j], 0)
        return vectors - shares[:, None] * vectors[j], products[j]

    start = jnp.hstack([columns.T, jnp.eye(c, dtype=columns.dtype)])
    vectors, squares = jax.lax.scan(project_out, start, jnp.arange(c))
    unit = vectors.T / jnp.sqrt(squares)
    return unit[:r], unit[r:], jnp.sum(jnp.log(squares))
