"""The descent of a batch of designs of a linear model, in pure JAX."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.matrices import design_matrices_of
from jaxdoe.criteria.summary import Scalar, TermWeights, summarize_each
from jaxdoe.engine.descent.lbfgs import descend
from jaxdoe.engine.updates.objective import weighted_and_capped
from jaxdoe.problem.models.builder import Model
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.support.arrays import AnyArray


class Start(NamedTuple):
    """One design, and where its descent begins."""

    points: Float[AnyArray, "n factors"]
    jitter: Float[AnyArray, "n factors"]
    # A stage is the easy factors, or those of one stratum.
    leaders: Int[AnyArray, "stages n"]  # the first of the runs that must share the stage's settings
    free: Bool[AnyArray, "stages n"]
    effects: UnitEffects
    pure_error: tuple[Int[AnyArray, ""], ...]
    tau2: Float[AnyArray, " q"]
    weights: Float[AnyArray, " criteria"]
    log_caps: Float[AnyArray, " criteria"]


def log_compound(
    criteria: tuple[Criterion, ...], term_weights: tuple[TermWeights, ...], model: Model, start: Start, points: Array
) -> Scalar:
    """What the descent minimises. Replicates move together, so the pure-error degrees of freedom hold."""
    design = design_matrices_of(
        start.effects, model.primary(points), model.potential(points), start.pure_error, start.tau2
    )
    total = jnp.zeros(())
    for index, (criterion, summary) in enumerate(zip(criteria, summarize_each(design, term_weights), strict=True)):
        total += weighted_and_capped(criterion.log_value(summary), start.weights[index], start.log_caps[index])
    return total


def descend_all(
    criteria: tuple[Criterion, ...],
    term_weights: tuple[TermWeights, ...],
    model: Model,
    projections: tuple[Projection, ...],
    starts: Start,
    steps: Int[Array, ""],
) -> tuple[Float[Array, "starts n factors"], Float[Array, " starts"]]:
    """Where each start ends, and its score. Each stage has its projection, which moves its factors alone."""

    def one(start: Start) -> tuple[Float[Array, "n factors"], Scalar]:
        stages, runs = list(zip(projections, start.leaders, start.free, strict=True)), jnp.arange(len(start.points))
        leads = jnp.stack([(free & (leaders == runs))[:, None] & each.movable for each, leaders, free in stages]).any(0)

        def tied(points: Array) -> Array:
            for projection, leaders, _ in stages:
                points = jnp.where(projection.movable, points[leaders], points)
            return points

        def moved(points: Array, change: Array) -> Array:
            for projection, leaders, free in stages:
                moves = free[:, None] & projection.movable
                proposed = jnp.where(moves, projection(points + moves * change)[leaders], points)
                holds = projection.constraints.hold_firmly(proposed)
                if len(stages) > 1:  # a unit's runs differ, so its first run's projection may not suit the others
                    holds &= projection.is_within_bounds(proposed) | ~free
                points = jnp.where(jnp.ones_like(holds).at[leaders].min(holds)[leaders, None], proposed, points)
            return points

        def score(points: Array) -> Scalar:
            return log_compound(criteria, term_weights, model, start, tied(points))

        return descend(score, moved, moved(start.points, start.jitter), leads, steps)

    if any(criterion.is_custom for criterion in criteria):  # batched LAPACK calls can deadlock XLA's CPU threads
        return jax.lax.platform_dependent(starts, cpu=partial(jax.lax.map, one), default=jax.vmap(one))
    return jax.vmap(one)(starts)
