"""An experiment to be planned."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.core.model import FunctionColumns, Model, Polynomial
from jaxdoe.errors import DesignError, check_matrix_fits, shortened, true_or_false, unknown, whole_number
from jaxdoe.files import cells
from jaxdoe.files.tables import Table, read_table
from jaxdoe.problem import checks, layout
from jaxdoe.problem.averages import moment_matrix, with_intercept
from jaxdoe.problem.constraints import Constraints
from jaxdoe.problem.factors import Categorical, checked_factors
from jaxdoe.problem.models import Evidence, beyond_function, function_columns, missing_powers
from jaxdoe.problem.prior import checked_tau2, prior_variances
from jaxdoe.problem.region import MAX_CANDIDATES, Region, Sphere
from jaxdoe.problem.runs import Points, Runs, code_table, natural_table, natural_values
from jaxdoe.problem.terms import Column, model_columns, polynomial

MAX_RUNS = 5_000
MAX_PRIMARY_COLUMNS = 2_000
MAX_BLOCKS = 500


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """The factors, runs and models of an experiment. Everything is checked at once, and nothing is compiled.

    Args:
        factors: each name's levels or labels, or a `Continuous` or `Categorical`.
        runs: how many, with the center points and the fixed runs.
        primary: the model that will be fitted: a preset, a formula, or a JAX function of a coded point.
        potential: what may contaminate it, in the same forms. The primary terms are left out of it.
        tau2: the prior variance of the potential terms over the error variance: a number, "1/q",
            one number for each term, or a mapping from formulas to numbers.
        blocks: a count, or a list of sizes.
        center_points: how many in each block.
        fixed: a table of runs that are already made, or required.
        candidates: a table of the runs to choose from, in place of the grid.
        constraints: text such as "temp + 10*time <= 300", or functions of one run's mapping, in natural units.
        replicates: False gives every chosen run a treatment of its own.
        orthonormalize: make the model columns orthonormal over the candidates.
        region: `Sphere()` for a spherical region.
    """

    factors: Mapping[str, Any]
    runs: int
    primary: str | Callable[..., Any] = "quadratic"
    potential: str | Callable[..., Any] | None = None
    _: KW_ONLY
    tau2: Any = 1.0
    blocks: Any = None
    center_points: int = 0
    fixed: Any = None
    candidates: Any = None
    constraints: Any = ()
    replicates: bool = True
    orthonormalize: bool = False
    region: Sphere | None = None

    def __post_init__(self) -> None:
        def settle(**values: Any) -> None:
            self.__dict__.update(values)

        settle(factors=checked_factors(self.factors), runs=whole_number("runs", self.runs, 1, MAX_RUNS))
        several = isinstance(self.constraints, Iterable) and not isinstance(self.constraints, str)
        settle(
            blocks=layout.block_sizes(self.blocks, self.runs),
            center_points=whole_number("center_points", self.center_points, 0),
            constraints=tuple(self.constraints if several else [self.constraints] * (self.constraints is not None)),
            replicates=true_or_false("replicates", self.replicates),
            orthonormalize=true_or_false("orthonormalize", self.orthonormalize),
            tau2=checked_tau2(self.tau2),
        )
        whole_number("The number of blocks", len(self.blocks), 1, MAX_BLOCKS)
        if not isinstance(self.region, Sphere | None):
            raise DesignError(f"region must be jd.Sphere(), or left out for a cube; you gave {shortened(self.region)}.")
        if self.fixed is not None:
            settle(fixed=layout.read_fixed(self.fixed, self.factors, self.blocks))
        if self.candidates is not None:
            table = read_table(self.candidates, list(self.factors), what="the candidates")
            whole_number("The number of candidates", len(table.cells), 1, MAX_CANDIDATES)
            settle(candidates=natural_table(table, self.factors))

        if not self.primary_columns and not self.potential_columns:
            raise DesignError(
                f"The primary model {shortened(self.primary)} has no terms. Try primary='linear', or set potential=."
            )
        whole_number("The number of primary columns", len(self.primary_columns), 0, MAX_PRIMARY_COLUMNS)
        _ = self.prior_variances
        checks.warn_of_wrong_units(self, np.vstack([self.pool, self.pinned.points]))
        checks.warn_of_unlisted_centers(self)
        if self.fixed is not None:
            checks.warn_of_near_replicates(self, self.fixed.set_axis(self.fixed.index + 1), "the fixed runs")
        checks.check_estimable(self)
        checks.check_enough_runs(self)
        if not self.replicates:
            checks.check_enough_candidates(self)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some arguments changed, such as `problem.replace(tau2="1/q")`."""
        for name in set(changes) - {field.name for field in fields(self)}:
            raise unknown("argument of Problem", name, [field.name for field in fields(self)])
        if set(changes) == {"tau2"}:  # nothing else depends on it, so the checks need not be repeated
            changed, tau2 = copy.copy(self), checked_tau2(changes["tau2"])
            variances = prior_variances(tau2, self.potential_columns, self.factors)
            changed.__dict__.update(tau2=tau2, prior_variances=variances, model=self.model)
            return changed
        # Even blocks stay even. With fixed runs, that could add runs to a block that is finished.
        are_even = max(self.blocks) - min(self.blocks) <= 1 and (self.fixed is None or not self.is_blocked)
        if "runs" in changes and are_even:
            changes.setdefault("blocks", len(self.blocks))
        return replace(self, **changes)

    def __repr__(self) -> str:
        shown = {field.name: getattr(self, field.name) for field in fields(self)}
        shown.update({name: f"{len(shown[name])} rows" for name in ("fixed", "candidates") if shown[name] is not None})
        shown.update(factors=list(self.factors), blocks=self.blocks if self.is_blocked else None)
        defaults = {field.name: field.default for field in fields(self)}
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in shown.items() if v != defaults[k] or k == 'primary')})"

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return self.blocks

    @property
    def is_blocked(self) -> bool:
        return len(self.blocks) > 1

    @property
    def primary_terms(self) -> list[str]:
        """The names of the p primary columns, which leave out the intercept."""
        return [column.name for column in self.primary_columns]

    @property
    def potential_terms(self) -> list[str]:
        """The names of the q potential columns."""
        return [column.name for column in self.potential_columns]

    @cached_property
    def n_levels(self) -> dict[str, int]:
        """Of each factor. A table of candidates may hold more than the factor lists."""
        listed = {} if self.candidates is None else self.candidates.nunique()
        return {name: max(len(factor.settings), listed.get(name, 0)) for name, factor in self.factors.items()}

    @cached_property
    def _evidence(self) -> Evidence | None:
        """The orthonormal columns are those of the candidates alone."""
        if self.orthonormalize or len(self.pinned.points) == 0:
            return None
        return Evidence(self.factors, self.n_levels, np.vstack([self.space.pool(2_000), self.pinned.points]))

    @cached_property
    def primary_columns(self) -> list[Column]:
        if not isinstance(self.primary, str):
            return function_columns("primary", self.primary, np.vstack([self.space.pool(1_000), self.pinned.points]))
        columns = model_columns(self.primary, self.factors, self.n_levels)
        return columns if self._evidence is None else self._evidence.completed(self.primary, columns)

    @cached_property
    def potential_columns(self) -> list[Column]:
        if self.potential is None:
            return []
        if not isinstance(self.potential, str):
            points = np.vstack([self.space.pool(1_000), self.pinned.points])
            return function_columns("potential", self.potential, points)
        besides = self.primary if isinstance(self.primary, str) else None
        listed = columns = model_columns(self.potential, self.factors, self.n_levels, besides)
        if self._evidence is not None:
            columns = self._evidence.completed(self.potential, columns, self.primary_columns)
            primary = set(self.primary_columns)
            columns = [column for column in columns if column not in primary]
        if besides is None and self.primary_columns:
            columns = beyond_function(columns, self.primary, self.factors, self.space.pool(1_000))
        try:
            prior_variances(self.tau2, columns, self.factors)
        except DesignError:  # variances that are given term by term say which terms are meant
            with suppress(DesignError):
                prior_variances(self.tau2, listed, self.factors)
                return listed
        return columns

    @property
    def left_out_terms(self) -> list[str]:
        """The powers that a preset names, and that the levels cannot show."""
        primary = missing_powers(self.primary, self.primary_columns, self.factors, self.n_levels)
        either = self.primary_columns + self.potential_columns
        return list(dict.fromkeys(primary + missing_powers(self.potential, either, self.factors, self.n_levels)))

    def for_runs(self, runs: Runs) -> "Problem":
        """With the terms of the presets that these runs can estimate, where they have more levels than are listed."""
        if self.orthonormalize or not self.left_out_terms:
            return self
        changed = copy.copy(self)
        for name in ("primary_columns", "potential_columns", "prior_variances", "model", "moments"):
            changed.__dict__.pop(name, None)
        changed.__dict__["_evidence"] = Evidence(self.factors, self.n_levels, runs.points)
        is_same = (changed.primary_columns, changed.potential_columns) == (self.primary_columns, self.potential_columns)
        return self if is_same else changed

    @cached_property
    def prior_variances(self) -> Float[np.ndarray, " q"]:
        """τ² for each potential column."""
        return prior_variances(self.tau2, self.potential_columns, self.factors)

    @cached_property
    def space(self) -> Region:
        table = None if self.candidates is None else code_table(self.candidates, self.factors)
        return Region(self.factors, Constraints.of(self.constraints, self.factors), self.region, table)

    @cached_property
    def pinned(self) -> Runs:
        """The runs that the search may not change: the fixed runs, then the center points."""
        return layout.pinned_runs(self.fixed, self.center_points, self.blocks, self.space)

    @cached_property
    def pool_size(self) -> int:
        """Enough for a random sample to hold every combination of labels that a primary term has."""
        labels = {name: len(each.labels) for name, each in self.factors.items() if isinstance(each, Categorical)}
        by_term = {column.term: column for column in self.primary_columns}.values()
        combinations = max((math.prod(labels.get(name, 1) for name in column.factors) for column in by_term), default=1)
        return max(2_000, 4 * len(self.primary_columns), 2 * self.runs, 16 * min(combinations, MAX_PRIMARY_COLUMNS))

    @cached_property
    def pool(self) -> Points:
        """The candidates in coded units, or a fixed sample of them where they are many."""
        return self.space.pool(self.pool_size)

    @cached_property
    def model(self) -> Model:
        def builder(model: Any, columns: list[Column]) -> Polynomial | FunctionColumns:
            return FunctionColumns(model) if callable(model) else polynomial(columns, self.factors)

        primary, potential = self.primary_columns, self.potential_columns
        model = Model(
            builder(self.primary, primary), builder(self.potential, potential), None, len(primary), len(potential)
        )
        return self._orthonormalized(model) if self.orthonormalize else model

    def _orthonormalized(self, model: Model) -> Model:
        points = self.space.pool(max(self.pool_size, 4 * model.n_potential))
        count = model.n_primary + model.n_potential
        check_matrix_fits("orthonormalize", len(points), count, "Leave it off, or use fewer terms.")
        columns = with_intercept(np.hstack([model.primary(points), model.potential(points)]))
        if (dependent := checks.first_dependent_column(columns)) is not None:
            raise DesignError(
                f"The term {(self.primary_terms + self.potential_terms)[dependent - 1]} cannot be "
                "orthonormalized: over "
                "the candidates it is a combination of the terms before it. Leave it out, or add levels."
            )
        triangle = np.linalg.qr(columns / np.sqrt(len(columns)), mode="r")
        return replace(model, orthonormalizer=np.linalg.inv(triangle * np.sign(np.diagonal(triangle))[:, None])[:, 1:])

    @cached_property
    def moments(self) -> Float[np.ndarray, "1+p 1+p"]:
        """The mean over the region of f f', where f is the intercept and the primary columns."""
        return moment_matrix(self.space, self.model, self.primary_columns)

    def read(self, table: Any, also: Iterable[str] = ()) -> Table:
        """A table of runs from a DataFrame, a file or a design, with the columns of this problem."""
        return read_table(table, [*["block"] * self.is_blocked, *self.factors, *also], ["run", "block"])

    def code(self, table: Any) -> Runs:
        """Any table of runs, in coded units."""
        table = self.read(table)
        labels = cells.block_labels(table) if self.is_blocked else [1.0] * len(table.cells)
        order = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
        check_matrix_fits(
            "Scoring", len(labels), len(order) + len(self.primary_columns), "Check the table and its blocks."
        )
        natural, position = natural_table(table, self.factors), {label: index for index, label in enumerate(order)}
        points = code_table(natural, self.factors)
        checks.warn_of_wrong_units(self, points)
        checks.warn_of_near_replicates(self, natural.set_axis(table.cells.index), table.source)
        return Runs(points, np.array([position[label] for label in labels]))

    def decode(self, runs: Runs) -> pd.DataFrame:
        """Coded runs as a table in natural units."""
        columns: dict[str, Any] = {"block": runs.blocks + 1} if self.is_blocked else {}
        for (name, factor), coded in zip(self.factors.items(), runs.points.T, strict=True):
            columns[name] = natural_values(factor, coded, () if self.candidates is None else self.candidates[name])
        return pd.DataFrame(columns)


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise DesignError(f"The first argument must be a jd.Problem; you gave a {type(problem).__name__}.")
    return problem
