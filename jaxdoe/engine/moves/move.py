"""What every kind of move has, and the rules that all kinds keep to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.engine.indexing import Settings
from jaxdoe.engine.moves.choice import best_move, current_score
from jaxdoe.engine.moves.hard import HardStratum
from jaxdoe.engine.moves.offer import Mask, Offer, Picked, Picks, Randomness, Slots
from jaxdoe.engine.updates.changes import Panel
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.fits import Fits, fits_of_rows, updated_fits
from jaxdoe.engine.updates.inverse import Shift
from jaxdoe.engine.updates.preview import Detail
from jaxdoe.problem.units.pure_error import Repeats
from jaxdoe.support.arrays import AnyArray, at, namespace, take, times, where_chain
from jaxdoe.support.pytree import pytree, static


class Position(NamedTuple):
    """Where a chain stands, as one kind of move sees it."""

    design: Settings
    fits: Fits | None  # the general scorer keeps none
    is_tabu: Slots
    record: Float[AnyArray, "..."]  # the score that a tabu move must beat
    temperature: Float[AnyArray, "..."]


class Proposal(NamedTuple):
    """The best move that one step has found."""

    design: Settings
    score: Float[AnyArray, "..."]
    bars: Float[AnyArray, "... slots"]  # the share of the tenure for which it makes each slot tabu
    # From the design that the chain then has, and whether the move was made: the fits, and the move's final score.
    carry_out: Callable[[Settings, Bool[AnyArray, "..."]], tuple[Fits | None, Float[AnyArray, "..."]]]
    temperature: Any = None  # of a move that steers it itself


@pytree
class Rules:
    """What any move must keep to."""

    indexing: Any  # an `Indexing` for the fast scorer, and `Coordinates` for the general one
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

    def choices(self, rng: np.random.Generator, numbers: Int[np.ndarray, "*steps"], chains: int, explores: bool) -> Any:
        """Any further random numbers that these steps need, for `Randomness.choices`."""
        return None

    def propose(self, rules: Rules, objective: Any, position: Position, chance: Randomness) -> Proposal:
        """The best move of this kind's offer, by the fast scorer."""
        fits = position.fits
        assert fits is not None
        current = Current(objective, rules.indexing, fits, position.design)
        offer = self.offer(rules, current, position.is_tabu, chance)
        place, option, score = best_move(current, self, offer, chance, position.record)
        picked = offer.pick(place, option)

        def carry_out(design: Settings, is_made: Bool[AnyArray, "..."]) -> tuple[Fits, Float[AnyArray, "..."]]:
            """A move that is not made is one that changes nothing, so that all chains do the same work."""
            made = picked._replace(changes=where_chain(is_made, picked.changes, 0), designs=design[..., None, :, :])
            repeats = fits.repeats and tuple(
                where_chain(is_made, at(new, place, option)[..., None].astype(old.dtype), old)
                for new, old in zip(offer.repeats or (), fits.repeats, strict=True)
            )
            after = self.made(rules, current, made, repeats)
            if after.tables is None or self.shortlist is not None:
                return after, score
            return after, current_score(Current(objective, rules.indexing, after, design))  # tables gather rounding

        return Proposal(picked.designs[..., 0, :, :], score, offer.bars(place, option), carry_out)

    def begin(self, rules: Rules, current: Current) -> Fits:
        """The fits with which this kind's steps of a round begin."""
        return current.fits

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        """All the moves of one step's panel."""
        raise NotImplementedError

    def made(self, rules: Rules, current: Current, picked: Picked, repeats: Repeats | None) -> Fits:
        """The fits after one move. The update for a unit loses too many digits, so those are made afresh."""
        fits, objective = current.fits, current.objective
        if not self.unit_runs:
            return updated_fits(objective, fits, Shift(picked.runs, picked.changes, picked.runs @ fits.rows), repeats)
        rows = fits.rows + (picked.runs.mT @ picked.changes)[..., 0, :, :]
        return fits_of_rows(objective, rules.indexing, picked.designs[..., 0, :, :], rows)

    def in_turn(self, chance: Randomness) -> Int[AnyArray, " panel"]:
        """The places take turns in the panel."""
        indices = np.arange(self.panel, dtype=np.int32)
        return (
            indices if self.panel == self.places else (chance.number % self.places * self.panel + indices) % self.places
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
