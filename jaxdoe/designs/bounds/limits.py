"""The least value that any design can have, over a long list of points or between the levels.

The weights are improved on a few points only. Each round then looks at the whole region, which gives a valid limit, and
takes in the points that the equivalence theorem asks for.
"""

import math

import numpy as np

from jaxdoe.designs.bounds.aims import Reading
from jaxdoe.designs.bounds.weights import Weighing, capped, default_iterations, mean_of_largest
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.sampling import points_around, spread_points

WORK = 2e9  # multiplications, for the weights of one round
FEWEST_HELD, HELD_FOR_A_COLUMN = 1500, 12  # points that get weights
ROUNDS, CLOSE_ENOUGH = 12, 1e-5
SAMPLED, CLIMBERS, TRIES = 8192, 64, 24  # points between the levels, those that then climb, and tries for each step
CLIMB = np.geomspace(0.5, 1e-4, 30)  # the sizes of the steps, in coded units


def least_log_value(weighing: Weighing, points: Points, distinct: int = 1, between_levels: bool = False) -> float:
    """`distinct` is as for `Weighing.improved`. Between the levels, the highest sensitivity is found by a search."""
    most_held = max(FEWEST_HELD, HELD_FOR_A_COLUMN * weighing.basis.shape[1], 4 * distinct)
    rows, rng, limit = weighing.rows(points), np.random.default_rng(0), -math.inf
    iterations = default_iterations(rows, WORK if len(points) > most_held else 20 * WORK)
    shares = weighing.improved(rows, np.full(len(points), 1 / len(points)), iterations, distinct)[0]
    held = np.arange(len(points))
    if between_levels:
        points = np.vstack([points, spread_points(weighing.problem.design_region, SAMPLED)])

    for _ in range(ROUNDS):
        reading = weighing.read(rows, shares)
        sensitivities = weighing.sensitivities(reading, points)
        if between_levels:
            peaks = _peaks(weighing, reading, points[_highest_apart(points, sensitivities)], rng)
            points, sensitivities = (
                np.vstack([points, peaks]),
                np.append(sensitivities, weighing.sensitivities(reading, peaks)),
            )
        most = mean_of_largest(sensitivities, distinct)
        limit = max(limit, reading.log_value - math.log(most))
        if most < 1 + CLOSE_ENOUGH or len(held) == len(points) <= most_held:
            break
        heaviest = np.argsort(-shares, stable=True)[:most_held]
        wanted = np.setdiff1d(np.argsort(-sensitivities)[: most_held // 4], held[heaviest])
        share = min(most - 1, 0.1)  # of the weight, for the new points
        held, shares = (
            np.append(held[heaviest], wanted),
            np.append(shares[heaviest], np.full(len(wanted), share / max(len(wanted), 1))),
        )
        rows = weighing.rows(points[held])
        shares = capped(shares / shares.sum(), distinct)
        shares = weighing.improved(rows, shares, min(default_iterations(rows, WORK), 1000), distinct)[0]
    return limit


def _highest_apart(points: Points, sensitivities: np.ndarray) -> np.ndarray:
    """The highest, but only one in each small box, so that they do not all climb one peak."""
    order = np.argsort(-sensitivities)[: 50 * CLIMBERS]
    return order[np.sort(np.unique(np.round(8 * points[order]), axis=0, return_index=True)[1])[:CLIMBERS]]


def _peaks(weighing: Weighing, reading: Reading, points: Points, rng: np.random.Generator) -> Points:
    for spread in CLIMB:
        tried, is_feasible = points_around(
            weighing.problem.design_region, points, np.append(0, np.full(TRIES, spread)), rng
        )
        heights, is_feasible[0] = np.full(is_feasible.shape, -np.inf), True
        heights[is_feasible] = weighing.sensitivities(reading, tried[is_feasible])
        points = tried[heights.argmax(axis=0), np.arange(len(points))]
    return points
