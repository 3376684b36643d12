"""The small matrices behind every update.

A move adds w Δ' to the design's rows X: w picks the runs and Δ is the change in their row. With s = X'w,

    slack = w'w - s'Hs          δ = (1 + Δ'Hs)² + slack · Δ'HΔ          det X'X is multiplied by δ
    K = [[slack, 1 + Δ'Hs], [1 + Δ'Hs, -Δ'HΔ]] / δ                      H loses [HΔ, Hs] K [HΔ, Hs]'

A unit's m runs each change in their own way. Then each number above is an m x m block, and K is the inverse of
[[Δ'HΔ, I + Δ'Hs], [I + s'HΔ, -slack]]. All of it has leading axes for the moves on offer.
"""

from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.support.arrays import AnyArray, dot, namespace
from jaxdoe.support.factoring import inverse_and_pivots

LEAST_PIVOT = 1e-3  # after a pivot that gains rank, rounding makes a 0 nearly as large

Each: TypeAlias = Float[AnyArray, "... places options"]  # a number for each move. An axis may have length 1


def ridge_runs(dtype: Any) -> float:
    """The fraction of a run, spread over the region, that keeps a singular design's fit invertible."""
    return 1e-3 if dtype == np.float32 else 1e-10


def extreme_ratio(dtype: Any) -> float:
    """Under the ridge, losing a direction shows as a δ below this, and gaining one as a δ above its reciprocal."""
    return float(ridge_runs(dtype) ** 0.5)


