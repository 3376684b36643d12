"""Settings that were measured scatter about those that were planned. Nothing may be estimated from that alone.

Exact settings can lie close together too, as the low doses of a series do. So only plain scatter counts as such.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.problem.region.factors import Factor
from jaxdoe.problem.region.points import Points, nearest_index
from jaxdoe.problem.region.region import Region

DISTINCT = 0.2  # in coded units. Settings that lie nearer to a level may have been measured about it
MOST_SCATTER = 0.04  # a standard deviation, over the range that the runs cover
MOST_SCATTER_BEYOND = 0.08  # where some settings pass the factor's range, as planned ones seldom do
SAME_BLEND = 0.05  # of that range, in each component
EXACT_REPEATS = 3  # so many equal settings were not measured
ROUNDING = 1e-9

Settings = Float[np.ndarray, "n columns"]  # of one factor, or of all the components


def at_their_levels(points: Points, region: Region) -> Points:
    """Each number becomes the level that is near it, whether or not it was measured."""
    points = points.copy()
    for j, factor in enumerate(region.factors.values()):
        if region.is_process[j]:
            points[:, j] = _nearest_levels(points[:, j], factor)
    return points


def _nearest_levels(column: Float[np.ndarray, " n"], factor: Factor) -> Float[np.ndarray, " n"]:
    levels = factor.code(factor.settings)
    nearest = levels[nearest_index(levels, column)]
    is_settled = np.abs(column - nearest) < DISTINCT
    column = np.where(is_settled, nearest, column)
    while not is_settled.all():  # levels that are not listed, such as a center
        is_next = ~is_settled & (column < column[~is_settled].min() + 2 * DISTINCT)
        column[is_next] = np.median(column[is_next])
        is_settled |= is_next
    return column


def as_planned(points: Points, region: Region) -> Points:
    """For judging what runs can show. What was plainly measured becomes its level, and all else stays."""
    planned, levels = points.copy(), at_their_levels(points, region)
    groups = [[j] for j in np.flatnonzero(region.is_process).tolist()]
    if region.in_mixture.any():
        levels[:, region.in_mixture] = _merged_blends(points[:, region.in_mixture])
        groups.append(np.flatnonzero(region.in_mixture).tolist())
    for own in (each for each in groups if not np.array_equal(levels[:, each], points[:, each])):
        labels = np.unique(levels[:, own], axis=0, return_inverse=True)[1].ravel()
        if _are_candidates(points[:, own], region, own):
            continue
        if _were_measured(points[:, own], labels):
            planned[:, own] = levels[:, own]
        elif len(own) == 1:
            planned[:, own[0]] = _without_slips(points[:, own[0]], levels[:, own[0]])
    return planned


def _are_candidates(settings: Settings, region: Region, columns: list[int]) -> bool:
    if region.table is None:
        return False
    listed = set(map(tuple, region.table[:, columns].round(9).tolist()))
    return set(map(tuple, settings.round(9).tolist())) <= listed


def _were_measured(settings: Settings, labels: Int[np.ndarray, " n"]) -> bool:
    """`labels` are equal for the settings at one level."""
    at_levels = [settings[labels == each] for each in range(labels.max() + 1)]
    scattered = [each for each in at_levels if np.ptp(each, axis=0).max() > ROUNDING]
    is_beyond = np.abs(settings).max() > 1 + ROUNDING  # the factor's range
    if len(scattered) < (1 if is_beyond else 2):
        return False
    if settings.shape[1] == 1 and _is_like_a_composite(settings[:, 0]):
        return False
    if not is_beyond and np.unique(settings, axis=0, return_counts=True)[1].min() > 1:
        return False
    squares = sum(np.sum((each - each.mean(axis=0)) ** 2, axis=0) for each in scattered)
    deviations = np.sqrt(squares / sum(len(each) - 1 for each in scattered))
    return bool(np.all(deviations <= (MOST_SCATTER_BEYOND if is_beyond else MOST_SCATTER) * np.ptp(settings, axis=0)))


def _is_like_a_composite(column: Float[np.ndarray, " n"]) -> bool:
    """Its settings lie evenly about a center that recurs. Axial runs may be very near the corners' level."""
    settings, counts = np.unique(column.round(9), return_counts=True)
    has_center = len(settings) % 2 == 1 and counts[len(settings) // 2] >= EXACT_REPEATS
    return bool(has_center and np.ptp(settings + settings[::-1]) < 10 * ROUNDING)


def _without_slips(column: Float[np.ndarray, " n"], levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """A few runs may just miss a level that the others hit."""
    if _is_like_a_composite(column):
        return column
    misses, labels = np.abs(column - levels), np.unique(levels, return_inverse=True)[1]
    is_mostly_hit = np.bincount(labels, misses < ROUNDING) >= 3 / 4 * np.bincount(labels)
    return np.where(is_mostly_hit[labels] & (misses <= MOST_SCATTER_BEYOND * np.ptp(column)), levels, column)


def _merged_blends(blends: Settings) -> Settings:
    """Each becomes the first that is close to it."""
    merged, is_left, widths = blends.copy(), np.ones(len(blends), bool), SAME_BLEND * np.ptp(blends, axis=0)
    while is_left.any():
        first = blends[is_left.argmax()]
        is_close = is_left & (np.abs(blends - first) <= widths + ROUNDING).all(axis=1)
        merged[is_close], is_left = first, is_left & ~is_close
    return merged
