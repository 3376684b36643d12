"""A problem's two models as columns, and the builder that computes them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.errors import DesignError, check_matrix_fits
from jaxdoe.problem.missing import MissingFunction
from jaxdoe.problem.models.builder import FunctionColumns, Model, Polynomial
from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.estimability import (
    Evidence,
    beyond_function,
    first_dependent_column,
    function_columns,
    missing_powers,
)
from jaxdoe.problem.models.moments import (
    RegionInformation,
    moment_matrix,
    moments_root,
    orthonormalizer_of,
    with_intercept,
)
from jaxdoe.problem.models.origins import with_origins
from jaxdoe.problem.models.products import Products
from jaxdoe.problem.models.redundancy import are_independent, has_labels, without_redundant
from jaxdoe.problem.models.scatter import as_planned, at_their_levels
from jaxdoe.problem.models.spillover import Spillover
from jaxdoe.problem.models.tau2 import prior_variances
from jaxdoe.problem.models.terms import PRESET_DEGREES, Column, model_columns, preset_in, unnamed_columns
from jaxdoe.problem.region.corners import corners_of, corners_of_linear_part
from jaxdoe.problem.region.factors import Categorical, Factor
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.sampling import feasible_pool, region_sample
from jaxdoe.problem.units.effects import TermStrata
from jaxdoe.problem.units.pinning import Pinning
from jaxdoe.problem.units.units import RUN

MAX_PRIMARY_COLUMNS = 2_000


@dataclass(frozen=True, eq=False)
class Models:
    pinning: Pinning
    primary: Any
    potential: Any
    tau2: Any  # variances that are given term by term say which terms are meant
    orthonormalize: bool
    origin: str
    n_levels: Mapping[str, int]
    products: Products  # of the primary model's terms with covariates, which `primary` leaves out
    spillover: Spillover | None = None  # the terms in neighbours(...)
    functions_state: tuple[Any, ...] = ()  # what the user's functions computed when these were built
    shown: Points | None = None  # the runs of a table, which may have more levels than the problem lists

    @property
    def factors(self) -> Mapping[str, Factor]:
        return self.pinning.region.factors

    @property
    def _missing_constraint(self) -> MissingFunction | None:
        functions = self.pinning.region.constraints.functions
        return next((each for each in functions if isinstance(each, MissingFunction)), None)

    @cached_property
    def coding(self) -> Coding:
        region, missing = self.pinning.region, self._missing_constraint
        if not region.in_mixture.any():
            return Coding(self.factors)
        if missing is None:
            return Coding(self.factors, corners_of(region))
        return Coding(self.factors, corners_of_linear_part(region) if missing.corners is None else missing.corners)

    @cached_property
    def _evidence(self) -> Evidence | None:
        """The orthonormal columns are those of the candidates alone."""
        region, pinned = self.pinning.region, self.pinning.pinned.points
        if self.shown is not None:
            return Evidence(self.coding, self.n_levels, as_planned(self.shown, region))
        lacks_function = self._missing_constraint or isinstance(self.primary, MissingFunction)
        if self.orthonormalize or lacks_function or not len(pinned):
            return None
        points = np.vstack([feasible_pool(region, 2_000), at_their_levels(pinned, region)])
        return Evidence(self.coding, self.n_levels, points)

    def _points(self, count: int) -> Points:
        return np.vstack([feasible_pool(self.pinning.region, count), self.pinning.pinned.points])

    def _function_columns(self, kind: str, function: Any) -> list[Column]:
        if isinstance(function, MissingFunction):
            return unnamed_columns(kind, function.columns)
        return function_columns(kind, function, self._points(1_000))

    @cached_property
    def stated_columns(self) -> list[Column]:
        """Of the primary model, with any that are redundant."""
        if not isinstance(self.primary, str):
            return self._function_columns("primary", self.primary)
        columns = model_columns(self.primary, self.factors, self.n_levels)
        if preset_in(self.primary, self.factors) and self._evidence is not None:
            columns = self._evidence.completed(self.primary, columns)
        return columns if self.primary in PRESET_DEGREES else with_origins(columns, self.coding, self.origin)

    @cached_property
    def primary_columns(self) -> list[Column]:
        return self.own_columns + (self.spillover.primary if self.spillover else [])

    @cached_property
    def own_columns(self) -> list[Column]:
        """The primary ones in a unit's own settings."""
        columns, region = self.stated_columns, self.pinning.region
        is_restricted = bool(region.constraints) or region.table is not None
        if not is_restricted or len(columns) > MAX_PRIMARY_COLUMNS or not any(map(has_labels, columns)):
            return columns
        missing = self._missing_constraint
        points = self._points(self._pool_size_for(columns)) if missing is None else missing.runs
        if points is None or are_independent(columns, self.coding, points):
            return columns
        if missing is None:  # the fault may lie with the grid alone
            points = np.vstack([points, region_sample(region)[: len(points) + 4_000]])
        if self.shown is not None:
            points = np.vstack([points, as_planned(self.shown, region)])
        return without_redundant(columns, self.coding, points)

    @property
    def redundant_terms(self) -> list[str]:
        """Those that have lost columns."""
        kept = {column.name for column in self.own_columns}
        return list(dict.fromkeys(column.term for column in self.stated_columns if column.name not in kept))

    @cached_property
    def potential_columns(self) -> list[Column]:
        received = self.spillover.potential if self.spillover else []
        if not isinstance(self.potential, str):
            return [] if self.potential is None else self._function_columns("potential", self.potential)
        besides = self.primary if isinstance(self.primary, str) else None
        listed = columns = model_columns(self.potential, self.factors, self.n_levels, besides)
        if self._evidence is not None:
            columns = self._evidence.completed(self.potential, columns, self.own_columns)
            primary = {column.name for column in self.stated_columns}
            columns = [column for column in columns if column.name not in primary]
        if besides is None and self.primary_columns and not isinstance(self.primary, MissingFunction):
            columns = beyond_function(columns, self.primary, self.coding, feasible_pool(self.pinning.region, 1_000))
        columns, listed = columns + received, listed + received
        try:
            prior_variances(self.tau2, columns, self.factors)
        except DesignError:
            with suppress(DesignError):
                prior_variances(self.tau2, listed, self.factors)
                return listed
        return columns

    @property
    def left_out_terms(self) -> list[str]:
        primary = missing_powers(self.primary, self.primary_columns, self.factors, self.n_levels)
        either = self.primary_columns + self.potential_columns
        return list(dict.fromkeys(primary + missing_powers(self.potential, either, self.factors, self.n_levels)))

    def showing(self, points: Points) -> "Models":
        """With the terms of the presets, and the redundant columns, that these runs can estimate."""
        if self.orthonormalize or not (self.left_out_terms or self.redundant_terms):
            return self
        changed = replace(self, shown=points)
        is_same = (changed.primary_columns, changed.potential_columns) == (self.primary_columns, self.potential_columns)
        return self if is_same else changed

    @cached_property
    def pool_size(self) -> int:
        return self._pool_size_for(self.primary_columns)

    def _pool_size_for(self, columns: list[Column]) -> int:
        """Enough for a random sample to hold every combination of labels that a primary term has."""
        labels = {name: len(each.labels) for name, each in self.factors.items() if isinstance(each, Categorical)}
        by_term = {column.term: column for column in columns}.values()
        combinations = max((math.prod(labels.get(name, 1) for name in column.factors) for column in by_term), default=1)
        runs = len(self.pinning.unit_columns.table)
        return max(2_000, 4 * len(columns), 2 * runs, 16 * min(combinations, MAX_PRIMARY_COLUMNS))

    @cached_property
    def pool(self) -> Points:
        return feasible_pool(self.pinning.region, self.pool_size)

    @cached_property
    def model(self) -> Model:
        def builder(model: Any, columns: list[Column]) -> Polynomial | FunctionColumns:
            if isinstance(model, MissingFunction):
                return FunctionColumns(model)
            return FunctionColumns.of(model, len(self.factors)) if callable(model) else self.coding.polynomial(columns)

        primary, potential = self.primary_columns, self.potential_columns
        model = Model(
            builder(self.primary, primary), builder(self.potential, potential), None, len(primary), len(potential)
        )
        if self.orthonormalize:
            return self._orthonormalized(model)
        if callable(self.primary):
            return model
        mixing = self.coding.blending_adjustment(self.own_columns)
        if self.spillover is not None:
            mixing = self.spillover.mixing(mixing, len(primary), len(potential))
        return replace(model, mixing=mixing)

    def own_rows(self, points: Points) -> Float[np.ndarray, "points own"]:
        return self.model.primary(points)[:, : len(self.own_columns)]

    def _orthonormalized(self, model: Model) -> Model:
        points = feasible_pool(self.pinning.region, max(self.pool_size, 4 * model.n_potential))
        count = model.n_primary + model.n_potential
        check_matrix_fits("orthonormalize", len(points), count, "Leave it off, or use fewer terms.")
        columns = with_intercept(np.hstack([model.primary(points), model.potential(points)]))
        if (dependent := first_dependent_column(columns)) is not None:
            raise DesignError(
                f"The term {(self.primary_columns + self.potential_columns)[dependent - 1].name} cannot be "
                "orthonormalized: over the candidates it is a combination of the terms before it. "
                "Leave it out, or add levels."
            )
        return replace(model, mixing=orthonormalizer_of(columns)[:, 1:])

    @cached_property
    def first_inestimable(self) -> Column | None:
        """The first primary column that no design on the candidates can estimate."""
        dependent = first_dependent_column(with_intercept(self._possible_rows()))
        return None if dependent is None else self.primary_columns[dependent - 1]

    @cached_property
    def region_information(self) -> RegionInformation:
        return RegionInformation.of(self._possible_rows())

    def _possible_rows(self) -> Float[np.ndarray, "rows p"]:
        rows = self.model.primary(np.vstack([self.pool, self.pinning.pinned.points]))
        return rows if self.spillover is None else self.spillover.at_random(rows)

    @cached_property
    def moments(self) -> Float[np.ndarray, "1+p 1+p"]:
        if (root := self.moments_root) is not None:
            return root.T @ root
        if self.model.mixing is not None:
            return moment_matrix(self.pinning.region, self.model, self.primary_columns, self.coding)
        return self._plain_moments

    @cached_property
    def _plain_moments(self) -> Float[np.ndarray, "1+p 1+p"]:
        return moment_matrix(self.pinning.region, replace(self.model, mixing=None), self.primary_columns, self.coding)

    @cached_property
    def moments_root(self) -> Float[np.ndarray, "r 1+p"] | None:
        """Only where a mixture's narrow ranges would cost the matrix itself its digits."""
        region = self.pinning.region
        return moments_root(region, self.model, self._plain_moments) if region.in_mixture.any() else None

    @cached_property
    def factors_of_columns(self) -> tuple[list[set[int]], ...]:
        """For the primary model and the potential one, the positions of the factors that each column depends on."""
        builders = (self.model.primary_columns, self.model.potential_columns)
        return tuple([set(np.flatnonzero(own).tolist()) for own in self._dependence(each).T] for each in builders)

    def _dependence(self, builder: Polynomial | FunctionColumns) -> Bool[np.ndarray, "factors columns"]:
        if isinstance(builder, Polynomial):
            return builder.depends_on(len(self.factors))
        points, others = self.pool[np.random.default_rng(0).integers(len(self.pool), size=(2, 256))]
        changed = (np.where(own, others, points) for own in np.eye(len(self.factors), dtype=bool))
        return np.array([~np.isclose(builder(each), builder(points), 1e-10, 1e-12).all(axis=0) for each in changed])

    @cached_property
    def term_strata(self) -> TermStrata | None:
        """None if the runs carry every term."""
        units = self.pinning.unit_columns.units
        carriers = [[units.carrier(each) for each in model] for model in self.factors_of_columns] if units.hard else []
        names = (RUN, *(each.name for each in units.strata if any(each.name in model for model in carriers)))
        return TermStrata(names, *(tuple(map(names.index, model)) for model in carriers)) if len(names) > 1 else None
