"""Where a factor is 0 in a formula that leaves out a lower term. With every lower term, no origin changes the fit."""

import numpy as np

from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.estimability import SPANNED, unexplained
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.region.factors import Categorical, Component
from jaxdoe.problem.region.points import Points

ORIGINS = ("coded", "natural")


def with_origins(columns: list[Column], coding: Coding, origin: str) -> list[Column]:
    """The model that measures each component from 0, and for the "natural" origin each other number too.

    A column stays coded wherever that gives the same model, so that its test refers to the region.
    """
    names = set() if coding.is_in_proportions else set(coding.components)
    if origin == "natural":
        names |= {name for name, each in coding.factors.items() if not isinstance(each, Categorical | Component)}
    if not names or not columns:
        return columns

    def from_zero(column: Column) -> Column:
        parts = (part._replace(is_from_zero=part.factors[0] in names) for part in column.parts)
        return column._replace(parts=tuple(parts))

    natural, points = list(map(from_zero, columns)), points_from_zero(coding, 4 * len(columns) + 200)
    gaps = unexplained(coding.polynomial(columns)(points), coding.polynomial(natural)(points))
    is_same = np.linalg.norm(gaps, axis=0) < SPANNED
    return [coded if same else moved for coded, moved, same in zip(columns, natural, is_same, strict=True)]


def points_from_zero(coding: Coding, count: int) -> Points:
    """Random points that reach as far as 0 in every factor."""
    rng, settings = np.random.default_rng(0), []
    for factor in coding.factors.values():
        if isinstance(factor, Categorical):
            settings.append(rng.integers(len(factor.labels), size=count).astype(float))
        elif isinstance(factor, Component):
            settings.append(rng.exponential(size=count))
        else:
            settings.append(rng.uniform(-1, 1, count) * max(abs(factor.coded_zero), 1))
    points, in_mixture = np.column_stack(settings), np.isin(list(coding.factors), coding.components)
    if in_mixture.any():
        points[:, in_mixture] /= points[:, in_mixture].sum(axis=1, keepdims=True)
    return points
