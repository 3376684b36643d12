"""One round of a search over a prior: shake a few runs loose, exchange, descend, and keep the result if it is better.

All chance is drawn on the host, as a `Script`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.core.arrays import AnyArray
from jaxdoe.core.descent import Design, descend
from jaxdoe.core.grid import SAME_SETTING
from jaxdoe.core.pytree import pytree, static
from jaxdoe.core.summary import Scalar
from jaxdoe.priors.objective import PriorObjective, leaders_of
from jaxdoe.region.projection import Projection

ANYWHERE, COPY, ONE_FACTOR, SWAP = range(4)  # what an option does to a run
RANKING_DRAWS = 64
GAIN = 1e-14


@pytree
class Moves:
    pool: Float[AnyArray, "pool factors"]  # feasible points
    projection: Projection
    is_free: Bool[AnyArray, " n"]
    together: Bool[AnyArray, "factors factors"]  # which change with each factor, as a mixture's components do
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


def _exchange(objective: PriorObjective, moves: Moves, points: Design, script: Script) -> Design:
    """The best of some options for one run. All of them and all the draws are scored in one call."""
    own, runs = points[script.run], jnp.arange(len(points))
    is_same = jnp.abs(points - own).max(axis=1) < SAME_SETTING
    moving = ((runs == script.run) | (is_same & script.is_grouped)) & moves.is_free

    drawn, kinds = jnp.asarray(moves.pool)[script.places], script.kinds[:, None]
    new = jnp.where(kinds == ANYWHERE, drawn, points[script.others])
    new = jnp.where(kinds == ONE_FACTOR, jnp.where(jnp.asarray(moves.together)[script.factors], drawn, own), new)
    is_swap = (script.kinds == SWAP) & jnp.asarray(moves.is_free)[script.others]
    designs = jnp.where(moving[:, None], new[:, None], points)
    designs = jnp.where((is_swap[:, None] & (runs == script.others[:, None]))[..., None], own, designs)

    allowed = moves.projection.constraints(new) & (jnp.abs(new - own).max(axis=1) >= SAME_SETTING)
    if moves.steps:
        allowed &= moves.projection.is_within_bounds(new)
    if not moves.replicates:
        allowed &= is_swap | (jnp.abs(new[:, None] - points).max(axis=2) >= SAME_SETTING).all(axis=1)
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
    points, score = descend(
        lambda each: objective.score(each[leaders], pure_error), moved, points, may_move, moves.steps
    )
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
