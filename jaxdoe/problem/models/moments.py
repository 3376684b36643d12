"""Averages over the feasible region, for the criteria that concern prediction and for the scale of a search."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.problem.models.builder import Model
from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.region.factors import Component, Continuous
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.region.sampling import region_sample

NEAR_SINGULAR = 1e-10  # the least eigenvalue of the moments, over the greatest
WORST_CONDITION = 1e5  # of X'X, whose rounding must stay well below the search's ridge


def with_intercept(columns: Float[np.ndarray, "points p"]) -> Float[np.ndarray, "points 1+p"]:
    return np.column_stack([np.ones(len(columns)), columns])


def _mean_root(rows: Float[np.ndarray, "points c"]) -> Float[np.ndarray, "r c"]:
    """The triangle R for which R'R is the mean of f f' over the rows."""
    return np.asarray(np.linalg.qr(rows / math.sqrt(len(rows)), mode="r"))


def orthonormalizer_of(rows: Float[np.ndarray, "points c"]) -> Float[np.ndarray, "c c"]:
    """The upper triangle that makes the columns orthogonal, each with mean square 1."""
    triangle = _mean_root(rows)
    return np.linalg.inv(triangle * np.sign(np.diagonal(triangle))[:, None])


class RegionInformation(NamedTuple):
    """Of one run that is spread evenly over the points where a run may be."""

    matrix: Float[np.ndarray, "p p"]  # M
    basis: Float[np.ndarray, "1+p 1+p"] | None  # makes [1, Xp] orthonormal, where M is too near singular to invert

    @classmethod
    def of(cls, columns: Float[np.ndarray, "points p"]) -> "RegionInformation":
        centered = columns - columns.mean(axis=0)
        matrix = centered.T @ centered / len(columns)
        if not matrix.size or np.linalg.eigvalsh(matrix)[0] * WORST_CONDITION > np.abs(columns).max() ** 2:
            return cls(matrix, None)
        return cls(matrix, orthonormalizer_of(with_intercept(columns)))

    @property
    def variances(self) -> Float[np.ndarray, " p"]:
        if self.basis is None:
            return np.diagonal(np.linalg.inv(self.matrix))
        return np.sum(self.basis[1:] ** 2, axis=1)


def moment_matrix(
    region: Region, model: Model, columns: Sequence[Column], coding: Coding
) -> Float[np.ndarray, "1+p 1+p"]:
    """The mean of f f' over the region, where f is the intercept and the primary columns."""
    independent = not (region.constraints or region.table is not None or region.grid.on_sphere is not None)
    if not independent or not all(column.parts for column in columns):
        rows = with_intercept(model.primary(region_sample(region)))
        return rows.T @ rows / len(rows)

    # The factors are independent, so the mean of a product is the product of a mean for each.
    names = np.array(list(region.factors))
    groups = [[name] for name in names[~region.in_mixture]] + [list(names[region.in_mixture])]
    moments = np.ones((len(columns) + 1,) * 2)
    for group in filter(None, groups):
        points, weights = _quadrature(region, group)
        own = [column._replace(parts=tuple(p for p in column.parts if p.factors[0] in group)) for column in columns]
        distinct = {parts: index for index, parts in enumerate(dict.fromkeys([(), *(each.parts for each in own)]))}
        own_coding = coding._replace(factors={name: region.factors[name] for name in group})
        values = own_coding.polynomial([Column("", "", parts) for parts in distinct])(points)
        index = [0, *(distinct[each.parts] for each in own)]
        moments *= (values.T * weights @ values)[np.ix_(index, index)]
    if model.mixing is None:
        return moments
    mix = np.column_stack([np.eye(len(moments), 1), model.mixing[: len(moments), : len(columns)]])
    return mix.T @ moments @ mix


def moments_root(
    region: Region, model: Model, plain: Float[np.ndarray, "1+p 1+p"]
) -> Float[np.ndarray, "r 1+p"] | None:
    """R with R'R as those moments, if the `plain` ones, before any mixing, are too near singular."""
    sizes = np.linalg.eigvalsh(plain)
    if sizes[0] > NEAR_SINGULAR * sizes[-1]:
        return None
    return _mean_root(with_intercept(model.primary(region_sample(region))))


def _quadrature(region: Region, group: list[str]) -> tuple[Points, Float[np.ndarray, " points"]]:
    factor = region.factors[group[0]]
    if isinstance(factor, Continuous):
        nodes, weights = np.polynomial.legendre.leggauss(21)  # exact for the square of any power that a formula takes
        return nodes[:, None], weights / 2
    if isinstance(factor, Component):
        points = region_sample(region)[:, region.in_mixture]
    else:
        points = factor.code(factor.settings)[:, None]
    return points, np.full(len(points), 1 / len(points))
