"""The one continuous descent: of a design's runs, of optimal weights' points, and of settings on a fitted surface.

The directions are those of optax's L-BFGS. Its line searches loop until they are content, at every turn of which a GPU
would wait for the host, and they know of no region. So each step here scores just one point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoe.criteria.summary import Scalar

MEMORY = 8
FIRST_LENGTH, LONGEST = 0.05, 0.7  # of any coordinate's step, in coded units
PROBE = 1e-6

CodedRuns = Float[Array, "n factors"]


class Descent(NamedTuple):
    points: CodedRuns
    score: Scalar
    direction: CodedRuns
    length: Scalar
    memory: Any


def descend(
    score: Callable[[CodedRuns], Scalar],
    moved: Callable[[CodedRuns, CodedRuns], CodedRuns],
    points: CodedRuns,
    moves: Bool[Array, "n factors"],
    steps: Any,
) -> tuple[CodedRuns, Scalar]:
    """Each step scores one design. If that is no better, the next step goes less far in the same direction.

    `moved` adds a change to the points, as far as the region allows. Only the settings in `moves` change.
    """
    import optax  # slow to import, and a search on a grid has no use for it

    optimizer = optax.scale_by_lbfgs(MEMORY)

    def step(_: Array, now: Descent) -> Descent:
        points = moved(now.points, -now.length * now.direction)
        value, slope = jax.value_and_grad(score)(points)
        # Only the part of the slope that stays in the region counts.
        slope = jnp.where(moves & jnp.isfinite(slope), slope, 0)
        scale = PROBE / (jnp.abs(slope).max() + 1e-300)
        slope = moves * (points - moved(points, -scale * slope)) / scale
        direction, memory = optimizer.update(slope, now.memory, points * moves)
        direction = jnp.where(slope == 0, 0, direction)
        is_downhill = (jnp.vdot(direction, slope) > 0) & jnp.isfinite(now.score)
        direction = jnp.where(is_downhill, direction, slope * scale * FIRST_LENGTH / PROBE)
        length = jnp.minimum(1, LONGEST / jnp.abs(direction).max())
        better, shorter = Descent(points, value, direction, length, memory), now._replace(length=now.length / 4)
        return jax.tree.map(lambda new, old: jnp.where(value < now.score, new, old), better, shorter)

    start = Descent(points, jnp.array(jnp.inf), jnp.zeros_like(points), jnp.zeros(()), optimizer.init(points))
    end = jax.lax.fori_loop(0, steps, step, start)
    return end.points, end.score
