"""A wider prior, for responses with an effect that is far larger than the usual one allows.

Such an effect would otherwise be put down to a large σ, and so hide the smaller ones.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxdoe.analysis.selection.exploration import Weighed, weighed
from jaxdoe.analysis.selection.likelihood import TAU2
from jaxdoe.analysis.selection.models import ModelSpace

STEP = 4.0  # from one τ² to the next
MOST_INFORMATION = 4e6  # τ², times a column's sum of squares. Beyond it, the updates lose their digits
DECISIVE = 30  # the factor by which a larger τ² must make the best model likelier
LOOKED_AT = 16  # of the likeliest models, with their neighbours


def weighed_by_default(
    space_for: Callable[[tuple[float, ...]], ModelSpace], seed: int = 0, effort: float = 1.0
) -> tuple[ModelSpace, Weighed]:
    """With the usual values of τ², and then with larger ones as far as the responses call for them."""
    space = space_for(TAU2)
    found = weighed(space, seed, effort)
    while (wider := _wider(space_for, space, found)) is not None:
        space = space_for(wider)
        found = weighed(space, seed, effort)
    return space, found


def _wider(
    space_for: Callable[[tuple[float, ...]], ModelSpace], space: ModelSpace, found: Weighed
) -> tuple[float, ...] | None:
    likelihood, choices = space.likelihood, found.choices[:LOOKED_AT]
    flips = np.eye(space.n_items + 1, space.n_items, dtype=bool)
    own = tuple(likelihood.tau2.tolist())
    steps = int(math.log(MOST_INFORMATION / np.diagonal(likelihood.gram).max() / own[-1], STEP))
    larger = tuple(own[-1] * STEP**step for step in range(1, steps + 1))
    if not larger:
        return None

    def best(other: ModelSpace) -> tuple[float, np.ndarray]:
        """A model that nearly uses up the runs may fit rounded responses exactly, so it has no say."""
        itself, neighbours = other.scores(choices)
        scores = np.column_stack([neighbours, itself])
        for position in np.argsort(-scores, axis=None)[: 4 * LOOKED_AT]:
            terms = space.terms_of(choices[position // len(flips), None] ^ flips[position % len(flips)])
            if terms[0, likelihood.terms.of_column].sum() <= likelihood.df - 3:
                return scores.flat[position] - math.log(len(other.likelihood.tau2)), terms
        return -math.inf, found.models[:1]

    widest = space_for(larger)
    score, terms = best(widest)
    if not score > best(space)[0] + math.log(DECISIVE):
        return None
    fits = widest.likelihood.fits(terms)
    return own + larger[: int(widest.likelihood.at_each_tau2(fits.logdet, fits.squares).argmax()) + 2]
