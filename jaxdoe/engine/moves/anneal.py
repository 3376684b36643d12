"""The pair scorer's move, which is some sweeps of simulated annealing.

A sweep takes one factor after another. In a Latin hypercube, all the runs pair off with those a few levels away, and
each pair may trade its settings. Otherwise each run tries a new setting, and once in a sweep a new point. Each such
change is judged as if it came alone, by Metropolis's rule, and all that pass are made at once. So a step of the
machine scores n changes in n² operations, and needs no loop over the runs.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.engine.moves.move import Move, Position, Proposal, Rules
from jaxdoe.engine.moves.offer import Randomness
from jaxdoe.engine.pairs.objective import PairObjective, Slope, Tables, changes_of
from jaxdoe.support.arrays import AnyArray, loop
from jaxdoe.support.pytree import cast_floats, pytree, static

SHORTEST_STEP = 1e-3  # as a share of the way to a point of the pool
WHOLE_STEPS = 1 / 4  # the share of the steps that go all the way
SLOWEST_STEERING, FASTEST_STEERING = 0.01, 0.5  # of the log of the temperature, in one factor's turn


class Annealed(NamedTuple):
    """Where a chain stands within a step."""

    points: Float[Array, "factors n"]
    scaled: Float[Array, "factors n"]  # in the tables' precision. A loop that mixes two precisions is half as fast
    ranks: Int[Array, "factors free"]  # of the free runs' settings, in a Latin hypercube
    tables: Tables
    temperature: Float[Array, ""]


class Chance(NamedTuple):
    """What one factor's turn leaves to chance."""

    dice: Any  # which the chains share
    seed: Any  # which is a chain's own
    climb_rate: Float[Array, ""]  # 0 for a descent
    steering: Float[Array, ""]


def _uniform(seed: Any, draw: int, keys: Any, dtype: Any) -> Array:
    """A number between 0 and 1 for each key, by MurmurHash's last mixing. JAX's own generator is far slower."""
    bits = seed + (jnp.uint32(keys) * 8 + draw) * np.uint32(0x9E3779B9)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return (((bits ^ (bits >> 16)) >> 9).astype(np.int32).astype(dtype) + 0.5) / 2**23


