"""Orthogonal arrays of strength two, with any mix of levels.

Add each of s elements to a difference scheme of r rows. That gives rs runs, a column of s levels for each of the
scheme's, and one of r levels that says from which row a run came. Any column may then be split into the columns of a
smaller array, which has a run for each of its levels.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdoe.engine.starts.difference_schemes import Scheme, add, widest_scheme
from jaxdoe.support.hadamard import hadamard_recipe

Levels = tuple[int, ...]  # how many each column has


class Array(NamedTuple):
    levels: Levels
    build: Callable[[], Int[np.ndarray, "runs columns"]]

    @property
    def df(self) -> int:
        return sum(self.levels) - len(self.levels)


def largest_array(runs: int, wanted: Levels) -> Array:
    """With as many of the wanted columns as can be had."""
    wanted = tuple(sorted(wanted))
    by_formulas = _largest(runs, wanted, searches=False)
    return by_formulas if len(by_formulas.levels) == len(wanted) else _largest(runs, wanted, searches=True)


@lru_cache(maxsize=4096)
def _largest(runs: int, wanted: Levels, searches: bool) -> Array:
    wanted = tuple(each for each in wanted if runs % each == 0)
    best = Array((), lambda: np.zeros((runs, 0), int))
    if runs in wanted:
        return Array((runs,), lambda: np.arange(runs)[:, None])
    if (count := min(wanted.count(2), runs - 1)) and (recipe := hadamard_recipe(runs)):
        best = Array((2,) * count, lambda: (recipe() == recipe()[:, :1])[:, 1 : 1 + count].astype(int))
    if 4 in wanted and runs % 8 == 0 and (twos := min(wanted.count(2), runs - 4)) and hadamard_recipe(runs // 2):
        merged = Array((4, *(2,) * twos), lambda: _with_four_levels(runs)[:, : 1 + twos])
        best = max(best, merged, key=lambda each: each.df)
    for s in (each for each in range(runs // 2, 1, -1) if runs % each == 0):
        if best.df < runs - 1 and len(best.levels) < len(wanted) and any(s % each == 0 for each in wanted):
            best = max(best, _from_a_scheme(runs, s, wanted, searches), key=lambda each: each.df)
    return best


def _with_four_levels(runs: int) -> Int[np.ndarray, "runs runs-3"]:
    """A doubled Hadamard matrix holds the product of two of its columns. Those three make one of four levels."""
    half, matrix = runs // 2, hadamard_recipe(runs // 2)()  # type: ignore[misc]
    bits = (np.kron([[1, 1], [1, -1]], matrix * matrix[:, :1]) > 0).astype(int)
    return np.column_stack([2 * bits[:, 1] + bits[:, half], np.delete(bits, [0, 1, half, half + 1], axis=1)])


def _from_a_scheme(runs: int, s: int, wanted: Levels, searches: bool) -> Array:
    scheme, parts = widest_scheme(runs // s, s, searches), list[Array]()
    while len(parts) < scheme.width and (part := _largest(s, wanted, searches)).levels:
        parts.append(part)
        wanted = tuple((Counter(wanted) - Counter(part.levels)).elements())
    of_rows = _largest(runs // s, wanted, searches)
    levels = tuple(level for each in (*parts, of_rows) for level in each.levels)
    return Array(levels, partial(_developed, scheme, s, parts, of_rows))


def _developed(scheme: Scheme, s: int, parts: list[Array], of_rows: Array) -> Int[np.ndarray, "runs columns"]:
    columns = add(scheme.build()[:, None], np.arange(s)[:, None], s).reshape(-1, scheme.width)
    split = [part.build()[column] for part, column in zip(parts, columns.T, strict=False)]
    return np.hstack([*split, of_rows.build().repeat(s, axis=0)])