class Symmetric2(NamedTuple):
    """A symmetric 2 x 2 matrix over (Δ, s), kept as three numbers so that a batch of them is elementwise work."""

    dd: Each
    ds: Each
    ss: Each

    def quadratic(self, d: Float[AnyArray, "*each r"], s: Float[AnyArray, "*each r"]) -> Float[AnyArray, "*each r"]:
        """[d, s] · self · [d, s]', for each of r pairs."""
        dd, ds, ss = (part[..., None] for part in self)
        return d * (dd * d + 2 * ds * s) + ss * s * s

    def times(self, d: AnyArray, s: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self.dd * d + self.ds * s, self.ds * d + self.ss * s

    def trace_with(self, other: Any) -> Each:
        return self.dd * other.dd + 2 * self.ds * other.ds + self.ss * other.ss

    def around(self, other: Any) -> Any:
        """self · other · self."""
        d, s = other.dd * self.dd + other.ds * self.ds, other.ds * self.dd + other.ss * self.ds
        lower = self.ds * (other.dd * self.ds + 2 * other.ds * self.ss) + other.ss * self.ss * self.ss
        return Symmetric2(self.dd * d + self.ds * s, self.ds * d + self.ss * s, lower)

    def kernel(self, overlap: AnyArray) -> "RunKernel":
        """From the products in H, and w'w."""
        return RunKernel(self.dd, 1 + self.ds, overlap - self.ss)

    def growth(self, overlap: AnyArray) -> "Symmetric2":
        """[[slack, 1], [1, 0]], by which a sum of squared residuals grows in a fit that Δ does not touch."""
        slack, xp = overlap - self.ss, namespace(self.ss)
        return Symmetric2(slack, xp.ones_like(slack), xp.zeros_like(slack))


class RunKernel:
    """Each part is computed when it is first read, since NumPy would not skip what no criterion needs."""

    def __init__(self, square: Each, cross: Each, slack: Each) -> None:
        self.square, self.cross, self.slack = square, cross, slack
        self.ratio = cross * cross + slack * square  # δ

    @cached_property
    def log_ratio(self) -> Each:
        return namespace(self.ratio).log(self.ratio)

    @cached_property
    def matrix(self) -> Symmetric2:
        scale = 1 / self.ratio
        return Symmetric2(self.slack * scale, self.cross * scale, -self.square * scale)

    @property
    def gains_rank(self) -> Bool[AnyArray, "*each"]:
        return self.ratio > 1 / extreme_ratio(self.ratio.dtype)

    @property
    def keeps_rank(self) -> Bool[AnyArray, "*each"]:
        return self.ratio > extreme_ratio(self.ratio.dtype)


class SymmetricBlocks(NamedTuple):
    """The same for m runs."""

    dd: Float[AnyArray, "*each m m"]
    ds: Float[AnyArray, "*each m m"]
    ss: Float[AnyArray, "*each m m"]

    def quadratic(self, d: Float[AnyArray, "*each m r"], s: Float[AnyArray, "*each m r"]) -> Float[AnyArray, "*each r"]:
        return dot(d, self.dd @ d + 2 * self.ds @ s, axis=-2) + dot(s, self.ss @ s, axis=-2)

    def trace_with(self, other: Any) -> Each:
        return (self.dd * other.dd + 2 * self.ds * other.ds + self.ss * other.ss).sum(axis=(-2, -1))

    def around(self, other: Any) -> Any:
        return _blocks_of(_whole(*self) @ _whole(*other) @ _whole(*self))

    def kernel(self, overlap: AnyArray) -> "UnitKernel":
        """It adds the new runs, s + Δ, before it takes out the old, so no pivot is 0 unless the result is singular."""
        slack = overlap - self.ss
        cross = np.eye(slack.shape[-1], dtype=slack.dtype) + self.ds - slack
        inverse, pivots = inverse_and_pivots(_whole(self.dd + cross + cross.mT + slack, cross, -slack))
        new, mixed, old = _blocks_of(inverse)
        # Many runs that each change a little can make δ extreme as well, so the rank is read from the pivots.
        xp, extreme = namespace(pivots), extreme_ratio(pivots.dtype)
        sizes = xp.abs(pivots)
        gained, lost = xp.sum(sizes > 1 / extreme, axis=-1), xp.sum(~(sizes > max(extreme, LEAST_PIVOT)), axis=-1)
        matrix = SymmetricBlocks(new, new + mixed, new + mixed + mixed.mT + old)
        return UnitKernel(matrix, xp.sum(xp.log(sizes), axis=-1), gained > lost, (gained > lost) | (lost == 0))

    def growth(self, overlap: AnyArray) -> "SymmetricBlocks":
        slack = overlap - self.ss
        return SymmetricBlocks(slack, np.eye(slack.shape[-1], dtype=slack.dtype), namespace(slack).zeros_like(slack))


class UnitKernel(NamedTuple):
    matrix: SymmetricBlocks
    log_ratio: Each
    gains_rank: Bool[AnyArray, "*each"]
    keeps_rank: Bool[AnyArray, "*each"]


Symmetric: TypeAlias = Symmetric2 | SymmetricBlocks
Kernel: TypeAlias = RunKernel | UnitKernel


def _whole(dd: AnyArray, ds: AnyArray, ss: AnyArray) -> Float[AnyArray, "*each 2*m 2*m"]:
    xp = namespace(dd)
    dd, ds, ss = xp.broadcast_arrays(dd, ds, ss)
    return xp.concatenate([xp.concatenate([dd, ds], axis=-1), xp.concatenate([ds.mT, ss], axis=-1)], axis=-2)


def _blocks_of(whole: Float[AnyArray, "*each 2*m 2*m"]) -> SymmetricBlocks:
    m = whole.shape[-1] // 2
    return SymmetricBlocks(whole[..., :m, :m], whole[..., :m, m:], whole[..., m:, m:])


def less_rank_two(
    matrix: Float[AnyArray, "*batch c c"], kernel: Symmetric2, d: Float[AnyArray, "*batch 1 c"], s: AnyArray
) -> Float[AnyArray, "*batch c c"]:
    """matrix - [d, s] K [d, s]'."""
    left_d, left_s = kernel.times(d, s)
    if namespace(matrix) is np:  # it has no fusion, so one product is quicker
        return matrix - np.concatenate([left_d, left_s], axis=-2).mT @ np.concatenate([d, s], axis=-2)
    return matrix - left_d.mT * d - left_s.mT * s
