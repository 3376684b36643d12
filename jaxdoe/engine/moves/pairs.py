"""Moves between two runs of a design: one becomes a copy of the other, or they swap their units."""

import numpy as np
from jaxtyping import Int

from jaxdoe.engine.moves.move import Move, Rules, exchanged, is_leading, moved_runs, panel_of, repeats_after
from jaxdoe.engine.moves.offer import Mask, Offer, Picked, Picks, Randomness, Slots
from jaxdoe.engine.updates.changes import CandidateRows, ListedChanges, SwapChanges
from jaxdoe.engine.updates.current import Current
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.support.arrays import AnyArray, at, take
from jaxdoe.support.pytree import pytree


@pytree
class CopyMove(Move):
    """For pure error in coordinate exchange, since changing one coordinate almost never makes a replicate."""

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        panel = panel_of(rules, current, rules.n_pinned + self.in_turn(chance), rules.groups and chance.is_grouped)
        rows = current.objective.in_units(current.fits.rows)
        allowed = _may_stand_in(rules, current, panel.indices) & ~current.replicates.is_copy[..., None, :]
        if self.shortlist is not None:
            allowed &= is_leading(rules, current, panel)
        if rules.n_pinned:  # which may lie outside the region
            allowed &= rules.indexing.allows(current.design)[..., None, :]

        def pick(places: Picks, others: Picks) -> Picked:
            return exchanged(current, panel, places, at(current.design, others, rest=1), at(rows, others, rest=1))

        return Offer(
            shape=(self.panel, self.options),
            changes=ListedChanges(panel, CandidateRows.of(rows), current.objective.n_effects),
            allowed=allowed,
            is_tabu=take(is_tabu, panel.indices, axis=-1)[..., None],
            repeats=repeats_after(current, panel, lambda joins: True if joins is None else joins),
            pick=pick,
            bars=lambda place, _: moved_runs(panel, place),
        )


@pytree
class SwapMove(Move):
    """Two runs in different units take each other's place. Neither may swap again for a while."""

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        xp, everyone = current.xp, np.arange(rules.n_runs, dtype=np.int32)
        indices = xp.asarray(rules.n_pinned + self.in_turn(chance))
        changes = SwapChanges(current, indices)
        in_other_units = (take(rules.cells, indices)[:, None] != rules.cells) & (everyone >= rules.n_pinned)
        if rules.complete_units is not None:
            in_other_units &= take(rules.complete_units, indices)[:, None] == rules.complete_units
        if self.panel == self.places:  # each pair once
            in_other_units &= indices[:, None] < everyone

        def pick(places: Picks, others: Picks) -> Picked:
            runs = take(indices, places)
            is_first, is_second = runs[..., None] == everyone, others[..., None] == everyone
            first, second = (at(current.design, each, rest=1)[..., None, :] for each in (runs, others))
            designs = xp.where(is_second[..., None], first, current.design[..., None, :, :])
            change = at(changes.settings, others, rest=1) - at(changes.settings, runs, rest=1)
            return Picked(
                is_first.astype(change.dtype) - is_second, change, xp.where(is_first[..., None], second, designs)
            )

        return Offer(
            shape=(self.panel, self.options),
            changes=changes,
            allowed=_may_stand_in(rules, current, indices) & in_other_units,
            is_tabu=take(is_tabu, indices, axis=-1)[..., None] | is_tabu[..., None, :],
            repeats=tuple(tally.after_swap(indices) for tally in current.tallies) or None,
            pick=pick,
            bars=lambda place, other: (take(indices, place) == everyone) | (other == everyone),
        )


def _may_stand_in(rules: Rules, current: Current, indices: Int[AnyArray, " places"]) -> Mask:
    """Which runs have another treatment than each of these, and the same hard settings."""
    differs = ~current.replicates.of(indices)
    if not rules.strata:
        return differs
    factors = np.array([factor for each in rules.strata for factor in each.factors])
    hard = take(rules.indexing.points(current.design).mT, factors, axis=-2)
    gaps = take(hard, indices, axis=-1)[..., None] - hard[..., None, :]
    return differs & (current.xp.abs(gaps) < SAME_SETTING).all(axis=-3)
