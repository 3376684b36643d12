"""Point exchange: a run may be replaced by any listed candidate."""

from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Int

from jaxdoe.core.arrays import AnyArray, marked, own, take
from jaxdoe.core.pytree import pytree, static
from jaxdoe.exchange.changes import ListedChanges, Table
from jaxdoe.exchange.move import Offer, Picked, Picks, Rules, Tabu, Turn, exchanged, is_leading, panel_of
from jaxdoe.exchange.standing import Standing

STAY_SHARE = 3  # a candidate that was added must stay for the tenure over this


@pytree
class PointMove:
    """A candidate that was dropped may not come back for a while, and one that was added may not leave."""

    moves_units: ClassVar[bool] = False
    table: Table
    allowed: Bool[AnyArray, " candidates"]
    hard_labels: Int[AnyArray, " candidates"] | None  # equal for those with the same hard settings
    panel: int = static()

    def tabu_shape(self, rules: Rules) -> tuple[int, ...]:
        return 2, len(self.allowed)

    def offer(self, rules: Rules, standing: Standing, turn: Turn, tabu: Tabu) -> Offer:
        xp, everyone = standing.xp, np.arange(len(self.allowed), dtype=np.int32)
        panel, is_grouped = panel_of(rules, standing, turn, self.panel)
        old = take(standing.designs, panel.indices, axis=1)

        allowed = (old[..., None] != everyone) & self.allowed
        if rules.shortlists:
            allowed &= is_leading(rules, standing, panel, is_grouped)[..., None]
        if self.hard_labels is not None:
            allowed &= take(self.hard_labels, old)[..., None] == self.hard_labels
        if not rules.replicates:
            allowed &= ~marked(standing.designs[:, None], len(everyone))

        repeats = []
        for without, joins in (tally.after_exchange(panel.indices, is_grouped) for tally in standing.tallies):
            repeats.append(without[..., None] + marked(standing.designs[:, None], len(everyone), joins))

        def pick(places: Picks, options: Picks) -> Picked:
            return exchanged(standing, panel, places, options.astype(np.int32), take(self.table.rows, options))

        def bar(place: Picks, option: Picks, tenure: Picks) -> Tabu:
            returning = xp.where(own(old, place) == everyone, turn.number + tenure, tabu[:, 0])
            leaving = xp.where(option == everyone, turn.number + tenure // STAY_SHARE, tabu[:, 1])
            return xp.stack([returning, leaving], axis=1)

        is_tabu = (own(tabu[:, 1], old) >= turn.number)[..., None] | (tabu[:, 0] >= turn.number)[:, None]
        changes = ListedChanges(panel, self.table)
        return Offer((self.panel, len(self.allowed)), changes, allowed, is_tabu, tuple(repeats) or None, pick, bar)
