"""What blocks cost when they are too small for all of a factor's labels.

A contrast's efficiency factor is the share of its information that is left within the blocks. The design's is the
harmonic mean of those, which is how field trials are compared.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.problem.units.units import Grouping, Labels, independent


def incidence(first: Labels, second: Labels) -> Int[np.ndarray, "first second"]:
    """How many runs have each pair of labels."""
    counts = np.zeros((first.max() + 1, second.max() + 1), int)
    np.add.at(counts, (first, second), 1)
    return counts


def efficiency_factors(labels: Labels, groupings: list[Grouping]) -> Float[np.ndarray, " contrasts"]:
    """From the least. Every unit counts as a fixed effect."""
    treatments = Grouping("", labels).indicators
    units = np.linalg.qr(independent(np.hstack([each.indicators for each in groupings])))[0]
    shared = units.T @ (treatments / np.sqrt(treatments.sum(axis=0)))
    return (1 - np.linalg.eigvalsh(shared.T @ shared))[::-1][1:].clip(0, 1)


def best_factors(n_labels: int, groupings: list[Grouping], replicates: Grouping | None) -> Float[np.ndarray, " c"]:
    """Efficiency factors that no design with equal replication beats, in any mean. Any `replicates` are complete.

    With r runs of each label, b blocks take at least b/r - 1 from the sum of the factors. They can spread that over
    b - 1 contrasts at most, or b less the number of replicates. Orthogonal groupings, such as rows and columns, add up.
    """
    replication = len(groupings[0].labels) / n_labels

    def shared(each: Grouping) -> int:
        return replicates.count if replicates is not None and each.is_within(replicates) else 1

    losses = [(each.count / replication - 1, each.count - shared(each)) for each in groupings]
    for (first, one), (second, other) in itertools.combinations(list(zip(groupings, losses, strict=True)), 2):
        counts = incidence(first.labels, second.labels)
        overlap = np.sum(counts**2 / np.outer(counts.sum(axis=1), counts.sum(axis=0)))
        if shared(first) == shared(second) and np.isclose(overlap, shared(first)):
            losses.append((max(one[0], 0) + max(other[0], 0), one[1] + other[1]))

    def spread(loss: float, contrasts: int) -> Float[np.ndarray, " c"]:
        factors, contrasts = np.ones(n_labels - 1), min(contrasts, n_labels - 1)
        factors[:contrasts] -= max(loss, 0) / max(contrasts, 1)
        return factors.clip(0, 1)

    return min(itertools.starmap(spread, losses), key=harmonic_mean)


def harmonic_mean(factors: Float[np.ndarray, " c"]) -> float:
    return float(1 / np.mean(1 / factors)) if factors.min() > 1e-9 else 0.0
