"""What every kind of move has, and the rules that all kinds keep to."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.engine.indexing import Indexing, Settings
from jaxdoe.engine.moves.hard import HardStratum
from jaxdoe.engine.updates.changes import Changes, Panel
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.fits import Fits, fits_of_rows, updated_fits
from jaxdoe.engine.updates.inverse import Shift
from jaxdoe.engine.updates.preview import Detail
from jaxdoe.problem.units.pure_error import Repeats
from jaxdoe.support.arrays import AnyArray, at, namespace, take, times
from jaxdoe.support.pytree import pytree, static

Picks: TypeAlias = Int[AnyArray, "... picks"]  # positions along one axis of a table of moves
Mask: TypeAlias = Bool[AnyArray, "... places options"]  # an axis may have length 1
Slots: TypeAlias = Bool[AnyArray, "... slots"]  # the things that a kind of move can make tabu, such as the runs


class Draw(NamedTuple):
    """What one step leaves to chance. All chains share the first three."""

    number: Int[AnyArray, ""]  # among the steps of its kind. It turns the panel
    dice: Int[AnyArray, " 3"]
    climb_rate: Float[AnyArray, ""]  # the share of uphill moves that the temperature should let through
    is_grouped: Bool[AnyArray, "..."]  # whether a run takes its replicates with it
    tenure: Int[AnyArray, "..."]  # for how many steps the undoing of this move is tabu
    threshold: Float[AnyArray, "..."]  # the most that the move may cost, in temperatures. 0 only descends


class Picked(NamedTuple):
    """A few moves, written out. A unit's have an axis of m before the last."""

    runs: Float[AnyArray, "... picks n"]  # w
    changes: Float[AnyArray, "... picks columns"]  # Δ
    designs: Int[AnyArray, "... picks n setting"]


class Offer(NamedTuple):
    """The table of moves that one step chooses from."""

    shape: tuple[int, int]
    changes: Changes
    allowed: Mask
    is_tabu: Mask
    repeats: Repeats | None  # after each move
    pick: Callable[[Picks, Picks], Picked]
    bars: Callable[[Picks, Picks], AnyArray]  # for each slot, the share of the tenure for which one move makes it tabu


@pytree
class Rules:
    """What any move must keep to."""

    indexing: Indexing
    cells: Int[AnyArray, " n"]  # equal for runs in the same units
    complete_units: Int[AnyArray, " n"] | None  # runs swap only within those
    strata: tuple[HardStratum, ...]
    n_pinned: int = static()  # they come first
    replicates: bool = static()
    groups: bool = static()  # whether a run ever moves together with its replicates

    @property
    def n_runs(self) -> int:
        return len(self.cells)


@pytree
class Move:
    """A kind of move, and how a search uses it."""

    places: int = static(kw_only=True)  # the runs or units that can move
    options: int = static(kw_only=True)  # for each place
    unit_runs: int = static(kw_only=True, default=0)  # how many runs a unit's move changes, each in its own way
    panel: int = static(kw_only=True, default=1)  # the places that one step looks at
    steps: int = static(kw_only=True, default=1)  # in a round
    ranking: Detail | None = static(kw_only=True, default="ranking")  # None if there is no cheap way to score all moves
    shortlist: int | None = static(kw_only=True, default=None)  # how many are scored exactly after a rough ranking

    def slots(self, rules: Rules) -> int:
        return rules.n_runs

    def begin(self, rules: Rules, current: Current) -> Fits:
        """The fits with which this kind's steps of a round begin."""
        return current.fits

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, draw: Draw) -> Offer:
        raise NotImplementedError

    def made(self, rules: Rules, current: Current, picked: Picked, repeats: Repeats | None) -> Fits:
        """The fits after one move. The update for a unit loses too many digits, so those are made afresh."""
        fits, objective = current.fits, current.objective
        if not self.unit_runs:
            return updated_fits(objective, fits, Shift(picked.runs, picked.changes, picked.runs @ fits.rows), repeats)
        rows = fits.rows + (picked.runs.mT @ picked.changes)[..., 0, :, :]
        return fits_of_rows(objective, rules.indexing, picked.designs[..., 0, :, :], rows)

    def in_turn(self, draw: Draw) -> Int[AnyArray, " panel"]:
        """The places take turns in the panel."""
        indices = np.arange(self.panel, dtype=np.int32)
        return (
            indices if self.panel == self.places else (draw.number % self.places * self.panel + indices) % self.places
        )


def panel_of(rules: Rules, current: Current, indices: Int[AnyArray, " places"], groups: AnyArray) -> Panel:
    """With `groups`, these runs move with their replicates. Those of a pinned run move alone."""
    xp, objective, rows = current.xp, current.objective, current.fits.rows
    own, runs = take(rows, indices, axis=-2), current.shared(indices[:, None] == np.arange(rules.n_runs))
    if groups is False:
        return Panel(indices, runs.astype(rows.dtype), xp.ones(len(indices), rows.dtype), own, objective.in_units(own))
    same = current.replicates.of(indices)
    runs = (
        runs | (same & xp.asarray(groups)[..., None, None] & ~same[..., : rules.n_pinned].any(axis=-1, keepdims=True))
    ).astype(rows.dtype)
    sizes = runs.sum(axis=-1)
    totals = objective.in_units(sizes[..., None] * own, times(runs, objective.effects.columns))
    return Panel(indices, runs, sizes, totals, objective.in_units(own))


def repeats_after(current: Current, panel: Panel, joined: Callable[[AnyArray | None], Mask]) -> Repeats | None:
    """`joined` says which moves take the treatment of any run that counts, from places x n that do, or None for all."""
    outcomes = (tally.after_exchange(panel.indices, panel.sizes > 1) for tally in current.tallies)
    return tuple(without[..., None] + joined(joins) for without, joins in outcomes) or None


def is_leading(rules: Rules, current: Current, panel: Panel) -> Bool[AnyArray, "... places 1"]:
    """False for a run whose moves an earlier replicate has too, so that a shortlist holds each move once."""
    earlier = panel.indices[:, None] > np.arange(rules.n_runs)
    alike = (take(rules.cells, panel.indices)[:, None] == rules.cells) | (panel.runs > 0)
    twins = current.replicates.of(panel.indices) & earlier & alike
    return ~twins[..., rules.n_pinned :].any(axis=-1, keepdims=True)


def moved_runs(panel: Panel, place: Picks) -> Bool[AnyArray, "... n"]:
    return at(panel.runs, place, rest=1)[..., 0, :] > 0


def exchanged(current: Current, panel: Panel, places: Picks, settings: Settings, rows: AnyArray) -> Picked:
    """The runs at these places of the panel take new settings, which have these rows."""
    runs = at(panel.runs, places, rest=1)
    designs = namespace(runs).where(runs[..., None] > 0, settings[..., None, :], current.design[..., None, :, :])
    return Picked(runs, rows - at(panel.rows, places, rest=1), designs.astype(np.int32))
