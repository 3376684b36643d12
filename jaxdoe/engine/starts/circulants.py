"""Circulant matrices of signs whose spectra add up to a flat one, as far as the search of `cyclic.py` finds them."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import circulant

from jaxdoe.engine.starts.cyclic import ROUNDING, Group, Slots, best_choices

MOST_MULTIPLIER_ORDER = 7
FEWEST_ORBITS = 5
TRIES_IN_ALL = 30  # times the number of different first rows, beyond which a search only repeats itself

Circulants = Int[np.ndarray, "found count m m"]


def orbits_of_multipliers(m: int) -> list[Int[np.ndarray, " m"]]:
    """For each multiplier u, labels that are equal for i and u·i. Rows with that symmetry are far fewer to search."""
    found = {}
    for multiplier in (each for each in range(1, max(m, 2)) if math.gcd(each, m) == 1):
        powers = {pow(multiplier, power, m) for power in range(m)}
        labels = np.unique((np.outer(list(powers), np.arange(m)) % m).min(axis=0), return_inverse=True)[1]
        if multiplier == 1 or (len(powers) <= MOST_MULTIPLIER_ORDER and labels.max() + 1 >= FEWEST_ORBITS):
            found[labels.tobytes()] = labels
    return sorted(found.values(), key=np.max)


def flattest_circulants(
    orbits: Int[np.ndarray, " m"],
    count: int,
    work: float,
    rng: np.random.Generator,
    goes_on: Callable[[], bool],
    *,
    first_sum: float = 0,
    at_zero: float = 0,
    ideal: Float[np.ndarray, " 2"] | None = None,
    enough: int = 1,
) -> tuple[Circulants, float, bool]:
    """Those with the greatest product over the frequencies of their summed powers; its log; and whether it is ideal.

    Args:
        first_sum: is added to the sum of the first matrix's row.
        at_zero: is added to the power at frequency 0.
        ideal: the power at frequency 0 and at any other, at which the search may stop.
    """
    m, n_orbits = len(orbits), orbits.max() + 1
    waves, times = Group((m,)).waves()
    own = np.tile(np.eye(n_orbits)[orbits].T @ waves, (count, 1))[:, None] * np.array([[-1], [1]])
    own[0, :, 0] += first_sum
    slots = Slots(np.zeros(len(own), int), np.arange(len(own)) // n_orbits, own)
    added, weights = at_zero * np.eye(1, len(times), dtype=np.float32)[0], times.astype(np.float32)

    def loss(powers: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(powers[0, 0] + added, 1e-3) / np.float32(count * m)) @ weights

    floor = -np.inf if ideal is None else float(-np.log(ideal / (count * m)) @ [1, m - 1])
    work = min(work, TRIES_IN_ALL * 2.0 ** min(len(own), 60) * m)
    choices, losses = best_choices(slots, loss, floor, work, rng, goes_on, enough)
    first_rows = 2 * choices[losses < losses[0] + ROUNDING].reshape(-1, count, n_orbits)[..., orbits] - 1
    return circulant(first_rows), -float(losses[0]), bool(losses[0] < floor + ROUNDING)
