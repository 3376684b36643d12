"""What a change of one run would do to a design that fills the space, in O(n).

Each criterion has a table with the joined terms of every free run and every run. A new setting of one factor takes
that factor's term out of a row, and puts another in.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoe.criteria.filling import LEAST_GAP, Axes, Discrepancy, Filling, over_factors
from jaxdoe.criteria.summary import Scalar

NEAREST = 30.0  # times nearer than the nearest pair, in squared distance. A float holds no greater energy
POWER = 16  # Maximin's energy is the sum of the squared distances to minus this power


class Table(NamedTuple):
    pairs: Float[Array, "free n"]
    own: tuple[Float[Array, " free"], ...]  # of a discrepancy: each run's product with itself, and with any other point

    @classmethod
    def of(
        cls,
        criterion: Filling,
        free: Float[Array, "free factors"],
        everyone: Float[Array, "n factors"],
        axes: Axes,
        typical: Float[Array, " factors"],
    ) -> "Table":
        """From scratch, and from scaled settings. Products are over the `typical` terms, to stay in a float's range."""

        def plus_term(total: Array, *own: Any) -> Array:
            return total + criterion.term(*own)

        def times_term(total: Array, first: Array, second: Array, own: tuple[Axes, Array]) -> Array:
            return total * (criterion.term(first, second, own[0]) / own[1])

        if criterion.terms_add:
            return cls(over_factors(plus_term, 0, free, everyone, axes), ())
        own = _own_terms(criterion, free, axes)
        pairs = over_factors(times_term, 1, free, everyone, (axes, jnp.ones_like(typical) if own else typical))
        return cls(pairs, tuple(each.prod(axis=1) for each in own))

    def with_settings(
        self, criterion: Filling, old: tuple[Array, Array], new: tuple[Array, Array], axis: Axes
    ) -> "Table":
        """With other scaled settings of one factor. Each pair has those of the free runs, and those of all the runs."""
        before, after = (criterion.term(free[:, None], everyone, axis) for free, everyone in (old, new))
        if criterion.terms_add:
            return Table(self.pairs + (after - before), ())
        own = zip(self.own, _own_terms(criterion, old[0], axis), _own_terms(criterion, new[0], axis), strict=True)
        return Table(self.pairs * (after / before), tuple(each * (now / then) for each, then, now in own))

    @property
    def are_others(self) -> Bool[Array, "free n"]:
        free, n = self.pairs.shape
        return jnp.arange(n - free, n, dtype="int32")[:, None] != jnp.arange(n, dtype="int32")

    def least(self) -> Scalar:
        """Of the squared distances."""
        return jnp.maximum(jnp.where(self.are_others, self.pairs, jnp.inf).min(), LEAST_GAP**2)

    def energies(self, least: Scalar | None) -> Float[Array, "free n"]:
        """What each pair adds to the sum that a search anneals. Distances count relative to a `least` one."""
        if least is None:
            return self.pairs
        return (least / jnp.where(self.pairs > least / NEAREST, self.pairs, least / NEAREST)) ** POWER

    def energy(self, least: Scalar | None) -> Scalar:
        """Of each pair that has a free run, once."""
        free, n = self.pairs.shape
        return jnp.where(jnp.tri(free, n, n - free - 1, bool), self.energies(least), 0).sum()

    def changes_to(self, other: "Table", least: Scalar | None, counts: Bool[Array, "free n"]) -> Float[Array, " free"]:
        """Of the energy of the pairs that count, if one run alone had its row of the other table."""
        changes = jnp.where(counts, other.energies(least) - self.energies(least), 0).sum(axis=1)
        if not self.own:
            return changes
        with_itself, with_any = (new - old for old, new in zip(self.own, other.own, strict=True))
        return changes + with_itself / 2 - counts.shape[1] * with_any


def _own_terms(criterion: Filling, scaled: Array, axes: Axes) -> tuple[Array, ...]:
    if not isinstance(criterion, Discrepancy):
        return ()
    return criterion.term(scaled, scaled, axes), criterion.mean_term(scaled, axes)
