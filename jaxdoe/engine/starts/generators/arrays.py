"""Regular fractions over GF(s): orthogonal arrays for labels, and for models with chosen interactions.

The runs are all vectors u in GF(s)ᵐ. A factor takes a vector v, and its level is u·v. With more levels than s it takes
several, and surplus levels are merged. Each contrast of the model then belongs to a line through 0, and contrasts on
different lines are orthogonal. Taking the first vector that keeps the lines apart gives the Rao-Hamming arrays for
main effects, and fractions of resolution V for interactions.
"""

import itertools
import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
from jaxtyping import Int

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.support.finite_fields import Field, digits, field, prime_of

MOST_SPARE = 64  # columns that are offered for the blocks

Word = tuple[tuple[int, int], ...]  # a sum of the chosen vectors: which ones, and their coefficients


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    levels = brief.levels
    rounded = {next(filter(prime_of, itertools.count(count))) for count in levels[brief.factors].tolist()}
    for s in sorted(rounded | {prime_of(each) or each for each in rounded}):
        widths = {factor: math.ceil(math.log(levels[factor], s) - 1e-9) for factor in brief.factors}
        contrasts = sum(math.prod(s ** widths[factor] - 1 for factor in term) for term in brief.terms)
        lengths = {s**length: length for length in range(1, 14) if s**length > contrasts}
        for size in brief.near_sizes(lengths):
            columns, spare = _array(field(s), lengths[size], _words(brief, s, widths))
            by_factor, first = {}, 0
            for factor, width in widths.items():
                by_factor[factor] = columns[:, first : first + width] @ s ** np.arange(width) % levels[factor]
                first += width
            yield brief.from_levels("orthogonal array", size, by_factor, spare)


def _words(brief: Brief, s: int, widths: dict[int, int]) -> list[list[Word]]:
    """For each vector to be chosen, the lines of the model that it completes, as the sums that are added to it."""
    firsts = dict(zip(widths, itertools.accumulate(widths.values(), initial=0), strict=False))
    sums = {
        factor: [
            tuple((firsts[factor] + place, digit) for place, digit in enumerate(row) if digit)
            for row in digits(s, width)[1:].tolist()
        ]
        for factor, width in widths.items()
    }
    words: list[list[Word]] = [[] for _ in range(sum(widths.values()))]
    for term in brief.terms:
        for parts in itertools.product(*(sums[factor] for factor in term)):
            *rest, (last, coefficient) = itertools.chain(*parts)
            if coefficient == 1:  # the other multiples lie on the same line
                words[last].append(tuple(rest))
    return words


def _array(
    numbers: Field, length: int, words: list[list[Word]]
) -> tuple[Int[np.ndarray, "runs vectors"], Int[np.ndarray, "runs spare"]]:
    """The columns of the chosen vectors, and of some that lie on no line of the model."""
    s = numbers.order
    vectors, places, elements = digits(s, length), s ** np.arange(length), np.arange(s)
    plus, times = numbers.add(elements[:, None], elements), numbers.multiply(elements[:, None], elements)
    uses, chosen = np.zeros(len(vectors)), list[int]()
    uses[0] = 2  # the intercept

    def total(word: Word) -> Int[np.ndarray, " length"]:
        return reduce(lambda a, b: plus[a, b], (times[scale, vectors[chosen[i]]] for i, scale in word), vectors[0])

    for completed in words:
        lines = np.array([plus[vectors, total(word)] @ places for word in completed])
        clashes = uses[lines].sum(axis=0)
        clashes[[0, *chosen]] += len(completed)  # two factors on one column could never be told apart
        chosen.append(int(np.argmin(clashes)))
        np.add.at(uses, times[elements[1:, None, None], vectors[lines[:, chosen[-1]]]] @ places, 1)

    def columns(indices: Int[np.ndarray, " count"]) -> Int[np.ndarray, "runs count"]:
        return reduce(lambda a, b: plus[a, b], times[vectors.T[:, :, None], vectors[indices].T[:, None]])

    return columns(np.array(chosen)), columns(np.flatnonzero(uses == 0)[:MOST_SPARE])
