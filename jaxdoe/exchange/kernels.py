"""The small matrices behind every update.

A move adds w Δ' to the design's rows X: w picks the runs and Δ is the change in their row. With s = X'w,

    slack = w'w - s'Hs          δ = (1 + Δ'Hs)² + slack · Δ'HΔ          det X'X is multiplied by δ
    K = [[slack, 1 + Δ'Hs], [1 + Δ'Hs, -Δ'HΔ]] / δ                      H loses [HΔ, Hs] K [HΔ, Hs]'

A unit's m runs each change in their own way. Then w, Δ and s have a leading axis of length m, each number above is an
m x m block, and K is the inverse of [[Δ'HΔ, I + Δ'Hs], [I + s'HΔ, -slack]].
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoe.core.factoring import inverse_and_pivots
from jaxdoe.core.summary import Scalar

LEAST_PIVOT = 1e-3  # after a pivot that gains rank, rounding makes a 0 nearly as large


def ridge_runs(dtype: Any) -> float:
    """The fraction of a run, spread over the region, that keeps a singular design's fit invertible."""
    return 1e-3 if dtype == jnp.float32 else 1e-10


def extreme_ratio(dtype: Any) -> float:
    """Under the ridge, losing a direction shows as a δ below this, and gaining one as a δ above its reciprocal."""
    return float(ridge_runs(dtype) ** 0.5)


def each_row(function: Callable[..., Any], *vectors: Any) -> Any:
    return function(*vectors) if vectors[0].ndim == 1 else jax.vmap(function)(*vectors)


def inner(first: Float[Array, "*m c"], second: Float[Array, "*m c"]) -> Float[Array, "..."]:
    return jnp.sum(first * second) if first.ndim == 1 else first @ second.T


def outer(first: Float[Array, "*m r"], second: Float[Array, "*m c"]) -> Float[Array, "r c"]:
    return first[:, None] * second if first.ndim == 1 else first.T @ second


class Kernel(NamedTuple):
    matrix: "Symmetric"  # K
    log_ratio: Scalar  # log δ
    rank_ratio: Scalar  # extreme if the rank changes. For one run, it is δ


class Symmetric2(NamedTuple):
    """A symmetric 2 x 2 matrix over (Δ, s), kept as scalars so that a batch of them is elementwise work."""

    dd: Array
    ds: Array
    ss: Array

    def times(self, d: Array, s: Array) -> tuple[Array, Array]:
        return self.dd * d + self.ds * s, self.ds * d + self.ss * s

    def quadratic(self, d: Array, s: Array) -> Array:
        return self.dd * d * d + 2 * self.ds * d * s + self.ss * s * s

    def trace_with(self, other: Any) -> Array:
        return self.dd * other.dd + 2 * self.ds * other.ds + self.ss * other.ss

    def around(self, other: Any) -> Any:
        """self · other · self."""
        d, s = other.times(self.dd, self.ds)
        return Symmetric2(self.dd * d + self.ds * s, self.ds * d + self.ss * s, other.quadratic(self.ds, self.ss))

    def kernel(self) -> Kernel:
        """From Δ'HΔ, Δ'Hs and the slack."""
        ratio = (1 + self.ds) ** 2 + self.ss * self.dd
        scale = 1 / ratio
        return Kernel(Symmetric2(self.ss * scale, (1 + self.ds) * scale, -self.dd * scale), jnp.log(ratio), ratio)


class SymmetricBlocks(NamedTuple):
    """The same for m runs."""

    dd: Float[Array, "m m"]
    ds: Float[Array, "m m"]
    ss: Float[Array, "m m"]

    def times(self, d: Float[Array, "m c"], s: Float[Array, "m c"]) -> tuple[Array, Array]:
        return self.dd @ d + self.ds @ s, self.ds.T @ d + self.ss @ s

    def quadratic(self, d: Float[Array, "m c"], s: Float[Array, "m c"]) -> Float[Array, " c"]:
        left_d, left_s = self.times(d, s)
        return jnp.sum(d * left_d + s * left_s, axis=0)

    def trace_with(self, other: Any) -> Array:
        return jnp.sum(self.dd * other.dd + 2 * self.ds * other.ds + self.ss * other.ss)

    def around(self, other: Any) -> Any:
        whole = jnp.block([[self.dd, self.ds], [self.ds.T, self.ss]])
        return _blocks_of(whole @ jnp.block([[other.dd, other.ds], [other.ds.T, other.ss]]) @ whole)

    def kernel(self) -> Kernel:
        """It adds the new runs, s + Δ, before it takes out the old, so no pivot is 0 unless the result is singular."""
        cross = jnp.eye(len(self.dd), dtype=self.dd.dtype) + self.ds - self.ss
        added = self.dd + cross + cross.T + self.ss
        inverse, pivots = inverse_and_pivots(jnp.block([[added, cross], [cross.T, -self.ss]]))
        new, mixed, old = _blocks_of(inverse)
        # Many runs that each change a little can make δ extreme as well, so the rank is read from the pivots.
        sizes, extreme = jnp.abs(pivots), extreme_ratio(pivots.dtype)
        gained, lost = jnp.sum(sizes > 1 / extreme), jnp.sum(~(sizes > max(extreme, LEAST_PIVOT)))
        rank_ratio = jnp.where(gained > lost, jnp.max(sizes), jnp.where(lost > 0, 0, 1))
        return Kernel(
            SymmetricBlocks(new, new + mixed, new + mixed + mixed.T + old), jnp.sum(jnp.log(sizes)), rank_ratio
        )


def _blocks_of(whole: Float[Array, "2*m 2*m"]) -> SymmetricBlocks:
    m = len(whole) // 2
    return SymmetricBlocks(whole[:m, :m], whole[:m, m:], whole[m:, m:])


Symmetric: TypeAlias = Symmetric2 | SymmetricBlocks


def less_rank_two(matrix: Float[Array, "c c"], kernel: Symmetric, d: Array, s: Array) -> Float[Array, "c c"]:
    left_d, left_s = kernel.times(d, s)
    return matrix - outer(left_d, d) - outer(left_s, s)
