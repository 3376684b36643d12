"""One round of a search over a prior: shake a few runs loose, exchange, descend, and keep the result if it is better.

All chance is drawn on the host, as a `Script`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.criteria.summary import Scalar
from jaxdoe.engine.descent.lbfgs import Design, descend
from jaxdoe.engine.general.objective import PriorObjective, leaders_of
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.projection import Projection
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static

ANYWHERE, COPY, ONE_FACTOR, SWAP, NEARBY = range(5)  # what an option does to a run
RANKING_DRAWS = 64
GAIN = 1e-14


class Lattice(NamedTuple):
    """The settings that a search keeps to, in place of a descent."""

    settings: Float[AnyArray, "factors most"]  # coded. A shorter row repeats its last
    counts: Int[AnyArray, " factors"]
    gaps: Float[AnyArray, " factors"]  # without replicates, two runs differ by so much in some factor
    moves_alone: Bool[AnyArray, " factors"]  # a component does not


@pytree
class Moves:
    pool: Float[AnyArray, "pool factors"]  # feasible points
    projection: Projection
    is_free: Bool[AnyArray, " n"]
    together: Bool[AnyArray, "factors factors"]  # which change with each factor, as a mixture's components do
    lattice: Lattice | None
    steps: int = static()  # of the descent in a round. 0 where nothing lies between the levels
    replicates: bool = static()


class Script(NamedTuple):
    """Of one exchange. A stretch has the axes chains, rounds and exchanges before these."""

    run: Int[AnyArray, ""]
    is_forced: Bool[AnyArray, ""]  # the run must move, even if that is worse
    is_grouped: Bool[AnyArray, ""]  # its replicates move with it
    kinds: Int[AnyArray, " options"]
    places: Int[AnyArray, " options"]  # in the pool
    others: Int[AnyArray, " options"]  # runs
    factors: Int[AnyArray, " options"]
    jumps: Int[AnyArray, " options"]  # along a lattice


def _nearby(moves: Moves, lattice: Lattice, points: Design, script: Script) -> Float[Array, "options factors"]:
    """A few settings away in one factor: from the run itself, or from another that is not pinned."""
    is_from_other = (jnp.arange(len(script.others)) % 2 == 1) & jnp.asarray(moves.is_free)[script.others]
    bases, j = points[jnp.where(is_from_other, script.others, script.run)], script.factors
    settings, options = jnp.asarray(lattice.settings)[j], jnp.arange(len(j))
    positions = jnp.abs(settings - bases[options, j, None]).argmin(axis=1) + script.jumps
    moved = settings[options, positions.clip(0, jnp.asarray(lattice.counts)[j] - 1)]
    return bases.at[options, j].set(jnp.where(jnp.asarray(lattice.moves_alone)[j], moved, bases[options, j]))


def _exchange(objective: PriorObjective, moves: Moves, points: Design, script: Script) -> Design:
    """The best of some options for one run. All of them and all the draws are scored in one call."""
    own, runs = points[script.run], jnp.arange(len(points))
    is_same = jnp.abs(points - own).max(axis=1) < SAME_SETTING
    moving = ((runs == script.run) | (is_same & script.is_grouped)) & moves.is_free

    drawn, kinds = jnp.asarray(moves.pool)[script.places], script.kinds[:, None]
    new = jnp.where(kinds == ANYWHERE, drawn, points[script.others])
    new = jnp.where(kinds == ONE_FACTOR, jnp.where(jnp.asarray(moves.together)[script.factors], drawn, own), new)
    if moves.lattice is not None:
        new = jnp.where(kinds == NEARBY, _nearby(moves, moves.lattice, points, script), new)
    is_swap = (script.kinds == SWAP) & jnp.asarray(moves.is_free)[script.others]
    designs = jnp.where(moving[:, None], new[:, None], points)
    designs = jnp.where((is_swap[:, None] & (runs == script.others[:, None]))[..., None], own, designs)

    allowed = moves.projection.constraints(new) & (jnp.abs(new - own).max(axis=1) >= SAME_SETTING)
    if moves.steps:
        allowed &= moves.projection.is_within_bounds(new)
    if not moves.replicates:
        gaps = SAME_SETTING if moves.lattice is None else moves.lattice.gaps
        allowed &= is_swap | (jnp.abs(new[:, None] - points) >= gaps).any(axis=2).all(axis=1)
    designs, allowed = jnp.vstack([points[None], designs]), jnp.append(~script.is_forced, allowed)
    scores = jax.vmap(lambda each: objective.score(each, objective.pure_error(each)))(designs)
    return designs[jnp.where(allowed, scores, jnp.inf).argmin()]


def _descended(objective: PriorObjective, moves: Moves, points: Design) -> tuple[Design, Scalar]:
    """Where pure error counts, replicates move as one."""
    pure_error, runs = objective.pure_error(points), jnp.arange(len(points))
    if not moves.steps:
        return points, objective.score(points, pure_error)
    leaders = leaders_of(points) if objective.needs("pure_error_df") else runs
    is_free = jnp.asarray(moves.is_free) & (leaders == runs)
    may_move = is_free[:, None] & moves.projection.movable
    moved = partial(moves.projection.moved, may_move)

    def score_of(points: Design) -> Scalar:
        """A setting that is all but at the end of its range will be read as that end, so it is scored there."""
        points = jnp.where(
            jnp.abs(jnp.abs(points) - 1) < SAME_SETTING, points + stop_gradient(jnp.sign(points) - points), points
        )
        return objective.score(points[leaders], pure_error)

    points, score = descend(score_of, moved, points, may_move, moves.steps)
    return points[leaders], score


def stretch(
    objectives: PriorObjective,
    moves: Moves,
    designs: Float[Array, "jobs chains n factors"],
    scores: Float[Array, "jobs chains"],
    scripts: Script,
) -> tuple[Float[Array, "jobs chains n factors"], Float[Array, "jobs chains"]]:
    """Some rounds of every chain of some jobs. Each job has its own objective."""

    def of_chain(objective: PriorObjective, points: Design, score: Scalar, script: Script) -> tuple[Design, Scalar]:
        ranking = objective.with_draws(RANKING_DRAWS) if moves.steps else objective

        def one_round(best: tuple[Design, Scalar], script: Script) -> tuple[Any, None]:
            points, _ = jax.lax.scan(lambda now, own: (_exchange(ranking, moves, now, own), None), best[0], script)
            found = _descended(objective, moves, points)
            return jax.tree.map(lambda new, old: jnp.where(found[1] < best[1] - GAIN, new, old), found, best), None

        return jax.lax.scan(one_round, (points, score), script)[0]

    return jax.vmap(jax.vmap(of_chain, (None, 0, 0, 0)))(objectives, designs, scores, scripts)
