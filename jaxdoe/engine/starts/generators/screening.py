"""Definitive screening designs: a conference matrix, its mirror image and a center run (Xiao, Lin and Bai, 2012)."""

from collections.abc import Iterator

import numpy as np

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.support.hadamard import conference_recipe


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    factors, has_middle = brief.two_level, brief.has_middle[brief.two_level]
    sees_curvature = brief.has_potential or brief.is_curved.any()
    if not (sees_curvature and has_middle.any()) or len(brief.terms) > 2 * len(brief.factors):
        return
    recipes = {2 * order: each for order in range(len(factors), brief.runs + 2) if (each := conference_recipe(order))}
    for size in brief.near_sizes(recipes):
        half = recipes[size]()[:, : len(factors)]
        half = np.where((half == 0) & ~has_middle, 1, half)
        pairs = np.stack([half, -half], axis=1).reshape(size, -1)
        center = np.where(has_middle, 0, 1)[None][: size < brief.runs]
        yield brief.from_signs("definitive screening design", np.vstack([pairs, center]))
