"""The search from one start: a tabu search, in stretches of rounds of steps.

A step scores a table of moves, and makes the best that is not tabu, even if it is worse. That is how a chain leaves a
local optimum. Undoing the move is then tabu for a while, unless that would give the chain's best design so far.

A step that sees only a few of the runs may have no good move on offer. It climbs only as far as the chain's
temperature allows, and so does a step of a kind that does not lead, such as a swap between blocks.

All is written for one chain. `in_jax` adds the others by `vmap`, and `in_numpy` by broadcasting.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.engine.moves.choice import best_move, current_score
from jaxdoe.engine.moves.move import Draw, Move, Rules
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.fits import Fits, build_fits
from jaxdoe.engine.updates.objective import UNUSABLE, Objective
from jaxdoe.support.arrays import AnyArray, at, loop, namespace

ROUNDING = {"f": 3e-6, "d": 1e-10}  # of a score, in float32 and in float64
HAS_GAINED_RANK = 2.5 * UNUSABLE  # stands for the score after such a move
SINGULAR = 3 * UNUSABLE  # a design that lacks rank is ranked above this
STEERING_STEPS = 300  # over which the temperature follows the rate of climbs, once it has found its scale
NUMBERS_AT_ONCE = 2**18

Scalar = Float[AnyArray, "..."]


class Chain(NamedTuple):
    design: Int[AnyArray, "... n setting"]
    score: Scalar
    best_design: Int[AnyArray, "... n setting"]
    best_score: Scalar
    temperature: Scalar  # on the scale of the scores
    tabus: tuple[Int[AnyArray, "... slots"], ...]  # for each kind of move, how many more steps each slot is tabu


class Engine(NamedTuple):
    """All that stays the same from step to step."""

    rules: Rules
    objective: Objective
    moves: tuple[Move, ...]  # the first leads

    def at(self, fits: Fits, design: Int[AnyArray, "... n setting"]) -> Current:
        return Current(self.objective, self.rules.indexing, fits, design)

    def afresh(self, design: Int[AnyArray, "... n setting"]) -> Current:
        return self.at(build_fits(self.objective, self.rules.indexing, design), design)


def step(engine: Engine, kind: int, state: tuple[Chain, Fits], draw: Draw) -> tuple[Chain, Fits]:
    """One step of the kind of move at this position."""
    (chain, fits), rules, move = state, engine.rules, engine.moves[kind]
    xp, rounding, current = namespace(fits.rows), ROUNDING[fits.rows.dtype.char], engine.at(fits, chain.design)

    # Choose.
    offer = move.offer(rules, current, chain.tabus[kind] > 0, draw)
    first, second, score = best_move(current, move, offer, draw, record=chain.best_score - 3 * rounding)
    loss = score - chain.score
    gains_rank = score < -UNUSABLE
    # A gain of rank costs the fits most of their digits. Until they are rebuilt, they can tell only another gain.
    is_made = (loss < draw.threshold * chain.temperature - rounding) & (gains_rank | (chain.score != HAS_GAINED_RANK))

    # Make the move, or one that changes nothing.
    picked = offer.pick(first, second)
    design = _where(is_made, picked.designs[..., 0, :, :], chain.design)
    picked = picked._replace(changes=_where(is_made, picked.changes, 0), designs=design[..., None, :, :])
    repeats = fits.repeats and tuple(
        _where(is_made, at(new, first, second)[..., None].astype(old.dtype), old)
        for new, old in zip(offer.repeats or (), fits.repeats, strict=True)
    )
    after = move.made(rules, current, picked, repeats)
    if after.tables is not None and move.shortlist is None:  # they gather more rounding than the fits do
        score = current_score(engine.at(after, design))
    score = xp.where(is_made, xp.where(gains_rank, HAS_GAINED_RANK, score), chain.score)

    # Remember it.
    tabus, tenures = list(chain.tabus), offer.bars(first, second) * (draw.tenure * is_made)[..., None]
    tabus[kind] = xp.maximum(tabus[kind] - 1, tenures.astype(np.int32))
    temperature = _steered(chain.temperature, loss, draw) if kind == 0 else chain.temperature
    chain = chain._replace(design=design, score=score, temperature=temperature, tabus=tuple(tabus))
    return _with_best(chain, fits), after


def one_round(engine: Engine, chain: Chain, draws: tuple[Draw, ...]) -> Chain:
    """The fits are built afresh, so that rounding cannot build up. Then each kind of move makes its steps."""
    current = engine.afresh(chain.design)
    chain, fits = _with_best(chain._replace(score=current_score(current)), current.fits), current.fits
    for kind, move in enumerate(engine.moves):
        fits = move.begin(engine.rules, engine.at(fits._replace(tables=None), chain.design))
        chain, fits = loop(partial(step, engine, kind), (chain, fits), draws[kind])
    return chain


def stretch(engine: Engine, chain: Chain, draws: tuple[Draw, ...]) -> Chain:
    """`draws` has an entry for each kind of move, whose arrays begin with two axes: rounds x steps."""
    return loop(partial(one_round, engine), chain, draws)


def in_jax(engine: Engine, chains: Chain, draws: tuple[Draw, ...]) -> Chain:
    """A stretch of many chains, to be compiled. They never meet."""
    own = Draw(number=None, dice=None, climb_rate=None, is_grouped=2, tenure=2, threshold=2)
    return jax.vmap(stretch, (None, 0, (own,) * len(draws)))(engine, chains, draws)


def in_numpy(engine: Engine, chains: Chain, draws: tuple[Draw, ...]) -> Chain:
    """The same, for a search that is over sooner than it could be compiled."""
    with np.errstate(all="ignore"):  # a move that loses rank has no log, and is ruled out afterwards
        return stretch(engine, chains, draws)


def new_chains(engine: Engine, designs: Int[np.ndarray, "chains n setting"], temperature: float) -> Chain:
    designs, unknown = designs.astype(np.int32), np.full(len(designs), np.inf, engine.objective.tau.dtype)
    tabus = tuple(np.zeros((len(designs), move.slots(engine.rules)), np.int32) for move in engine.moves)
    return Chain(designs, unknown, designs, unknown, np.full_like(unknown, temperature), tabus)


def scores_of(engine: Engine, designs: Int[np.ndarray, "designs n setting"]) -> Float[np.ndarray, " designs"]:
    """As a chain would rank them, in NumPy and a few at a time."""
    scores, at_once = [], max(NUMBERS_AT_ONCE // (designs.shape[1] * engine.objective.n_columns), 1)
    for some in np.split(designs, range(at_once, len(designs), at_once)):
        with np.errstate(all="ignore"):
            current = engine.afresh(some)
            scores.append(_with_rank(current_score(current), current.fits))
    return np.concatenate(scores)


def _with_rank(score: Scalar, fits: Fits) -> Scalar:
    """Any design of full rank beats any singular one."""
    return score + (SINGULAR + UNUSABLE) * fits.missing_rank[..., 0, 0]


def _with_best(chain: Chain, fits: Fits) -> Chain:
    ranked = _with_rank(chain.score, fits)
    is_best = ranked < chain.best_score - ROUNDING[ranked.dtype.char]
    best_design = _where(is_best, chain.design, chain.best_design)
    return chain._replace(best_design=best_design, best_score=_where(is_best, ranked, chain.best_score))


def _steered(temperature: Scalar, loss: Scalar, draw: Draw) -> Scalar:
    """Scores differ in scale by orders of magnitude between criteria, but a rate of climbs means the same in all."""
    xp = namespace(loss)
    is_uphill = (loss > ROUNDING[loss.dtype.char]) & (loss < UNUSABLE / 2)
    too_cold = draw.climb_rate - xp.exp(-xp.abs(loss) / temperature)
    steering = xp.minimum(xp.maximum(3 / (draw.number + 1), 1 / STEERING_STEPS) / draw.climb_rate, 1)
    return xp.where(is_uphill, temperature * xp.exp(steering.astype(loss.dtype) * too_cold), temperature)


def _where(chosen: Bool[AnyArray, "..."], new: AnyArray, old: AnyArray) -> AnyArray:
    return namespace(new).where(chosen.reshape(*chosen.shape, *[1] * (new.ndim - chosen.ndim)), new, old)
