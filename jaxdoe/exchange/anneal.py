"""The jitted loop: sweeps of a chunk of chains, at a temperature that steers itself."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.core.model import AnyArray
from jaxdoe.core.pytree import cast_floats
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.sweep import sweep
from jaxdoe.exchange.walk import Heat, Rules, standing, start_walk


class Chunk(NamedTuple):
    """A fixed number of chains. They share a temperature, and never meet those of another chunk."""

    key: Int[AnyArray, " 2"]  # the data of a threefry key
    designs: Int[AnyArray, "chains n *setting"]
    best_designs: Int[AnyArray, "chains n *setting"]  # each chain's best between two sweeps
    best_scores: Float[AnyArray, " chains"]
    temperature: Float[AnyArray, ""]  # 0 in the descent
    sweeps: Int[AnyArray, ""]  # made so far
    idle_sweeps: Int[AnyArray, ""]  # in a row, in which no chain moved

    @property
    def has_settled(self) -> Any:
        return (self.temperature == 0) & (self.idle_sweeps >= IDLE_SWEEPS)


class Stretch(NamedTuple):
    """The sweeps of one call. All of it is traced, so no budget compiles anything."""

    until: Int[AnyArray, ""]
    # The share of visits that should climb is exp(log_rate + slope * (sweep - origin)).
    log_rate: Float[AnyArray, ""]
    slope: Float[AnyArray, ""]
    origin: Int[AnyArray, ""]
    plain: Bool[AnyArray, ""]  # single exchanges alone, as in the paper


IDLE_SWEEPS = 2  # one with single runs and one with groups
SWAP_EVERY = 4  # sweeps, while annealing. A swap costs several times what an exchange does
RESET_EVERY = 2  # the same for a visit to a unit, after which its runs need a sweep to adapt
COLDEST, HOTTEST = 1e-9, 3.0  # the second over p. Where no temperature gives the wanted rate, it must not run away


def advance(rules: Rules, objective: Objective, chunk: Chunk, stretch: Stretch, dtype: Any) -> Chunk:
    """Sweep until the stretch ends, or until a descent has nothing left to improve."""
    objective = cast_floats(objective, dtype)

    def unfinished(chunk: Chunk) -> Array:
        return (chunk.sweeps < stretch.until) & ~chunk.has_settled

    def sweep_chains(chunk: Chunk) -> Chunk:
        walks = jax.vmap(lambda design: start_walk(rules, objective, design))(chunk.designs)
        scores = jax.vmap(lambda walk: standing(objective, walk))(walks).astype(chunk.best_scores.dtype)
        better = scores < chunk.best_scores

        group_chance = jnp.where(chunk.temperature > 0, 0.5, chunk.sweeps % 2) * ~stretch.plain
        swapping = ~stretch.plain & ((chunk.temperature == 0) | (chunk.sweeps % SWAP_EVERY == 0))
        resetting = (chunk.temperature == 0) | (chunk.sweeps % RESET_EVERY == 0) | (not rules.exchanges)
        heat = Heat(chunk.temperature.astype(dtype), group_chance, swapping | (not rules.exchanges), resetting)
        key = jax.random.fold_in(jax.random.wrap_key_data(chunk.key, impl="threefry2x32"), chunk.sweeps)
        keys = jax.random.split(key, len(scores))
        walks = jax.vmap(lambda walk, key: sweep(rules, objective, walk, heat, key))(walks, keys)

        # Scores differ in scale by orders of magnitude between criteria, but the rate of climbs means the same in all.
        rate = jnp.mean(walks.climbs) / rules.visits(objective)
        wanted = jnp.exp(stretch.log_rate + stretch.slope * (chunk.sweeps - stretch.origin))
        gain = jnp.clip(6 / (chunk.sweeps + 1.0), 0.1, 0.9)  # find the scale quickly, then ignore the noise
        temperature = chunk.temperature * jnp.exp(gain * (wanted - rate) / (wanted + rate))
        return Chunk(
            key=chunk.key,
            designs=walks.design,
            best_designs=jnp.where(better, chunk.designs.T, chunk.best_designs.T).T,
            best_scores=jnp.minimum(scores, chunk.best_scores),
            temperature=jnp.clip(temperature, COLDEST * (chunk.temperature > 0), HOTTEST / objective.n_terms),
            sweeps=chunk.sweeps + 1,
            idle_sweeps=jnp.where(jnp.any(walks.moves > 0) | (chunk.temperature > 0), 0, chunk.idle_sweeps + 1),
        )

    return jax.lax.while_loop(unfinished, sweep_chains, chunk)
