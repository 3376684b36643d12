"""Orthogonal arrays for main effects with any numbers of levels, such as Taguchi's L18, L36, L50 and L54."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.engine.starts.orthogonal_arrays import largest_array

MOST_RUNS = 1024
FEWEST_RUNS = 0.7  # of those that are free
LEAST_SHARE = 0.7  # of the df, that an array must hold. The exchange sets the other factors


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    factors = brief.factors
    wanted, free = tuple(brief.levels[factors].tolist()), brief.runs
    if len(brief.terms) > len(factors) or len(factors) < 3 or max(wanted) < 3 or free > MOST_RUNS:
        return
    # Every pair of levels must come equally often.
    kinds = [level for level, count in Counter(wanted).items() for _ in range(min(count, 2))]
    step = math.lcm(*(first * second for first, second in itertools.combinations(kinds, 2)))
    sizes = range(step * math.ceil(FEWEST_RUNS * free / step), 2 * free, step)
    for size in dict.fromkeys([*brief.near_sizes(sizes), free]):
        array = largest_array(size, wanted)
        if array.df >= LEAST_SHARE * (sum(wanted) - len(wanted)):
            waiting, columns = list(factors), {}
            for levels, column in zip(array.levels, array.build().T, strict=True):
                waiting.remove(factor := next(each for each in waiting if brief.levels[each] == levels))
                columns[factor] = column
            yield brief.from_levels("array from difference schemes", size, columns)
