"""Starts from ternary codes, for quadratic models in about ten factors.

There the best designs are rare and highly regular, and a chain from random runs seldom falls into one. Most of their
runs lie at or next to the words of a ternary code, such as Golay's. Those words are a poor design as they stand, so
no score tells a good code from a bad one, and each takes the place of a random start.

A code has one place more than there are factors. That stands for the intercept, so a word has 1 or 0 there.
"""

import numpy as np
from jaxtyping import Int

from jaxdoe.engine.starts.brief import Brief, Core

FACTORS = range(10, 15)  # that are curved. With fewer a chain needs no help, and with more, two-level codes do better
DIMENSIONS = (5, 5, 5, 6)  # one is drawn. A code has 3 to this power words
PENALTIES = (1e4, 10, 1)  # for a column that is the sum of one, two or three others, with any signs
PASSES = 3


def suits(brief: Brief) -> bool:
    curved = np.flatnonzero(brief.is_curved).tolist()
    return len(curved) in FACTORS and len(brief.terms_in(curved)) >= len(curved) ** 2 / 3


def draw(brief: Brief, rng: np.random.Generator) -> Core:
    """The words of a new code, from the fewest zeros up. A factor that is not curved is left open, as NaN."""
    dimension, k = rng.choice(DIMENSIONS), int(brief.is_curved.sum())
    vectors = np.arange(3**dimension)[:, None] // 3 ** np.arange(dimension) % 3
    words = (vectors @ _columns(vectors, k + 1, rng).T + 1) % 3 - 1
    words = rng.permutation(words[words[:, -1] >= 0, :-1])
    points = np.full((len(words), len(brief.labels)), np.nan)
    points[:, brief.is_curved] = words[np.argsort((words == 0).sum(axis=1), stable=True)]
    return Core("ternary code", points[: brief.runs])


def _columns(
    vectors: Int[np.ndarray, "all dimension"], length: int, rng: np.random.Generator
) -> Int[np.ndarray, "length dimension"]:
    """Of a generator matrix. Few of them are sums of a few others, which keeps the model's terms apart."""
    dimension = vectors.shape[1]
    columns = np.vstack([np.eye(dimension, dtype=int), rng.choice(vectors[1:], length - dimension)])
    for place in np.tile(np.arange(dimension, length), PASSES):
        others, sums, costs = np.delete(columns, place, axis=0), vectors[:1], rng.random(len(vectors))
        for penalty in PENALTIES:
            sums = (sums[:, None] + np.vstack([others, -others])).reshape(-1, dimension) % 3
            costs += penalty * np.bincount(sums @ 3 ** np.arange(dimension), minlength=len(vectors))
        columns[place] = vectors[1 + costs[1:].argmin()]
    return rng.permutation(columns)
