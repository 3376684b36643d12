"""The least value on a cube, for any number of factors, where the model treats them all alike.

Some best weights then do so too, and lie on the 3ᵏ grid: they follow from the share of the points that have m factors
away from 0, for each m. The sensitivity is convex in each squared setting, so it is no higher between those levels.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.paper import A, D
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical, Component

Shares = Float[np.ndarray, " k+1"]  # by m


class Cube(NamedTuple):
    """F has one block for the intercept and any squares. The other columns are orthogonal to all."""

    k: int
    even: list[int]  # the positions of that block's columns, with the intercept at 0
    degrees: dict[int, int]  # of the other columns, by their positions

    def moments(self, degree: int) -> Shares:
        """For each m, the chance that so many given factors are all away from 0."""
        return np.array(
            [math.comb(m, degree) / math.comb(self.k, degree) if degree <= m else 0 for m in range(self.k + 1)]
        )

    def block(self, shares: Shares) -> Float[np.ndarray, "even even"]:
        block = np.full((len(self.even),) * 2, self.moments(2) @ shares)
        block[0] = block[:, 0] = self.moments(1) @ shares
        np.fill_diagonal(block, self.moments(1) @ shares)
        block[0, 0] = shares.sum()
        return block


def cube_of(problem: Problem, criterion: Criterion) -> Cube | None:
    """None unless the region, the model and the criterion are the same whichever factors swap or change their sign."""
    region, columns, k = problem.design_region, problem.primary_columns, len(problem.factors)
    is_plain = not (region.constraints or region.table is not None or problem.region or problem.orthonormalize)
    if not is_plain or problem.fixed is not None or getattr(criterion, "W", None) is not None:
        return None
    kinds = {
        (type(each), tuple(levels.round(9)))
        for each, levels in zip(problem.factors.values(), region.levels, strict=True)
    }
    for kind, levels in kinds:
        if kind is Component or (kind is Categorical and (len(levels) > 2 or problem.center_points)):
            return None
    if not all(column.parts and not any(part.is_from_zero for part in column.parts) for column in columns):
        return None

    squares = [at for at, column in enumerate(columns, 1) if column.is_pure_square]
    degrees = {
        at: len(column.parts) for at, column in enumerate(columns, 1) if len(column.factors) == len(column.parts)
    }
    is_whole = all(count == math.comb(k, degree) for degree, count in Counter(degrees.values()).items())
    if not is_whole or len(squares) not in (0, k) or len(squares) + len(degrees) < len(columns):
        return None
    cube = Cube(k, [0, *squares], degrees)
    return cube if isinstance(criterion, D) or _is_even_handed(cube, _weight_of(problem, criterion)) else None


def _weight_of(problem: Problem, criterion: Criterion) -> Float[np.ndarray, "1+p 1+p"]:
    p = len(problem.primary_columns)
    weight = np.full(p, 1 / p) if isinstance(criterion, A) else np.asarray(criterion.term_weights(problem).primary)
    return weight if weight.ndim == 2 else np.diag(np.pad(weight, (1, 0)))


def _is_even_handed(cube: Cube, weight: Float[np.ndarray, "1+p 1+p"]) -> bool:
    """The weights of I are the region's moments, which depend on each factor's levels."""
    others, degrees = weight[list(cube.degrees)], np.array(list(cube.degrees.values()))
    own, block = np.diagonal(weight)[list(cube.degrees)], weight[np.ix_(cube.even, cube.even)]
    groups = [own[degrees == degree] for degree in set(degrees)]
    groups += [block[0, 1:], np.diagonal(block)[1:], block[1:, 1:][np.triu_indices(len(block) - 1, 1)]]
    return np.abs(others).sum() < own.sum() + 1e-9 and all(np.ptp(each) < 1e-12 for each in groups if len(each))


def least_on_the_cube(problem: Problem, criterion: Criterion, cube: Cube) -> float:
    """Its log, for the criterion without any F quantile. Center points count as the runs at m = 0 that they are."""
    from scipy.optimize import minimize  # slow to import

    n, p, centers = problem.runs, len(problem.primary_columns), len(problem.pinned.points)
    weight = None if isinstance(criterion, D) else _weight_of(problem, criterion)
    totals = Counter[int]()  # of each degree: its columns, or their weights
    for at, degree in cube.degrees.items():
        totals[degree] += 1 if weight is None else weight[at, at]
    moments, masses = (
        np.array([cube.moments(each) for each in totals]).reshape(-1, cube.k + 1),
        np.array(list(totals.values())),
    )
    blocks = np.array([cube.block(each) for each in np.eye(cube.k + 1)])

    def read(free: Shares) -> tuple[float, Shares]:
        """The log of the value, and the sensitivity for each m."""
        shares = ((n - centers) * free + centers * np.eye(1, cube.k + 1)[0]) / n
        inverse, others = np.linalg.inv(np.tensordot(shares, blocks, 1)), moments @ shares
        if weight is None:
            log_value = (np.linalg.slogdet(inverse)[1] - masses @ np.log(others)) / p
            gains = (np.tensordot(blocks, inverse) + masses / others @ moments - 1) / p
        else:
            own = weight[np.ix_(cube.even, cube.even)]
            trace = np.sum(own * inverse) + np.sum(masses / others)
            log_value = math.log(trace)
            gains = (np.tensordot(blocks, inverse @ own @ inverse) + masses / others**2 @ moments) / trace
        return log_value - math.log(n), ((n - centers) * gains + centers * gains[0]) / n

    def with_slope(unscaled: Shares) -> tuple[float, Shares]:
        log_value, sensitivities = read(unscaled / unscaled.sum())
        return log_value + (unscaled.sum() - 1) ** 2, (1 - sensitivities) / unscaled.sum() + 2 * (unscaled.sum() - 1)

    even = np.full(cube.k + 1, 1 / (cube.k + 1))
    options = {"ftol": 0, "gtol": 1e-11, "maxiter": 2000}
    found = minimize(with_slope, even, jac=True, method="L-BFGS-B", bounds=[(1e-12, 2)] * len(even), options=options).x
    log_value, sensitivities = read(found / found.sum())
    return log_value - math.log(sensitivities.max())
