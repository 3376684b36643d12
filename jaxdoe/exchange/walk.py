"""What a chain may do, where it stands, and how it chooses among the options of a visit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.core.grid import SAME_SETTING
from jaxdoe.core.model import AnyArray
from jaxdoe.core.pytree import pytree, static
from jaxdoe.core.summary import Scalar
from jaxdoe.exchange.fits import Fits, build_fits, missing_rank, score
from jaxdoe.exchange.hard import HardStratum
from jaxdoe.exchange.kernels import extreme_ratio
from jaxdoe.exchange.move import Move, Settings
from jaxdoe.exchange.objective import UNUSABLE, Objective

NOISE_SHIFTS = 4096  # each visit reads the table of Gumbel noise from one of this many places


@pytree
class Rules:
    """What a sweep may do."""

    move: Move
    n_pinned: Int[AnyArray, ""]  # they come first
    cells: Int[AnyArray, " n"]  # equal for runs in the same units
    strata: tuple[HardStratum, ...]
    gumbel: Float[AnyArray, " noise"]  # drawing fresh noise would cost more than scoring the candidates
    replicates: bool = static()
    exchanges: bool = static()  # of single runs. There are none where every factor is hard
    resets: bool = static()  # of a unit's hard factors
    swap_partners: int = static()  # runs offered at each visit for a swap between units; 0 for no swaps
    pairs: bool = static()  # whether units are visited two at a time as well
    batch: int = static()  # how many options are scored at once

    def visits(self, objective: Objective) -> Int[Array, ""]:
        """In a sweep, leaving out the swaps if there is anything else."""
        units = sum(len(each.free) for each in self.strata) * self.resets
        return (objective.n_runs - self.n_pinned) * (self.exchanges or not units) + units

    def is_free(self, objective: Objective) -> Bool[Array, " places"]:
        return objective.is_run & (jnp.arange(len(self.cells)) >= self.n_pinned)

    def treatments(self, objective: Objective, design: Settings) -> Int[Array, " places"]:
        """An empty place has one of its own, beyond any candidate's."""
        return jnp.where(
            objective.is_run, self.move.treatments(design), 2**30 + jnp.arange(len(design), dtype=jnp.int32)
        )

    def share_hard_settings(self, settings: Settings, other: Settings) -> Bool[Array, " runs"] | bool:
        """Whether each may stand in the other's place, as far as the hard factors go."""
        if not (hard := [factor for each in self.strata for factor in each.factors]):
            return True
        return jnp.all(
            jnp.abs(self.move.points(settings) - self.move.points(other[None]))[:, hard] < SAME_SETTING, axis=1
        )


class Heat(NamedTuple):
    temperature: Scalar  # a replacement is drawn with probability ∝ exp(-score / temperature)
    group_chance: Scalar  # that a run takes its replicates with it
    swapping: Bool[Array, ""]
    resetting: Bool[Array, ""] | bool = True  # whether units are offered other hard settings


class Walk(NamedTuple):
    design: Settings
    fits: Fits
    score: Scalar
    moves: Int[Array, ""]
    climbs: Int[Array, ""]  # moves that made the score worse
    is_stale: Bool[Array, ""] | None  # the fits are spoilt, so nothing moves until they are rebuilt. Only with strata


def start_walk(rules: Rules, objective: Objective, design: Settings) -> Walk:
    """The fits from scratch, so that rounding cannot build up from sweep to sweep."""
    fits = build_fits(objective, objective.rows(rules.move.points(design)), rules.treatments(objective, design))
    is_stale = jnp.array(False) if rules.strata else None
    return Walk(design, fits, score(objective, fits.totals, fits.rows), jnp.int32(0), jnp.int32(0), is_stale)


def standing(objective: Objective, walk: Walk) -> Scalar:
    """The score by which designs are compared: any design of full rank beats any singular one."""
    ranked = walk.score + 2 * UNUSABLE * missing_rank(objective, walk.fits)
    return jnp.where(jnp.isfinite(ranked), ranked, jnp.inf)


def choose(
    rules: Rules,
    heat: Heat,
    walk: Walk,
    scores: Float[Array, " options"],
    rank_ratios: Float[Array, " options"],
    allowed: Bool[Array, " options"],
    dice: Array,
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """Draw an option by the Gumbel-max trick, and say whether it beats staying put."""
    noise = jax.lax.dynamic_slice_in_dim(rules.gumbel, dice % NOISE_SHIFTS, len(scores) + 1).astype(scores.dtype)
    drawn = scores - heat.temperature * noise[1:]
    extreme = extreme_ratio(scores.dtype)  # rank comes before the score
    drawn = jnp.where(rank_ratios > 1 / extreme, -2 * UNUSABLE - rank_ratios, drawn)
    drawn = jnp.where(allowed & (rank_ratios > extreme), drawn, jnp.inf)
    least = jnp.min(drawn)  # two plain minima vectorise, and argmin does not
    choice = jnp.min(jnp.where(drawn == least, jnp.arange(len(drawn), dtype=jnp.int32), len(drawn) - 1))
    rounding = 1e-6 if scores.dtype == jnp.float32 else 1e-10
    accepted = least < walk.score - heat.temperature * noise[0] - rounding
    return choice, accepted if walk.is_stale is None else accepted & ~walk.is_stale


def stepped(walk: Walk, heat: Heat, design: Settings, fits: Fits, accepted: Array, new_score: Scalar) -> Walk:
    climbed = accepted & (new_score > walk.score + 0.1 * heat.temperature)  # ties say nothing of the temperature
    return Walk(
        design,
        fits,
        jnp.where(accepted, new_score, walk.score),
        walk.moves + accepted,
        walk.climbs + climbed,
        walk.is_stale,
    )
