"""Moves of whole units, whose runs all change at once. A unit that was changed may not change again for a while."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.engine.indexing import Settings
from jaxdoe.engine.moves.hard import HardStratum
from jaxdoe.engine.moves.move import Move, Rules
from jaxdoe.engine.moves.offer import Mask, Offer, Picked, Picks, Randomness, Slots
from jaxdoe.engine.updates.changes import UnitChanges
from jaxdoe.engine.updates.current import Current
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.units.links import Links
from jaxdoe.support.arrays import AnyArray, at, take
from jaxdoe.support.pytree import pytree, static

COPY_OPTIONS = 3  # ways in which a unit may become like another. Changing one factor seldom makes a replicate


class UnitSpread(NamedTuple):
    """On a network, each run's change comes a second time, for what its neighbours receive. That makes 2m of w."""

    reach: Float[AnyArray, "units 2*m n"]  # an orthonormal basis of a unit's w, filled up with zeros
    root: Float[AnyArray, "units 2*m 2*m"]  # from the Δ of each w to those of the basis

    @classmethod
    def of(cls, stratum: HardStratum, links: Links) -> "UnitSpread":
        own = 1.0 * ((stratum.runs[..., None] == np.arange(links.n)) & stratum.filled[..., None])
        both = np.concatenate([own, links.received(own.mT).mT], axis=1)
        squares, directions = np.linalg.eigh(both @ both.mT)
        lengths = np.sqrt(np.where(squares > 1e-9, squares, np.inf))[..., None]
        return cls(directions.mT @ both / lengths, directions.mT * np.nan_to_num(lengths, posinf=0))


@pytree
class ResetMove(Move):
    """Other hard settings for a unit. For pure error, also another unit's: alone, with one of its runs, or with all."""

    stratum: int = static()
    spread: UnitSpread | None = None

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        xp, stratum = current.xp, rules.strata[self.stratum]
        (count, m), units = stratum.runs.shape, take(stratum.free, self.in_turn(chance))
        runs, filled = take(stratum.runs, units), take(stratum.filled, units)
        old = take(current.design, runs[:, None], axis=-2)
        options = [stratum.setter.varied(old, chance.dice[0])]
        if self.options > stratum.setter.options:
            partners = (units + 1 + chance.dice[1] % (count - 1)) % count
            others = take(current.design, take(stratum.runs, partners)[:, None], axis=-2)
            alike = stratum.setter.like(old, others[..., :1, :])
            one_run = take(others, chance.dice[2:] % m, axis=-2)
            options += [alike, xp.where((np.arange(m) == chance.dice[2] % m)[:, None], one_run, alike), others]
        new = xp.concatenate(options, axis=-3).astype(np.int32)
        allowed = stratum.setter.is_listed(new[..., 0, :]) & rules.indexing.allows(new).all(axis=-1)
        return _offer(rules, current, is_tabu, units, runs, filled, new, allowed, self.spread)


@pytree
class UnitSwapMove(Move):
    """Two units of one size swap their runs. It serves where the runs are given, and may only change places."""

    stratum: int = static()

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        xp, stratum, first = current.xp, rules.strata[self.stratum], self.in_turn(chance)
        second = (first + 1 + chance.dice[0] % (self.places - 1)) % self.places
        units, partners = take(stratum.free, first), take(stratum.free, second)
        runs, filled = ([take(each, units), take(each, partners)] for each in (stratum.runs, stratum.filled))
        new = take(current.design, xp.concatenate(runs[::-1], axis=1)[:, None], axis=-2)
        allowed = (filled[0] == filled[1]).all(axis=1, keepdims=True)
        if rules.complete_units is not None:
            own_unit, other_unit = (take(rules.complete_units, each[:, :1]) for each in runs)
            allowed = allowed & (own_unit == other_unit)
        both = xp.concatenate(runs, axis=1), xp.concatenate(filled, axis=1)
        return _offer(rules, current, is_tabu, units, *both, new, allowed)


