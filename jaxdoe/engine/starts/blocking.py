"""Allotting a start's runs to the blocks and the units."""

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.problem.region.points import Points, treatment_labels
from jaxdoe.problem.units.units import Units

MOST_SWAP_WORK = 2e8  # pairs that are looked at


def by_hard_settings(points: Points, units: Units, rng: np.random.Generator) -> Int[np.ndarray, " free"]:
    """An order of the free runs, which come last, in which a unit's runs share their hard settings as far as can be."""
    settings = [treatment_labels(points[:, each.factors]) for each in reversed(units.hard)]
    places = [each.labels[len(units.cells) - len(points) :] for each in reversed(units.hard)]
    order = np.empty(len(points), int)
    order[np.lexsort(places)] = np.lexsort([rng.random(len(points)), *settings])
    return order


def allotted(
    columns: Float[np.ndarray, "n p"],
    blocks: Int[np.ndarray, " n"],
    spare: Int[np.ndarray, "free columns"],
    rng: np.random.Generator,
) -> Int[np.ndarray, " free"]:
    """An order of the free runs, which come last, in which the blocks explain little of the model's columns."""
    n_pinned, centered = len(columns) - len(spare), columns - columns.mean(axis=0)
    gram = centered.T @ centered
    hat = centered @ np.linalg.solve(gram + np.diag(1e-6 * np.diagonal(gram) + 1e-12), centered.T)
    indicators = np.eye(blocks.max() + 1)[blocks]
    weights = 1 / indicators.sum(axis=0)

    def explained(order: Int[np.ndarray, " free"]) -> float:
        members = np.vstack([indicators[:n_pinned], indicators[n_pinned:][np.argsort(order)]])
        return round(float(np.sum(hat @ members * members * weights)), 6)

    # Sort by one spare column after another, each time by the one that leaves the least explained.
    order, keys = np.arange(len(spare)), np.zeros(len(spare), int)
    for _ in range(int(blocks.max()).bit_length() if spare.size else 0):
        codes = [keys * (np.ptp(column) + 1) + column - column.min() for column in spare.T[:64]]
        keys = min(codes, key=lambda code: _explained_by_groups(hat[n_pinned:, n_pinned:], code, keys))
        order = min(order, np.argsort(keys, stable=True), key=explained)

    own, hat_free = blocks[n_pinned:][np.argsort(order)], hat[n_pinned:, n_pinned:]
    sums = hat[n_pinned:] @ np.vstack([indicators[:n_pinned], np.eye(len(weights))[own]])
    distances = np.add.outer(np.diagonal(hat_free), np.diagonal(hat_free)) - 2 * hat_free
    tie_break = 1e-9 * rng.random(distances.shape)
    for _ in range(min(2 * len(own), int(MOST_SWAP_WORK / len(own) ** 2))):
        # What the block of the row's run would gain in explained squares, if it took the column's run instead.
        taking = weights[own, None] * (2 * (sums[:, own].T - sums[np.arange(len(own)), own, None]) + distances)
        changes = np.where(own[:, None] == own, 0, taking + taking.T + tie_break)
        first, second = np.unravel_index(changes.argmin(), changes.shape)
        if changes[first, second] > -1e-6:
            break
        step = hat_free[second] - hat_free[first]
        sums[:, own[first]] += step
        sums[:, own[second]] -= step
        own[[first, second]] = own[[second, first]]
    return np.argsort(own, stable=True)


def _explained_by_groups(
    hat: Float[np.ndarray, "n n"], groups: Int[np.ndarray, " n"], before: Int[np.ndarray, " n"]
) -> float:
    """Infinite where the groups are no finer than they were before."""
    members = (groups[:, None] == np.unique(groups)).astype(float)
    if members.shape[1] == len(np.unique(before)):
        return np.inf
    return round(float(np.sum(hat @ members * members / members.sum(axis=0))), 6)
