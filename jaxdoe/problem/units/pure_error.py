"""Pure-error degrees of freedom, of a design and of all its neighbours at once. It works on NumPy and on JAX arrays.

Each is a difference of counts n - rank[T : Y], for the treatments T and some columns Y that stand for units. Let Ỹ be
Y less its mean within each treatment. Then rank[T : Y] = treatments + rank Ỹ. With E = (Ỹ'Ỹ + εI)⁻¹, a vector v lies
outside the span of Ỹ's rows if v'Ev is of the order of 1/ε.
"""

from functools import cached_property
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.support.arrays import AnyArray, dot, namespace, take
from jaxdoe.support.factoring import invert
from jaxdoe.support.pytree import pytree, static

Repeats: TypeAlias = tuple[Int[AnyArray, "..."], ...]  # n - rank[T : Y] for each span

EPSILON = 1e-8
SMALL, LARGE = EPSILON**0.5, EPSILON**-0.5  # halfway between 1 and what stands for 0 or for infinity


@pytree
class Replication:
    """The first span holds all the units, and gives the runs' pure error. A stratum's is a difference of two spans.

    With strata or covariates, the last span has no columns, and so counts all the replicates.
    """

    spans: tuple[Float[AnyArray, "n u"], ...]  # each Y, without the intercept. They must stay in float64
    strata: tuple[tuple[int, int], ...] = static()  # the positions of each one's Z₋, and of its [Z₋, Zₛ]

    def repeats(self, treatments: Int[AnyArray, "*batch n"]) -> Repeats:
        """By sorting, so that a large design is not compared pair by pair."""
        xp = namespace(treatments)
        order = xp.argsort(treatments, axis=-1)
        ordered = xp.take_along_axis(treatments, order, axis=-1)
        is_copy = ordered[..., 1:] == ordered[..., :-1]
        copies, repeats = is_copy.sum(axis=-1, dtype=np.int32), []
        for columns in self.spans:
            if not (size := columns.shape[1]):
                repeats.append(copies)
                continue
            rows = take(columns, order)
            steps = (rows[..., 1:, :] - rows[..., :-1, :]) * is_copy[..., None]  # they span what Ỹ's rows do
            inverse = invert(steps.mT @ steps + EPSILON * np.eye(size))[0]
            missing_rank = xp.round(EPSILON * dot(inverse, np.eye(size)).sum(axis=-1))
            repeats.append(copies - size + missing_rank.astype(np.int32))
        return tuple(repeats)

    def pure_error(self, repeats: Repeats) -> tuple[Int[AnyArray, "..."], ...]:
        """Of the runs, and then of each stratum."""
        return repeats[0], *(repeats[without] - repeats[with_it] for without, with_it in self.strata)


class Replicates:
    """Which runs share a treatment. A step on a panel seldom needs all the pairs, so each part waits to be read."""

    def __init__(self, treatments: Int[AnyArray, "*batch n"]) -> None:
        self.treatments, self.xp = treatments, namespace(treatments)

    def of(self, runs: Int[AnyArray, " panel"]) -> Bool[AnyArray, "*batch panel n"]:
        return take(self.treatments, runs, axis=-1)[..., None] == self.treatments[..., None, :]

    @cached_property
    def same(self) -> Bool[AnyArray, "*batch n n"]:
        return self.treatments[..., None] == self.treatments[..., None, :]

    @cached_property
    def counts(self) -> Int[AnyArray, "*batch n"]:
        return self.same.sum(axis=-1, dtype=np.int32)

    @cached_property
    def is_copy(self) -> Bool[AnyArray, "*batch n"]:
        """Of an earlier run."""
        return (self.same & np.tri(self.treatments.shape[-1], k=-1, dtype=bool)).any(axis=-1)


class Tally:
    """The repeats in one span, and what a move would make of them."""

    def __init__(
        self, columns: Float[AnyArray, "n u"], replicates: Replicates, repeats: Int[AnyArray, "*batch"]
    ) -> None:
        self.columns, self.replicates, self.xp, size = columns, replicates, replicates.xp, columns.shape[1]
        if size:
            self.means = replicates.same.astype(columns.dtype) @ columns / replicates.counts[..., None]
            self.deviations = columns - self.means
            self.inverse = invert(self.deviations.mT @ self.deviations + EPSILON * np.eye(size))[0]
        self.repeats = repeats

    @cached_property
    def _solved(self) -> Float[AnyArray, "... n u"]:
        return self.deviations @ self.inverse

    def after_exchange(
        self, runs: Int[AnyArray, " panel"], is_grouped: Bool[AnyArray, "... panel"]
    ) -> tuple[Int[AnyArray, "... panel"], Bool[AnyArray, "... panel n"] | None]:
        """The repeats if a run, alone or with its replicates, takes a new treatment.

        Also whether it would have one more with the treatment of each run. That is None if it always would.
        """
        xp, counts = self.xp, self.replicates.of(runs).sum(axis=-1, dtype=np.int32)
        leaves_others = (counts > 1) & ~is_grouped
        if not self.columns.shape[1]:
            return self.repeats[..., None] - leaves_others, None
        # A run that leaves its replicates takes share · ỹỹ' from Ỹ'Ỹ, which loses rank if the run was a bridge.
        share = leaves_others * counts / xp.maximum(counts - 1.0, 1)
        solved, own = take(self._solved, runs, axis=-2), take(self.columns, runs)
        is_bridge = 1 - share * dot(solved, take(self.deviations, runs, axis=-2)) < SMALL
        # Joining a treatment adds the row v, which is the run's own row of Y less that treatment's mean.
        solved_means = self.means @ self.inverse
        squares = dot(own @ self.inverse, own)[..., None] - 2 * own @ solved_means.mT
        squares = squares + dot(solved_means, self.means)[..., None, :]
        over_bridge = xp.abs(dot(solved, own)[..., None] - solved @ self.means.mT) > SMALL
        joins = (squares < LARGE) & ~(is_bridge[..., None] & over_bridge)
        return self.repeats[..., None] - (leaves_others & ~is_bridge), joins

    def after_swap(self, runs: Int[AnyArray, " panel"]) -> Int[AnyArray, "... panel n"]:
        """The repeats if a run and any other swap their places. Y then changes at rank one."""
        xp, repeats = self.xp, self.repeats[..., None, None]
        if not self.columns.shape[1]:
            return repeats
        columns = xp.broadcast_to(self.columns, self.means.shape)
        squares = between_pairs(columns @ self.inverse, columns, runs)
        crosses = -between_pairs(self._solved, columns, runs)
        shares = 1 / self.replicates.counts
        slack = 2 - take(shares, runs, axis=-1)[..., None] - shares[..., None, :]
        slack = slack - between_pairs(self._solved, self.deviations, runs)
        gains_rank = (squares > LARGE) & (slack > SMALL)
        loses_rank = (squares < LARGE) & (xp.abs(1 + crosses) < SMALL) & (slack < SMALL)
        return repeats - gains_rank + loses_rank


def between_pairs(
    first: Float[AnyArray, "... n c"], second: Float[AnyArray, "... n c"], runs: Int[AnyArray, " panel"]
) -> Float[AnyArray, "... panel n"]:
    """(first[i] - first[j]) · (second[i] - second[j]), for each i of the runs and every j."""
    own = dot(first, second)
    mixed = take(first, runs, axis=-2) @ second.mT + take(second, runs, axis=-2) @ first.mT
    return take(own, runs, axis=-1)[..., None] + own[..., None, :] - mixed
