"""The corners of a mixture's region, whatever bounds, constraints or candidates cut it."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.region.polytope import MOST_VERTICES, linear_cuts, vertices_of
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.region.sampling import feasible_pool

Corners: TypeAlias = Float[np.ndarray, "corners components"]

POOL = 2_000
SETTINGS_TRIED = 16  # of the other factors, to learn whether a blend is ever allowed


def corners_of(region: Region) -> Corners:
    """The exact vertices under bounds and linear constraints. Otherwise, the outermost of the feasible blends."""
    corners = corners_of_linear_part(region)
    if region.table is None and not region.constraints:
        return corners
    pool = feasible_pool(region, POOL)
    is_allowed = _is_ever_allowed(region, corners, pool) & (region.table is None)
    if len(corners) and is_allowed.all():
        return corners
    blends = np.vstack([corners[is_allowed], pool[:, region.in_mixture]])
    blends = blends[first_of_each(blends)]
    scaled = blends / np.maximum(np.ptp(blends, axis=0), 1e-12)
    outermost = [np.argmax(scaled @ direction) for direction in _directions(region)]
    return blends[np.unique(outermost)]


def corners_of_linear_part(region: Region) -> Corners:
    """Of the bounds and the linear constraints. Where those are too many to list, a fixed sample."""
    (low, high), cuts = region.coded_ranges[region.in_mixture].T, linear_cuts(region.constraints, region.in_mixture)
    if len(vertices := vertices_of(low, high, cuts)):
        return vertices
    # The components fill up one after another, in a random order.
    order = np.argsort(_directions(region), axis=1)
    widths = (high - low)[order]
    taken_before = np.cumsum(widths, axis=1) - widths
    extra = np.clip(1 - low.sum() - taken_before, 0, widths)
    return low + np.take_along_axis(extra, np.argsort(order, axis=1), axis=1)


def _directions(region: Region) -> Float[np.ndarray, "directions components"]:
    """They follow the components' names, so that the order of the components changes nothing."""
    names = np.array(list(region.factors))[region.in_mixture]
    return np.random.default_rng(0).normal(size=(MOST_VERTICES, len(names)))[:, np.argsort(np.argsort(names))]


def _is_ever_allowed(region: Region, blends: Corners, pool: Points) -> Bool[np.ndarray, " corners"]:
    others = pool[first_of_each(pool * ~region.in_mixture)]
    is_allowed = np.zeros(len(blends), bool)
    for setting in np.random.default_rng(0).permutation(others)[:SETTINGS_TRIED]:
        points = np.tile(setting, (len(blends), 1))
        points[:, region.in_mixture] = blends
        is_allowed[~is_allowed] = region.constraints(points[~is_allowed])
    return is_allowed
