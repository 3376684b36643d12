"""Choosing the best move on offer. A costly criterion ranks them all roughly, and scores only a shortlist exactly."""

import math
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxdoe.engine.moves.offer import Mask, Offer, Picks, Randomness
from jaxdoe.engine.penalties import UNUSABLE
from jaxdoe.engine.updates.changes import DenseChanges, UnitChanges
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.custom_criteria import StandIn
from jaxdoe.engine.updates.fits import repeats_of
from jaxdoe.engine.updates.kernels import Each, Kernel
from jaxdoe.engine.updates.preview import Detail, preview
from jaxdoe.engine.updates.scores import inputs_of, score
from jaxdoe.support.arrays import AnyArray, at, infinite_where, least

GAINS_RANK = -2 * UNUSABLE  # stands for the score of such a move, since rank comes first
GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly, modulo 1


class Scoring(Protocol):
    """How a kind of move is scored. `Move` says what each one means."""

    @property
    def ranking(self) -> Detail | None: ...
    @property
    def shortlist(self) -> int | None: ...
    @property
    def unit_runs(self) -> int: ...


def best_move(
    current: Current, move: Scoring, offer: Offer, chance: Randomness, record: Float[AnyArray, "..."]
) -> tuple[Picks, Picks, Float[AnyArray, "..."]]:
    """Its two positions, and its score, which is infinite if there is none. A tabu move must beat the record."""
    xp, record = current.xp, record[..., None, None]
    if move.ranking is None:
        positions = np.arange(math.prod(offer.shape)).reshape(offer.shape)
        shuffled = ((positions + chance.dice[0]) * GOLDEN_RATIO % 1).astype(record.dtype)
        scores = xp.where(offer.allowed, offer.is_tabu + shuffled, xp.inf)
    else:
        scores, kernel = ranked_scores(current, offer, move.ranking)
        can_tell_a_record = not any(part.has_gradient for part in current.objective.parts)
        is_barred = offer.is_tabu & (scores > record) if can_tell_a_record else offer.is_tabu
        scores = _ruled_out(current, scores, kernel, is_barred | ~offer.allowed)
    scores = xp.broadcast_to(scores, (*record.shape[:-2], *offer.shape))
    first, second = least(scores, move.shortlist or 1)
    scores = at(scores, first, second)
    if move.shortlist is None:
        return first, second, scores[..., 0]

    exact, kernel = exact_scores(current, move, offer, first, second)
    is_barred = at(offer.is_tabu, first, second)[..., None] & (exact > record)
    exact = _ruled_out(current, exact, kernel, is_barred | (scores == xp.inf)[..., None])[..., 0]
    best = exact.argmin(axis=-1)[..., None]
    return at(first, best), at(second, best), exact.min(axis=-1)


def current_score(current: Current) -> Float[AnyArray, "..."]:
    return score(current.objective, current.totals, current.fits.rows[..., None, None, :, :])[..., 0, 0]


def ranked_scores(current: Current, offer: Offer, detail: Detail) -> tuple[Each, Kernel]:
    """Of every move on offer. A function of the matrices is followed to first order."""
    objective, known = current.objective, {}
    totals, kernel = preview(current, offer.changes, offer.repeats, detail)
    for index in (index for index, part in enumerate(objective.parts) if part.has_gradient):
        now = inputs_of(objective, index, current.totals, current.fits.rows[..., None, None, :, :])
        stand_in = StandIn(objective, index, now)
        by_rows = kernel.matrix.trace_with(offer.changes.gram(stand_in.form))
        known[index] = stand_in.log_values(inputs_of(objective, index, totals), by_rows)
    return score(objective, totals, known=known), kernel


def exact_scores(current: Current, move: Scoring, offer: Offer, first: Picks, second: Picks) -> tuple[Each, Kernel]:
    """Of a few moves, as a table of one column."""
    xp, objective, picked, rows = current.xp, current.objective, offer.pick(first, second), current.fits.rows
    one_option = xp.expand_dims(picked.changes, first.ndim)
    changes = (UnitChanges if move.unit_runs else DenseChanges)(rows, picked.runs, one_option)
    repeats = offer.repeats and tuple(at(each, first, second)[..., None] for each in offer.repeats)
    needs_rows = objective.readers("matrices") or (repeats and objective.spreading)
    rows = rows[..., None, None, :, :] + changes.added_rows() if needs_rows else None
    if repeats and move.unit_runs:
        repeats = repeats_of(objective, current.indexing.treatments(picked.designs)[..., None, :], rows)
    totals, kernel = preview(current, changes, repeats, "exact")
    return score(objective, totals, rows), kernel


def _ruled_out(current: Current, scores: Each, kernel: Kernel, is_barred: Mask) -> Each:
    """A move that gains rank comes before any other, and one that loses it is never made."""
    xp, is_out, lacks_rank = current.xp, is_barred | ~kernel.keeps_rank, current.fits.missing_rank > 0
    if xp is not np or lacks_rank.any():
        scores = xp.where(kernel.gains_rank & lacks_rank, GAINS_RANK - kernel.log_ratio, scores)
    if scores.shape != is_out.shape:
        scores = scores + xp.zeros(is_out.shape, scores.dtype)
    return infinite_where(is_out, scores)
