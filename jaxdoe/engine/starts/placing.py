"""Moving a core's runs to points that the region allows."""

import numpy as np
from jaxtyping import Int

from jaxdoe.problem.region.enumeration import Indices
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.region import Region

PAIRS_AT_ONCE = 2**22


def nearest_rows(targets: Points, points: Points) -> Int[np.ndarray, " targets"]:
    """The first of those that tie."""
    squares = np.sum(points**2, axis=1)
    pieces = np.array_split(targets, 1 + len(targets) * len(points) // PAIRS_AT_ONCE)
    return np.concatenate([np.round(squares - 2 * piece @ points.T, 9).argmin(axis=1) for piece in pieces])


def on_grid(targets: Points, region: Region, pool: Indices) -> Indices:
    """The nearest levels. A run that is not feasible there goes as far towards them as it can, from the pool."""
    wanted = region.nearest(targets)
    outside = ~region.feasible(wanted)
    if outside.any():
        reached = pool[nearest_rows(targets[outside], region.grid.points(pool))]
        for factor in 2 * np.flatnonzero(~region.in_mixture).tolist():
            moved = np.where(np.arange(wanted.shape[1]) == factor, wanted[outside], reached)
            reached = np.where(region.feasible(moved)[:, None], moved, reached)
        wanted[outside] = reached
    return wanted