def _offer(
    rules: Rules,
    current: Current,
    is_tabu: Slots,
    units: Int[AnyArray, " places"],
    runs: Int[AnyArray, "places m"],
    filled: Bool[AnyArray, "places m"],
    new: Int[AnyArray, "... places options m setting"],
    allowed: Mask,
    spread: UnitSpread | None = None,
) -> Offer:
    """Each place's runs may take each option."""
    xp, indexing, objective = current.xp, rules.indexing, current.objective
    old = take(current.design, runs[:, None], axis=-2)
    is_in = (runs[..., None] == np.arange(rules.n_runs)) & filled[..., None]  # places x m x n
    weights = is_in.astype(objective.tau.dtype)
    added = (objective.rows(indexing.points(new)) - objective.rows(indexing.points(old))) * filled[:, None, :, None]

    new_labels, old_labels = indexing.treatments(new), indexing.treatments(old)
    allowed = allowed & ((new_labels != old_labels) & filled[:, None]).any(axis=-1)
    allowed = allowed & _keeps_units_whole(rules, weights, new, old)
    repeats = None
    if current.tallies or not rules.replicates:
        copies, old_copies = (_copies(current, is_in, filled, each) for each in (new_labels, old_labels))
        allowed = allowed if rules.replicates else allowed & (copies == 0)
        # Only a guess, for the ranking. The step counts them afresh for its shortlist.
        repeats = current.fits.repeats and tuple(
            xp.maximum(each + copies - old_copies, 0) for each in current.fits.repeats
        )

    reach = weights
    if spread is not None:
        is_received, reach = objective.spreading.is_received, take(spread.reach, units)  # type: ignore[union-attr]
        added = take(spread.root, units)[:, None] @ xp.concatenate([added * ~is_received, added * is_received], axis=-2)

    def pick(places: Picks, options: Picks) -> Picked:
        own_weights, settings = take(weights, places), at(new, places, options, rest=2)
        placed = xp.take_along_axis(settings, own_weights.argmax(axis=-2)[..., None], axis=-2)
        designs = xp.where(own_weights.sum(axis=-2)[..., None] > 0, placed, current.design[..., None, :, :])
        return Picked(take(reach, places), at(added, places, options, rest=2), designs)

    def bars(place: Picks, option: Picks) -> AnyArray:
        return take(units, place) == np.arange(rules.n_runs)

    changes = UnitChanges(current.fits.rows, current.shared(reach), added)
    return Offer(new.shape[-4:-2], changes, allowed, take(is_tabu, units, axis=-1)[..., None], repeats, pick, bars)


def _keeps_units_whole(rules: Rules, weights: AnyArray, new: Settings, old: Settings) -> Mask:
    """Whether, in every stratum, each run's hard factors change as those of its unit's first run do."""
    xp, changes = weights.__array_namespace__(), rules.indexing.points(new) - rules.indexing.points(old)
    is_whole = True
    for stratum in rules.strata:
        against_leader = (weights - take(weights, stratum.leaders, axis=2))[:, None]
        gaps = take(changes, np.array(stratum.factors), axis=-1).mT @ against_leader
        is_whole &= xp.abs(gaps).max(axis=(-2, -1)) < SAME_SETTING
    return is_whole


def _copies(
    current: Current, is_in: Bool[AnyArray, "places m n"], filled: AnyArray, labels: AnyArray
) -> Int[AnyArray, "... places options"]:
    """How many of a place's runs would repeat an earlier one of them, or a run elsewhere."""
    m, is_elsewhere = is_in.shape[1], ~is_in.any(axis=1)[:, None, None]
    outside = ((labels[..., None] == current.treatments[..., None, None, None, :]) & is_elsewhere).any(axis=-1)
    inside = ((labels[..., None] == labels[..., None, :]) & np.tri(m, k=-1, dtype=bool) & filled[:, None, None]).any(-1)
    return ((outside | inside) & filled[:, None]).sum(axis=-1, dtype=np.int32)
