"""The ways to fill in a run of which only some factors are set."""

import numpy as np
from jaxtyping import Float

from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.region.region import Region


def completions(region: Region, run: Float[np.ndarray, " factors"], pool: Points) -> Points:
    """The feasible points that have the run's settings, and in place of each NaN that of some point of the pool."""
    is_open = np.isnan(run)
    if region.table is not None:
        return pool[(is_open | (np.abs(pool - run) < SAME_SETTING)).all(axis=1)]
    points = np.where(is_open, pool, run)
    if (is_blending := is_open & region.in_mixture).any():
        points = _making_up_the_total(region, points, is_blending)
    if region.grid.radius is not None:
        points = points[points**2 @ region.is_process < region.grid.radius**2 + SAME_SETTING]
    points = points[region.constraints(points)]
    return points[first_of_each(points)] if len(points) else points


def _making_up_the_total(region: Region, points: Points, is_blending: np.ndarray) -> Points:
    """Each open component in turn takes what the others leave, if that is within its bounds."""
    found = []
    for j in np.flatnonzero(is_blending):
        blends, (low, high) = points.copy(), region.coded_ranges[j]
        blends[:, j] += 1 - points @ region.in_mixture
        found.append(blends[(low - 1e-9 < blends[:, j]) & (blends[:, j] < high + 1e-9)])
        found[-1][:, j] = found[-1][:, j].clip(low, high)
    return np.vstack(found)
