"""One sweep of one chain: each free unit and each free run in turn is offered all its replacements."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxdoe.core.replicates import first_replicate
from jaxdoe.core.summary import Scalar
from jaxdoe.exchange.fits import score
from jaxdoe.exchange.move import in_batches
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.units import visit_units
from jaxdoe.exchange.updates import Change, apply_change, changed_rows, forms_square, leaving, preview
from jaxdoe.exchange.walk import Heat, Rules, Walk, choose, stepped


def sweep(rules: Rules, objective: Objective, walk: Walk, heat: Heat, key: Array) -> Walk:
    dice = (jax.random.bits(key, (len(walk.design), 5), jnp.uint32) >> 2).astype(jnp.int32)  # below 2**30
    for number, stratum in enumerate(rules.strata):
        walk = visit_units(rules, objective, heat, stratum, walk, jax.random.fold_in(key, number))

    def exchange_step(run: Array, carry: tuple[Walk, Any]) -> tuple[Walk, Any]:
        return _exchange(rules, objective, heat, *carry, run, dice[run - rules.n_pinned, :3])

    def swap_step(run: Array, walk: Walk) -> Walk:
        return _swap(rules, objective, heat, walk, run, dice[run - rules.n_pinned, 3:])

    if rules.exchanges:
        memory = rules.move.remember(objective, walk.fits, rules.batch)
        walk, _ = jax.lax.fori_loop(rules.n_pinned, objective.n_runs, exchange_step, (walk, memory))
    if rules.swap_partners:
        walk = jax.lax.fori_loop(rules.n_pinned, jnp.where(heat.swapping, objective.n_runs, 0), swap_step, walk)
    return walk


def _exchange(
    rules: Rules, objective: Objective, heat: Heat, walk: Walk, memory: Any, run: Array, dice: Int[Array, " 3"]
) -> tuple[Walk, Any]:
    """Offer a run, alone or with its replicates, every option of the move."""
    move, design, fits = rules.move, walk.design, walk.fits
    treatments, is_free = rules.treatments(objective, design), rules.is_free(objective)
    same = treatments == treatments[run]
    moved = jnp.where(dice[0] < heat.group_chance * 2**30, same & is_free, jnp.arange(len(design)) == run)

    options = move.options(objective, fits, memory, design, run, dice[1])
    old, runs = options.old, moved.astype(options.old.dtype)
    left = leaving(objective, fits, runs, jnp.sum(runs) * old)
    allowed = options.allowed & (move.treatments(options.settings) != treatments[run])
    allowed &= rules.share_hard_settings(options.settings, design[run])
    if not rules.replicates:
        allowed &= ~move.among(options, treatments, ~moved)

    repeats = None
    if fits.totals.repeats is not None:
        partners = [span.partners(treatments, moved) for span in objective.replication.spans]
        repeats = tuple(
            count - jnp.any(linked & same) + move.among(options, treatments, linked)
            for count, linked in zip(fits.totals.repeats, partners, strict=True)
        )

    def option_score(option: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
        after = preview(objective, fits, left, Change(old, *option))
        return score(objective, after.totals, changed_rows(fits, left, option[0] - old)), after.rank_ratio

    scores, ratios = in_batches(option_score, (options.rows, options.squares, repeats), rules.batch)
    choice, accepted = choose(rules, heat, walk, scores, ratios, allowed, dice[2])

    new = jnp.where(accepted, options.rows[:, choice], old)
    repeats = jax.tree.map(lambda each, before: jnp.where(accepted, each[choice], before), repeats, fits.totals.repeats)
    after = preview(objective, fits, left, Change(old, new, forms_square(objective, fits, new - old), repeats))
    memory = move.carry(objective, fits, memory, left, new - old, after)
    design = jnp.where(accepted & moved, options.settings[choice].T[..., None], design.T).T
    fits = apply_change(objective, fits, left, new - old, after)
    return stepped(walk, heat, design, fits, accepted, scores[choice]), memory


def _swap(rules: Rules, objective: Objective, heat: Heat, walk: Walk, run: Array, dice: Int[Array, " 2"]) -> Walk:
    """Offer a run the place of runs in other units, which take its place in turn."""
    design, fits = walk.design, walk.fits
    n_free, everyone = objective.n_runs - rules.n_pinned, jnp.arange(len(design))
    treatments, turns = rules.treatments(objective, design), jnp.arange(min(len(design), rules.swap_partners))
    may_swap = (rules.cells != rules.cells[run]) & (treatments != treatments[run])
    may_swap &= rules.is_free(objective) & rules.share_hard_settings(design, design[run])
    if objective.frame.is_plain:
        others = rules.n_pinned + (dice[0] + turns) % n_free
    else:  # few may, and each costs more to score
        counted = jnp.cumsum(may_swap)
        others = jnp.sum(counted <= (dice[0] + turns[:, None]) % jnp.maximum(counted[-1], 1), axis=1) % len(design)
    first = first_replicate(treatments, jnp.ones(len(design), bool))
    rows = objective.rows(rules.move.points(design))

    def swapped(other: Array) -> Int[Array, " n"]:
        return jnp.where(everyone == run, other, jnp.where(everyone == other, run, everyone))

    def preview_swap(other: Array) -> tuple[Any, ...]:
        step = rows[other] - rows[run]
        left = leaving(objective, fits, (everyone == run).astype(rows.dtype) - (everyone == other), -step)
        repeats = None
        if objective.needs_pure_error:
            spans = jax.tree.map(lambda columns: jnp.asarray(columns)[swapped(other)], objective.replication.spans)
            repeats = replace(objective.replication, spans=spans).repeats_given(first)
        change = Change(rows[run], rows[other], forms_square(objective, fits, step), repeats)
        return left, step, preview(objective, fits, left, change)

    def swap_score(other: Array) -> tuple[Scalar, Scalar]:
        left, step, after = preview_swap(other)
        return score(objective, after.totals, changed_rows(fits, left, step)), after.rank_ratio

    scores, ratios = in_batches(swap_score, others, rules.batch)
    choice, accepted = choose(rules, heat, walk, scores, ratios, may_swap[others] & (turns < n_free), dice[1])
    other = jnp.where(accepted, others[choice], run)
    fits = apply_change(objective, fits, *preview_swap(other))
    return stepped(walk, heat, design[swapped(other)], fits, accepted, scores[choice])
