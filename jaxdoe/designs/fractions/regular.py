"""Regular two-level fractions, and foldovers, as tables of runs."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.designs.classical import table_of
from jaxdoe.designs.fractions.aberration import Signs, least_aberration, signs_of
from jaxdoe.designs.fractions.blocking import block_columns
from jaxdoe.errors import DesignError, RunCountError, shortened, unknown
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.factors import Categorical, Component, Discrete
from jaxdoe.problem.region.points import Points, code_table, first_of_each, natural_table, nearest_index
from jaxdoe.support.tables.cells import typed_column

ARRANGEMENTS = 2000  # of the factors among the columns, that are tried for a model with some interactions
SIGN_CHANGES = 256  # that are tried under constraints


def fractional_factorial(problem: Problem) -> pd.DataFrame:
    """The regular two-level fraction of least aberration that is found for the problem's factors and runs.

    A number takes the two ends of its range. With as many runs as settings it is the full factorial, and with more it
    repeats that. Blocks are confounded with the longest interactions that can be found. Under constraints, it takes
    the signs with which the fewest runs break one, and warns of any that do.

    Args:
        problem: its runs, less any center points, and its blocks must each number a power of two.

    Returns:
        The runs in natural units, in standard order.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(5), 16, "linear")
    >>> diagnosis = jd.diagnose(problem, jd.fractional_factorial(problem))
    >>> diagnosis.resolution, diagnosis.generators
    (5, ['x5 = x1:x2:x3:x4'])
    """
    plan, is_estimable = fraction_in_blocks(checked_problem(problem))
    if not is_estimable:
        message = (
            "This fraction cannot estimate every term of the primary model. Use a smaller model, more runs, "
            "fewer blocks, or search."
        )
        warnings.warn(message, stacklevel=2)
    centers = np.split(problem.pinned.points, len(plan))
    table = table_of(problem, [np.vstack(each) for each in zip(plan, centers, strict=True)], [0] * len(plan))
    if broken := int(np.sum(~problem.design_region.constraints.known(np.vstack(plan)))):
        warnings.warn(f"{broken} of the fraction's runs break a constraint. Use search to keep to it.", stacklevel=2)
    return table


def fraction_in_blocks(problem: Problem) -> tuple[list[Points], bool]:
    """Without the center points; and whether it can estimate the model."""
    n, k, n_blocks = _checked_size(problem), len(problem.factors), len(problem.blocks)
    n_basic = min(n.bit_length() - 1, k)
    columns = least_aberration(k, n_basic)
    signs = signs_of((*columns, *block_columns(columns, n, n_blocks)), n.bit_length() - 1)
    blocks, (low, high) = signs[:, k:] @ 2 ** np.arange(signs.shape[1] - k), problem.design_region.coded_ranges.T

    def can_estimate(order: np.ndarray) -> bool:
        rows = problem.models.own_rows(np.vstack([np.where(signs[:, order], high, low), problem.pinned.points]))
        in_block = np.eye(n_blocks)[np.append(blocks, problem.pinned.blocks)]
        return first_dependent_column(np.hstack([in_block, rows])) is None

    orders, rng = [np.arange(k)], np.random.default_rng(0)
    has_products = any(len(each.factors) > 1 for each in problem.primary_columns)
    if has_products and len(problem.models.own_columns) + n_blocks <= n and (k > n_basic or n_blocks > 1):
        orders += [rng.permutation(k) for _ in range(min(ARRANGEMENTS, 2**23 // n**2))]
    order = next(filter(can_estimate, orders), None)
    points = _most_feasible(problem, signs[:, :k] if order is None else signs[:, order], rng)
    return [points[blocks == block] for block in range(n_blocks)], order is not None


def _most_feasible(problem: Problem, signs: Signs, rng: np.random.Generator) -> Points:
    """Changing some factors' signs gives another fraction with the same words, which may keep to the constraints."""
    region, fewest = problem.design_region, math.inf
    low, high = region.coded_ranges[:, 0], region.coded_ranges[:, 1]
    for is_turned in [False, *rng.integers(2, size=(SIGN_CHANGES, signs.shape[1]), dtype=bool)]:
        points = np.where(signs ^ is_turned, high, low)
        if (broken := np.sum(~region.constraints.known(points))) < fewest:
            best, fewest = points, broken
        if not broken:
            break
    return best


