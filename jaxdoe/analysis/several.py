"""All the responses that a problem declares, analysed together."""

import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from jaxdoe.analysis.analyze import Analysis, analyze
from jaxdoe.analysis.process.chances import percent
from jaxdoe.analysis.process.window import Window, window
from jaxdoe.analysis.surface.goals import Desire, optimum
from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.designs.display import Section, Sections, setting_digits, significant
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.support.tables.reading import Table, read_table


class Analyses(Sections, Mapping[str, Analysis]):
    """The analysis of each response, by its name. It prints their verdicts, their window and their best settings.

    Attributes:
        window: where the responses that have limits meet them, or None if none has any.
    """

    def __init__(self, analyses: dict[str, Analysis], window: Window | None, scope: dict[str, Any]) -> None:
        self._analyses, self.window, self.scope = analyses, window, scope

    def __getitem__(self, name: str) -> Analysis:
        return self._analyses[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._analyses)

    def __len__(self) -> int:
        return len(self._analyses)

    @property
    def problem(self) -> Problem:
        return next(iter(self.values())).problem

    @cached_property
    def optimum(self) -> pd.DataFrame | None:
        """That of `jd.optimum` for the responses that have a goal, within their limits. None if none has a goal."""
        goals = {}
        for name, analysis in self.items():
            wanted = self.problem.responses[name]
            if wanted.goal is not None:  # a target may be one of its own limits
                low, high = (None if limit == wanted.goal else limit for limit in (wanted.lower, wanted.upper))
                goals[analysis] = Desire(wanted.goal, low=low, high=high)
        return optimum(goals, **self.scope) if goals else None

    def confirm(self, table: Any) -> pd.DataFrame:
        """The rows of each analysis's `confirm`, after a column `response`. An empty response is left out."""
        with warnings.catch_warnings(action="ignore"):  # each confirmation gives them
            sheet = read_table(table, [*self.problem.factors, *self], (), "the table of confirmation runs")
        parts = {name: self[name].confirm(table) for name in _filled(sheet, self)}
        return (
            pd.concat(parts, names=["response_" if "response" in self.problem.factors else "response"])
            .reset_index(0)
            .reset_index(drop=True)
        )

    def findings(self) -> list[Section]:
        """Of all the responses together."""
        found = [] if self.window is None else self.window.sections()
        if self.optimum is None:
            return found
        row, digits = self.optimum.iloc[0], setting_digits(self.problem)
        shown = {
            name: row[name] if isinstance(row[name], str) else significant(row[name], digits)
            for name in (*self.problem.factors, *self)
            if name in row
        }
        text = "The settings that serve the goals best on average, by their desirability, and the responses there."
        if self.window is not None:
            chance = self.window.chance(self.optimum)["all"].iloc[0]
            text += f" The chance of meeting all the limits there is {percent(chance)}."
            if self.window.chances.variation:
                text += " That allows for the variation in use, but the choice of these settings does not."
        return [*found, Section("The best settings for the goals", text, pd.DataFrame([shown]))]

    def all_sections(self) -> list[Section]:
        """What every verdict says of the runs themselves is said once."""
        lines = {name: each.verdict_on_the_fit() for name, each in self.items()}
        first, *others = lines.values()
        common = [line for line in first[2:] if others and all(line in each for each in others)]
        verdicts = {f"Verdict on {name}": [line for line in own if line not in common] for name, own in lines.items()}
        verdicts |= {"For all the responses": common} if common else {}
        return [*(Section(title, "\n".join(own), None) for title, own in verdicts.items()), *self.findings()]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page with the findings, a profiler, and each response's analysis."""
        from jaxdoe.plots.pages.analysis import save_responses  # matplotlib is slow to import

        scope = Scope(self.problem.design_region, **self.scope)
        save_responses(path, self, self.window, self.findings(), scope, self.optimum)

    def to_dict(self) -> dict[str, Any]:
        """The findings and the tables."""
        return {
            "responses": {name: each.to_dict() for name, each in self.items()},
            "window": self.window and self.window.to_dict(),
            "optimum": None if self.optimum is None else self.optimum.iloc[0].to_dict(),
        }


def _filled(sheet: Table, responses: Collection[str]) -> list[str]:
    filled = [name for name in responses if sheet.cells[name].notna().any()]
    if not filled:
        raise DesignError(f"The responses' columns of {sheet.source} are empty. Fill them in.")
    if empty := [name for name in responses if name not in filled]:
        warnings.warn(f"These responses are empty, and are left out: {listing(empty)}.", stacklevel=3)
    return filled


def analyze_all(
    problem: Problem,
    table: Any,
    *,
    chance: float = 0.9,
    variation: Mapping[str, float] | None = None,
    limits: Mapping[str, Any] | None = None,
    hold: Mapping[str, Any] | None = None,
    **options: Any,
) -> Analyses:
    """Fit every response that a problem declares, and find where they meet their limits and their goals.

    Args:
        problem: with `responses`. One whose column is still empty is left out, with a warning.
        table (DataFrame, Design, mapping or path): the runs in natural units, with their responses.
        chance: as in `window`.
        variation: as in `window`. The `optimum` does not allow for it.
        limits: for some factors, `(low, high)`, with None for no limit.
        hold: for some factors, the one setting that they keep.
        options: those of `analyze`, for every response.

    Returns:
        The analyses by name, with their `window` and their `optimum`.

    >>> import jaxdoe as jd
    >>> responses = {"assay": jd.Response(lower=95), "cost": "min"}
    >>> problem = jd.Problem({"temp": jd.Continuous(60, 80)}, 6, "linear", responses=responses)
    >>> runs = {"temp": [60, 70, 80] * 2, "assay": [90.2, 100.3, 110.1, 89.8, 99.7, 109.9], "cost": [1, 2, 3, 2, 3, 4]}
    >>> jd.analyze_all(problem, runs).window.ranges.round().to_numpy().tolist()
    [[66.0, 80.0]]
    """
    if not (declared := checked_problem(problem).responses):
        raise DesignError("The problem declares no responses. Give it responses=, or use analyze for one.")
    with warnings.catch_warnings(action="ignore"):  # each analysis gives them
        sheet = problem.read(table, declared)

    filled, analyses, scope = _filled(sheet, declared), {}, {"limits": limits, "hold": hold}
    for name in filled:
        with warnings.catch_warnings(record=True, action="always") as given:
            analyses[name] = analyze(problem, table, name, limits=limits, hold=hold, **options)
        for each in given or ():
            warnings.warn(f"Of {name}: {each.message}", each.category, stacklevel=2)
    specified = {
        name: (analyses[name], declared[name].lower, declared[name].upper)
        for name in filled
        if declared[name].has_limits
    }
    if variation and not specified:
        raise DesignError("variation changes the chance of meeting limits, and no response has any. Give some a limit.")
    return Analyses(analyses, window(specified, chance, variation, **scope) if specified else None, scope)
