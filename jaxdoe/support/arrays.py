"""The few operations that NumPy and JAX spell differently. With these, one copy of the search runs on both.

The search is written for one chain. `vmap` adds the chains to a compiled one. In NumPy, a chain's arrays have a
leading axis for them instead, written `...` in the shapes. So axes are always counted from the end.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

AnyArray: TypeAlias = Any  # a NumPy or a JAX array
State = TypeVar("State")
MOST_COMPARED = 4096  # positions. Up to here, XLA compares each with all sooner than it scatters
_NUMPY_TYPES = (np.ndarray, np.generic)


def namespace(array: AnyArray) -> Any:
    """jax.numpy for a JAX array or a tracer, and otherwise NumPy."""
    return np if isinstance(array, _NUMPY_TYPES) else jnp


def loop(body: Callable[[State, Any], State], state: State, turns: Any) -> State:
    """Apply `body` at each entry of a tree of arrays. The count is static, so a GPU never waits for the host."""
    leaves, structure = jax.tree.flatten(turns)
    if namespace(leaves[0]) is np or len(leaves[0]) == 1:
        for turn in zip(*leaves, strict=True):
            state = body(state, jax.tree.unflatten(structure, turn))
        return state
    return jax.lax.scan(lambda state, turn: (body(state, turn), None), state, turns)[0]


def dot(first: Float[AnyArray, "*batch c"], second: Float[AnyArray, "*batch c"], axis: int = -1) -> AnyArray:
    """The sum of products along the last axis, or along the one before it."""
    if namespace(first) is np:
        return np.vecdot(first, second) if axis == -1 else np.einsum("...ij,...ij->...j", first, second)
    return jnp.sum(first * second, axis=axis)


def times(vectors: Float[AnyArray, "... a"], matrix: Float[AnyArray, "... a b"]) -> AnyArray:
    """A chain's vectors times its own matrix, or times one that all chains share, as one product."""
    if matrix.ndim == 2:
        flat = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
        return (flat @ matrix).reshape(*vectors.shape[:-1], matrix.shape[-1])
    if vectors.ndim <= 3:
        return vectors @ matrix
    flat = vectors.reshape(len(vectors), math.prod(vectors.shape[1:-1]), vectors.shape[-1])
    return (flat @ matrix).reshape(len(matrix), *vectors.shape[1:-1], matrix.shape[-1])


def take(values: AnyArray, indices: Int[AnyArray, "..."], axis: int = 0) -> AnyArray:
    """The same indices for every chain. They must be in range."""
    return (values if namespace(indices) is np else jnp.asarray(values)).take(indices, axis=axis, mode="clip")


def at(values: AnyArray, *indices: Int[AnyArray, "... picks"], rest: int = 0) -> AnyArray:
    """values[indices], where each chain has its own indices. An axis of length 1 serves every index.

    `rest` counts the axes that follow the indexed ones.
    """
    xp, where = namespace(indices[0]), list(indices)
    if values.ndim > len(indices) + rest:
        where.insert(0, np.arange(len(indices[0]))[:, None])
    where = [each * 0 if size == 1 else each for each, size in zip(where, values.shape, strict=False)]
    return values[*where] if xp is np else jnp.asarray(values).at[*where].get(mode="promise_in_bounds")


def marked(
    positions: Int[AnyArray, "... n"], size: int, counts: Bool[AnyArray, "... places n"] | None = None
) -> Bool[AnyArray, "... places size"]:
    """True at each of the positions that counts. Without `counts` they all do, and there is one place."""
    xp = namespace(positions)
    if xp is not np and size <= MOST_COMPARED:
        is_at = positions[:, None] == jnp.arange(size, dtype=positions.dtype)
        return is_at.any(axis=0)[None] if counts is None else counts.astype("f4") @ is_at.astype("f4") > 0
    positions = positions[..., None, :] if counts is None else xp.where(counts, positions[..., None, :], size)
    marks = xp.zeros((*positions.shape[:-1], size + 1), bool)
    if xp is not np:
        return jnp.put_along_axis(marks, positions, True, axis=-1, inplace=False)[..., :size]
    np.put_along_axis(marks, positions, True, axis=-1)
    return marks[..., :size]


def sums_at(positions: Int[AnyArray, "... entries"], values: Float[AnyArray, "*batch entries"], size: int) -> AnyArray:
    """For each of `size` positions along the last axis, the sum of the values that are at it."""
    xp, count = namespace(values), math.prod(values.shape[:-1])
    flat = (positions + size * xp.arange(count).reshape(*values.shape[:-1], 1)).ravel()
    sums = (
        np.bincount(flat, values.ravel(), count * size)
        if xp is np
        else jnp.zeros(count * size).at[flat].add(values.ravel())
    )
    return sums.reshape(*values.shape[:-1], size).astype(values.dtype)


def infinite_where(mask: Bool[AnyArray, "..."], values: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """NumPy writes into `values`, which is several times as quick as its `where`."""
    if namespace(values) is not np:
        return jnp.where(mask, jnp.inf, values)
    np.copyto(values, np.inf, where=mask)
    return values


def least(table: Float[AnyArray, "... rows columns"], count: int) -> tuple[AnyArray, AnyArray]:
    """The rows and the columns of some low entries, with the least among them. Given room, each row has one."""
    xp, (rows, columns) = namespace(table), table.shape[-2:]
    if 2 * count > rows or (xp is np and count == 1):
        return xp.divmod(_least_of(table.reshape(*table.shape[:-2], -1), count), columns)
    # XLA vectorises the rows' minima, and not one argmin over the table.
    chosen = _least_of(table.min(axis=-1), count)
    return chosen, _least_of(at(table, chosen, rest=1), 1)[..., 0]


def _least_of(values: Float[AnyArray, "*batch size"], count: int) -> Int[AnyArray, "*batch count"]:
    xp, size = namespace(values), values.shape[-1]
    if count >= size:
        return xp.broadcast_to(xp.arange(size, dtype=np.int32), values.shape)
    if count == 1:
        return values.argmin(axis=-1)[..., None].astype(np.int32)
    if xp is np:
        return values.argpartition(count, axis=-1)[..., :count]
    return jax.lax.top_k(-values.astype(np.float32), count)[1]


def where_chain(chosen: Bool[AnyArray, "..."], new: AnyArray, old: AnyArray) -> AnyArray:
    """`new` for the chains that are chosen, and `old` for the others."""
    return namespace(new).where(chosen.reshape(*chosen.shape, *[1] * (new.ndim - chosen.ndim)), new, old)
