"""The run sheet: a design in the order in which it is to be run."""

import itertools

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxdoe.designs.scored import ScoredRuns
from jaxdoe.errors import DesignError
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.candidates import items_of
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.units.order import field_shape
from jaxdoe.problem.units.units import Grouping, Units, leaders_of


def fixed_mark(problem: Problem) -> str:
    return problem.unit_columns.free_name("fixed")


def sheet_columns(problem: Problem) -> list[str]:
    """Those that a run sheet may add to a design's table, besides "run"."""
    columns = problem.unit_columns
    return [columns.free_name("reset"), *(columns.plot_columns or [columns.free_name("change")] * problem.ordered)]


def run_sheet(design: ScoredRuns, seed: int) -> pd.DataFrame:
    problem, sheet = design.problem, design.table.copy()
    points, units, _ = problem.code_quietly(sheet)
    places = np.arange(len(sheet)) if units.order is None else units.order.places
    sheet = sheet.drop(columns="run", errors="ignore")
    order, reset = _run_order(units, np.random.default_rng([seed, 3])), problem.unit_columns.free_name("reset")
    if problem.ordered or problem.network is not None:  # whose edges may lead from one period to the next
        order = np.arange(len(sheet))
    origins = np.array(design.origins)[order]
    is_made = (origins >= 0) & (origins < design.runs_made)
    order = order[np.argsort(np.where(is_made, origins, design.runs_made), stable=True)]
    if (fixed := problem.fixed) is not None:
        ours = ["block", *sheet_columns(problem)[0 if units.hard else 1 :]]
        for name in fixed.columns.difference([*sheet.columns, *ours], sort=False):
            sheet[name] = pd.Series([fixed[name].get(origin) for origin in design.origins], dtype=object)
    if problem.candidates is not None and len(problem.candidates.columns) > len(problem.factors):
        for name, column in items_of(sheet, problem.candidates, problem.factors).items():
            sheet[name] = column
    sheet = sheet.iloc[order].reset_index(drop=True)
    if units.hard:
        names, is_new = list(problem.factors), [np.diff(each.labels[order], prepend=-1) != 0 for each in units.hard]
        sheet[reset] = [
            ", ".join(names[j] for each, new in zip(units.hard, row, strict=True) if new for j in each.factors)
            for row in zip(*is_new, strict=True)
        ]
    if shape := field_shape(problem.covariance):
        for position, (name, own) in enumerate(
            zip(sheet_columns(problem)[1:], np.divmod(places, shape[1]), strict=True)
        ):
            sheet.insert(position, name, own + 1)
    elif problem.ordered:
        is_changed = ~(np.abs(np.diff(points, axis=0, prepend=np.nan)) < SAME_SETTING)
        sheet[problem.unit_columns.free_name("change")] = [
            ", ".join(itertools.compress(problem.factors, row)) for row in is_changed
        ]
    if problem.opt_out is not None:
        sheet = _with_opt_outs(problem, sheet)
    for name in (name for name in problem.responses or () if name not in sheet):
        sheet[name] = np.nan
    sheet.insert(0, "run", places + 1 if len(sheet) == len(places) else np.arange(1, len(sheet) + 1))
    return sheet


def field_map(design: ScoredRuns, factors: list[str]) -> pd.DataFrame:
    problem, table = design.problem, design.table
    if (shape := field_shape(problem.covariance)) is None:
        raise DesignError(
            "Only a field has a map. Give the problem the like of covariance=jd.AR1(0.5, 0.5, shape=(4, 6))."
        )
    settings = table[factors].map(lambda cell: cell if isinstance(cell, str) else f"{cell:g}")
    plots = np.full(shape, "", object)
    plots.flat[problem.code_quietly(table).units.order.places] = [", ".join(row) for row in settings.to_numpy()]  # type: ignore[union-attr]
    return pd.DataFrame(
        plots, pd.RangeIndex(1, shape[0] + 1, name="row"), pd.RangeIndex(1, shape[1] + 1, name="column")
    )


def _with_opt_outs(problem: Problem, sheet: pd.DataFrame) -> pd.DataFrame:
    """Each ends its set. It has no settings, and a 1 in a column of its own."""
    lasts = sheet.drop_duplicates("block", keep="last")[list(problem.unit_columns.table)]
    both = pd.concat([sheet.assign(**{str(problem.opt_out): 0}), lasts.assign(**{str(problem.opt_out): 1})])
    return both.sort_index(kind="stable").reset_index(drop=True)


def _run_order(units: Units, rng: np.random.Generator) -> Int[np.ndarray, " n"]:
    shuffled = rng.permutation(len(units.cells))
    if units.measures or units.classes:  # which may be the time, so only runs that are alike change places
        order = np.empty_like(shuffled)
        order[np.argsort(units.cells, stable=True)] = shuffled[np.argsort(units.cells[shuffled], stable=True)]
        return order

    def rank(stratum: Grouping) -> Int[np.ndarray, " n"]:
        if any(_are_staggered(stratum, other) for other in units.strata):
            return leaders_of(stratum.labels)
        return rng.permutation(stratum.labels.max() + 1)[stratum.labels]

    # Parents come before their children, and of two crossed strata, the one with hard factors changes less often.
    strata = sorted(units.strata, key=lambda each: (sum(map(each.is_within, units.strata)), not each.factors))
    keys = [units.blocks.labels, *map(rank, strata)]
    return shuffled[np.lexsort([key[shuffled] for key in reversed(keys)])]


def _are_staggered(first: Grouping, second: Grouping) -> bool:
    """Both are stretches of consecutive runs, and they overlap. Any other order would cut some unit in two."""
    are_stretches = all(np.count_nonzero(np.diff(each.labels)) == each.count - 1 for each in (first, second))
    return are_stretches and not (first.is_within(second) or second.is_within(first))
