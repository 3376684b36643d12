"""The general scorer's move, which is basin hopping (Wales and Doye, 1997).

A hop shakes a few runs loose, exchanges others for the best of some random options, and descends by L-BFGS. The chain
then takes the design at which it lands, or keeps its own.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.criteria.summary import Scalar
from jaxdoe.engine.descent.freedom import Freedom
from jaxdoe.engine.descent.lbfgs import CodedRuns
from jaxdoe.engine.general.objective import GeneralObjective, first_replicates
from jaxdoe.engine.moves.move import Move, Position, Proposal, Rules
from jaxdoe.engine.moves.offer import Randomness
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.support.arrays import AnyArray, loop
from jaxdoe.support.pytree import pytree, static

ANYWHERE, COPY, ONE_FACTOR, SWAP, NEARBY = range(5)  # what an option does to a run
OPTIONS = 24  # of one exchange
FORCED = 2  # exchanges in a hop, which are made even if they are worse
GROUPED_SHARE = 1 / 4  # of the exchanges, in which a run takes its replicates with it
LONGEST_JUMP = 100  # along a lattice. Most are far shorter


class Lattice(NamedTuple):
    """The settings that a search keeps to, in place of a descent."""

    settings: Float[AnyArray, "factors most"]  # coded. A shorter row repeats its last
    counts: Int[AnyArray, " factors"]
    gaps: Float[AnyArray, " factors"]  # without replicates, two runs differ by so much in some factor
    moves_alone: Bool[AnyArray, " factors"]  # a component does not


class Exchange(NamedTuple):
    """What one exchange of a hop leaves to chance."""

    run: Int[AnyArray, ""]
    is_forced: Bool[AnyArray, ""]
    is_grouped: Bool[AnyArray, ""]
    kinds: Int[AnyArray, " options"]
    drawn: Int[AnyArray, " options"]  # positions in the pool
    others: Int[AnyArray, " options"]  # runs
    factors: Int[AnyArray, " options"]
    jumps: Int[AnyArray, " options"]  # along a lattice


@pytree
class HopMove(Move):
    """Nothing is tabu, since a descent never lands twice on quite the same design."""

    freedom: Freedom
    is_pinned: Bool[AnyArray, " n"]  # such a run moves only in its empty cells
    n_runs: Int[AnyArray, ""]  # any further places are padding
    pool: Float[AnyArray, "pool factors"]  # feasible points
    shelves: Int[AnyArray, "n 2"]  # the part of the pool from which each run draws: its start and its end
    together: Bool[AnyArray, "factors factors"]  # which change with each factor, as a mixture's components do
    lattice: Lattice | None
    kinds: tuple[int, ...] = static()  # of option, each as often as it is to be drawn
    exchanges: int = static()  # in a hop
    descent_steps: int = static()  # 0 where nothing lies between the levels
    exchange_draws: int = static()  # of the prior. A descent follows with them all, so the first few will do

    def slots(self, rules: Rules) -> int:
        return 0

    def choices(self, rng: np.random.Generator, numbers: Int[np.ndarray, "*steps"], chains: int, explores: bool) -> Any:
        """A start's first hop only descends, so that a good start is not lost."""
        shape, only_swaps = (*numbers.shape, chains, self.exchanges), self.kinds == (SWAP,)
        run = rng.choice(np.flatnonzero(self.freedom.is_free.any(axis=1)), shape)
        is_forced = np.broadcast_to(
            (np.arange(self.exchanges) < FORCED) & (numbers > 0)[..., None, None] & explores, shape
        )

        kinds = rng.choice(self.kinds, (*shape, OPTIONS))
        if not only_swaps:
            kinds[is_forced | self.is_pinned[run]] = ANYWHERE
        first, end = np.moveaxis(self.shelves[run, None], -1, 0)
        return Exchange(
            run=run,
            is_forced=is_forced,
            is_grouped=(rng.random(shape) < GROUPED_SHARE) & (not only_swaps),
            kinds=kinds,
            drawn=first + ((end - first) * rng.random(kinds.shape)).astype(int),
            others=rng.integers(self.is_pinned[: self.n_runs].sum() if only_swaps else 0, self.n_runs, kinds.shape),
            factors=rng.integers(len(self.together), size=kinds.shape),
            jumps=rng.choice([-1, 1], kinds.shape) * (LONGEST_JUMP ** rng.random(kinds.shape) ** 2).astype(int),
        )

    def propose(self, rules: Rules, objective: GeneralObjective, position: Position, chance: Randomness) -> Proposal:
        rough = objective.with_draws(self.exchange_draws)
        points = loop(partial(self._exchanged, rules, rough), position.design, chance.choices)
        points, score = self._descended(objective, points)
        return Proposal(points, score, jnp.zeros(0), lambda design, is_made: (None, score))

    def _exchanged(self, rules: Rules, objective: GeneralObjective, points: CodedRuns, exchange: Exchange) -> CodedRuns:
        """The best of some options for one run. All of them and all the draws are scored in one call."""
        new = self._new_settings(points, exchange)
        designs = self._with_each(new, points, exchange)
        allowed = self._are_allowed(rules, new, designs, points, exchange)

        designs, allowed = jnp.vstack([points[None], designs]), jnp.append(~exchange.is_forced, allowed)
        scores = jax.vmap(lambda each: objective.score(each, objective.pure_error(each)))(designs)
        return designs[jnp.where(allowed, scores, jnp.inf).argmin()]

    def _new_settings(self, points: CodedRuns, exchange: Exchange) -> Float[Array, "options factors"]:
        own, drawn, kinds = points[exchange.run], self.pool[exchange.drawn], exchange.kinds[:, None]
        new = jnp.where(kinds == ANYWHERE, drawn, points[exchange.others])
        new = jnp.where(kinds == ONE_FACTOR, jnp.where(self.together[exchange.factors], drawn, own), new)
        if self.lattice is not None:
            new = jnp.where(kinds == NEARBY, self._nearby(self.lattice, points, exchange), new)
        may_change = self.freedom.is_free[exchange.run] & ((kinds != SWAP) | self._is_easy)
        return jnp.where(may_change, new, own)

    def _nearby(self, lattice: Lattice, points: CodedRuns, exchange: Exchange) -> Float[Array, "options factors"]:
        """A few settings away in one factor: from the run itself, or from another that is not pinned."""
        options, j = jnp.arange(OPTIONS), exchange.factors
        is_from_other = (options % 2 == 1) & ~self.is_pinned[exchange.others]
        bases, settings = points[jnp.where(is_from_other, exchange.others, exchange.run)], lattice.settings[j]
        positions = jnp.abs(settings - bases[options, j, None]).argmin(axis=1) + exchange.jumps
        moved = settings[options, positions.clip(0, lattice.counts[j] - 1)]
        return bases.at[options, j].set(jnp.where(lattice.moves_alone[j], moved, bases[options, j]))

    def _with_each(self, new: Array, points: CodedRuns, exchange: Exchange) -> Float[Array, "options n factors"]:
        """A hard factor changes in the run's whole unit. In a swap, the other run takes this one's easy settings."""
        own, runs, leaders = points[exchange.run], jnp.arange(len(points)), self.freedom.leaders
        is_replicate = (jnp.abs(points - own).max(axis=1) < SAME_SETTING) & ~self.is_pinned
        follows = (leaders == leaders[:, exchange.run, None]).T @ self.freedom.groups
        follows |= (is_replicate & exchange.is_grouped & ~self.is_pinned[exchange.run])[:, None] & self._is_easy
        is_partner = self._swaps(exchange)[:, None] & (runs == exchange.others[:, None])
        return jnp.where(is_partner[..., None] & self._is_easy, own, jnp.where(follows, new[:, None], points))

    def _are_allowed(self, rules: Rules, new: Array, designs: Array, points: CodedRuns, exchange: Exchange) -> Array:
        gaps = SAME_SETTING if self.lattice is None else self.lattice.gaps
        is_real = jnp.arange(len(points)) < self.n_runs
        allowed = jnp.abs(new - points[exchange.run]).max(axis=1) >= SAME_SETTING

        if len(self.freedom.groups) == 1:  # each moved run then takes the new settings, or those of a run in a swap
            holds = rules.indexing.allows(new, exchange.run)
            if not rules.replicates:
                holds &= ((jnp.abs(new[:, None] - points) >= gaps).any(axis=2) | ~is_real).all(axis=1)
            return allowed & (holds | self._swaps(exchange))

        is_moved = (designs != points).any(axis=2)
        holds = rules.indexing.allows(designs, jnp.arange(len(points)))
        if not rules.replicates:
            is_near = (jnp.abs(designs[:, :, None] - designs[:, None]) < gaps).all(axis=3) & is_real
            holds &= is_near.sum(axis=2) == 1
        return allowed & (holds | ~is_moved).all(axis=1)

    def _swaps(self, exchange: Exchange) -> Bool[Array, " options"]:
        """With a pinned run, a swap is a copy."""
        return (exchange.kinds == SWAP) & ~self.is_pinned[exchange.others]

    @property
    def _is_easy(self) -> Bool[AnyArray, " factors"]:
        return self.freedom.groups[0]

    def _descended(self, objective: GeneralObjective, points: CodedRuns) -> tuple[CodedRuns, Scalar]:
        """Where pure error counts, replicates move as one, and those of a pinned run stay."""
        pure_error, freedom = objective.pure_error(points), self.freedom
        if not self.descent_steps:
            return points, objective.score(points, pure_error)

        if objective.needs("pure_error_df"):
            leaders, is_real = first_replicates(points), jnp.arange(len(points)) < self.n_runs
            has_replicate = ((leaders[:, None] == leaders) & is_real).sum(axis=1) > 1
            is_free = freedom.is_free & ~(self.is_pinned[leaders] & has_replicate)[:, None]
            leaders = jnp.where(is_real, leaders, jnp.arange(len(points)))
            freedom = replace(freedom, leaders=leaders[None], is_free=is_free)
        return freedom.descended(lambda each: objective.score(each, pure_error), points, self.descent_steps)
