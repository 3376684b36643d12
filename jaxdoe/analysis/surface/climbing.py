"""Climbing fitted surfaces from many starts at once, in pure JAX."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxdoe.problem.models.likelihood import MeanFunction
from jaxdoe.problem.region.projection import Projection
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static

ROUNDS, STEPS = 4, 30  # each round takes gradient steps, and then tries jumps to other levels
FIRST_STEP, LONGEST_STEP = 0.5, 4.0  # in coded units
LONGER, SHORTER = 1.5, 0.3  # after a step that gains, and after one that does not
LEAST_DESIRABILITY = 1e-3  # below it the log goes on in a straight line, so that a start at 0 still has a slope


@pytree
class Merit:
    """What is maximised: Σ weight · min(slopes · y + offsets) over the responses y, or the same of the logs.

    It works on NumPy and on JAX arrays.
    """

    means: tuple[MeanFunction, ...]
    coefficients: tuple[Float[AnyArray, " columns"], ...]  # the intercept, the primary and any potential terms
    slopes: Float[AnyArray, "responses pieces"]
    offsets: Float[AnyArray, "responses pieces"]
    weights: Float[AnyArray, " responses"]
    in_logs: bool = static()

    def responses(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points responses"]:
        heights = [mean(points, own) for mean, own in zip(self.means, self.coefficients, strict=True)]
        return points.__array_namespace__().stack(heights, axis=1)

    def pieces(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points responses pieces"]:
        return self.responses(points)[:, :, None] * self.slopes + self.offsets

    def combined(self, scores: Float[AnyArray, "points responses"]) -> Float[AnyArray, " points"]:
        if self.in_logs:
            xp = scores.__array_namespace__()
            scores = xp.log(xp.maximum(scores, LEAST_DESIRABILITY)) + xp.minimum(scores / LEAST_DESIRABILITY - 1, 0)
        return scores @ self.weights

    def __call__(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, " points"]:
        return self.combined(self.pieces(points).min(axis=2))


class Jumps(NamedTuple):
    """Each sets one factor to a label, a listed level or an end of its range."""

    factors: Int[AnyArray, " jumps"]
    levels: Float[AnyArray, " jumps"]


def climb(
    merit: Merit, projection: Projection, jumps: Jumps, points: Float[Array, "starts factors"]
) -> tuple[Float[Array, "starts factors"], Float[Array, " starts"]]:
    """Where each start ends, and its merit. It never leaves the region, and never goes down."""

    def feasible_merit(points: Array) -> Array:
        merits = merit(points)
        is_feasible = projection.constraints(points) & _sums_to_one(projection, points) & _is_inside(projection, points)
        return jnp.where(is_feasible & ~jnp.isnan(merits), merits, -jnp.inf)

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        points, merits, lengths = carry
        slope = jnp.nan_to_num(jax.grad(lambda points: merit(points).sum())(points)) * projection.movable
        slope = _along_the_edge(projection, points, slope)
        # The length is that of the part which the bounds leave free.
        free = projection.within_bounds(points + 1e-6 * slope / _norms(slope)) - points
        proposed = projection(points + lengths * slope / _norms(slope) / jnp.maximum(_norms(free) / 1e-6, 1e-3))
        new = feasible_merit(proposed)
        gains = (new > merits)[:, None]
        return (
            jnp.where(gains, proposed, points),
            jnp.maximum(new, merits),
            jnp.minimum(lengths * jnp.where(gains, LONGER, SHORTER), LONGEST_STEP),
        )

    def jump(carry: tuple[Array, Array], to: Jumps) -> tuple[tuple[Array, Array], None]:
        points, merits = carry
        proposed = projection(points.at[:, to.factors].set(to.levels))
        new = feasible_merit(proposed)
        return (jnp.where((new > merits)[:, None], proposed, points), jnp.maximum(new, merits)), None

    def one_round(number: Array, carry: tuple[Array, Array]) -> Any:
        carry = jax.lax.scan(jump, carry, jumps)[0]
        return jax.lax.fori_loop(0, STEPS, step, (*carry, jnp.full((len(points), 1), FIRST_STEP / 3.0**number)))[:2]

    return jax.lax.fori_loop(0, ROUNDS, one_round, (points, feasible_merit(points)))


def climb_each(
    merit: Merit,
    draws: Float[Array, "draws columns"],
    projection: Projection,
    jumps: Jumps,
    points: Float[Array, "draws starts factors"],
) -> tuple[Float[Array, "draws starts factors"], Float[Array, "draws starts"]]:
    """The same for one response, with each draw of its coefficients."""
    return jax.vmap(lambda own, starts: climb(replace(merit, coefficients=(own,)), projection, jumps, starts))(
        draws, points
    )


def _along_the_edge(projection: Projection, points: Float[Array, "starts factors"], slope: Array) -> Array:
    """Less the part that would break a constraint that binds, once the bounds have had their say."""
    if not projection.constraints.expressions:
        return slope
    excess, pull = jax.vjp(projection.constraints.excess, points)
    normal = jnp.nan_to_num(pull(jnp.ones_like(excess))[0]) * projection.movable
    normal *= (excess > -1e-6 * _norms(normal)[:, 0])[:, None]

    def newton(_: Array, share: Float[Array, "starts 1"]) -> Float[Array, "starts 1"]:
        rest = slope - share * normal
        free = ~((points <= projection.low) & (rest < 0)) & ~((points >= projection.high) & (rest > 0))
        return jnp.maximum(jnp.sum(free * slope * normal, 1, keepdims=True) / _norms(free * normal) ** 2, 0)

    share = jax.lax.fori_loop(0, 4, newton, jnp.zeros((len(points), 1)))
    return slope - jnp.where(jnp.isfinite(share), share, 0) * normal


def _is_inside(projection: Projection, points: Float[Array, "starts factors"]) -> Array:
    """Shrinking a point onto a sphere can take it out of a narrowed range."""
    is_within = (points >= projection.low - 1e-12) & (points <= projection.high + 1e-12)
    return (is_within | ~projection.movable).all(axis=1)


def _sums_to_one(projection: Projection, points: Float[Array, "starts factors"]) -> Array | bool:
    return projection.in_mixture is None or jnp.abs(points @ projection.in_mixture - 1) < 1e-11


def _norms(vectors: Float[Array, "starts factors"]) -> Float[Array, "starts 1"]:
    return jnp.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300
