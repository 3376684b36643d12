"""The settings of a Latin hypercube: those that each factor shares out among the free runs."""

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.errors import DesignError
from jaxdoe.problem.region.factors import Continuous, Factor
from jaxdoe.problem.region.points import Points, nearest_index
from jaxdoe.problem.units.pinning import Pinning


def check_suits_latin(pinning: Pinning) -> None:
    region, units = pinning.region, pinning.unit_columns.units
    unsuited = {
        "candidates=": region.table is not None,
        "a spherical region": region.grid.radius is not None,
        "a factor that has a step=": any(
            isinstance(each, Continuous) and each.step for each in region.factors.values()
        ),
        "hard-to-change factors": bool(units.hard),
        "complete units": units.complete is not None,
        "empty cells in the fixed runs": bool(len(pinning.open_runs)),
        "a network": pinning.unit_columns.links is not None,
    }
    for what in (what for what, is_there in unsuited.items() if is_there):
        raise DesignError(
            f"latin=True cannot go with {what}. Leave out one or the other. Without it, MaxPro still spreads the "
            "settings of each factor."
        )
    if not any(isinstance(each, Continuous) for each in region.factors.values()):
        raise DesignError("latin=True cuts the range of each jd.Continuous factor, and there is none. Leave it out.")


def free_settings(
    factor: Factor, pinned: Float[np.ndarray, " pinned"], runs: int, rng: np.random.Generator
) -> Float[np.ndarray, " free"]:
    """In coded units, and in random order. A pinned run uses up the part of the range in which it lies."""
    free = runs - len(pinned)
    if isinstance(factor, Continuous):
        middles = (2 * np.arange(runs) + 1) / runs - 1
        empty = np.delete(middles, nearest_index(middles, pinned[np.abs(pinned) <= 1]))
        # Pinned runs that share a part leave more parts than runs, and those are then taken evenly.
        return rng.permutation(empty[((np.arange(free) + 0.5) * len(empty) / max(free, 1)).astype(int)])

    levels = factor.code(factor.settings)
    counts = np.bincount(nearest_index(levels, pinned), minlength=len(levels)) + rng.random(len(levels))
    chosen = []
    for _ in range(free):
        chosen.append(rarest := counts.argmin())
        counts[rarest] += 1
    return rng.permutation(levels[np.array(chosen, int)])


def is_latin(pinning: Pinning, points: Points) -> Bool[np.ndarray, " factors"]:
    """Whether each factor is shared out so, in a design whose pinned runs come first."""
    pinned, rng, found = pinning.pinned.points, np.random.default_rng(0), []
    for j, factor in enumerate(pinning.region.factors.values()):
        if pinning.region.in_mixture[j]:
            found.append(True)
            continue
        own, wanted = points[len(pinned) :, j], free_settings(factor, pinned[:, j], len(points), rng)
        if isinstance(factor, Continuous):
            found.append(np.allclose(np.sort(own), np.sort(wanted), atol=1e-2 / len(points)))
        else:
            levels = factor.code(factor.settings)
            counts = (np.bincount(nearest_index(levels, np.append(pinned[:, j], each))) for each in (own, wanted))
            found.append(len({np.sum(each**2) for each in counts}) == 1)
    return np.array(found)
