"""Columns that repeat others because labels are tied to settings, as "no fertiliser" is to a rate of 0."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.estimability import SPANNED, first_dependent_column, unexplained
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.models.terms import BasisColumn, Column, label_columns, product_column
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.region.points import Points, setting_labels


def has_labels(column: Column) -> bool:
    return any(part.is_of_labels for part in column.parts)


def are_independent(columns: list[Column], coding: Coding, points: Points) -> bool:
    return first_dependent_column(with_intercept(coding.polynomial(columns)(points))) is None


def without_redundant(columns: list[Column], coding: Coding, points: Points) -> list[Column]:
    """Only terms with labels lose columns, and none do if a label never occurs or a factor never varies."""
    counts = dict(zip(coding.factors, setting_labels(points).max(axis=0) + 1, strict=True))
    for name in {name for column in columns for name in column.factors}:
        factor = coding.factors[name]
        if counts[name] < (len(factor.labels) if isinstance(factor, Categorical) else 2):
            return columns

    kept: list[Column] = []
    for _, group in itertools.groupby(columns, lambda column: column.term):
        term = list(group)
        if not has_labels(term[0]) or are_independent(kept + term, coding, points):
            kept += term
            continue
        for column in _among_free_labels(term, kept, coding, points):
            if not _are_spanned([column], kept, coding, points)[0]:
                kept.append(column)
    return kept


def _among_free_labels(term: list[Column], before: list[Column], coding: Coding, points: Points) -> list[Column]:
    """The term's contrasts among only those labels for which it adds something, so that their order decides nothing."""
    choices = [list(dict.fromkeys(parts)) for parts in zip(*(column.parts for column in term), strict=True)]
    free_choices = list(choices)
    for position, (part, *_) in enumerate(choices):
        if not isinstance(factor := coding.factors[part.factors[0]], Categorical):
            continue
        free = []
        for label in range(len(factor.labels)):
            indicator = BasisColumn("", "", (((part.factors[0], label), 1.0),))
            own = itertools.product(*choices[:position], [indicator], *choices[position + 1 :])
            if not _are_spanned(list(map(product_column, own)), before, coding, points).all():
                free.append(label)
        free_choices[position] = label_columns(part.factors[0], factor, free)
    # What the contrasts among those labels miss is then taken from the term's usual columns.
    among_free = list(map(product_column, itertools.product(*free_choices)))
    names = {column.name for column in among_free}
    return among_free + [column for column in term if column.name not in names]


def _are_spanned(columns: list[Column], by: list[Column], coding: Coding, points: Points) -> Bool[np.ndarray, " c"]:
    values: Float[np.ndarray, "points c"] = coding.polynomial(columns)(points)
    values[np.abs(values) < 1e-12] = 0
    return np.linalg.norm(unexplained(values, coding.polynomial(by)(points)), axis=0) < SPANNED
