"""Difference schemes: tables over a group of s elements, in which any two columns differ by each one equally often.

For a prime power the group is that of GF(s), and otherwise it is cyclic.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdoe.support.finite_fields import field, prime_of
from jaxdoe.support.hadamard import hadamard_recipe

MOST_SEARCHED = 100_000  # columns that could follow the first
SEARCH_WORK = 3e7

Table = Int[np.ndarray, "rows columns"]


class Scheme(NamedTuple):
    width: int
    build: Callable[[], Table]  # so that asking for its width does not build it


def add(first: Int[np.ndarray, "..."], second: Int[np.ndarray, "..."], s: int) -> Int[np.ndarray, "..."]:
    return field(s).add(first, second) if prime_of(s) else (first + second) % s


@cache
def widest_scheme(rows: int, s: int, searches: bool) -> Scheme:
    """Of those that a formula gives, or a small search if that is allowed, and of their Kronecker sums."""
    if rows % s:
        return Scheme(1, lambda: np.zeros((rows, 1), int))
    prime = prime_of(s)
    if prime and prime_of(rows) == prime:  # the low digits of a larger field's elements are a smaller one's
        return Scheme(rows, lambda: field(rows).multiply(*np.ogrid[:rows, :rows]) % s)
    if prime and prime > 2 and rows % 2 == 0 and prime_of(rows // 2) == prime:
        return Scheme(rows, lambda: _of_squares(rows // 2) % s)
    if s == 2 and (recipe := hadamard_recipe(rows)):
        return Scheme(rows, lambda: (recipe() + 1) // 2)

    schemes = [Scheme(2, lambda: np.outer(np.arange(rows) % s, [0, 1]))]
    for size in (each for each in range(2, math.isqrt(rows) + 1) if rows % each == 0):
        first, second = widest_scheme(size, s, searches), widest_scheme(rows // size, s, searches)
        schemes.append(Scheme(first.width * second.width, partial(_kronecker_sum, first, second, s)))
    if searches and s > 2 and prime and _log_columns(rows, s) < math.log(MOST_SEARCHED):
        found = _by_search(rows, s)
        schemes.append(Scheme(found.shape[1], lambda: found))
    return max(schemes, key=lambda each: each.width)


def _kronecker_sum(first: Scheme, second: Scheme, s: int) -> Table:
    sums = add(first.build()[:, None, :, None], second.build()[:, None], s)
    return sums.reshape(-1, first.width * second.width)


def _of_squares(q: int) -> Table:
    """Jungnickel's (1979) scheme of order 2q, for an odd prime power q. It has four blocks of quadratics in x and y."""
    numbers, (x, y) = field(q), np.ogrid[:q, :q]
    times, non_square = numbers.multiply, numbers.powers[1]
    quarter = numbers.powers[-numbers.logs[4 % numbers.prime]]
    product, of_x = times(x, y), times(quarter, times(x, x))
    third = numbers.add(product, numbers.add(times(y, y), of_x), sign=-1)
    first, second = numbers.add(product, of_x), numbers.add(product, times(non_square, of_x))
    return np.block([[first, second], [third, times(third, numbers.powers[-1])]])


def _log_columns(rows: int, s: int) -> float:
    """How many columns begin with 0, and have each element equally often."""
    return math.lgamma(rows + 1) - s * math.lgamma(rows // s + 1) - math.log(s)


def _by_search(rows: int, s: int) -> Table:
    """Depth first, among the columns that suit all those before."""
    elements, columns = np.arange(s, dtype=np.int8), np.zeros((1, 1), np.int8)
    for _ in range(rows - 1):
        has_room = (columns[..., None] == elements).sum(axis=1) < rows // s
        which, element = np.nonzero(has_room)
        columns = np.column_stack([columns[which], elements[element]])
    # Each element counts in a digit of its own, so that one sum says whether they are equally frequent.
    digits = (rows + 1) ** field(s).add(elements[:, None], elements, sign=-1).astype(int)
    best, work = [np.zeros(rows, np.int8)], 0.0

    def extend(chosen: list[np.ndarray], open_columns: Table) -> None:
        nonlocal best, work
        best = max(best, chosen, key=len)
        for position, column in enumerate(open_columns):
            if len(chosen) + len(open_columns) - position <= len(best) or len(best) == rows or work > SEARCH_WORK:
                return
            later = open_columns[position + 1 :]
            work += later.size + 1000
            extend([*chosen, column], later[digits[later, column].sum(axis=1) == digits[0].sum() * (rows // s)])

    extend(best, np.random.default_rng(0).permutation(columns))
    return np.array(best, int).T
