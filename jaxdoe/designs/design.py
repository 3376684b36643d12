"""A design, with how it scores and how it was found."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxdoe.criteria.compound import Compound, as_compound
from jaxdoe.designs import printing
from jaxdoe.designs import saved_format as saved
from jaxdoe.designs.bounds.bound import bound_in_the_region
from jaxdoe.designs.evaluation import checked_values, values_of
from jaxdoe.designs.run_sheet import field_map, fixed_mark, run_sheet
from jaxdoe.designs.scored import ScoredRuns, SearchReport
from jaxdoe.errors import DesignError, whole_number
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import code_table, natural_table, treatment_labels
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import combined
from jaxdoe.support.tables.cells import unit_key
from jaxdoe.support.tables.sheets import as_path
from jaxdoe.support.tables.writing import check_writable, write_atomically, write_table

SUFFIXES = (".csv", ".xlsx", ".json")


@dataclass(frozen=True, eq=False, repr=False)
class Design(ScoredRuns):
    """The result of a search, or any table that is scored by `Design.from_table`.

    Attributes:
        table: the runs in natural units, after any columns for blocks, strata and covariates. With fixed runs, a last
            column marks them.
        criteria: what `evaluate` gives for this table and this criterion.
        criterion: the compound; `criterion.by_label` has its weights.
        search: how it was found, or None. It has the `method`, the `starts` and `starts_at_best`, the kind of `start`
            that won, `proven_optimal`, `runner_up`, the `seconds` and `compile_seconds`, the `status`, and the `reason`
            why it stopped.
        refined_from: its value on the grid, if `refine` moved it off.
        origins: for each row, its position in `problem.pinned` (fixed runs, then center points), or -1 if it was free.
        notes: what a follow-up has changed and should gain, or why a default criterion was chosen.
        runs_made: how many of the fixed runs are made already. They keep their order, at the top of the run sheet.
        problem: for which it is.
    """

    @classmethod
    def from_runs(
        cls, problem: Problem, runs: Runs, criterion: Compound, search: SearchReport | None = None
    ) -> "Design":
        """From a search's runs, with the pinned ones first. Fixed runs lead each cell; the rest are sorted."""
        n_fixed, position, cells = problem.pinning.n_fixed, np.arange(len(runs.points)), problem.unit_columns.cells
        rank = np.where(position < n_fixed, position - n_fixed, treatment_labels(runs.points))
        order = np.empty_like(position)
        order[np.argsort(cells, stable=True)] = np.lexsort([rank, cells[problem.pinning.order]])
        table = problem.decode(runs.points)
        if problem.fixed is not None:
            for name in problem.factors:  # exactly as they were given, and not as coding rounds them
                table[name] = [*problem.fixed[name].fillna(table[name]), *table[name][n_fixed:]]
            table[fixed_mark(problem)] = position < n_fixed
        table = pd.concat([problem.unit_columns.table, table.iloc[order].reset_index(drop=True)], axis=1)
        origins = tuple(np.where(order < len(problem.pinned.points), order, -1).tolist())
        in_order = problem.runs_at(code_table(table, problem.factors), position, problem.unit_columns.units)
        values = values_of(problem, in_order, criterion)
        return cls(problem, table, criterion, values, origins, search)

    @classmethod
    def from_table(cls, problem: Problem, table: Any, criterion: Any) -> "Design":
        """Any runs as a design, to print, save, plot or refine. Runs that match pinned ones stay pinned.

        Args:
            problem: the experiment.
            table (DataFrame, Design, mapping or path): the runs, in natural units.
            criterion (str, Criterion, function or mapping): as in `search`.

        Returns:
            The runs with their values.
        """
        read = checked_problem(problem).in_order(problem.read(table))
        runs, pinned, compound = problem.code_to_judge(read), problem.pinned, as_compound(criterion)
        units, columns = problem.unit_columns.natural(read), problem.unit_columns
        if problem.network is not None and (name := columns.name_columns[0]) not in units:
            units.insert(0, name, columns.table[name].to_numpy()[columns.places_in(read)])
        natural = pd.concat([units, natural_table(read, problem.factors)], axis=1)
        both = pd.concat(
            [units, problem.unit_columns.table.loc[problem.pinning.order[: len(pinned.points)], units.columns]]
        )
        keys = [pd.factorize(column.map(unit_key).astype(object))[0] for _, column in both.items()]
        if runs.units.order is not None:
            keys.append(np.append(places := runs.units.order.places, problem.pinning.order[: len(pinned.points)]))
            if not np.array_equal(places, np.arange(len(places))):  # some runs are missing
                natural.insert(0, "run", places + 1)
        labels = combined([treatment_labels(np.vstack([runs.points, pinned.points])), *keys])
        labels[len(natural) + problem.pinning.open_runs] = -1
        origins, cells = np.full(len(natural), -1), combined([np.zeros(len(labels), int), *keys])
        for origin, label in enumerate(labels[len(natural) :]):
            origins[np.flatnonzero((labels[: len(natural)] == label) & (origins < 0))[:1]] = origin
        for origin in problem.pinning.open_runs:
            gaps = np.abs(runs.points - pinned.points[origin]) * ~problem.pinning.is_open[origin]
            fits = (gaps < SAME_SETTING).all(axis=1) & (cells[: len(natural)] == cells[len(natural) + origin])
            origins[np.flatnonzero(fits & (origins < 0))[:1]] = origin
        if problem.fixed is not None:
            natural[fixed_mark(problem)] = (origins >= 0) & (origins < len(problem.fixed))
        return cls(problem, natural, compound, checked_values(problem, runs, compound), tuple(origins.tolist()))

    @property
    def seed(self) -> int | None:
        """The seed of the search, or None for a design that was not searched for."""
        return None if self.search is None else self.search.seed

    @property
    def method(self) -> str | None:
        """How the search moved runs: "point" or "coordinate". None for a design that was not searched for."""
        return None if self.search is None else self.search.method

    @property
    def fixed(self) -> Bool[np.ndarray, " runs"]:
        """Which rows are the problem's fixed runs."""
        return np.isin(self.origins, range(self.problem.pinning.n_fixed))

    @property
    def map(self) -> pd.DataFrame:
        """Of a field: the settings of each plot, by its row and column."""
        return field_map(self, list(self.problem.factors))

    def run_sheet(self, seed: int | None = None) -> pd.DataFrame:
        """The table in random order within blocks, with a "run" column. By default the seed is the search's.

        The units of a stratum stay together, in random order, and a column "reset" names the hard factors that are to
        be set anew. Covariates keep their order. Fixed runs bring along their other columns, such as responses.
        With `ordered`, nothing is shuffled, and a column "change" names the factors that differ from the run before.
        A field has the columns "row" and "column" instead.
        """
        return run_sheet(self, whole_number("seed", (self.seed or 0) if seed is None else seed, 0))

    def save(self, path: str | os.PathLike[str], seed: int | None = None) -> None:
        """As .csv or .xlsx, the run sheet for that seed. As .json, the whole result, which `load` reads."""
        if check_writable(path, SUFFIXES).suffix.lower() != ".json":
            sheet = self.run_sheet(seed)
            notes = {name: str(each) for name, each in (self.problem.responses or {}).items()}
            rows = [list(map(_without_point, row)) for row in sheet.astype(object).to_numpy().tolist()]
            return write_table(path, pd.DataFrame(rows, columns=sheet.columns, dtype=object), notes)
        return write_atomically(path, saved.to_json(self.to_dict(), indent=1) + "\n")

    def to_dict(self) -> dict[str, Any]:
        """The whole result, as `save` writes it to JSON."""
        problem = saved.problem_record(self.problem)
        if "prior" in problem:
            problem["prior"] = saved.with_infinities_named(problem["prior"])
        return {
            "format": saved.FORMAT,
            "format_version": saved.VERSION,
            "problem": problem,
            "corners": saved.corners_record(self.problem),
            "criterion": saved.criterion_record(self.criterion),
            "seed": self.seed,
            "value": self.value,
            "criteria": self.criteria,
            "table": saved.table_record(self.table),
            "origins": self.origins,
            "search": None if self.search is None else self.search.to_record(),
            "refined_from": self.refined_from,
            **({"notes": self.notes, "runs_made": self.runs_made} if self.notes or self.runs_made else {}),
        }

    def guaranteed_efficiency(self) -> float:
        """The design is at least this efficient, in percent, among all designs in the region, off the levels too."""
        if len(self.table) != self.problem.runs:
            raise DesignError(
                f"The bound is for the problem's {self.problem.runs} runs, and this design has {len(self.table)}."
            )
        design = up_to_date(self)
        if design.search is not None and design.search.proven_optimal:
            return 100.0
        return min(100 * bound_in_the_region(self.problem, self.criterion) / design.value, 100)

    def __repr__(self) -> str:
        return printing.as_text(self)

    def _repr_html_(self) -> str:
        return printing.as_html(self)


