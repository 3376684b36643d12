"""Two-level designs with more factors than runs, whose columns are all balanced and as unlike as can be."""

import math
from collections.abc import Iterator

import numpy as np

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.engine.starts.circulants import flattest_circulants
from jaxdoe.support.hadamard import Signs, hadamard_recipe

FEWEST_RUNS, MOST_RUNS = 6, 128
MOST_OFFERED = 1500  # columns
WORK = 2e7  # of the search for circulants, at an effort of 1
TIED = 32  # sets of circulants, among which the least correlated is taken
SWAPS = 600


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    k, n = len(brief.two_level), brief.runs + brief.runs % 2
    if k < brief.runs or not FEWEST_RUNS <= n <= MOST_RUNS:
        return
    for kind, columns in _families(brief, n, rng):
        if (columns := _distinct(columns)).shape[1] >= k:
            yield brief.from_signs(kind, _least_correlated(columns[:, : max(MOST_OFFERED, k)], k, rng))
        elif columns.shape[1] > 0.8 * k:
            balanced = np.tile(np.resize([-1, 1], n)[:, None], 20 * k)
            offered = _distinct(np.hstack([columns, rng.permuted(balanced, axis=0)]))[:, : max(MOST_OFFERED, k)]
            if offered.shape[1] >= k:
                yield brief.from_signs(kind, _least_correlated(offered, k, rng, kept=columns.shape[1]))


def _families(brief: Brief, n: int, rng: np.random.Generator) -> Iterator[tuple[str, Signs]]:
    if recipe := hadamard_recipe(2 * n):  # Lin (1993)
        matrix = (recipe() * recipe()[:, :1])[:, 1:]
        yield "half of a Hadamard matrix", matrix[matrix[:, 0] > 0, 1:]
    if recipe := hadamard_recipe(n):  # Wu (1993)
        matrix, (first, second) = recipe() * recipe()[:, :1], np.triu_indices(n, 1)
        yield "Hadamard matrix with its products", matrix[:, first] * matrix[:, second]
    count = math.ceil(len(brief.two_level) / (n - 1))
    count += count % 2 if n % 4 else 0  # an odd number of circulants cannot have a flat spectrum there
    options: dict = {"at_zero": count * (n - 1), "ideal": np.full(2, count * n), "enough": TIED}
    found = flattest_circulants(np.arange(n - 1), count, brief.effort * WORK, rng, brief.goes_on, **options)[0]
    designs = [np.vstack([each, -np.sign(each.sum(axis=0))]) for each in map(np.hstack, found)]
    yield "set of circulants", min(designs, key=lambda each: np.sum((each.T @ each / n) ** 8).round(9))


def _distinct(columns: Signs) -> Signs:
    return columns[:, np.sort(np.unique(columns * columns[0], axis=1, return_index=True)[1])]


def _least_correlated(columns: Signs, k: int, rng: np.random.Generator, kept: int = 0) -> Signs:
    """k of the columns, with the first `kept` among them, by a tabu search on their squared products."""
    squares = (columns.T @ columns) ** 2.0
    np.fill_diagonal(squares, 0)
    chosen, others = np.split(np.arange(len(squares)), [k])
    sums, barred_until = squares[:, chosen].sum(axis=1), np.where(np.arange(len(squares)) < kept, np.inf, 0)
    total, least, best = 0.0, 0.0, chosen.copy()
    for step in range(1, SWAPS if len(others) else 0):
        is_barred = np.where(barred_until >= step, 1e12, 0) + rng.random(len(squares))
        changes = sums[others] - sums[chosen, None] - squares[np.ix_(chosen, others)]
        leaves, enters = divmod(int(np.argmin(changes + is_barred[chosen, None] + is_barred[others])), len(others))
        total += changes[leaves, enters]
        sums += squares[others[enters]] - squares[chosen[leaves]]
        chosen[leaves], others[enters] = others[enters], chosen[leaves]
        barred_until[[chosen[leaves], others[enters]]] = step + rng.integers(1, 8)
        if total < least:
            least, best = total, chosen.copy()
    return columns[:, np.sort(best)]
