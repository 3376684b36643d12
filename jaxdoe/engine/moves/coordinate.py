"""Coordinate exchange: a run may change in one factor. In a mixture, one component gives to another."""

from jaxtyping import Int

from jaxdoe.engine.indexing import GridLevels
from jaxdoe.engine.moves.move import Move, Rules, exchanged, is_leading, moved_runs, panel_of, repeats_after
from jaxdoe.engine.moves.offer import Offer, Picked, Picks, Randomness, Slots
from jaxdoe.engine.updates.changes import Changes, DenseChanges, SparseChanges
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.touched import Touched
from jaxdoe.support.arrays import AnyArray, at, take
from jaxdoe.support.pytree import pytree


@pytree
class CoordinateMove(Move):
    """A run's factor that was changed may not change again for a while.

    It also fills the empty cells of fixed runs, which to every other move are pinned. Each has options of its own.
    """

    shifts: Int[AnyArray, "*places options setting"]  # what `Indexing.varied` takes
    touched: tuple[Touched, ...] = ()  # of the primary and the potential terms. Empty if a step may change any column
    open_runs: Int[AnyArray, " places"] | None = None  # the fixed runs to fill

    def slots(self, rules: Rules) -> int:
        return rules.n_runs * self.shifts.shape[-1]

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        xp, objective, indexing, turn = current.xp, current.objective, rules.indexing, self.in_turn(chance)
        if self.open_runs is None:
            shifts = self.shifts
            panel = panel_of(rules, current, rules.n_pinned + turn, rules.groups and chance.is_grouped)
        else:
            shifts = take(xp.asarray(self.shifts), turn)
            panel = panel_of(rules, current, take(xp.asarray(self.open_runs), turn), False)
        old = take(current.design, panel.indices, axis=-2)
        new = indexing.varied(old[..., None, :], shifts)
        treatments = indexing.treatments(new)
        allowed = treatments != take(current.treatments, panel.indices, axis=-1)[..., None]
        if self.open_runs is None and (not self.touched or indexing.is_feasible):  # type: ignore[union-attr]
            allowed &= indexing.allows(new)
        elif isinstance(indexing, GridLevels) and indexing.is_feasible:  # a fixed run may be off the grid
            allowed &= indexing.is_feasible(indexing.points(new).reshape(-1, new.shape[-1])).reshape(new.shape[:-1])
        if self.shortlist is not None and self.open_runs is None:
            allowed &= is_leading(rules, current, panel)

        def joined(counts: AnyArray | None) -> AnyArray:
            matches = treatments[..., None] == current.treatments[..., None, None, :]
            return (matches if counts is None else matches & counts[..., None, :]).any(axis=-1)

        if not rules.replicates:
            allowed &= ~joined(None)

        def pick(places: Picks, options: Picks) -> Picked:
            settings = at(new, places, options, rest=1)
            return exchanged(current, panel, places, settings, objective.rows(indexing.points(settings)))

        def bars(place: Picks, option: Picks) -> AnyArray:
            is_changed = at(new, place, option, rest=1) != at(old, place, rest=1)
            return (moved_runs(panel, place)[..., None] & is_changed).reshape(is_tabu.shape)

        if self.touched:
            parts = [each.changes(*each.factored(indexing.grid, old)) for each in self.touched]  # type: ignore[union-attr]
            changes: Changes = SparseChanges(panel, parts, objective.primary_end)
        else:
            added = objective.rows(indexing.points(new)) - panel.rows[..., None, :]
            changes = DenseChanges(current.fits.rows, panel.runs, added)
        is_held = take(is_tabu.reshape(current.design.shape), panel.indices, axis=-2)
        is_barred = (is_held[..., None, :] & (new != old[..., None, :])).any(axis=-1)
        repeats = repeats_after(current, panel, joined)
        return Offer((self.panel, self.options), changes, allowed, is_barred, repeats, pick, bars)
