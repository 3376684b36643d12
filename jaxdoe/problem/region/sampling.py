"""Points that stand for the whole feasible region, between the levels too."""

import math
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxdoe.errors import DesignError, GridError
from jaxdoe.problem.region.factors import Continuous
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.region import MAX_CANDIDATES, Region
from jaxdoe.support.runtime.compiling import run_on_cpu

SAMPLE_SIZE = 2**15
MAX_BATCHES = 32
PROJECTED = 4096


def feasible_pool(region: Region, count: int) -> Points:
    """The region's pool, or points from between the levels if no point of the grid is feasible."""
    try:
        return region.pool(count)
    except GridError:
        return region_sample(region)[:count]


def spread_points(region: Region, count: int) -> Points:
    """Up to about `count` feasible points: some of the grid, which has the corners, and the rest between its levels."""
    grid = np.random.default_rng(0).permutation(feasible_pool(region, count))
    if not region.fills_ranges:
        return grid[:count]
    return np.vstack([grid[: count // 2], region_sample(region)[: count - min(len(grid), count // 2)]])


def points_around(
    region: Region, points: Points, spreads: Float[np.ndarray, " tries"], rng: np.random.Generator
) -> tuple[Float[np.ndarray, "tries points factors"], Bool[np.ndarray, "tries points"]]:
    """Random steps of these sizes from each point, in all or some of the factors, and whether each is feasible."""
    projection, shape = Projection.of(region), (len(spreads), *points.shape)
    moves = projection.movable & (rng.random(shape) < rng.random((*shape[:2], 1)) + 1 / shape[2])
    steps, blend = spreads[:, None, None] * rng.normal(size=shape) * moves, moves & region.in_mixture
    steps -= blend * np.sum(steps * blend, axis=2, keepdims=True) / np.maximum(blend.sum(axis=2, keepdims=True), 1)
    moved = np.where(moves, np.clip(points + steps, projection.low, projection.high), points).reshape(-1, shape[2])
    return moved.reshape(shape), (region.is_within_bounds(moved, 1e-12) & region.constraints(moved)).reshape(shape[:2])


def region_sample(region: Region) -> Points:
    """Fixed points that are spread evenly over the feasible region.

    Continuous factors and mixtures fill their ranges, and other factors keep to their levels. A region that is
    too thin to be sampled, for any one label, such as one with an equality, is represented by its feasible grid points.
    """
    is_filled = region.fills_ranges or region.grid.on_sphere is not None
    if region.table is not None or not (is_filled or region.size > SAMPLE_SIZE):
        return region.candidates
    by_name = [*np.argsort(np.argsort(list(region.factors))), -1]  # so that the order of the factors changes nothing
    found: list[Points] = []
    while sum(map(len, found)) < SAMPLE_SIZE and len(found) < MAX_BATCHES:
        points = _images(region, _sobol_batch(len(by_name), len(found))[:, by_name])
        found.append(points[region.constraints(points)])
    sample = np.vstack(found)
    n_labels = [len(np.unique(column)) for column in sample[:, region.is_categorical].T]
    if len(sample) >= 2**10 and n_labels == region.grid.counts[region.is_categorical].tolist():
        return sample
    try:
        return region.candidates if region.size <= MAX_CANDIDATES else region.pool(SAMPLE_SIZE)
    except GridError as error:
        if not len(sample) and region.constraints.has_equality:  # which may lie between the levels
            points = run_on_cpu(Projection.__call__, (), (Projection.of(region), points[:PROJECTED]))
            sample = points[region.constraints(points)]
        if len(sample):
            return sample
        raise DesignError(str(error)) from None


@lru_cache(maxsize=2)
def _sobol_batch(dimensions: int, number: int) -> Float[np.ndarray, "points dimensions"]:
    from scipy.stats import qmc  # slow to import, and most runs never need it

    sobol = qmc.Sobol(dimensions, rng=0)
    return (sobol.fast_forward(number * SAMPLE_SIZE) if number else sobol).random(SAMPLE_SIZE)


def _images(region: Region, uniform: Float[np.ndarray, "points factors+1"]) -> Points:
    uniform, radial = np.clip(uniform[:, :-1], 1e-12, 1 - 1e-12), uniform[:, -1:]
    points = region.grid.levels[np.arange(uniform.shape[1]), (uniform * region.grid.counts).astype(int)]
    continuous = [isinstance(factor, Continuous) for factor in region.factors.values()]
    points[:, continuous] = 2 * uniform[:, continuous] - 1
    if region.grid.radius is not None:
        directions = ndtri(uniform[:, region.is_process])
        lengths = region.grid.radius * radial ** (1 / directions.shape[1])
        points[:, region.is_process] = directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)
    if region.in_mixture.any():
        low, high = region.coded_ranges[region.in_mixture].T
        shares = -np.log(uniform[:, region.in_mixture])
        shares /= shares.sum(axis=1, keepdims=True)
        # The bounds cut the region from two simplices. The smaller wastes fewer points.
        corner = low if math.fsum(low) + math.fsum(high) >= 2 else high
        blends = corner + shares * (1 - corner.sum())
        points[:, region.in_mixture] = blends
        points = points[((blends >= low) & (blends <= high)).all(axis=1)]
    return points