@pytree
class AnnealingMove(Move):
    """It climbs within itself, and the chain always goes on from where it ends."""

    pool: Float[AnyArray, "pool factors"]  # feasible points
    is_smooth: Bool[AnyArray, " factors"]  # any value in its range will do
    alone: Int[AnyArray, " alone"]  # the factors that change by themselves
    in_jumps: Bool[AnyArray, " factors"] | None  # those that go to a new point together
    farthest: Int[AnyArray, " factors"] | None  # in a Latin hypercube: the most ranks between two runs that trade
    is_restricted: bool = static()  # some settings within the ranges are not allowed
    sweeps: int = static()  # in a step

    def slots(self, rules: Rules) -> int:
        return 0

    def choices(self, rng: np.random.Generator, numbers: Int[np.ndarray, "*steps"], chains: int, explores: bool) -> Any:
        return rng.integers(2**32, size=(*numbers.shape, chains), dtype=np.uint32)

    def propose(self, rules: Rules, objective: PairObjective, position: Position, chance: Randomness) -> Proposal:
        points, free = position.design, position.design[rules.n_pinned :]
        ranks = jnp.zeros((0, 0), np.int32)
        if self.farthest is not None:
            ranks = jnp.argsort(jnp.argsort(free.T)).astype(np.int32)
        state = _afresh(rules, objective, points, ranks, position.temperature.astype(objective.dtype))

        turns = np.arange(self.sweeps * (len(self.alone) + 1), dtype=np.uint32).reshape(self.sweeps, -1)
        so_far = chance.number * float(turns.size) + turns
        each_turn = Chance(
            dice=_uniform(
                jnp.uint32(chance.dice[0]), 0, turns[..., None] * 2 + np.arange(2, dtype=np.uint32), np.float32
            ),
            seed=chance.choices + turns * np.uint32(0x632BE5AB),
            climb_rate=jnp.full(turns.shape, jnp.where(chance.threshold > 0, chance.climb_rate, 0), objective.dtype),
            steering=jnp.clip(20 / (1 + so_far), SLOWEST_STEERING, FASTEST_STEERING).astype(objective.dtype),
        )
        state = loop(partial(self._sweep, rules, objective, objective.slopes(points, state.tables)), state, each_turn)

        score = objective.score(state.points.T, state.tables)
        temperature = state.temperature.astype(score.dtype)
        return Proposal(state.points.T, score, jnp.zeros(0), lambda design, is_made: (None, score), temperature)

    def _sweep(
        self, rules: Rules, objective: PairObjective, slopes: tuple[Slope, ...], state: Annealed, chance: Chance
    ) -> Annealed:
        if self.in_jumps is not None:
            state = self._jumped(rules, objective, slopes, state, jax.tree.map(lambda each: each[0], chance))
        if not len(self.alone):
            return state
        turns = self.alone, jax.tree.map(lambda each: each[1:], chance)
        return loop(lambda state, turn: self._in_one_factor(rules, objective, slopes, state, *turn), state, turns)

    def _towards_the_pool(self, free: Array, factors: Any, chance: Chance) -> tuple[Array, Array, Bool[Array, " free"]]:
        """Random settings of these factors; those some of the way to them; and whether that is all the way."""
        runs = np.arange(self.places)
        drawn = self.pool[(_uniform(chance.seed, 1, runs, np.float32) * len(self.pool)).astype(np.int32), factors].T
        shortness = (_uniform(chance.seed, 2, runs, free.dtype) - WHOLE_STEPS).clip(0) / (1 - WHOLE_STEPS)
        return drawn, free + jnp.exp(np.log(SHORTEST_STEP) * shortness) * (drawn - free), shortness == 0

    def _jumped(
        self, rules: Rules, objective: PairObjective, slopes: tuple[Slope, ...], state: Annealed, chance: Chance
    ) -> Annealed:
        """Only a whole step changes a factor that has levels."""
        pinned, free = jnp.split(state.points, [rules.n_pinned], axis=1)
        drawn, nearer, is_whole = self._towards_the_pool(free, slice(None), chance)
        new = jnp.where(is_whole | ~self.is_smooth.any(), drawn, jnp.where(self.is_smooth[:, None], nearer, free))
        new = jnp.where(cast(Array, self.in_jumps)[:, None], new, free)

        changes = changes_of(slopes, state.tables, objective.tables(new.T, state.points.T), state.tables[0].are_others)
        is_made, temperature = _decided(self._if_allowed(rules, new, changes), state.temperature, chance)
        return _afresh(
            rules, objective, jnp.hstack([pinned, jnp.where(is_made, new, free)]).T, state.ranks, temperature
        )

    def _in_one_factor(
        self,
        rules: Rules,
        objective: PairObjective,
        slopes: tuple[Slope, ...],
        state: Annealed,
        factor: Array,
        chance: Chance,
    ) -> Annealed:
        first, runs, axis = (
            rules.n_pinned,
            jnp.arange(self.places, dtype=np.int32),
            jax.tree.map(lambda each: each[factor], objective.axes),
        )
        settings, scaled = state.points[factor, first:], state.scaled[factor]
        if self.farthest is None:
            drawn, nearer, _ = self._towards_the_pool(settings, factor, chance)
            partners, new = runs, jnp.where(self.is_smooth[factor], nearer, drawn)
            new_scaled = axis.scaled(new).astype(objective.dtype)
        else:
            partners = self._partners(state.ranks[factor], self.farthest[factor], chance)
            new, new_scaled = settings[partners], scaled[first:][partners]

        def tables_with(free: Array, everyone: Array) -> Tables:
            narrow, own = cast_floats(axis, objective.dtype), zip(objective.criteria, state.tables, strict=True)
            return tuple(
                table.with_settings(each, (scaled[first:], scaled), (free, everyone), narrow) for each, table in own
            )

        # Two runs that trade their settings stay as far apart as they were.
        counts = state.tables[0].are_others & (first + partners[:, None] != jnp.arange(rules.n_runs, dtype=np.int32))
        changes = changes_of(slopes, state.tables, tables_with(new_scaled, scaled), counts)
        changes = self._if_allowed(rules, state.points[:, first:].at[factor].set(new), changes)
        if self.farthest is None:
            is_made, temperature = _decided(changes, state.temperature, chance)
            ranks = state.ranks
        else:
            is_made, temperature = _decided(changes + changes[partners], state.temperature, chance)
            is_made = is_made[jnp.minimum(runs, partners)]  # one decides for both, since their sums may round apart
            ranks = _with_row(
                state.ranks, factor, jnp.where(is_made, state.ranks[factor][partners], state.ranks[factor])
            )

        points = _with_row(state.points, factor, jnp.where(is_made, new, settings))
        everyone = _with_row(state.scaled, factor, jnp.where(is_made, new_scaled, scaled[first:]))
        return Annealed(points, everyone, ranks, tables_with(everyone[factor, first:], everyone[factor]), temperature)

    def _partners(self, ranks: Int[Array, " free"], farthest: Array, chance: Chance) -> Int[Array, " free"]:
        """Each run's partner is the same number of ranks above or below it. One that has none is its own."""
        runs = jnp.arange(self.places, dtype=np.int32)
        gap = ((1.0 + farthest) ** chance.dice[0]).astype(np.int32)
        is_lower = (runs + (2 * gap * chance.dice[1]).astype(np.int32)) // gap % 2 == 0
        wanted = runs + jnp.where(is_lower, gap, -gap)
        wanted = jnp.where((wanted >= 0) & (wanted < self.places), wanted, runs)
        return jnp.zeros_like(runs).at[ranks].set(runs, unique_indices=True)[wanted[ranks]]

    def _if_allowed(self, rules: Rules, new: Array, changes: Array) -> Array:
        return jnp.where(rules.indexing.allows(new.T), changes, jnp.inf) if self.is_restricted else changes


def _afresh(rules: Rules, objective: PairObjective, points: Array, ranks: Array, temperature: Array) -> Annealed:
    tables = objective.tables(points[rules.n_pinned :], points)
    return Annealed(points.T, objective.scaled(points).T, ranks, tables, temperature)


def _with_row(rows: Array, index: Array, ending: Array) -> Array:
    """With this at the end of one row."""
    return jax.lax.dynamic_update_slice(rows, ending[None], (index, np.int32(rows.shape[1] - len(ending))))


def _decided(changes: Array, temperature: Array, chance: Chance) -> tuple[Bool[Array, " free"], Array]:
    """Which changes are made, and a temperature at which the set share of those uphill would be."""
    chances, is_uphill = jnp.exp(-changes / temperature), (changes > 0) & (changes < jnp.inf)
    is_made = jnp.where(
        chance.climb_rate > 0, _uniform(chance.seed, 0, np.arange(len(changes)), changes.dtype) < chances, changes < 0
    )
    wanted = chance.climb_rate * is_uphill.sum(dtype=changes.dtype)
    too_cold = jnp.where(wanted > 0, 1 - jnp.where(is_uphill, chances, 0).sum() / wanted, 0)
    return is_made, jnp.clip(temperature * jnp.exp(chance.steering * jnp.maximum(too_cold, -10)), 1e-30, 1e30)
