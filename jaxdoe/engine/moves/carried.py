"""Coordinate exchange at its quickest: the primary fit's tables are built once in a round, and then carried along.

A move takes U'KU from H, where U holds HΔ and Hs. So a table of Δ'HΔ or Δ'Hs loses products of Δ'U and s'U, which
`Touched.along` gives for all moves at once. Only the entries of the run that moved are computed afresh.

A run moves with the replicates that it had when the round began, so the pure error stays. Other moves change that.
The tables are options x runs, which makes the long axis the innermost.
"""

from functools import partial
from operator import sub
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.criteria.summary import weigh
from jaxdoe.engine.indexing import Settings
from jaxdoe.engine.moves.move import Move, Rules, panel_of
from jaxdoe.engine.moves.offer import Offer, Picked, Picks, Randomness, Slots
from jaxdoe.engine.updates.changes import Changes, Panel, SparseChanges
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.fits import Fits, updated_fits
from jaxdoe.engine.updates.forms import Matrix
from jaxdoe.engine.updates.inverse import Shift
from jaxdoe.engine.updates.kernels import Symmetric, Symmetric2
from jaxdoe.engine.updates.objective import Trace
from jaxdoe.engine.updates.touched import Cofactors, Gains, Touched
from jaxdoe.problem.units.pure_error import Repeats
from jaxdoe.support.arrays import AnyArray, at, dot, namespace, take
from jaxdoe.support.pytree import pytree

Pair = tuple[AnyArray, AnyArray]


class Entries(NamedTuple):
    """All that is known of some runs' moves. The runs lie along the last axis of each array."""

    gains: Gains
    cofactors: Cofactors
    allowed: Bool[AnyArray, "... options runs"]
    of_inverse: Symmetric2
    of_traces: dict[Trace, Symmetric2]


class Tables(NamedTuple):
    entries: Entries
    sandwiches: dict[Trace, Float[AnyArray, "... P P"]]  # each H W H
    groups: Float[AnyArray, "... n n"] | None  # the w of each run. None if all move alone
    sizes: Float[AnyArray, "... 1 n"]  # w'w
    leads: Bool[AnyArray, "... 1 n"]  # the first run of each group that may move


class CarriedChanges(Changes):
    def __init__(self, tables: Tables) -> None:
        self.entries, self.overlap = tables.entries, tables.sizes

    def primary_grams(self, current: Current) -> tuple[Symmetric, dict[Trace, Symmetric]]:
        return self.entries.of_inverse, dict(self.entries.of_traces)


