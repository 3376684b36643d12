"""Central composite and Box-Behnken designs, to set beside a searched one."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdoe.errors import DesignError, RunCountError, listing, positive_number, true_or_false, whole_number
from jaxdoe.problem.arguments import MAX_RUNS
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.points import Points

MAX_FACTORS = 12
MOST_BLOCKS = 17
MOST_FRACTIONS = 20  # of one size, that are tried for a way to block them
MOST_IN_FRACTION = {4: 5, 5: 6, 6: 8, 7: 11}  # factors of a fraction of resolution V, by the log2 of its runs

# The factors that vary together in Box and Behnken's plans. A cyclic plan adds 0, 1, 2, ... to one group, modulo k.
CYCLIC_GROUPS = {6: (0, 1, 3), 7: (0, 1, 3), 11: (0, 1, 2, 4, 7), 12: (0, 1, 4, 6)}
LISTED_GROUPS = {
    k: [list(map(int, group)) for group in groups.split()]
    for k, groups in {
        9: "036 147 258 012 345 678 048 237 156 057 138 246 036 147 258",
        10: "1569 0149 1267 1358 0789 2349 0367 2468 0258 3457",
    }.items()
}


def central_composite(
    problem: Problem, axial: float = 1.0, center_points: int | None = None, *, fit_runs: bool = False
) -> pd.DataFrame:
    """A central composite design: a two-level factorial, two axial points for each factor, and center points.

    By default each block holds the whole design. Constraints are not applied.

    Args:
        problem: with 2 to 12 numeric factors.
        axial: the coded distance of the axial points. At 1 they lie on the faces.
        center_points: in each block. By default they fill it to its size, and there is at least one.
        fit_runs: keep to the problem's runs and blocks, as textbooks do. The factorial is then the largest fraction of
            resolution V or more that fits. The axial points take one block, and the factorial is split among the others
            by interactions of three or more factors.

    Returns:
        The runs in natural units.

    >>> import jaxdoe as jd
    >>> runs = jd.central_composite(jd.Problem(jd.cube(2), 11), axial=1.5)
    >>> len(runs), float(runs["x1"].max())
    (11, 1.5)
    >>> len(jd.central_composite(jd.Problem(jd.cube(5), 32), fit_runs=True))
    32
    """
    k = _numeric_factors(problem, "central composite", 2)
    star = positive_number("axial", axial) * np.vstack([_corners_in([factor], k) for factor in range(k)])
    if not true_or_false("fit_runs", fit_runs):
        return _whole_in_each_block(problem, np.vstack([_corners_in(range(k), k), star]), center_points)
    n_blocks = whole_number("The number of blocks of a central composite design", len(problem.blocks), 1, MOST_BLOCKS)
    if n_blocks > 1 and (n_blocks - 1).bit_count() != 1:
        raise DesignError(f"A central composite design has 1, 2, 3, 5, 9 or 17 blocks, and not {n_blocks}. Use search.")
    return _first_that_fits(problem, _composite_plans(k, star, n_blocks), center_points)


def box_behnken(problem: Problem, center_points: int | None = None, *, fit_runs: bool = False) -> pd.DataFrame:
    """The design of Box and Behnken (1960), with center points, laid out as `central_composite` is.

    It varies every pair of factors, but 6, 7 and 9 to 12 factors take smaller designs that vary three or more at once.

    Args:
        problem: with 3 to 12 numeric factors.
        center_points: in each block. By default they fill it to its size, and there is at least one.
        fit_runs: share it among the problem's blocks. From 8 factors on it then varies every pair.

    Returns:
        The runs in natural units.

    >>> import jaxdoe as jd
    >>> jd.box_behnken(jd.Problem(jd.cube(3), 15)).shape
    (15, 3)
    >>> jd.box_behnken(jd.Problem(jd.cube(4), 27, blocks=3), fit_runs=True)["block"].value_counts().tolist()
    [9, 9, 9]
    """
    k = _numeric_factors(problem, "Box–Behnken", 3)
    if not true_or_false("fit_runs", fit_runs):
        return _whole_in_each_block(problem, _box_behnken_points(k), center_points)
    parts, n_blocks = _halves_of_triples(k) if k in (6, 7) else _rounds_of_pairs(k), len(problem.blocks)
    if len(parts) % n_blocks:
        counts = " or ".join(str(count) for count in range(1, len(parts) + 1) if len(parts) % count == 0)
        raise DesignError(
            f"The number of blocks of a Box–Behnken design in {k} factors is {counts}, and not {n_blocks}. Use search."
        )
    plan = [np.vstack(parts[block::n_blocks]) for block in range(n_blocks)]
    return _first_that_fits(problem, iter([plan]), center_points)


def _numeric_factors(problem: Problem, name: str, least: int) -> int:
    if not checked_problem(problem).design_region.is_process.all():
        raise DesignError(f"A {name} design takes numeric factors only, and no mixture. Use search for this problem.")
    return whole_number(f"The number of factors of a {name} design", len(problem.factors), least, MAX_FACTORS)


class Fraction(NamedTuple):
    """Each factor is a product of the first `n_basic` ones, which a number picks by its bits."""

    n_basic: int
    words: tuple[int, ...]

    def products(self, most: int) -> set[int]:
        """The words of all products of up to so many factors."""
        found = {0}
        for _ in range(most):
            found |= {each ^ word for each in found for word in self.words}
        return found

    def signs(self, words: tuple[int, ...]) -> Points:
        return np.array([[(-1.0) ** (~run & word).bit_count() for word in words] for run in range(2**self.n_basic)])


def _longest_first(n_basic: int) -> list[int]:
    return sorted(range(2**n_basic), key=int.bit_count, reverse=True)


def _fractions(k: int, begun: Fraction) -> Iterator[Fraction]:
    """Of resolution V or more: no factor is a product of three others, or of fewer."""
    if len(begun.words) == k:
        yield begun
        return
    taken = begun.products(3)
    for word in _longest_first(begun.n_basic):
        if word not in taken:
            yield from _fractions(k, begun._replace(words=(*begun.words, word)))


def _blocking_words(count: int, free: list[int]) -> tuple[int, ...] | None:
    """So many independent words, all of whose products are `free`."""
    if count == 0:
        return ()
    for position, word in enumerate(free):
        later = set(free[position + 1 :])
        still_free = [each for each in free[position + 1 :] if each ^ word in later]
        if (rest := _blocking_words(count - 1, still_free)) is not None:
            return (word, *rest)
    return None


def _composite_plans(k: int, axial: Points, n_blocks: int) -> Iterator[list[Points]]:
    """The points of each block, from the largest factorial to the smallest."""
    n_words = max(n_blocks - 1, 1).bit_length() - 1
    for n_basic in range(k, 0, -1):
        if n_basic < k and (n_basic < 4 or MOST_IN_FRACTION.get(n_basic, k) < k):
            return
        basic = Fraction(n_basic, tuple(2**j for j in range(n_basic)))
        for fraction in itertools.islice(_fractions(k, basic), MOST_FRACTIONS):
            in_model = fraction.products(2)
            words = _blocking_words(n_words, [word for word in _longest_first(n_basic) if word not in in_model])
            if words is None:
                continue
            cube, blocks = fraction.signs(fraction.words), (fraction.signs(words) > 0) @ 2 ** np.arange(n_words)
            parts = [cube[blocks == block] for block in range(2**n_words)]
            if n_blocks == 1:
                yield [np.vstack([cube, axial])]
            else:
                yield from ([*parts[:at], axial, *parts[at:]] for at in reversed(range(n_blocks)))
            break


def _corners_in(factors: Sequence[int], k: int) -> Points:
    """Every combination of signs in these factors, with the others at 0."""
    return np.array(list(itertools.product([-1.0, 1.0], repeat=len(factors)))) @ np.eye(k)[list(factors)]


def _box_behnken_points(k: int) -> Points:
    if k in CYCLIC_GROUPS:
        groups = [sorted((first + shift) % k for first in CYCLIC_GROUPS[k]) for shift in range(k)]
    else:
        groups = LISTED_GROUPS.get(k) or list(map(list, itertools.combinations(range(k), 2)))
    points = np.vstack([_corners_in(group, k) for group in groups])
    return points[(points < 0).sum(axis=1) % 2 == 0] if k == 11 else points  # whose groups of five take half fractions


def _halves_of_triples(k: int) -> list[Points]:
    """The triples are cyclic, and the sign of a run's product is its half."""
    points = np.vstack([_corners_in([first, (first + 1) % k, (first + 3) % k], k) for first in range(k)])
    is_odd = (points < 0).sum(axis=1) % 2 == 1
    return [points[~is_odd], points[is_odd]]


