"""Pure-error degrees of freedom, in a form that a search can keep up to date.

Each is a difference of counts n - rank[T : Y], for the treatments T and some columns Y that stand for units. With Δ
taking the differences between replicates, rank[T : Y] = treatments + rank(ΔY).
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.core.model import AnyArray
from jaxdoe.core.pytree import pytree, static

Repeats: TypeAlias = tuple[Int[Array, ""], ...]  # n - rank[T : Y] for each span


@pytree
class Partition:
    """Y holds the indicators of one grouping. Then rank(ΔY) = groups - components of the group-treatment graph."""

    columns: Float[AnyArray, "n b"]

    def rank_of_differences(self, first: Int[Array, " n"]) -> Int[Array, ""]:
        b = self.columns.shape[1]
        return b - jnp.sum(jnp.argmax(self._connected(first), axis=1) == jnp.arange(b))

    def partners(self, treatments: Int[Array, " n"], moved: Bool[Array, " n"]) -> Bool[Array, " n"]:
        """The runs whose treatment would give the moved runs one more repeat than a new one would."""
        if self.columns.shape[1] == 1:
            return ~moved
        moved_groups = jnp.any((self.columns > 0) & moved[:, None], axis=0)
        reached = jnp.any(self._connected(first_replicate(treatments, ~moved)) & moved_groups, axis=1)
        return ~moved & jnp.any((self.columns > 0) & reached, axis=1)

    def _connected(self, first: Int[Array, " n"]) -> Bool[Array, "b b"]:
        """Which groups a chain of shared treatments joins."""
        groups = jnp.asarray(self.columns)
        b, shared = groups.shape[1], groups.T @ groups[first]
        reach = jnp.minimum(shared + shared.T + jnp.eye(b, dtype=groups.dtype), 1)
        for _ in range(math.ceil(math.log2(max(b - 1, 1)))):  # each squaring doubles the longest chain
            reach = jnp.minimum(reach @ reach, 1)
        return reach > 0


@pytree
class Span:
    """Any Y, such as crossed strata or covariates. It takes an elimination, which is slower than the graph."""

    columns: Float[AnyArray, "n u"]

    def rank_of_differences(self, first: Int[Array, " n"]) -> Int[Array, ""]:
        return _eliminated(self._gram(first))[1]

    def partners(self, treatments: Int[Array, " n"], moved: Bool[Array, " n"]) -> Bool[Array, " n"]:
        """Those whose row differs from a moved run's by something that ΔY already spans."""
        columns, leader = jnp.asarray(self.columns), jnp.argmax(moved).astype(jnp.int32)
        gram = self._gram(jnp.where(moved, leader, first_replicate(treatments, ~moved)))
        null_space = _eliminated(jnp.vstack([gram, jnp.eye(len(gram), dtype=gram.dtype)]))[0][len(gram) :]
        return ~moved & (jnp.sum(((columns - columns[leader]) @ null_space) ** 2, axis=1) < _least_pivot(gram))

    def _gram(self, first: Int[Array, " n"]) -> Float[Array, "u u"]:
        differences = self.columns - jnp.asarray(self.columns)[first]
        return differences.T @ differences


def _least_pivot(gram: Array) -> float:
    return 1e-3 if gram.dtype == jnp.float32 else 1e-9


def _eliminated(matrix: Float[Array, "rows u"]) -> tuple[Float[Array, "rows u"], Int[Array, ""]]:
    """Column operations that clear the Gram matrix on top, and its rank. Only dependent columns are left below."""

    def eliminate(matrix: Float[Array, "rows u"], j: Int[Array, ""]) -> tuple[Float[Array, "rows u"], Array]:
        counts = matrix[j, j] > _least_pivot(matrix)
        return matrix - matrix[:, j, None] * jnp.where(counts, matrix[j] / matrix[j, j], 0), counts

    matrix, counted = jax.lax.scan(eliminate, matrix, jnp.arange(matrix.shape[1]))
    return matrix, jnp.sum(counted)


@pytree
class Replication:
    """The first span holds all the units, and gives the runs' pure error. A stratum's is a difference of two spans.

    With strata or covariates, the last span is the intercept alone, and so counts all the replicates.
    """

    spans: tuple[Partition | Span, ...]
    strata: tuple[tuple[int, int], ...] = static()  # the positions of each one's Z₋, and of its [Z₋, Zₛ]

    def repeats(self, treatments: Int[Array, " n"]) -> Repeats:
        return self.repeats_given(first_replicate(treatments, jnp.ones(len(treatments), bool)))

    def repeats_given(self, first: Int[Array, " n"]) -> Repeats:
        """The same, from each run's first replicate."""
        copies = jnp.sum(first != jnp.arange(len(first)))
        return tuple((copies - span.rank_of_differences(first)).astype(jnp.int32) for span in self.spans)

    def pure_error(self, repeats: Repeats) -> tuple[Int[Array, ""], ...]:
        """Of the runs, and then of each stratum."""
        return repeats[0], *(repeats[without] - repeats[with_it] for without, with_it in self.strata)


def first_replicate(treatments: Int[Array, " n"], counted: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each counted run, the first counted run with its treatment. Any other run gets itself."""
    runs = jnp.arange(len(treatments), dtype=jnp.int32)
    same = (treatments[:, None] == treatments) & counted[:, None] & counted
    return jnp.min(jnp.where(same, runs, runs[:, None]), axis=1)
