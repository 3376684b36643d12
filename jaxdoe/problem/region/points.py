"""Between tables in natural units and coded points."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxdoe.problem.region.factors import Categorical, Component, Factor, is_logarithmic, tidy_settings
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import Table

Points: TypeAlias = Float[np.ndarray, "points factors"]

BLEND_TOLERANCE = 0.011  # of the total: thirds that are rounded to two decimals still pass


def setting_labels(points: Points) -> Int[np.ndarray, "points factors"]:
    """For each factor, ranks that are equal for settings within rounding of each other."""
    order = np.argsort(points, axis=0)
    ordered = np.take_along_axis(points, order, axis=0)
    ranks = np.cumsum(np.diff(ordered, axis=0, prepend=ordered[:1]) >= SAME_SETTING, axis=0)
    labels = np.empty_like(ranks)
    np.put_along_axis(labels, order, ranks, axis=0)
    return labels


def treatment_labels(points: Points) -> Int[np.ndarray, " points"]:
    """0, 1, ... in the order of the settings, and equal for replicates."""
    labels = setting_labels(points)
    order = np.lexsort(labels.T[::-1])
    is_new = np.diff(labels[order], axis=0, prepend=labels[order[:1]]).any(axis=1)
    treatments = np.empty(len(points), int)
    treatments[order] = np.cumsum(is_new)
    return treatments


def first_of_each(points: Points) -> Int[np.ndarray, " treatments"]:
    return np.sort(np.unique(treatment_labels(points), return_index=True)[1])


def numeric_names(factors: Mapping[str, Factor]) -> list[str]:
    return [name for name, factor in factors.items() if not isinstance(factor, Categorical)]


def natural_table(table: Table, factors: Mapping[str, Factor], may_be_empty: bool = False) -> pd.DataFrame:
    """The factors' columns, as numbers and as the labels that the factors have. An empty cell is NaN or None."""
    columns: dict[str, Any] = {}
    for name, factor in factors.items():
        is_given = table.cells[name].notna().to_numpy() | (not may_be_empty)
        given = table if is_given.all() else table._replace(cells=table.cells[is_given])
        if isinstance(factor, Categorical):
            labels = (factor.labels[each] for each in cells.label_positions(given, name, factor.labels))
            columns[name] = [next(labels) if each else None for each in is_given]
        else:
            columns[name] = np.full(len(is_given), np.nan)
            if is_given.any():
                columns[name][is_given] = cells.numbers(given, name, numeric_names(factors), levels=factor.settings)
        if is_logarithmic(factor) and (columns[name] <= 0).any():
            reason = 'this factor has scale="log", so it must be above 0. For a control at 0, use a linear scale'
            raise table.error(table.cells.index[np.nanargmin(columns[name])], name, reason)
    components = {name: factor for name, factor in factors.items() if isinstance(factor, Component)}
    if components:
        shares = np.sum([factor.code(columns[name]) for name, factor in components.items()], axis=0)
        for position in np.flatnonzero(np.abs(shares - 1) > BLEND_TOLERANCE):
            name, total = next((name, factor.total) for name, factor in components.items())
            reason = f"the mixture's components sum to {shares[position] * total:g}, not to {total:g}"
            raise table.error(table.cells.index[position], name, reason)
    return pd.DataFrame(columns)


def code_table(natural: pd.DataFrame, factors: Mapping[str, Factor]) -> Points:
    """Coded points. A setting within rounding of a level becomes that level."""
    columns = []
    for name, factor in factors.items():
        if isinstance(factor, Categorical):
            positions = [np.nan if pd.isna(label) else factor.labels.index(label) for label in natural[name]]
            columns.append(np.array(positions, float))
        else:
            coded, levels = factor.code(natural[name].to_numpy(float)), factor.code(factor.settings)
            nearest = levels[nearest_index(levels, coded)]
            columns.append(np.where(np.abs(coded - nearest) < SAME_SETTING, nearest, coded))
    return np.column_stack(columns)


def nearest_index(ordered: Float[np.ndarray, " levels"], values: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


def natural_values(factor: Factor, coded: Float[np.ndarray, " points"], known: Any = ()) -> list[Any]:
    """Labels, or numbers in natural units. A level, or another `known` value, comes back exactly as it was given."""
    if isinstance(factor, Categorical):
        return [factor.labels[int(position)] for position in coded]
    levels = np.union1d(factor.settings, known)
    values = levels[nearest_index(factor.code(levels), coded)]
    off_grid = np.abs(factor.code(values) - coded) > 1e-12
    values[off_grid] = tidy_settings(factor, factor.decode(coded[off_grid]), np.abs(levels).max() or 1)
    return values.tolist()
