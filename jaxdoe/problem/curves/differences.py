"""Gradients by the settings, for a function that cannot be differentiated again."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.problem.region.factors import Component, Continuous, Factor

STEP = 1e-4  # in coded units

OfPoints = Callable[[Float[Array, "points factors"], Any], Float[Array, "points ..."]]


def by_differences(function: OfPoints, factors: Sequence[Factor]) -> OfPoints:
    """The same function, with central differences as its gradient. They stay within the factors' ranges."""
    moving = [j for j, each in enumerate(factors) if isinstance(each, Continuous | Component)]
    least = np.array([0.0 if isinstance(each, Component) else -1.0 for each in factors])
    steps = STEP * np.eye(len(factors))[moving, None]
    smooth = jax.custom_jvp(function)

    @smooth.defjvp
    def with_changes(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        points, rest = primals
        ups = jnp.minimum(points + steps, jnp.maximum(points, 1))
        downs = jnp.maximum(points - steps, jnp.minimum(points, least))
        found = function(jnp.concatenate([points[None], ups, downs]).reshape(-1, len(factors)), rest)
        values, above, below = jnp.split(found.reshape(-1, len(points), *found.shape[1:]), [1, 1 + len(moving)])
        shares = tangents[0].T[np.array(moving, int)] / (ups - downs).sum(axis=2)
        return values[0], jnp.einsum("jn,jn...->n...", shares, above - below)

    return smooth
