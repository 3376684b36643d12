"""What points show of a model's columns: which can be estimated, and which the others span."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.errors import DesignError, first_line, listing, shortened
from jaxdoe.problem.models.builder import FunctionColumns
from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.models.terms import (
    PRESET_DEGREES,
    PRESETS_WITH_POWERS,
    Column,
    model_columns,
    preset_in,
    unnamed_columns,
)
from jaxdoe.problem.region.factors import Categorical, Component, Factor
from jaxdoe.problem.region.points import Points, setting_labels

DEPENDENT = 1e-8  # the share of a column's length that lies outside the columns before it
SPANNED = 1e-7  # the share of a column's length that lies outside the others


def first_dependent_column(matrix: Float[np.ndarray, "rows columns"]) -> int | None:
    lengths = np.linalg.norm(matrix, axis=0)
    outside = np.zeros(matrix.shape[1])
    outside[: len(matrix)] = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))
    dependent = np.flatnonzero(~(outside > DEPENDENT * lengths + 1e-12))
    return int(dependent[0]) if len(dependent) else None


def function_columns(kind: str, function: Any, points: Points) -> list[Column]:
    if not callable(function):
        raise DesignError(
            f"{kind} must be a preset such as 'quadratic', a formula or a function; you gave {shortened(function)}."
        )
    try:
        values = FunctionColumns.of(function, points.shape[1])(points)
    except DesignError:
        raise
    except Exception as error:
        raise DesignError(
            f"The {kind} model's function failed: {first_line(error)}\n"
            "It gets one point as an array of coded factors. Write it with jax.numpy, without `if` on the values."
        ) from error
    if values.ndim != 2:
        raise DesignError(f"The {kind} model's function must return one vector, not shape {values.shape[1:]}.")
    columns = unnamed_columns(kind, values.shape[1])
    if (broken := ~np.isfinite(values).all(axis=0)).any():
        names = listing(columns[index].name for index in np.flatnonzero(broken))
        raise DesignError(
            f"The {kind} model is not finite at every run, in: {names}. "
            "A model's function gets coded factors, from -1 to 1."
        )
    return columns


class Evidence(NamedTuple):
    """Runs that may have more levels than the factors list: center points, fixed runs, or a table to be analysed."""

    coding: Coding
    n_levels: Mapping[str, int]  # as listed
    settings: Points  # at their levels

    def completed(self, model: Any, columns: list[Column], primary: list[Column] | None = None) -> list[Column]:
        """With those of a preset's terms that only these runs can show.

        A primary term must be estimable given all the others. A potential one need only differ from the `primary`
        terms, since its prior keeps it apart from its like.
        """
        if (preset := preset_in(model, self.coding.factors)) not in PRESETS_WITH_POWERS:
            return columns
        factors, counts = self.coding.factors, (setting_labels(self.settings).max(axis=0) + 1).tolist()
        seen = {name: max(self.n_levels[name], count) for name, count in zip(factors, counts, strict=True)}
        if all(seen[name] == count or count > PRESET_DEGREES[preset] for name, count in self.n_levels.items()):
            return columns
        listed = {*model_columns(model, factors, self.n_levels), *(primary or ())}
        position = {column: index for index, column in enumerate(model_columns(model, factors, seen))}
        further = [column for column in position if column not in listed]
        known = [column for column in (columns if primary is None else primary) if column.parts]
        rest = unexplained(self._values(further), self._values(known))
        is_new = _estimable_together(rest) if primary is None else np.linalg.norm(rest, axis=0) > SPANNED
        added = [column for column, new in zip(further, is_new, strict=True) if new]
        return sorted(columns + added, key=lambda each: (len(each.parts), position.get(each, -1))) if added else columns

    def _values(self, columns: list[Column]) -> Float[np.ndarray, "points columns"]:
        return self.coding.polynomial(columns)(self.settings)


def unexplained(columns: Float[np.ndarray, "n c"], by: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n c"]:
    """The residuals of a fit with an intercept, as shares of each column's length."""
    by, columns = with_intercept(by), columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return columns - by @ np.linalg.lstsq(by, columns, rcond=1e-10)[0]


def _estimable_together(columns: Float[np.ndarray, "n c"]) -> Bool[np.ndarray, " c"]:
    """Those that take no part in any dependence among them."""
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    return np.sum(directions[sizes > SPANNED] ** 2, axis=0) > 1 - 1e-6


def beyond_function(columns: list[Column], function: Any, coding: Coding, pool: Points) -> list[Column]:
    """Without those that a primary model's function spans. It is tried between the levels too, where x³ is not x."""
    rng, is_numeric = np.random.default_rng(0), [not isinstance(each, Categorical) for each in coding.factors.values()]
    first, second = pool[rng.integers(len(pool), size=(2, max(200, min(len(pool), 5_000))))]
    points = first + is_numeric * rng.random((len(first), 1)) * (second - first)
    values = FunctionColumns.of(function, pool.shape[1])(points := np.vstack([first, points]))
    finite = np.isfinite(values).all(axis=1)
    rest = unexplained(coding.polynomial(columns)(points[finite]), values[finite])
    return [column for column, size in zip(columns, np.linalg.norm(rest, axis=0), strict=True) if size > SPANNED]


def missing_powers(
    model: Any, columns: list[Column], factors: Mapping[str, Factor], n_levels: Mapping[str, int]
) -> list[str]:
    """The terms that a preset names, and that have too few levels for their power to be among the columns."""
    preset = preset_in(model, factors)
    degree = PRESET_DEGREES[preset] if preset in PRESETS_WITH_POWERS else 0
    numeric = [name for name, factor in factors.items() if not isinstance(factor, Categorical | Component)]
    named = [f"{name}^{power}" for power in range(2, degree + 1) for name in numeric if power >= n_levels[name]]
    groups = list(dict.fromkeys("mixture" if isinstance(each, Component) else name for name, each in factors.items()))
    for name in (name for name in numeric if degree == 3 and n_levels[name] == 2):
        own = groups.index(name)
        named += [f"{other}:{name}^2" for other in groups[:own]] + [f"{name}^2:{other}" for other in groups[own + 1 :]]
    present = {frozenset(column.term.split(":")) for column in columns}
    if named and model != preset:  # its formula may have taken some out
        stated, whole = (model_columns(each, factors, dict.fromkeys(factors, 4)) for each in (model, str(preset)))
        present |= {frozenset(column.term.split(":")) for column in set(whole) - set(stated)}
    return [term for term in named if frozenset(term.split(":")) not in present]
