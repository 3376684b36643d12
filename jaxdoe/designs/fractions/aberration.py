"""The word lengths of two-level designs, and a search for the regular fraction of least aberration.

A regular fraction in 2ᵐ runs gives each factor a *column*: a number whose bits pick the basic factors of which it is
the product. By MacWilliams's identities, its word lengths follow from how many factors are low in each run.
"""

import math
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import hadamard

WIDEST_BEAM, BEAM_WORK = 300, 3e7  # fractions that are kept of each size; and beam times runs squared times factors
LONGEST_COMPARED = 12  # words. Longer ones all but never decide
EXACT = 2**52

Signs = Bool[np.ndarray, "n factors"]  # True at the high level


@lru_cache(maxsize=64)
def krawtchouk(k: int) -> np.ndarray:
    """Kⱼ(d) for j and d from 0 to k, as Python's integers, which cannot overflow."""
    slope, rows = k - 2 * np.arange(k + 1).astype(object), [np.ones(k + 1, object)]
    for j in range(k):
        rows.append((slope * rows[j] - (k - j + 1) * (rows[j - 1] if j else 0)) // (j + 1))
    return np.array(rows)


def word_lengths(signs: Signs) -> dict[int, float]:
    """Xu and Wu's (2001) generalised pattern. For a regular fraction, it counts the words of each length."""
    (n, k), coded = signs.shape, 2.0 * signs - 1
    pairs = np.bincount(((k - coded @ coded.T) / 2).astype(int).ravel(), minlength=k + 1)
    return {length: total / n**2 for length, total in enumerate(krawtchouk(k) @ pairs.astype(object)) if length}


def signs_of(columns: tuple[int, ...], n_basic: int) -> Signs:
    """In standard order, with the last run all high."""
    return np.bitwise_count(~np.arange(2**n_basic)[:, None] & np.array(columns, int)) % 2 == 0


@lru_cache(maxsize=32)
def least_aberration(k: int, n_basic: int) -> tuple[int, ...]:
    """The columns of k factors, from the basic ones. It adds one factor at a time, and keeps the best few hundred
    fractions that differ in more than their labels. Up to 64 runs and 20 factors, that finds the published ones.
    """
    n = 2**n_basic
    walsh, beam = hadamard(n, np.float64), int(np.clip(BEAM_WORK / (n * n * k), 1, WIDEST_BEAM))
    flips, tags = (walsh < 0).astype(np.int16), np.random.default_rng(0).integers(2**20, size=k + 1).astype(float)
    fractions = 2 ** np.arange(n_basic)[None]
    weights = flips[fractions[0]].sum(axis=0)[None]  # for each run, how many factors differ from the first run's
    for size in range(n_basic + 1, k + 1):
        parents, columns = _by_aberration(weights, size, walsh)
        is_new = (columns > 0) & (fractions[parents] != columns[:, None]).all(axis=1)
        parents, columns = (each[is_new][: 40 * beam if beam > 1 else 1] for each in (parents, columns))
        grown = weights[parents] + flips[columns]
        # Relabelling the factors only permutes these, so they tell most fractions apart.
        prints = np.sort(tags[grown] @ walsh, axis=1) if beam > 1 else grown
        kept = np.sort(np.unique(prints.astype(np.int64) @ _multipliers(n), return_index=True)[1])[:beam]
        fractions, weights = np.column_stack([fractions[parents[kept]], columns[kept]]), grown[kept]
    return (*fractions[0, :n_basic].tolist(), *sorted(fractions[0, n_basic:].tolist()))


def _multipliers(n: int) -> Int[np.ndarray, " n"]:
    return np.random.default_rng(1).integers(2**62, size=n)


def _by_aberration(
    weights: Int[np.ndarray, "fractions n"], size: int, walsh: Float[np.ndarray, "n n"]
) -> tuple[np.ndarray, np.ndarray]:
    """Every fraction with every further column, from the least aberration. One transform scores all the columns."""
    n, counts = len(walsh), []
    for length in range(3, min(size, LONGEST_COMPARED) + 1):
        if 4 * n * math.comb(size, length) > EXACT:
            break
        same, flipped = (krawtchouk(size)[length].astype(float)[weights + more] for more in (0, 1))
        counts.append(((same + flipped).sum(axis=1, keepdims=True) + (same - flipped) @ walsh).ravel())
    return np.divmod(np.lexsort(counts[::-1]), n)
