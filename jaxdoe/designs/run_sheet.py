"""The run sheet: a design in the order in which it is to be run."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxdoe.designs.scored import ScoredRuns
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.candidates import items_of
from jaxdoe.problem.units.units import Grouping, Units, leaders_of


def free_name(problem: Problem, name: str) -> str:
    """For a column of ours. A factor or a stratum may already be called so."""
    while name in (*problem.factors, *problem.unit_columns.table):
        name += "_"
    return name


def fixed_mark(problem: Problem) -> str:
    return free_name(problem, "fixed")


def run_sheet(design: ScoredRuns, seed: int) -> pd.DataFrame:
    problem, sheet = design.problem, design.table.copy()
    units = problem.code_quietly(sheet).units
    order, reset = _run_order(units, np.random.default_rng([seed, 3])), free_name(problem, "reset")
    if problem.network is not None:  # its edges may lead from one period to the next
        order = np.arange(len(sheet))
    origins = np.array(design.origins)[order]
    is_made = (origins >= 0) & (origins < design.runs_made)
    order = order[np.argsort(np.where(is_made, origins, design.runs_made), stable=True)]
    if (fixed := problem.fixed) is not None:
        ours = ["block", reset] if units.hard else ["block"]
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
    if problem.opt_out is not None:
        sheet = _with_opt_outs(problem, sheet)
    sheet.insert(0, "run", np.arange(1, len(sheet) + 1))
    return sheet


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