def _rounds_of_pairs(k: int) -> list[Points]:
    """Every pair of factors, in rounds that each hold all factors equally often."""
    if k % 2:
        rounds = [[[first, (first + gap) % k] for first in range(k)] for gap in range(1, k // 2 + 1)]
    else:  # as in a round-robin tournament
        last = k - 1
        rounds = [
            [[turn, last], *([(turn - gap) % last, (turn + gap) % last] for gap in range(1, k // 2))]
            for turn in range(last)
        ]
    return [np.vstack([_corners_in(pair, k) for pair in pairs]) for pairs in rounds]


def _first_that_fits(problem: Problem, plans: Iterator[list[Points]], center_points: int | None) -> pd.DataFrame:
    least, needed = 0 if center_points is None else _checked(center_points), None
    for plan in plans:
        room = [size - len(points) for size, points in zip(problem.blocks, plan, strict=True)]
        if min(room) >= least and (center_points is not None or max(room) > 0):
            return table_of(problem, plan, room if center_points is None else [least] * len(plan))
        needed = sorted((len(points) + least for points in plan), reverse=True)
    if needed is None:
        raise DesignError("So many blocks would be confounded with the model's terms. Use fewer, or use search.")
    sizes = f"blocks of {listing(needed)} runs" if problem.is_blocked else f"{needed[0]} runs"
    center = ", and a center point" if center_points is None else ""
    raise RunCountError(f"The smallest such design takes {sizes}{center}. Add runs, or use search.")


def _whole_in_each_block(problem: Problem, points: Points, center_points: int | None) -> pd.DataFrame:
    if center_points is None:
        centers = [max(size - len(points), 1) for size in problem.blocks]
    else:
        centers = [_checked(center_points)] * len(problem.blocks)
    table = table_of(problem, [points] * len(centers), centers)
    if len(table) > problem.runs:
        warnings.warn(
            f"This design has {len(table)} runs, and the problem {problem.runs}. More runs give it a head start in a "
            "comparison. With fit_runs=True it is cut to a fraction, or shared among the blocks.",
            stacklevel=3,
        )
    return table


def _checked(center_points: int) -> int:
    return whole_number("center_points", center_points, 0, MAX_RUNS)


def table_of(problem: Problem, plan: list[Points], centers: list[int]) -> pd.DataFrame:
    tables = []
    for block, (points, count) in enumerate(zip(plan, centers, strict=True), 1):
        tables.append(problem.decode(np.vstack([points, np.zeros((count, points.shape[1]))])))
        if problem.is_blocked:
            tables[-1].insert(0, "block", block)
    return pd.concat(tables, ignore_index=True)
