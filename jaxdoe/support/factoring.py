"""Inverses and orthonormal bases, for NumPy and for JAX arrays.

Two batched LAPACK calls in one program can deadlock XLA's CPU threads, so there a CPU takes one pivot after another in
plain `jax.numpy`. A GPU uses its own batched LU, but not its QR, which would make a call for each matrix of a batch.
"""

from contextlib import suppress
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, lu_factor, lu_solve
from jaxtyping import Array, Float, Int

from jaxdoe.support.arrays import AnyArray, namespace

Scalar: TypeAlias = Float[Array, ""]

PIVOT_BLOCK = 16


def invert(matrices: Float[AnyArray, "*batch c c"]) -> tuple[Float[AnyArray, "*batch c c"], Float[AnyArray, "*batch"]]:
    """The inverse of each symmetric matrix, and log |det|."""
    if namespace(matrices) is np:
        with suppress(np.linalg.LinAlgError):  # one singular matrix must not stop the others
            inverses = np.linalg.inv(matrices)
            return (inverses + inverses.mT) / 2, np.linalg.slogdet(matrices)[1]
        return _invert_by_pivots(matrices)
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    inverses, logdets = jax.lax.platform_dependent(flat, cpu=invert_by_sweeps, default=jax.vmap(invert_by_library))
    return inverses.reshape(matrices.shape), logdets.reshape(matrices.shape[:-2])


def invert_by_library(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Scalar]:
    factored = lu_factor(matrix)
    inverse = lu_solve(factored, jnp.eye(len(matrix), dtype=matrix.dtype))
    return (inverse + inverse.T) / 2, jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factored[0]))))


def invert_by_sweeps(matrices: Float[Array, "batch c c"]) -> tuple[Float[Array, "batch c c"], Float[Array, " batch"]]:
    return jax.vmap(_invert_by_blocks if matrices.shape[-1] > 4 * PIVOT_BLOCK else _invert_by_pivots)(matrices)


def _invert_by_pivots(matrices: Float[AnyArray, "*batch c c"]) -> tuple[AnyArray, AnyArray]:
    xp, (inverses, pivots) = namespace(matrices), inverse_and_pivots(matrices)
    return inverses, xp.sum(xp.log(xp.abs(pivots)), axis=-1)


def inverse_and_pivots(
    matrices: Float[AnyArray, "*batch c c"],
) -> tuple[Float[AnyArray, "*batch c c"], Float[AnyArray, "*batch c"]]:
    """By the sweep operator, which takes the pivots in their order. It suits a large batch of small Hermitian ones."""
    xp, size = namespace(matrices), matrices.shape[-1]
    index = xp.arange(size).reshape(size, *[1] * (matrices.ndim - 2))

    def sweep(swept: AnyArray, j: AnyArray) -> tuple[AnyArray, AnyArray]:
        row, here = swept[j], index == j
        pivot = row[j]
        row, kept = xp.where(here, -1, row), (~here).astype(row.dtype)
        return swept * (kept[:, None] * kept) - row.conj()[:, None] * (row / pivot), pivot

    swept = xp.moveaxis(matrices, (-2, -1), (0, 1))  # with the batch last, each operation runs along all of it
    if xp is np:
        swept, pivots = swept.copy(), np.empty(swept.shape[1:], swept.dtype)
        for j in range(size):
            swept, pivots[j] = sweep(swept, j)
    else:
        swept, pivots = jax.lax.scan(sweep, swept, jnp.arange(size))
    return xp.moveaxis(-swept, (0, 1), (-2, -1)), xp.moveaxis(pivots, 0, -1)


def _invert_by_blocks(matrix: Float[Array, "c c"]) -> tuple[Float[Array, "c c"], Scalar]:
    """The same, with several pivots at a time, so that the work is in matrix products."""
    c = len(matrix)
    padded = block_diag(matrix, jnp.eye(-c % PIVOT_BLOCK, dtype=matrix.dtype))
    index = jnp.arange(len(padded))

    def sweep(swept: Float[Array, "c c"], pivots: Int[Array, " block"]) -> tuple[Float[Array, "c c"], Scalar]:
        rows, here = swept[pivots], (index == pivots[:, None]).astype(swept.dtype)
        inverse, logdet = _invert_by_pivots(rows[:, pivots])
        kept = 1 - here.sum(axis=0)
        rows = rows * kept - here
        return swept * kept[:, None] * kept - rows.T @ (inverse @ rows), logdet

    swept, logdets = jax.lax.scan(sweep, padded, index.reshape(-1, PIVOT_BLOCK))
    return -swept[:c, :c], jnp.sum(logdets)


def orthonormalize(columns: Float[Array, "r c"]) -> tuple[Float[Array, "r c"], Float[Array, "c c"], Scalar]:
    """The orthonormal X T, the triangle T, and log det X'X. It takes NumPy arrays too."""
    xp = namespace(columns)
    if columns.shape[1] == 0:
        return columns, xp.zeros((0, 0), columns.dtype), xp.zeros((), columns.dtype)
    if xp is not np:
        return gram_schmidt(columns)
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
