"""Bringing points that have left the region back into it, in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.factors import Component, Continuous
from jaxdoe.problem.region.region import Region
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static

ROUNDS = 6  # of alternating between the constraints and the bounds
SLACK = 1e-12


@pytree
class Projection:
    movable: Bool[AnyArray, " factors"]
    low: Float[AnyArray, " factors"]
    high: Float[AnyArray, " factors"]
    in_mixture: Bool[AnyArray, " factors"] | None
    on_sphere: Bool[AnyArray, " factors"] | None
    radius: Float[AnyArray, ""] | None
    constraints: Constraints = static()

    @classmethod
    def of(cls, region: Region) -> "Projection":
        grid, factors = region.grid, region.factors.values()
        movable = np.array([isinstance(each, Continuous | Component) and region.table is None for each in factors])
        low, high = region.coded_ranges.T
        if grid.on_sphere is not None and grid.radius is not None:
            low, high = np.where(grid.on_sphere, -grid.radius, low), np.where(grid.on_sphere, grid.radius, high)
        return cls(movable, low, high, grid.in_mixture, grid.on_sphere, grid.radius, region.constraints)

    def __call__(self, points: Float[Array, "points factors"]) -> Float[Array, "points factors"]:
        """Always within the bounds, and within the written constraints where a few Newton steps get there."""

        def one_round(points: Float[Array, "points factors"]) -> Float[Array, "points factors"]:
            excess = self.constraints.excess(points)[:, None]
            slope = jax.grad(lambda points: jnp.sum(self.constraints.excess(points)))(points)
            blocked = ((points <= self.low) & (slope > 0)) | ((points >= self.high) & (slope < 0))
            free = self.movable & ~blocked
            slope = jnp.where(free & jnp.isfinite(slope), slope, 0)
            if self.in_mixture is not None:
                blend = free & self.in_mixture
                slope -= (
                    blend * (slope * blend).sum(axis=1, keepdims=True) / jnp.maximum(blend.sum(1, keepdims=True), 1)
                )
            step = excess * slope / jnp.sum(slope**2, axis=1, keepdims=True)
            return self.within_bounds(points - jnp.where((excess > 0) & jnp.isfinite(step), step, 0))

        points = self.within_bounds(points)
        if not self.constraints.expressions:
            return points

        def until_feasible(points: Array) -> Array:
            """Whether to go on is part of the state. Under `vmap` a condition is computed twice, and if rounding made
            the two disagree, the loop would never end.
            """

            def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                _, rounds, points = state
                points = one_round(points)
                return (rounds + 1 < ROUNDS) & ~self.constraints_hold(points), rounds + 1, points

            start = ~self.constraints_hold(points), jnp.int32(0), points
            return jax.lax.while_loop(lambda state: state[0], turn, start)[2]

        def every_round(points: Array) -> Array:
            """A GPU would have to ask the host whether to go on."""
            return jax.lax.fori_loop(0, ROUNDS, lambda _, each: one_round(each), points)

        return jax.lax.platform_dependent(points, cpu=until_feasible, default=every_round)

    def constraints_hold(self, points: Float[Array, "points factors"]) -> Bool[Array, ""]:
        return jnp.all(self.constraints.excess(points) <= 1e-13)

    def within_bounds(self, points: Float[Array, "points factors"]) -> Float[Array, "points factors"]:
        if self.in_mixture is not None:
            points -= (self.in_mixture & self.movable) * self._blend_shift(points, self.in_mixture)
        points = jnp.where(self.movable, jnp.clip(points, self.low, self.high), points)
        if self.on_sphere is None or self.radius is None:
            return points
        moving, still = (
            jnp.sum((points * (self.on_sphere & each)) ** 2, 1, keepdims=True) for each in (self.movable, ~self.movable)
        )
        room = jnp.maximum(self.radius**2 - still, 0)
        return jnp.where(self.on_sphere & self.movable & (moving > room), points * jnp.sqrt(room / moving), points)

    def is_within_bounds(
        self, points: Float[AnyArray, "points factors"], exempt: Any = False
    ) -> Bool[AnyArray, " points"]:
        """As far as the movable factors can change that. `exempt` settings may lie beyond their ranges."""
        holds = (((points >= self.low - SLACK) & (points <= self.high + SLACK)) | ~self.movable | exempt).all(axis=1)
        if self.in_mixture is not None:
            holds &= (abs(points @ self.in_mixture - 1) < 10 * SLACK) | ~(self.in_mixture & self.movable).any()
        if self.on_sphere is not None and self.radius is not None:
            holds &= (points**2 @ self.on_sphere < self.radius**2 + 10 * SLACK) | ~(self.on_sphere & self.movable).any()
        return holds

    def _blend_shift(self, points: Float[Array, "points factors"], in_mixture: Array) -> Float[Array, "points 1"]:
        """What to take from every component so that, clipped to its bounds, the blend sums to 1."""

        reach = jnp.maximum(jnp.abs(points * in_mixture).max(axis=1, keepdims=True), 4)

        def bisect(step: Array, shift: Float[Array, "points 1"]) -> Float[Array, "points 1"]:
            total = jnp.sum(
                in_mixture * jnp.where(self.movable, jnp.clip(points - shift, self.low, self.high), points),
                axis=1,
                keepdims=True,
            )
            return shift + jnp.sign(total - 1) * reach * 0.5**step

        return jax.lax.fori_loop(0, 56, bisect, jnp.zeros_like(points[:, :1]))