@pytree
class CarriedMove(Move):
    """Every step looks at every run. A run's factor that was changed may not change again for a while."""

    shifts: Int[AnyArray, "options factors"]
    touched: Touched

    def slots(self, rules: Rules) -> int:
        return len(self.touched.factors) * rules.n_runs

    def begin(self, rules: Rules, current: Current) -> Fits:
        fits, everyone = current.fits, np.arange(rules.n_runs, dtype=np.int32)
        panel, leads = panel_of(rules, current, everyone, rules.groups), current.shared(everyone >= rules.n_pinned)
        if rules.groups:
            leads = leads & ~current.replicates.is_copy
        sandwiches = {
            each: current.variance_form(each).as_matrix(fits.rows) for each in current.objective.primary_weights
        }
        entries = self._entries(rules, fits, sandwiches, panel, current.design)
        groups = panel.runs if rules.groups else None
        return fits._replace(tables=Tables(entries, sandwiches, groups, panel.sizes[..., None, :], leads[..., None, :]))

    def _entries(self, rules: Rules, fits: Fits, sandwiches: dict, panel: Panel, settings: Settings) -> Entries:
        """From scratch, for the runs of a panel."""
        indexing, inverse = rules.indexing, fits.primary.matrix
        gains, cofactors = self.touched.factored(indexing.grid, settings)  # type: ignore[union-attr]
        changes = SparseChanges(panel, [self.touched.changes(gains, cofactors)], inverse.shape[-1])

        def gram(matrix: AnyArray) -> Symmetric2:
            return Symmetric2(*(each.mT for each in changes.gram(Matrix(matrix))))

        allowed = namespace(gains).ones(gains[..., :1, 0, 0, :].shape, bool)
        if indexing.is_feasible:  # type: ignore[union-attr]
            allowed = indexing.allows(indexing.varied(settings[..., None, :, :], self.shifts[:, None]))
        return Entries(gains, cofactors, allowed, gram(inverse), {i: gram(each) for i, each in sandwiches.items()})

    def offer(self, rules: Rules, current: Current, is_tabu: Slots, chance: Randomness) -> Offer:
        xp, objective, indexing, tables = current.xp, current.objective, rules.indexing, current.fits.tables
        bundles, steps = self.touched.gains.shape[:2]

        def pick(options: Picks, runs: Picks) -> Picked:
            old = at(current.design, runs, rest=1)
            new = indexing.varied(old, take(self.shifts, options))
            rows = objective.rows(indexing.points(xp.stack([new, old])))
            is_moved = runs[..., None] == np.arange(rules.n_runs)
            if tables.groups is not None:
                is_moved = at(tables.groups, runs, rest=1) > 0
            designs = xp.where(is_moved[..., None], new[..., None, :], current.design[..., None, :, :])
            return Picked(is_moved.astype(rows.dtype), rows[0] - rows[1], designs.astype(np.int32))

        def bars(option: Picks, run: Picks) -> AnyArray:
            same_factor = take(self.touched.factors, option // steps) == self.touched.factors
            return (same_factor[..., None] & (run == np.arange(rules.n_runs))[..., None, :]).reshape(is_tabu.shape)

        allowed = tables.entries.allowed & tables.leads
        is_barred = is_tabu.reshape(*is_tabu.shape[:-1], bundles, -1).repeat(steps, axis=-2)
        return Offer(
            (self.options, rules.n_runs), CarriedChanges(tables), allowed, is_barred, current.fits.repeats, pick, bars
        )

    def made(self, rules: Rules, current: Current, picked: Picked, repeats: Repeats | None) -> Fits:
        xp, objective, before, tables = current.xp, current.objective, current.fits, current.fits.tables
        shift = Shift(picked.runs, picked.changes, picked.runs @ before.rows)
        fits = updated_fits(objective, before, shift, repeats)

        # H loses U'KU. So H W H loses U'R + R'U, where R is K (U W H - U W U' K U / 2).
        solved, kernel = before.primary.solved(shift)
        rights, sandwiches, (u0, u1) = {}, {}, _halves(solved)
        for trace, weight in objective.primary_weights.items():
            weighted, half = weigh(weight, solved), xp.concatenate(kernel.matrix.times(u0, u1), axis=-2) / 2
            r0, r1 = kernel.matrix.times(*_halves(weighted @ before.primary.matrix - weighted @ solved.mT @ half))
            rights[trace] = xp.concatenate([r0, r1], axis=-2)
            sandwiches[trace] = tables.sandwiches[trace] - (u0.mT * r0 + u1.mT * r1 + r0.mT * u0 + r1.mT * u1)

        # The runs that moved have new options, whose entries come from scratch.
        is_moved, sizes, old = shift.runs > 0, dot(shift.runs, shift.runs), tables.entries
        moved = Panel(None, shift.runs, sizes, shift.total + sizes[..., None] * shift.change, None)
        settings = at(picked.designs[..., 0, :, :], shift.runs.argmax(axis=-1), rest=1)
        fresh, renewed = self._entries(rules, fits, sandwiches, moved, settings), partial(xp.where, is_moved)
        gains = xp.where(is_moved[..., None, None, :], fresh.gains, old.gains)
        cofactors = renewed(fresh.cofactors, old.cofactors)

        def products(vectors: Float[AnyArray, "... 2 P"]) -> tuple[Pair, Pair]:
            """Δ'v and s'v of every move, for two vectors v."""
            on_changes = self.touched.along(vectors, gains, cofactors)
            on_totals = dot(vectors[..., None, :], fits.rows[..., None, :, : objective.primary_end])
            if tables.groups is not None:
                on_totals = on_totals @ tables.groups.mT
            return (on_changes[..., 0, :, :], on_changes[..., 1, :, :]), _halves(on_totals)

        du, su = products(solved)
        kd, ks = kernel.matrix.times(*du), kernel.matrix.times(*su)
        lost = Symmetric2(_inner(du, kd), _inner(du, ks), _inner(su, ks))
        of_inverse, of_traces = Symmetric2(*map(renewed, fresh.of_inverse, map(sub, old.of_inverse, lost))), {}
        for trace, right in rights.items():
            dr, sr = products(right)
            lost = Symmetric2(2 * _inner(du, dr), _inner(du, sr) + _inner(dr, su), 2 * _inner(su, sr))
            of_traces[trace] = Symmetric2(*map(renewed, fresh.of_traces[trace], map(sub, old.of_traces[trace], lost)))
        entries = Entries(gains, cofactors, renewed(fresh.allowed, old.allowed), of_inverse, of_traces)
        return fits._replace(tables=tables._replace(entries=entries, sandwiches=sandwiches))


def _halves(pair: Float[AnyArray, "... 2 c"]) -> Pair:
    return pair[..., :1, :], pair[..., 1:, :]


def _inner(first: Pair, second: Pair) -> AnyArray:
    return first[0] * second[0] + first[1] * second[1]
