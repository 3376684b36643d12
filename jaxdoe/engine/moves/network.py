"""Moves on a network, where a change in one unit also changes the rows of those that it reaches.

Such a move adds w Δ' twice: once for the unit's own columns, and once for what its neighbours receive. So it is scored
as a unit of two runs would be. Each w has few entries, and is written out only for the moves that are picked.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.moves.move import Move, Rules
from jaxdoe.engine.moves.offer import Mask, Offer, Picked, Picks, Randomness, Slots
from jaxdoe.engine.updates.changes import Changes, UnitChanges
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.inverse import RunsInverse
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.support.arrays import AnyArray, at, dot, namespace, sums_at, take
from jaxdoe.support.pytree import pytree

SHORT = 1e-6  # a w that is no longer than this share of another is 0


class Reach(NamedTuple):
    """For each place, the two w by their entries: first for the units themselves, and then for their neighbours."""

    runs: Int[AnyArray, "places entries"]
    weights: Float[AnyArray, "places 2 entries"]

    @classmethod
    def of(cls, current: Current, units: Int[AnyArray, " places"]) -> "Reach":
        xp, (targets, weights) = current.xp, current.objective.spreading.links.reached(units)  # type: ignore[union-attr]
        received = xp.concatenate([xp.zeros_like(weights[:, :1]), weights], axis=1)
        itself = xp.zeros_like(received) + (np.arange(received.shape[1]) == 0)
        return cls(xp.concatenate([units[:, None], targets], axis=1), xp.stack([itself, received], axis=1))

    def less(self, other: "Reach") -> "Reach":
        xp = namespace(self.weights)
        return Reach(xp.concatenate([self.runs, other.runs], -1), xp.concatenate([self.weights, -other.weights], -1))

    def at(self, places: Picks) -> "Reach":
        return Reach(take(self.runs, places), take(self.weights, places))

    def written_out(self, n: int) -> Float[AnyArray, "*places 2 n"]:
        return sums_at(self.runs[..., None, :], self.weights, n)


class _NetworkChanges(UnitChanges):
    def __init__(self, current: Current, reach: Reach, changes: AnyArray) -> None:
        """The two w must be orthonormal."""
        rows, needs_runs = current.fits.rows, isinstance(current.fits.full, RunsInverse)
        runs = current.shared(reach.written_out(rows.shape[-2])) if needs_runs else None
        totals = reach.weights @ take(rows, reach.runs, axis=-2)
        Changes.__init__(self, runs, totals, current.shared(np.eye(2, dtype=rows.dtype)[None, None]))
        self.changes = changes


@pytree
class RelabelMove(Move):
    """A unit takes other settings, and may not change again for a while."""

    shifts: Int[AnyArray, "options setting"]  # what `Indexing.varied` takes

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        indexing, units = rules.indexing, current.xp.asarray(rules.n_pinned + self.in_turn(chance))
        new = indexing.varied(take(current.design, units[:, None], axis=-2), self.shifts)
        allowed = indexing.allows(new)
        for stratum in rules.strata:  # only a move of the whole unit may change its hard factors
            gaps = indexing.points(new) - indexing.points(take(current.design, units[:, None], axis=-2))
            allowed &= (abs(take(gaps, np.array(stratum.factors), axis=-1)) < SAME_SETTING).all(axis=-1)
        if not rules.replicates:
            allowed &= (indexing.treatments(new)[..., None] != current.treatments[..., None, None, :]).all(axis=-1)
        reach = Reach.of(current, units)
        overlap = dot(reach.weights, reach.weights)[..., None] * np.eye(2, dtype=reach.weights.dtype)
        return _offer(rules, current, is_tabu, units[:, None], reach, overlap, new, allowed)


@pytree
class NetworkSwapMove(Move):
    """Two units swap their settings. A place is a pair: a unit, and the one that comes so many later in its group."""

    members: Int[AnyArray, " free"]  # the free units, by their complete unit if there are any
    firsts: Int[AnyArray, " free"]  # for each of those, where its group begins
    sizes: Int[AnyArray, " free"]

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        xp = current.xp
        gaps, positions = xp.divmod(xp.asarray(self.in_turn(chance)), len(self.members))
        starts, sizes = take(self.firsts, positions), take(self.sizes, positions)
        units = take(self.members, xp.stack([positions, starts + (positions - starts + 1 + gaps) % sizes], axis=1))
        reach = Reach.of(current, units[:, 0]).less(Reach.of(current, units[:, 1]))
        runs, new = reach.written_out(rules.n_runs), take(current.design, units[:, 1:], axis=-2)
        return _offer(rules, current, is_tabu, units, reach, runs @ runs.mT, new, True)


def _offer(
    rules: Rules,
    current: Current,
    is_tabu: Slots,
    units: Int[AnyArray, "places moved"],
    reach: Reach,
    overlap: Float[AnyArray, "places 2 2"],
    new: Int[AnyArray, "... places options setting"],
    allowed: Mask,
) -> Offer:
    """Each place's first unit takes the new settings. Any second one takes the first one's."""
    xp, objective, indexing, everyone = current.xp, current.objective, rules.indexing, np.arange(rules.n_runs)
    old = take(current.design, units[:, :1], axis=-2)
    change = objective.rows(indexing.points(new)) - objective.rows(indexing.points(old))
    is_received = objective.spreading.is_received  # type: ignore[union-attr]
    root, inverse_root = _cholesky(overlap)
    reach = reach._replace(weights=inverse_root @ reach.weights)
    changes = root.mT[:, None] @ (change[..., None, :] * xp.stack([~is_received, is_received]))

    def pick(places: Picks, options: Picks) -> Picked:
        designs = current.design[..., None, :, :]
        for unit, settings in zip(units.T, (new, old), strict=False):
            is_moved = take(unit, places)[..., None] == everyone
            designs = xp.where(is_moved[..., None], at(settings, places, options, rest=1)[..., None, :], designs)
        runs = reach.at(places).written_out(rules.n_runs)
        return Picked(runs, at(changes, places, options, rest=2), designs.astype(np.int32))

    return Offer(
        shape=new.shape[-3:-1],
        changes=_NetworkChanges(current, reach, changes),
        allowed=allowed & (indexing.treatments(new) != indexing.treatments(old)),
        is_tabu=take(is_tabu, units, axis=-1).any(axis=-1, keepdims=True),
        repeats=current.fits.repeats,  # for the ranking. The step counts them afresh for its shortlist
        pick=pick,
        bars=lambda place, _: (take(units, place[..., 0])[..., None] == everyone).any(axis=-2),
    )


def _cholesky(overlap: Float[AnyArray, "places 2 2"]) -> tuple[AnyArray, AnyArray]:
    """L with LL' = w'w, and its inverse, which makes the two w orthonormal. One that adds nothing becomes 0."""
    xp = namespace(overlap)
    first = xp.sqrt(xp.maximum(overlap[:, 0, 0], 1))
    shared, zero = overlap[:, 0, 1] / first, xp.zeros_like(first)
    rest = overlap[:, 1, 1] - shared**2
    is_long = rest > SHORT * overlap[:, 1, 1]
    second = xp.sqrt(xp.where(is_long, rest, 1))
    root = xp.stack([first, zero, shared, second * is_long], axis=1)
    inverse = xp.stack([1 / first, zero, -shared / first / second * is_long, is_long / second], axis=1)
    return root.reshape(-1, 2, 2), inverse.reshape(-1, 2, 2)
