"""A design, with how it scores and how it was found."""

import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxdoe.criteria.compound import Compound, as_compound
from jaxdoe.errors import DesignError, whole_number
from jaxdoe.files import saved
from jaxdoe.files.sheets import as_path
from jaxdoe.files.writing import check_writable, write_atomically, write_table
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.runs import Runs, code_table, natural_table, treatment_labels
from jaxdoe.results import display
from jaxdoe.results.bounds import bound
from jaxdoe.results.evaluation import evaluate, values_of

SUFFIXES = (".csv", ".xlsx", ".json")


@dataclass(frozen=True)
class SearchReport:
    """How a design was found."""

    seed: int
    method: str  # "point" or "coordinate"
    precision: str  # of the proposals
    starts: int  # random ones; none if a structured start was proven optimal
    starts_at_best: int
    sweeps: int  # of a random start on average, with its descent
    exchanges: int  # how many were scored
    seconds: float  # without compiling
    compile_seconds: float
    status: str  # "finished", "time limit" or "interrupted"
    variance_cap: float | None
    history: tuple[tuple[float, float], ...]  # seconds, and the best value by the search's own score
    start: str = "random"  # the kind of start that led to this design, such as "Hadamard matrix"
    proven_optimal: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The result of a search, or any table that is scored by `Design.from_table`.

    Attributes:
        table: the runs in natural units, with a "block" column when blocked. With fixed runs, a last column marks them.
        criteria: what `evaluate` gives for this table and this criterion.
        criterion: the compound; `criterion.by_label` has its weights.
        search: how it was found, or None.
        refined_from: its value on the grid, if `refine` moved it off.
        origins: for each row, its position in `problem.pinned` (fixed runs, then center points), or -1 if it was free.
    """

    problem: Problem
    table: pd.DataFrame
    criterion: Compound
    criteria: dict[str, float]
    origins: tuple[int, ...]
    search: SearchReport | None = None
    refined_from: float | None = None

    @classmethod
    def from_runs(
        cls, problem: Problem, runs: Runs, criterion: Compound, search: SearchReport | None = None
    ) -> "Design":
        """From coded runs that begin with the pinned ones. Fixed runs lead each block; the rest are sorted."""
        n_fixed, position = 0 if problem.fixed is None else len(problem.fixed), np.arange(len(runs.points))
        order = np.lexsort(
            [np.where(position < n_fixed, position - n_fixed, treatment_labels(runs.points)), runs.blocks]
        )
        table = problem.decode(runs)
        if problem.fixed is not None:
            for name in problem.factors:  # exactly as they were given, and not as coding rounds them
                table[name] = [*problem.fixed[name], *table[name][n_fixed:]]
            table[fixed_mark(problem)] = position < n_fixed
        table = table.iloc[order].reset_index(drop=True)
        origins = tuple(np.where(order < len(problem.pinned.points), order, -1).tolist())
        values = values_of(problem, Runs(code_table(table, problem.factors), runs.blocks[order]), criterion)
        return cls(problem, table, criterion, values, origins, search)

    @classmethod
    def from_table(cls, problem: Problem, table: Any, criterion: Any) -> "Design":
        """Any runs as a design, to print, save, plot or refine. Runs that match pinned ones stay pinned."""
        read = checked_problem(problem).read(table)
        runs, pinned, compound = problem.code(read), problem.pinned, as_compound(criterion)
        natural = natural_table(read, problem.factors)
        if problem.is_blocked:
            natural.insert(0, "block", runs.blocks + 1)
        labels = treatment_labels(np.vstack([runs.points, pinned.points]))
        origins = np.full(len(natural), -1)
        for origin, (label, block) in enumerate(zip(labels[len(natural) :], pinned.blocks, strict=True)):
            origins[np.flatnonzero((labels[: len(natural)] == label) & (runs.blocks == block) & (origins < 0))[:1]] = (
                origin
            )
        if problem.fixed is not None:
            natural[fixed_mark(problem)] = (origins >= 0) & (origins < len(problem.fixed))
        return cls(problem, natural, compound, evaluate(problem, natural, compound), tuple(origins.tolist()))

    @property
    def value(self) -> float:
        """The compound criterion. Smaller is better."""
        return self.criterion.value(self.criteria)

    @property
    def seed(self) -> int | None:
        return None if self.search is None else self.search.seed

    @property
    def method(self) -> str | None:
        return None if self.search is None else self.search.method

    @property
    def fixed(self) -> Bool[np.ndarray, " runs"]:
        """Which rows are the problem's fixed runs."""
        return np.isin(self.origins, range(0 if self.problem.fixed is None else len(self.problem.fixed)))

    def run_sheet(self, seed: int | None = None) -> pd.DataFrame:
        """The table in random order within blocks, with a "run" column. By default the seed is the search's.

        Fixed runs bring along the other columns that they came with, such as their responses.
        """
        rng = np.random.default_rng([whole_number("seed", (self.seed or 0) if seed is None else seed, 0), 3])
        sheet = self.table.copy()
        if (fixed := self.problem.fixed) is not None:
            for name in fixed.columns.difference([*sheet.columns, "block"], sort=False):
                sheet[name] = pd.Series([fixed[name].get(origin) for origin in self.origins], dtype=object)
        sheet = sheet.iloc[rng.permutation(len(sheet))]
        sheet = (sheet.sort_values("block", kind="stable") if self.problem.is_blocked else sheet).reset_index(drop=True)
        sheet.insert(0, "run", np.arange(1, len(sheet) + 1))
        return sheet

    def save(self, path: str | os.PathLike[str], seed: int | None = None) -> None:
        """As .csv or .xlsx, the run sheet for that seed. As .json, the whole result, which `load` reads."""
        if check_writable(path, SUFFIXES).suffix.lower() != ".json":
            return write_table(path, self.run_sheet(seed))
        return write_atomically(path, saved.to_json(self.to_dict(), indent=1) + "\n")

    def to_dict(self) -> dict[str, Any]:
        """The whole result, as `save` writes it to JSON."""
        return {
            "format": saved.FORMAT,
            "format_version": saved.VERSION,
            "problem": saved.problem_record(self.problem),
            "criterion": saved.criterion_record(self.criterion),
            "seed": self.seed,
            "value": self.value,
            "criteria": self.criteria,
            "table": saved.table_record(self.table),
            "origins": self.origins,
            "search": None if self.search is None else asdict(self.search),
            "refined_from": self.refined_from,
        }

    def guaranteed_efficiency(self) -> float:
        """The design is proven to be at least this efficient, in percent, among all designs on the candidates."""
        if len(self.table) != self.problem.runs:
            raise DesignError(
                f"The bound is for the problem's {self.problem.runs} runs, and this design has {len(self.table)}."
            )
        if self.search is not None and self.search.proven_optimal:
            return 100.0
        return min(100 * bound(self.problem, self.criterion) / self.value, 100)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def fixed_mark(problem: Problem) -> str:
    """The name of the column that marks fixed runs. A factor may already be called "fixed"."""
    name = "fixed"
    while name in problem.factors:
        name += "_"
    return name


def load(path: str | os.PathLike[str]) -> Design:
    """A design that was saved as .json. A user's function comes back as its name and its value only."""
    with saved.reading_design(as_path(path)) as record:
        search = record["search"]
        design = Design(
            problem=saved.problem_from(record["problem"]),
            table=pd.DataFrame(record["table"]),
            criterion=saved.criterion_from(record["criterion"]),
            criteria={label: float("inf") if value is None else value for label, value in record["criteria"].items()},
            origins=tuple(record["origins"]),
            refined_from=record["refined_from"],
            search=search and SearchReport(**search | {"history": tuple(map(tuple, search["history"]))}),
        )
        # Parts that do not fit together should fail here, and not when they are used.
        natural_table(design.problem.read(design), design.problem.factors)
        display.as_text(design)
        return design