def up_to_date(design: Design) -> Design:
    """Scored again, if a user's function has changed, or it was saved with a bounded mixture in plain proportions."""
    problem, criteria = checked_problem(design.problem), design.criterion.criteria
    has_functions = problem.models.functions_state or any(each.holds_a_function for each in criteria)
    if not has_functions and not printing.has_values_in_proportions(design):
        return design
    values = values_of(problem, problem.code_quietly(design.table), design.criterion)
    if all(math.isclose(design.criteria.get(label, value), value) for label, value in values.items()):
        return design
    report = design.search and replace(design.search, proven_optimal=False)
    return replace(design, criteria=values, refined_from=None, search=report)


def _without_point(cell: Any) -> Any:
    """170, and not 170.0."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell


def load(path: str | os.PathLike[str]) -> Design:
    """Read a design that was saved as .json.

    Args:
        path: of the file.

    Returns:
        The design. A user's function comes back as its name and its value only.

    >>> import jaxdoe as jd
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> problem, runs = jd.Problem({"x": [0, 1]}, 4, "linear"), {"x": [0, 0, 1, 1]}
    >>> jd.Design.from_table(problem, runs, "D").save(f"{folder.name}/design.json")
    >>> round(jd.load(f"{folder.name}/design.json").value, 6)
    0.25
    >>> folder.cleanup()
    """
    with saved.reading_design(as_path(path)) as record:
        search = record["search"]
        design = Design(
            problem=saved.problem_from(record),
            table=pd.DataFrame(record["table"]),
            criterion=saved.criterion_from(record["criterion"]),
            criteria={label: float("inf") if value is None else value for label, value in record["criteria"].items()},
            origins=tuple(record["origins"]),
            refined_from=record["refined_from"],
            notes=tuple(map(str, record.get("notes", ()))),
            runs_made=whole_number("runs_made", record.get("runs_made", 0), 0),
            search=search and SearchReport(**search | {"history": tuple(map(tuple, search["history"]))}),
        )
        # Parts that do not fit together should fail here, and not when they are used.
        natural_table(design.problem.read(design), design.problem.factors)
        printing.as_text(design)
        return design
