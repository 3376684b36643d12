"""The general scorer's move, which is basin hopping (Wales and Doye, 1997).

A hop shakes a few runs loose, exchanges others for the best of some random options, and descends by L-BFGS. The chain
then takes the design at which it lands, or keeps its own.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.criteria.clusters import Clusters
from jaxdoe.criteria.summary import Scalar
from jaxdoe.engine.descent.freedom import Freedom
from jaxdoe.engine.descent.lbfgs import CodedRuns
from jaxdoe.engine.general.objective import GeneralObjective, first_replicates
from jaxdoe.engine.general.per_draw import Totals
from jaxdoe.engine.moves.move import Move, Position, Proposal, Rules
from jaxdoe.engine.moves.offer import Randomness
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.support.arrays import AnyArray, loop
from jaxdoe.support.pytree import pytree, static

# What an option does to a run. CLUSTER copies a whole cluster. The last three act on the stretch up to another run:
# they turn that round, move the run to its other end, or give all of it the run's setting of one factor.
ANYWHERE, COPY, ONE_FACTOR, SWAP, NEARBY, CLUSTER, REVERSE, SHIFT, HOLD = range(9)
OF_ORDER = (SWAP, REVERSE, SHIFT)  # they keep the runs as they are
OPTIONS = 24  # of one exchange
SHORTLIST, SHORTLIST_DRAWS = 2, 32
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
    is_latin: Bool[AnyArray, " factors"] | None  # such a factor's settings only change places between the runs
    kinds: tuple[int, ...] = static()  # of option, each as often as it is to be drawn
    exchanges: int = static()  # in a hop
    descent_steps: int = static()  # 0 where nothing lies between the levels
    exchange_draws: int = static()  # of the prior. A descent follows with them all, so the first few will do
    by_clusters: bool = static()  # no option reaches beyond its run's cluster, so the others' totals are kept

    def slots(self, rules: Rules) -> int:
        return 0

    def choices(self, rng: np.random.Generator, numbers: Int[np.ndarray, "*steps"], chains: int, explores: bool) -> Any:
        """A start's first hop only descends, so that a good start is not lost."""
        shape, only_swaps = (*numbers.shape, chains, self.exchanges), set(self.kinds) <= set(OF_ORDER)
        run = rng.choice(np.flatnonzero(self.freedom.is_free.any(axis=1)), shape)
        is_forced = np.broadcast_to(
            (np.arange(self.exchanges) < FORCED) & (numbers > 0)[..., None, None] & explores, shape
        )

        kinds = rng.choice(self.kinds, (*shape, OPTIONS))
        if not only_swaps:
            kinds[is_forced | self.is_pinned[run]] = ANYWHERE if self.is_latin is None else ONE_FACTOR
        among_free = only_swaps or self.is_latin is not None
        first, end = np.moveaxis(self.shelves[run, None], -1, 0)
        return Exchange(
            run=run,
            is_forced=is_forced,
            is_grouped=(rng.random(shape) < GROUPED_SHARE) & (not among_free and not self.by_clusters),
            kinds=kinds,
            drawn=first + ((end - first) * rng.random(kinds.shape)).astype(int),
            others=rng.integers(self.is_pinned[: self.n_runs].sum() if among_free else 0, self.n_runs, kinds.shape),
            factors=rng.integers(len(self.together), size=kinds.shape),
            jumps=rng.choice([-1, 1], kinds.shape) * (LONGEST_JUMP ** rng.random(kinds.shape) ** 2).astype(int),
        )

    def propose(self, rules: Rules, objective: GeneralObjective, position: Position, chance: Randomness) -> Proposal:
        rough = objective.with_draws(self.exchange_draws)
        if self.by_clusters:
            state = position.design, rough.totals(position.design)
            points = loop(partial(self._exchanged_in_a_cluster, rules, rough), state, chance.choices)[0]
        else:
            points = loop(partial(self._exchanged, rules, rough), position.design, chance.choices)
        points, score = self._descended(objective, points)
        return Proposal(points, score, jnp.zeros(0), lambda design, is_made: (None, score))

    def _exchanged(self, rules: Rules, objective: GeneralObjective, points: CodedRuns, exchange: Exchange) -> CodedRuns:
        """The best of some options for one run. All of them and all the draws are scored in one call."""
        designs, allowed = self._options(rules, objective.clusters, points, exchange)
        scores = jax.vmap(lambda each: objective.score(each, objective.pure_error(each)))(designs)
        return designs[jnp.where(allowed, scores, jnp.inf).argmin()]

    def _exchanged_in_a_cluster(
        self, rules: Rules, objective: GeneralObjective, state: tuple[CodedRuns, Totals], exchange: Exchange
    ) -> tuple[CodedRuns, Totals]:
        """The same, with only one cluster's totals computed for each option. A few draws pick a shortlist first."""
        (points, totals), clusters = state, cast(Clusters, objective.clusters)

        def with_each(objective: GeneralObjective, designs: Array) -> Totals:
            own = jax.vmap(lambda each: objective.totals(each, clusters.holding(exchange.run)))(designs)
            return jax.tree.map(lambda whole, each: whole + (each - each[0]), totals.with_draws(objective.n_draws), own)

        designs, allowed = self._options(rules, clusters, points, exchange)
        if objective.n_draws > SHORTLIST_DRAWS and not objective.takes_the_worst:
            rough = objective.with_draws(SHORTLIST_DRAWS)
            scores = jnp.where(allowed, jax.vmap(rough.score_of)(with_each(rough, designs)), jnp.inf)
            shortlist = jnp.append(0, 1 + jax.lax.top_k(-scores[1:].astype(np.float32), SHORTLIST)[1])
            designs, allowed = designs[shortlist], allowed[shortlist]

        after = with_each(objective, designs)
        best = jnp.where(allowed, jax.vmap(objective.score_of)(after), jnp.inf).argmin()
        return jax.tree.map(lambda each: each[best], (designs, after))

    def _options(
        self, rules: Rules, clusters: Clusters | None, points: CodedRuns, exchange: Exchange
    ) -> tuple[Float[Array, "1+options n factors"], Bool[Array, " 1+options"]]:
        """The designs among which an exchange chooses, and which are allowed. The first is the design as it stands."""
        new = self._new_settings(points, exchange)
        designs = self._with_each(new, points, exchange)
        if clusters is not None and CLUSTER in self.kinds:
            own, others = clusters.holding(exchange.run), jax.vmap(clusters.holding)(exchange.others)
            is_place = (clusters.members[own] == jnp.arange(len(points))[:, None]) & clusters.is_member[own]
            copies = points[clusters.members[others][:, is_place.argmax(axis=1)]]
            is_copied = (
                (exchange.kinds == CLUSTER)[:, None, None] & is_place.any(axis=1)[:, None] & self.freedom.is_free
            )
            designs = jnp.where(is_copied, copies, designs)
        allowed = self._are_allowed(rules, new, designs, points, exchange)
        if self.is_latin is not None or REVERSE in self.kinds:
            is_such, rearranged = self._rearranged(points, exchange)
            is_moved = (rearranged != points).any(axis=2)
            holds = (rules.indexing.allows(rearranged, jnp.arange(len(points))) | ~is_moved).all(axis=1)
            designs = jnp.where(is_such[:, None, None], rearranged, designs)
            allowed = jnp.where(is_such, holds & is_moved.any(axis=1) & ~self.is_pinned[exchange.others], allowed)
        return jnp.vstack([points[None], designs]), jnp.append(~exchange.is_forced, allowed)

    def _rearranged(
        self, points: CodedRuns, exchange: Exchange
    ) -> tuple[Bool[Array, " options"], Float[Array, "options n factors"]]:
        """Which options only pass settings from run to run, and their designs. A search has its free runs in order."""
        runs, run, others, kinds = (
            jnp.arange(len(points)),
            exchange.run,
            exchange.others[:, None],
            exchange.kinds[:, None],
        )
        is_between = (runs >= jnp.minimum(run, others)) & (runs <= jnp.maximum(run, others))
        sources = jnp.where(runs == run, others, jnp.where(runs == others, run, runs))
        sources = jnp.where((kinds == REVERSE) & is_between, run + others - runs, sources)
        sources = jnp.where((kinds == SHIFT) & is_between & (runs != others), runs + jnp.sign(others - run), sources)
        sources = jnp.where((kinds == HOLD) & is_between, run, sources)

        is_traded = jnp.zeros_like(kinds, bool)
        if self.is_latin is not None:
            is_traded = (kinds == ONE_FACTOR) & self.is_latin[exchange.factors, None]
        is_passed = jnp.where(is_traded | (kinds == HOLD), self.together[exchange.factors], True)
        return (is_traded | (kinds >= REVERSE))[:, 0], jnp.where(is_passed[:, None], points[sources], points)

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

        if (
            len(self.freedom.groups) == 1 and CLUSTER not in self.kinds
        ):  # each moved run then takes the new settings, or those of a run in a swap
            holds = rules.indexing.allows(new, exchange.run)
            if not rules.replicates:
                holds &= ((jnp.abs(new[:, None] - points) >= gaps).any(axis=2) | ~is_real).all(axis=1)
            return allowed & (holds | self._swaps(exchange))

        is_moved = (designs != points).any(axis=2)
        holds = rules.indexing.allows(designs, jnp.arange(len(points)))
        if not rules.replicates:
            is_near = (jnp.abs(designs[:, :, None] - designs[:, None]) < gaps).all(axis=3) & is_real
            holds &= is_near.sum(axis=2) == 1
        return (allowed | (exchange.kinds == CLUSTER)) & (holds | ~is_moved).all(axis=1)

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
