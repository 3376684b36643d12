"""Columns of a Hadamard matrix, which make two-level main effects orthogonal."""

from collections.abc import Iterator

import numpy as np

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.support.hadamard import hadamard_recipe


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    k = len(brief.two_level)
    if k == 0 or len(brief.terms) > 2 * len(brief.factors):  # too many interactions to leave to chance
        return
    recipes = {order: recipe for order in range(k + 1, 2 * brief.runs + 3) if (recipe := hadamard_recipe(order))}
    for order in brief.near_sizes(recipes):
        matrix = recipes[order]()
        columns = (matrix * matrix[:, :1])[:, 1 + rng.permutation(order - 1)]
        if brief.runs == order + 2 and len(brief.terms) == len(brief.factors) and not brief.is_curved.any():
            # With two more runs that agree in every other column, it meets Ehlich and Wojtas's bound.
            columns = np.vstack([columns, np.ones(order - 1, int), np.resize([-1, 1], order - 1)])
        yield brief.from_signs("Hadamard matrix", columns[:, :k], columns[:, k:])
