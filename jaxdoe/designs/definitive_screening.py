"""Definitive screening designs."""

import itertools
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxdoe.designs.classical import table_of
from jaxdoe.errors import DesignError, whole_number
from jaxdoe.problem.arguments import MAX_RUNS
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.factors import Continuous
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points
from jaxdoe.support.hadamard import conference_recipe

SIGN_STARTS = 20


def definitive_screening(problem: Problem, extra_runs: int | None = None) -> pd.DataFrame:
    """Jones and Nachtsheim's (2011) design: a conference matrix, its mirror image, and a center run in each block.

    No main effect is biased by an interaction or a square. A factor with two labels or two levels has no middle, so
    the center runs then come in pairs, as in their design of 2013. An odd run to spare then lacks its partner, and
    biases the main effects a little. Constraints are not applied.

    Args:
        problem: the experiment.
        extra_runs: at least so many more than the smallest design has. They come from unused columns of a larger
            matrix. By default that is the largest which fits the problem's runs, and center runs fill up the blocks.

    Returns:
        The runs in natural units.

    >>> import jaxdoe as jd
    >>> jd.definitive_screening(jd.Problem(jd.cube(6), 17, "linear")).shape
    (17, 6)
    """
    region, k = checked_problem(problem).design_region, len(problem.factors)
    if region.in_mixture.any() or (region.grid.counts[region.is_categorical] > 2).any() or k < 2:
        raise DesignError("A definitive screening design takes two or more numbers or pairs of labels. Use search.")
    if problem.strata or problem.covariates is not None:
        raise DesignError("A definitive screening design has no strata and no covariates. Use search for those.")
    has_middle = np.array([isinstance(each, Continuous) for each in problem.factors.values()]) | (
        region.grid.counts > 2
    )
    n_blocks, n_centers = len(problem.blocks), 1 if has_middle.all() else 2
    if not has_middle.any():
        raise DesignError("A definitive screening design takes a factor with a middle level. Use search with QB.")

    orders = (order for order in itertools.count(k) if conference_recipe(order))
    order = next(orders)
    if extra_runs is None:
        room = sum((size - n_centers) // 2 for size in problem.blocks)
        order = max([order, *itertools.takewhile(lambda each: each <= room, orders)])
    elif least := whole_number("extra_runs", extra_runs, 0, MAX_RUNS):
        order = next(each for each in orders if 2 * (each - order) >= least)
    half = conference_recipe(order)()[:, :k].astype(float)  # type: ignore[misc]
    pairs = np.zeros(n_blocks, int)
    for _ in range(order):  # a run and its mirror image share a block, so that blocks bias no main effect
        pairs[np.argmax(np.array(problem.blocks) - 2 * pairs)] += 1
    sizes = 2 * pairs + n_centers
    if extra_runs is None:
        sizes = np.maximum(sizes, problem.blocks)

    # Each block's half is filled up with center runs, which are paired as the others are.
    lengths, parts = (sizes + 1) // 2, np.split(half, np.cumsum(pairs)[:-1])
    half = np.vstack(
        [np.pad(own, ((0, length - len(own)), (0, 0))) for own, length in zip(parts, lengths, strict=True)]
    )
    half, middles, plan = _with_best_signs(half, has_middle), _middle_levels(problem, has_middle), []
    for size, own in zip(sizes, np.split(half, np.cumsum(lengths)[:-1]), strict=True):
        signs = np.stack([own, -own], axis=1).reshape(-1, k)[:size]
        plan.append(np.where(region.is_categorical, signs > 0, np.where(signs == 0, middles, signs)))
    table = table_of(problem, plan, [0] * n_blocks)
    if len(table) > problem.runs:
        warnings.warn(f"This design has {len(table)} runs, and the problem {problem.runs}.", stacklevel=2)
    return table


def _middle_levels(problem: Problem, has_middle: np.ndarray) -> np.ndarray:
    """Coded. Listed levels keep to their list."""
    middles = np.zeros(len(has_middle))
    for j, (name, factor) in enumerate(problem.factors.items()):
        if has_middle[j] and not isinstance(factor, Continuous):
            middles[j] = min(factor.code(factor.settings), key=abs)
            if abs(middles[j]) > SAME_SETTING:
                message = f"{name!r} has no level at mid-range, so squares will bias the main effects a little."
                warnings.warn(message, stacklevel=3)
    return middles


def _with_best_signs(half: Points, has_middle: Bool[np.ndarray, " factors"]) -> Points:
    """A factor with no middle takes -1 or 1 in place of each 0, whichever estimates the main effects better."""
    cells, rng = np.argwhere((half == 0) & ~has_middle), np.random.default_rng(0)
    if not len(cells):
        return half

    def descended() -> tuple[float, Points]:
        signs, is_final = half.copy(), False
        signs[*cells.T] = rng.choice([-1, 1], len(cells))
        inverse = np.linalg.inv(signs.T @ signs)
        while not is_final:
            is_final = True
            for row, column in cells:
                old, new = signs[row], signs[row] * np.where(np.arange(len(inverse)) == column, -1, 1)
                if (1 + new @ inverse @ new) * (1 - old @ inverse @ old) + (old @ inverse @ new) ** 2 > 1 + 1e-9:
                    signs[row], is_final = new, False
                    inverse = np.linalg.inv(signs.T @ signs)
        return round(np.linalg.slogdet(signs.T @ signs)[1], 9), signs

    return max((descended() for _ in range(SIGN_STARTS)), key=lambda each: each[0])[1]
