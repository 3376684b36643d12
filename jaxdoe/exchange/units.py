"""Visits to whole units, whose runs all change at once."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxdoe.core.grid import SAME_SETTING
from jaxdoe.core.replicates import first_replicate
from jaxdoe.core.summary import Scalar
from jaxdoe.exchange.fits import score
from jaxdoe.exchange.hard import HardStratum
from jaxdoe.exchange.kernels import extreme_ratio
from jaxdoe.exchange.move import Settings
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.updates import Change, apply_change, changed_rows, forms_square, leaving, preview
from jaxdoe.exchange.walk import Heat, Rules, Walk, choose, stepped

COPIED_UNITS = 1  # others that a unit may become like at each visit. Changing one factor seldom makes a replicate


def visit_units(rules: Rules, objective: Objective, heat: Heat, stratum: HardStratum, walk: Walk, key: Array) -> Walk:
    dice = (jax.random.bits(key, (2, len(stratum.free), 4), jnp.uint32) >> 2).astype(jnp.int32)

    def visited(visit: Any, own_dice: Int[Array, "free 4"], walk: Walk) -> Walk:
        def step(walk: Walk, turn: tuple[Array, Array]) -> tuple[Walk, None]:
            runs, filled, options, allowed = visit(rules, objective, stratum, walk.design, turn[0], turn[1][1:])
            return _offer(rules, objective, heat, walk, runs, filled, options, allowed, turn[1][0]), None

        return jax.lax.scan(step, walk, (jnp.arange(len(stratum.free)), own_dice))[0]

    if rules.resets and len(stratum.free):
        walk = jax.lax.cond(heat.resetting, partial(visited, _reset, dice[0]), lambda walk: walk, walk)
    if rules.pairs and len(stratum.free) > 1:
        walk = jax.lax.cond(heat.swapping, partial(visited, _pair, dice[1]), lambda walk: walk, walk)
    return walk


def _reset(
    rules: Rules, objective: Objective, stratum: HardStratum, design: Settings, turn: Array, dice: Int[Array, " 3"]
) -> tuple[Array, ...]:
    """Other hard settings for a unit. For pure error, also another unit's: alone, with one of its runs, or with all."""
    unit, (count, m) = stratum.free[turn], stratum.runs.shape
    runs, filled = stratum.runs[unit], stratum.filled[unit]
    options = [stratum.setter.varied(design[runs], dice[0])]
    if objective.needs_pure_error and rules.replicates:
        others = design[stratum.runs[(unit + 1 + (dice[1] + jnp.arange(COPIED_UNITS)) % (count - 1)) % count]]
        alike = stratum.setter.like(design[runs], others[:, :1])
        options += [alike, alike.at[:, dice[2] % jnp.sum(filled)].set(others[:, dice[0] % m]), others]
    settings = jnp.concatenate(options)
    return runs, filled, settings, stratum.setter.is_listed(settings[:, 0]) & _all_allowed(rules, settings)


def _pair(
    rules: Rules, objective: Objective, stratum: HardStratum, design: Settings, turn: Array, dice: Int[Array, " 3"]
) -> tuple[Array, ...]:
    """Two units of one size swap their runs. Where settings may change, they may swap their hard ones alone."""
    count = len(stratum.free)
    units = stratum.free[jnp.stack([turn, (turn + 1 + dice[0] % (count - 1)) % count])]
    runs, filled = stratum.runs[units], stratum.filled[units]
    both = design[runs]
    settings = both[::-1].reshape(1, -1, *design.shape[1:])
    allowed = jnp.all(filled[0] == filled[1])[None]
    if rules.resets:
        swapped = stratum.setter.like(both, both[::-1, :1]).reshape(settings.shape)
        settings, allowed = jnp.concatenate([settings, swapped]), jnp.append(allowed, _all_allowed(rules, swapped))
    return runs.ravel(), filled.ravel(), settings, allowed


def _all_allowed(rules: Rules, settings: Int[Array, "options m *setting"]) -> Bool[Array, " options"]:
    return rules.move.allows(settings.reshape(-1, *settings.shape[2:])).reshape(settings.shape[:2]).all(axis=1)


def _offer(
    rules: Rules,
    objective: Objective,
    heat: Heat,
    walk: Walk,
    runs: Int[Array, " m"],
    filled: Bool[Array, " m"],
    options: Int[Array, "options m *setting"],
    allowed: Bool[Array, " options"],
    dice: Array,
) -> Walk:
    """Score each option for these runs by one update of rank 2m, and take one or none."""
    move, design, fits, everyone = rules.move, walk.design, walk.fits, jnp.arange(len(walk.design))

    def rows_of(settings: Settings) -> Array:
        return objective.rows(move.points(settings)) * filled[:, None]

    def changed(settings: Settings) -> Settings:
        return design.at[jnp.where(filled, runs, len(design))].set(settings, mode="drop")

    old = rows_of(design[runs])
    left = leaving(objective, fits, ((runs[:, None] == everyone) & filled[:, None]).astype(old.dtype), old)

    def previewed(settings: Settings) -> tuple[Array, Any]:
        new, treatments = rows_of(settings), move.treatments(changed(settings))
        repeats = objective.replication.repeats(treatments) if objective.needs_pure_error else None
        change = Change(old, new, forms_square(objective, fits, new - old), repeats)
        return new - old, preview(objective, fits, left, change)

    def option_score(settings: Settings) -> tuple[Scalar, Scalar, Array]:
        step, after = previewed(settings)
        points, treatments = move.points(changed(settings)), move.treatments(changed(settings))
        is_valid = jnp.any(treatments != move.treatments(design))
        for each in rules.strata:
            is_valid &= jnp.all(jnp.abs(points - points[each.leaders])[:, each.factors] < SAME_SETTING)
        if not rules.replicates:
            is_valid &= jnp.all((first_replicate(treatments, everyone >= 0) == everyone) | ~rules.is_free(objective))
        return score(objective, after.totals, changed_rows(fits, left, step)), after.rank_ratio, is_valid

    batch = max(rules.batch // len(runs), 1)
    scores, ratios, valid = (
        jax.vmap(option_score)(options)
        if len(options) <= batch
        else jax.lax.map(option_score, options, batch_size=batch)
    )
    choice, accepted = choose(rules, heat, walk, scores, ratios, allowed & valid, dice)
    settings = jnp.where(accepted, options[choice], design[runs])
    step, after = previewed(settings)
    fits = apply_change(objective, fits, left, step, after)
    # A move into a direction that only the ridge held up squares the rounding error of a block update.
    spoils = jnp.max(after.grams.primary.dd) > 1 / extreme_ratio(step.dtype)
    walk = walk._replace(is_stale=spoils if walk.is_stale is None else spoils | walk.is_stale)
    return stepped(walk, heat, changed(settings), fits, accepted, scores[choice])
