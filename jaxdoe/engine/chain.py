"""The search from one start, in stretches of rounds of steps.

In a step, one kind of move proposes the best change that it can find, and the chain decides whether to make it.

- An exchange is made even if it is worse, which is how a chain leaves a local optimum. Undoing it is then tabu for a
  while, unless that would give the chain's best design so far.
- A step that sees under a quarter of the runs may have no good exchange on offer. It climbs only as far as the chain's
  temperature allows, by Metropolis's rule. So does a step of a kind that does not lead, such as a swap between blocks.
- A hop, which is the move of a search over a prior, is made only if it is better. It does its climbing within itself.
- So does annealing, which is the move of a search that fills the space. It is always made.

All is written for one chain. `in_jax` adds the others by `vmap`, and `in_numpy` by broadcasting.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.general.objective import GeneralObjective
from jaxdoe.engine.moves.choice import current_score
from jaxdoe.engine.moves.move import Move, Position, Rules
from jaxdoe.engine.moves.offer import Randomness
from jaxdoe.engine.pairs.objective import PairObjective
from jaxdoe.engine.penalties import UNUSABLE
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.fits import Fits, build_fits
from jaxdoe.engine.updates.objective import Objective
from jaxdoe.support.arrays import AnyArray, loop, namespace, where_chain

ROUNDING = {"f": 3e-6, "d": 1e-10}  # of a score, in float32 and in float64
ROUNDING_FROM_SCRATCH = 1e-14
HAS_GAINED_RANK = 2.5 * UNUSABLE  # stands for the score after such a move
SINGULAR = 3 * UNUSABLE  # a design that lacks rank is ranked above this
STEERING_STEPS = 300  # over which the temperature follows the rate of climbs, once it has found its scale
NUMBERS_AT_ONCE = 2**18

Scalar = Float[AnyArray, "..."]


class Chain(NamedTuple):
    """Where one start stands. A score is the log of the criterion plus any penalty, and less is better.

    The fast scorer's designs hold indices, and the general scorer's hold coded points.
    """

    design: Int[AnyArray, "... n setting"]
    score: Scalar
    best_design: Int[AnyArray, "... n setting"]
    best_score: Scalar
    temperature: Scalar  # on the scale of the scores
    tabus: tuple[Int[AnyArray, "... slots"], ...]  # for each kind of move, how many more steps each slot is tabu


class Engine(NamedTuple):
    """All that stays the same from step to step."""

    rules: Rules
    objective: Objective | GeneralObjective | PairObjective  # by the scorer
    moves: tuple[Move, ...]  # the first leads

    def afresh(self, design: Int[AnyArray, "... n setting"]) -> Current:
        """A design as the fast scorer sees it, with fits from scratch."""
        objective, indexing = cast(Objective, self.objective), self.rules.indexing
        return Current(objective, indexing, build_fits(objective, indexing, design), design)


def step(engine: Engine, kind: int, state: tuple[Chain, Fits | None], chance: Randomness) -> tuple[Chain, Fits | None]:
    """One step of the kind of move at this position of `engine.moves`."""
    chain, fits = state
    xp, rounding = namespace(chain.score), _rounding(chain, fits)

    # Find the best move.
    position = Position(chain.design, fits, chain.tabus[kind] > 0, chain.best_score - 3 * rounding, chain.temperature)
    proposal = engine.moves[kind].propose(engine.rules, engine.objective, position, chance)

    # Decide. The threshold is infinite where any move will do, random under Metropolis's rule, and else 0.
    worsening, gains_rank = proposal.score - chain.score, proposal.score < -UNUSABLE
    is_acceptable = worsening < chance.threshold * chain.temperature - rounding
    # A gain of rank costs the fits most of their digits, so until they are rebuilt they can tell only another gain.
    is_made = is_acceptable & (gains_rank | (chain.score != HAS_GAINED_RANK))

    # Make it.
    design = where_chain(is_made, proposal.design, chain.design)
    fits_after, score = proposal.carry_out(design, is_made)
    score = xp.where(is_made, xp.where(gains_rank, HAS_GAINED_RANK, score), chain.score)

    # Remember it.
    tabus, tenures = list(chain.tabus), proposal.bars * (chance.tenure * is_made)[..., None]
    tabus[kind] = xp.maximum(tabus[kind] - 1, tenures.astype(np.int32))
    temperature = _steered(chain.temperature, worsening, chance) if kind == 0 else chain.temperature
    temperature = temperature if proposal.temperature is None else proposal.temperature
    chain = chain._replace(design=design, score=score, temperature=temperature, tabus=tuple(tabus))
    return _with_best(chain, fits), fits_after


def one_round(engine: Engine, chain: Chain, randomness: tuple[Randomness, ...]) -> Chain:
    """Each kind of move makes its steps. The fast scorer first builds its fits afresh, or rounding would build up."""
    objective, fits = engine.objective, None
    if isinstance(objective, Objective):
        current = engine.afresh(chain.design)
        chain, fits = _with_best(chain._replace(score=current_score(current)), current.fits), current.fits

    for kind, move in enumerate(engine.moves):
        if isinstance(objective, Objective) and fits is not None:
            current = Current(objective, engine.rules.indexing, fits._replace(tables=None), chain.design)
            fits = move.begin(engine.rules, current)
        chain, fits = loop(partial(step, engine, kind), (chain, fits), randomness[kind])
    return chain


def stretch(engine: Engine, chain: Chain, randomness: tuple[Randomness, ...]) -> Chain:
    """`randomness` has an entry for each kind of move, whose arrays begin with two axes: rounds x steps."""
    return loop(partial(one_round, engine), chain, randomness)


def in_jax(engine: Engine, chains: Chain, randomness: tuple[Randomness, ...]) -> Chain:
    """A stretch of many chains, to be compiled. They never meet."""
    own = Randomness(number=None, dice=None, climb_rate=None, is_grouped=2, tenure=2, threshold=2, choices=2)
    return jax.vmap(stretch, (None, 0, (own,) * len(randomness)))(engine, chains, randomness)


def for_many_goals(engine: Engine, chains: Chain, randomness: tuple[Randomness, ...]) -> Chain:
    """`in_jax` for several jobs at once. They share the rules and the moves, and each has an objective of its own."""
    return jax.vmap(lambda objective, *own: in_jax(engine._replace(objective=objective), *own))(
        engine.objective, chains, randomness
    )


def in_numpy(engine: Engine, chains: Chain, randomness: tuple[Randomness, ...]) -> Chain:
    """The same, for a search that is over sooner than it could be compiled."""
    with np.errstate(all="ignore"):  # a move that loses rank has no log, and is ruled out afterwards
        return stretch(engine, chains, randomness)


def new_chains(engine: Engine, designs: Int[np.ndarray, "chains n setting"], temperature: float) -> Chain:
    """At these designs, whose scores are not yet known."""
    designs = designs.astype(np.int32) if designs.dtype.kind == "i" else designs
    unknown = np.full(len(designs), np.inf, engine.objective.weights.dtype)
    tabus = tuple(np.zeros((len(designs), move.slots(engine.rules)), np.int32) for move in engine.moves)
    return Chain(designs, unknown, designs, unknown, np.full_like(unknown, temperature), tabus)


def scores_of(engine: Engine, designs: Int[np.ndarray, "designs n setting"]) -> Float[np.ndarray, " designs"]:
    """As a chain of the fast scorer would rank them, in NumPy and a few at a time."""
    scores, at_once = [], max(NUMBERS_AT_ONCE // (designs.shape[1] * cast(Objective, engine.objective).n_columns), 1)
    for some in np.split(designs, range(at_once, len(designs), at_once)):
        with np.errstate(all="ignore"):
            current = engine.afresh(some)
            scores.append(_with_rank(current_score(current), current.fits))
    return np.concatenate(scores)


def _rounding(chain: Chain, fits: Fits | None) -> float:
    """The least change of a score that is real."""
    return ROUNDING_FROM_SCRATCH if fits is None else ROUNDING[chain.score.dtype.char]


def _with_rank(score: Scalar, fits: Fits | None) -> Scalar:
    """Any design of full rank beats any singular one."""
    return score if fits is None else score + (SINGULAR + UNUSABLE) * fits.missing_rank[..., 0, 0]


def _with_best(chain: Chain, fits: Fits | None) -> Chain:
    ranked = _with_rank(chain.score, fits)
    is_best = ranked < chain.best_score - _rounding(chain, fits)
    best_design = where_chain(is_best, chain.design, chain.best_design)
    return chain._replace(best_design=best_design, best_score=where_chain(is_best, ranked, chain.best_score))


def _steered(temperature: Scalar, worsening: Scalar, chance: Randomness) -> Scalar:
    """Scores differ in scale by orders of magnitude between criteria, but a rate of climbs means the same in all."""
    xp = namespace(worsening)
    is_uphill = (worsening > ROUNDING[worsening.dtype.char]) & (worsening < UNUSABLE / 2)
    too_cold = chance.climb_rate - xp.exp(-xp.abs(worsening) / temperature)
    steering = xp.minimum(xp.maximum(3 / (chance.number + 1), 1 / STEERING_STEPS) / chance.climb_rate, 1)
    return xp.where(is_uphill, temperature * xp.exp(steering.astype(worsening.dtype) * too_cold), temperature)
