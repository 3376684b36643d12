"""Where a curve runs off to infinity between the points at which it was tried, as V s / (K + s) does for K < 0."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoe.problem.curves.curve import Curve, Draws
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.support.runtime.compiling import run_on_cpu

POINTS, DRAWS_AT_ONCE = 128, 256
HALVINGS = 30
GROWTH = 1e4  # of the gap between two heights, as their points close in. It shrinks for a curve that has no pole


def poles_of(curve: Curve, region: Region, draws: Draws) -> tuple[Bool[np.ndarray, " draws"], Points]:
    """Whether each draw has a pole in the region, and where."""
    if not region.fills_ranges or curve.is_costly:  # a solver fails at a pole, which shows at any later time
        return np.zeros(len(draws), bool), np.zeros((len(draws), len(region.factors)))
    if curve.n_outputs > 1:
        each = [poles_of(curve.only(output), region, draws) for output in range(curve.n_outputs)]
        has_pole, where = np.array([own[0] for own in each]), np.array([own[1] for own in each])
        return has_pole.max(axis=0), where[has_pole.argmax(axis=0), np.arange(len(draws))]
    fills = Projection.of(region).movable
    points, growths, places = np.resize(spread_points(region, POINTS), (POINTS, len(fills))), [], []
    for start in range(0, len(draws), DRAWS_AT_ONCE):
        block = np.resize(draws[start : start + DRAWS_AT_ONCE], (DRAWS_AT_ONCE, draws.shape[1]))
        growth, place = run_on_cpu(_closed_in, (curve,), (points, fills, block))
        growths.append(growth)
        places.append(place)
    found = np.concatenate(places)[: len(draws)]
    return (np.concatenate(growths)[: len(draws)] > GROWTH) & region.constraints(found), found


def _closed_in(
    curve: Curve, points: Array, fills: Bool[Array, " factors"], draws: Float[Array, "draws p"]
) -> tuple[Float[Array, " draws"], Float[Array, "draws factors"]]:
    """Between the highest point and the lowest, keep the half in which the height changes more."""

    def of_draw(draw: Float[Array, " p"]) -> tuple[Array, Array]:
        def halved(ends: Float[Array, "2 factors"], _: None) -> tuple[Array, Array]:
            three = jnp.stack([ends[0], ends.mean(axis=0), ends[1]])
            gaps = jnp.abs(jnp.diff(curve(three, draw[:, None])[:, 0]))
            return jnp.where(gaps[0] > gaps[1], three[:2], three[1:]), gaps.max()

        heights = curve(points, draw[:, None])[:, 0]
        highest, lowest = points[heights.argmax()], points[heights.argmin()]
        ends, gaps = jax.lax.scan(halved, jnp.stack([highest, jnp.where(fills, lowest, highest)]), length=HALVINGS)
        return jnp.nanmax(gaps) / jnp.maximum(jnp.ptp(heights), 1e-9 * jnp.abs(heights).max()), ends[0]

    return jax.vmap(of_draw)(draws)
