"""Climbing fitted surfaces from many starts at once, in pure JAX."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.summary import Scalar
from jaxdoe.engine.descent.lbfgs import descend
from jaxdoe.problem.models.likelihood import MeanFunction
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.projection import Projection
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static
from jaxdoe.support.runtime.compiling import run

AT_ONCE = 64  # starts
ROUNDS, STEPS = 4, 20  # each round tries jumps to other levels, and then takes steps of L-BFGS
PULLS = 3
LEAST_DESIRABILITY = 1e-3  # below it the log goes on in a straight line, so that a start at 0 still has a slope


Point = Float[Array, "1 factors"]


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


def climbed(
    merit: Merit,
    projection: Projection,
    jumps: Jumps,
    starts: Points,
    draws: Float[np.ndarray, "starts columns"] | None = None,
) -> tuple[Points, Float[np.ndarray, " starts"]]:
    """Where each start ends, and its merit. With `draws`, each start has its own coefficients of the one response."""
    coefficients = [np.tile(each, (len(starts), 1)) for each in merit.coefficients] if draws is None else [draws]
    found = []
    for first in range(0, len(starts), AT_ONCE):  # in batches of one size, so that one program serves
        batch = np.arange(first, first + AT_ONCE) % len(starts)
        arguments = (
            replace(merit, coefficients=()),
            projection,
            jumps,
            [each[batch] for each in coefficients],
            starts[batch],
        )
        found.append(run(_climb_each, (), arguments))
    ends, merits = map(np.concatenate, zip(*found, strict=True))
    return ends[: len(starts)], merits[: len(starts)]


def _climb_each(merit: Merit, projection: Projection, jumps: Jumps, coefficients: list[Array], starts: Array) -> Any:
    def one(own: list[Array], start: Float[Array, " factors"]) -> tuple[Array, Scalar]:
        end, loss = _climb(replace(merit, coefficients=tuple(own)), projection, jumps, start[None])
        return end[0], -loss

    return jax.vmap(one)(coefficients, starts)


def _climb(merit: Merit, projection: Projection, jumps: Jumps, start: Point) -> tuple[Point, Scalar]:
    """The end, and the negative of its merit. It never leaves the region, and never goes down."""

    @jax.jit  # so that it is traced once
    def moved(point: Point, change: Point) -> Point:
        return projection(_pulled_back(projection, point + change))

    def loss(point: Point) -> Scalar:
        value, is_feasible = -merit(point)[0], (projection.constraints(point) & projection.is_within_bounds(point))[0]
        return jnp.where(is_feasible & ~jnp.isnan(value), value, jnp.inf)

    def better(now: tuple[Point, Scalar], new: tuple[Point, Scalar]) -> tuple[Point, Scalar]:
        return jnp.where(new[1] < now[1], new[0], now[0]), jnp.minimum(new[1], now[1])

    def jump(now: tuple[Point, Scalar], to: Jumps) -> tuple[tuple[Point, Scalar], None]:
        proposed = moved(now[0].at[0, to.factors].set(to.levels), jnp.zeros_like(start))
        return better(now, (proposed, loss(proposed))), None

    def one_round(_: Array, now: tuple[Point, Scalar]) -> tuple[Point, Scalar]:
        now = jax.lax.scan(jump, now, jumps)[0]
        return better(now, descend(loss, moved, now[0], projection.movable[None], STEPS))

    return jax.lax.fori_loop(0, ROUNDS, one_round, (start, loss(start)))


def _pulled_back(projection: Projection, point: Point) -> Point:
    """Against a constraint's slope, so far that it holds once the point is clipped to the bounds.

    Clipping first would pull a setting off the bound at which it belongs, and a climb along the edge would stall.
    """
    if not projection.constraints.expressions or projection.in_mixture is not None or projection.on_sphere is not None:
        return point
    slope = jax.grad(lambda each: projection.constraints.excess(each)[0])(projection.within_bounds(point))
    slope = jnp.where(projection.movable & jnp.isfinite(slope), slope, 0)

    def newton(_: Array, length: Scalar) -> Scalar:
        pulled = point - length * slope
        clipped = projection.within_bounds(pulled)
        step = projection.constraints.excess(clipped)[0] / jnp.sum((slope * (clipped == pulled)) ** 2)
        return jnp.maximum(length + jnp.where(jnp.isfinite(step), step, 0), 0)

    return point - jax.lax.fori_loop(0, PULLS, newton, jnp.zeros(())) * slope
