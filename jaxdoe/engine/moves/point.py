"""Point exchange: a run may be replaced by any listed candidate."""

import numpy as np
from jaxtyping import Bool, Int

from jaxdoe.engine.moves.move import Move, Rules, exchanged, is_leading, panel_of, repeats_after
from jaxdoe.engine.moves.offer import Offer, Picked, Picks, Randomness, Slots
from jaxdoe.engine.updates.changes import CandidateRows, ListedChanges
from jaxdoe.engine.updates.current import Current
from jaxdoe.support.arrays import AnyArray, at, marked, take
from jaxdoe.support.pytree import pytree

STAY_SHARE = 1 / 3  # of the tenure, for which a candidate that was added must stay


@pytree
class PointMove(Move):
    """A candidate that was dropped may not come back for a while, and one that was added may not leave."""

    listed: CandidateRows
    allowed: Bool[AnyArray, " candidates"]
    hard_labels: Int[AnyArray, " candidates"] | None  # equal for those with the same hard settings

    def slots(self, rules: Rules) -> int:
        return 2 * self.options

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        xp, everyone, design = current.xp, np.arange(self.options, dtype=np.int32), current.design[..., 0]
        panel = panel_of(rules, current, rules.n_pinned + self.in_turn(chance), rules.groups and chance.is_grouped)
        old = take(design, panel.indices, axis=-1)

        allowed = (old[..., None] != everyone) & self.allowed
        if self.shortlist is not None:
            allowed &= is_leading(rules, current, panel)
        if self.hard_labels is not None:
            allowed &= take(self.hard_labels, old)[..., None] == self.hard_labels
        if not rules.replicates:
            allowed &= ~marked(design, self.options)

        def pick(places: Picks, options: Picks) -> Picked:
            return exchanged(current, panel, places, options[..., None], take(self.listed.rows, options))

        def bars(place: Picks, option: Picks) -> AnyArray:
            return xp.concatenate([at(old, place) == everyone, STAY_SHARE * (option == everyone)], axis=-1)

        return Offer(
            shape=(self.panel, self.options),
            changes=ListedChanges(panel, self.listed, current.objective.n_effects),
            allowed=allowed,
            is_tabu=is_tabu[..., None, : self.options] | at(is_tabu, self.options + old)[..., None],
            repeats=repeats_after(current, panel, lambda joins: marked(design, self.options, joins)),
            pick=pick,
            bars=bars,
        )