def _checked_size(problem: Problem) -> int:
    region, n_blocks, k = problem.design_region, len(problem.blocks), len(problem.factors)
    unsuited = {
        "mixture": region.in_mixture.any(),
        "factor with more than two labels": (region.grid.counts[region.is_categorical] > 2).any(),
        "strata": problem.strata is not None,
        "fixed runs": problem.fixed is not None,
    }
    for what in (what for what, is_there in unsuited.items() if is_there):
        raise DesignError(f"A two-level fraction takes no {what}. Use search for this problem.")
    n = problem.runs - len(problem.pinned.points)
    if n.bit_count() != 1 or n <= k:
        least = 2 ** k.bit_length()
        sizes = sorted({max(2 ** max(n.bit_length() - 1, 0), least), max(2 ** n.bit_length(), least)})
        raise RunCountError(
            f"A fraction's runs, beside any center points, must be a power of two above its {k} factors, and they are "
            f"{n}. Take {' or '.join(map(str, sizes))}, or use search, which takes any number."
        )
    if n_blocks.bit_count() != 1 or len(set(problem.blocks)) > 1:
        raise DesignError(
            f"A fraction has 1, 2, 4 or 8 blocks and so on, of one size, and not {list(problem.blocks)}. Use search."
        )
    return n


def foldover(problem: Problem, table: Any, factors: Iterable[str] | None = None) -> pd.DataFrame:
    """Some runs, and their mirror images in a new block.

    Mirroring all the factors frees the main effects from the interactions of two. Mirroring one frees it and all its
    own. Analyse the result with `problem.replace(runs=..., blocks=...)`.

    Args:
        problem: of the runs that are made.
        table (DataFrame, Design, mapping or path): those runs. Its other columns, such as responses, come along.
        factors: the ones to mirror. By default all.

    Returns:
        The runs and then their images, with a column "block".

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(7), 8, "linear")
    >>> both = jd.foldover(problem, jd.fractional_factorial(problem))
    >>> jd.diagnose(problem.replace(runs=16, blocks=2), both).resolution
    4
    """
    read, names = checked_problem(problem).read(table), list(problem.factors)
    if not isinstance(factors, Iterable | None) or not (
        chosen := [factors] if isinstance(factors, str) else list(names if factors is None else factors)
    ):
        raise DesignError(f"factors is a list of those to mirror, or None for all; you gave {shortened(factors)}.")
    if problem.strata or problem.covariates is not None or problem.network is not None:
        raise DesignError(
            "A foldover cannot lay out strata, covariates or a network. Use follow_up, or search with fixed=."
        )
    made = natural_table(read, problem.factors)
    before = code_table(made, problem.factors)
    points = before.copy()
    for name in dict.fromkeys(chosen):
        if name not in names:
            raise unknown("factor", name, names)
        points[:, names.index(name)] = _mirrored(name, problem.factors[name], points[:, names.index(name)])
    if broken := int(np.sum(~problem.design_region.constraints.known(points))):
        warnings.warn(f"{broken} of the mirror images break a constraint. Use follow_up to keep to it.", stacklevel=2)
    if len(first_of_each(np.vstack([before, points]).round(9))) == len(first_of_each(before.round(9))):
        message = "The mirror images only repeat the runs, and free no term. Mirror fewer factors, with factors=."
        warnings.warn(message, stacklevel=2)

    made.insert(0, "block", problem.unit_columns.natural(read)["block"] if problem.is_blocked else 1)
    for name in read.cells.columns.difference(made.columns, sort=False):
        made["earlier run" if name == "run" else name] = pd.Series(typed_column(read, name), dtype=object)
    images = problem.decode(points).assign(block=made["block"].max() + 1)
    return pd.concat([made, images], ignore_index=True).infer_objects()


def _mirrored(name: str, factor: Any, coded: np.ndarray) -> np.ndarray:
    """A listed level becomes the one as far from the other end of the list."""
    if isinstance(factor, Component) or (isinstance(factor, Categorical) and len(factor.labels) > 2):
        raise DesignError(
            f"{name!r} has no mirror image, as part of a mixture or with three labels or more. List others in factors=."
        )
    if not isinstance(factor, Categorical | Discrete):
        return -coded
    levels = factor.code(factor.settings)
    nearest = nearest_index(levels, coded)
    return np.where(np.isclose(levels[nearest], coded), levels[::-1][nearest], -coded)
