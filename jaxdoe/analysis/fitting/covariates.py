"""The effects of the covariates. The main fit allows for them among the units, and this one has them as columns."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.analysis.fitting.fit import Fit
from jaxdoe.analysis.fitting.least_squares import by_term
from jaxdoe.analysis.fitting.reml import ErrorEstimate
from jaxdoe.errors import DesignError, listing, shortened
from jaxdoe.problem.models.products import all_products
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.covariates import covariate_column, is_measure, with_covariate
from jaxdoe.problem.units.units import Columns, Units
from jaxdoe.support.tables.cells import key_among, unit_key
from jaxdoe.support.tables.reading import Table


class CovariateFit:
    """A number's coefficient is per natural unit, and a label's is its difference from the first label."""

    def __init__(
        self, fit: Fit, known: pd.DataFrame, error: ErrorEstimate, estimate: Callable[[Units, Columns], tuple[Any, Any]]
    ) -> None:
        """`known` has the fitted covariates of the runs.

        `estimate` takes the other units and the covariates' columns, and gives the inference and all the coefficients.
        """
        self.known, self.error, units = known, error, fit.runs.units
        self.names = [name for name in known if self._has_own_effects(name, units)]
        self.tangled = [name for name in known if name not in self.names]  # with the blocks or with another covariate
        self.coding, self.products = fit.problem.models.coding, fit.problem.models.products
        for name in set(self.tangled) & set(self.products):
            raise DesignError(
                f"The effect of {name!r} cannot be told from those of the other units, so its products with factors "
                "have no meaning. Leave them out."
            )
        columns = self.columns(fit.runs.points, known)
        self.inference, self.estimates = estimate(_with_only(units, known[self.tangled]), columns)
        self._contrasts = np.eye(len(self.estimates))[len(fit.names) :]

    def _has_own_effects(self, name: str, units: Units) -> bool:
        added = (
            _with_only(units, self.known).fixed.shape[1]
            - _with_only(units, self.known.drop(columns=name)).fixed.shape[1]
        )
        return 0 < added == len(self._column_names(name))

    @property
    def _named_columns(self) -> list[Column]:
        """Those that follow the model's."""
        columns = [Column(each, name) for name in self.names for each in self._column_names(name)]
        for name, multiplied in self.products.items():
            for column, each in itertools.product(multiplied, self._column_names(name)):
                columns.append(Column(f"{column.name}:{each}", f"{column.term}:{name}"))
        return columns

    def _labels(self, name: str) -> dict[float | str, Any]:
        return {unit_key(label): label for label in self.known[name]}

    def _column_names(self, name: str) -> list[str]:
        if is_measure(self.known[name]):
            return [name]
        return [f"{name}[{label}]" for label in self._labels(name).values()][1:]

    def _columns(self, name: str, values: Any) -> Float[np.ndarray, "rows columns"]:
        """They are 0 in the average unit."""
        if is_measure(self.known[name]):
            return np.asarray(values, float)[:, None] - self.known[name].mean()
        labels = list(self._labels(name))
        return np.eye(len(labels))[[labels.index(key_among(each, labels)) for each in values], 1:] - 1 / len(labels)

    @property
    def coefficients(self) -> pd.DataFrame:
        return by_term([each.name for each in self._named_columns], self.intervals(self._contrasts))

    @property
    def terms(self) -> pd.DataFrame:
        terms = np.array([each.term for each in self._named_columns])
        contrasts = {term: self._contrasts[terms == term] for term in dict.fromkeys(terms.tolist())}
        tests = {name: self.inference.test(own, self.estimates, self.error.variance) for name, own in contrasts.items()}
        return pd.DataFrame.from_dict(tests, orient="index", columns=["df", "error df", "F", "p"]).rename_axis("term")

    def intervals(self, rows: Float[np.ndarray, "rows coefficients"]) -> dict[str, Any]:
        return self.inference.intervals(rows, self.estimates, self.error.variance, self.error.alpha)

    def given_in(self, table: Table) -> pd.DataFrame:
        """The covariates that a table of settings has."""
        numeric = [name for name in self.names if name in table.cells and is_measure(self.known[name])]
        given = {name: covariate_column(table, name, numeric) for name in self.names if name in table.cells}
        for name in (name for name in given if name not in numeric):
            labels = self._labels(name)
            for row, label in zip(table.cells.index, given[name], strict=True):
                if key_among(label, labels) not in labels:
                    raise table.error(row, name, f"{shortened(label)} is not one of: {listing(labels.values())}")
        return pd.DataFrame(given, pd.RangeIndex(len(table.cells)))

    def beyond_their_range(self, given: pd.DataFrame) -> list[str]:
        numeric = {name: self.known[name] for name in given if is_measure(self.known[name])}
        return [name for name, known in numeric.items() if not given[name].between(known.min(), known.max()).all()]

    def columns(self, points: Points, given: pd.DataFrame) -> Float[np.ndarray, "points columns"]:
        """A covariate that is not given is at its average."""
        own = {}
        for name in self.names:
            at_average = np.zeros((len(points), len(self._column_names(name))))
            own[name] = self._columns(name, given[name]) if name in given else at_average
        products = [
            all_products(self.coding.polynomial(columns)(points), own[name]) for name, columns in self.products.items()
        ]
        return np.hstack([points[:, :0], *own.values(), *products])


def _with_only(units: Units, covariates: pd.DataFrame) -> Units:
    units = replace(units, classes=(), measures=(), products=())
    for _, column in covariates.items():
        units = with_covariate(units, column)
    return units
