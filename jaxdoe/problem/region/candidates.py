"""Candidates that are things, such as solvents: their other columns name them, and two may have equal settings."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.errors import whole_number
from jaxdoe.problem.region.factors import Factor
from jaxdoe.problem.region.points import Points, code_table, first_of_each, natural_table, treatment_labels
from jaxdoe.problem.region.region import MAX_CANDIDATES
from jaxdoe.support.tables.cells import typed_column, unit_key
from jaxdoe.support.tables.reading import loose, read_table

OF_A_SHEET = ("run", "block", "fixed", "reset", "earlier run", "unnamed: 0")


def read_candidates(source: Any, factors: Mapping[str, Factor], unit_columns: Iterable[str]) -> pd.DataFrame:
    """With their other columns, but for those that only place a run, as in an earlier run sheet."""
    table = read_table(source, list(factors), what="the candidates")
    whole_number("The number of candidates", len(table.cells), 1, MAX_CANDIDATES)
    candidates = natural_table(table, factors)
    not_carried = {loose(name) for name in (*factors, *unit_columns, *OF_A_SHEET)}
    for name in table.cells:
        if loose(name) not in not_carried:
            candidates[name] = pd.Series(typed_column(table, name), dtype=object)
    return candidates


def twins_of(candidates: pd.DataFrame | None, factors: Mapping[str, Factor]) -> Points:
    """The settings of each item that has those of an earlier item. Rows that agree in every column are one item."""
    if candidates is None or len(candidates.columns) == len(factors):
        return np.zeros((0, len(factors)))
    points = code_table(candidates.drop_duplicates(), factors)
    return np.delete(points, first_of_each(points), axis=0)


def items_of(runs: pd.DataFrame, candidates: pd.DataFrame, factors: Mapping[str, Factor]) -> pd.DataFrame:
    """The candidates' other columns for these runs. Twins take turns, after any that a run already names."""
    items = candidates.drop_duplicates().reset_index(drop=True)
    others = items.drop(columns=list(factors))
    treatments = treatment_labels(np.vstack([code_table(runs, factors), code_table(items, factors)]))
    waiting = defaultdict(list)
    for item, treatment in enumerate(treatments[len(runs) :].tolist()):
        waiting[treatment].append(item)

    named = runs[others.columns.intersection(runs.columns)]
    chosen = np.full(len(runs), -1)
    for run in np.argsort(named.isna().all(axis=1).to_numpy(), stable=True):
        queue, given = waiting[treatments[run]], named.iloc[run].dropna().map(unit_key).to_dict()
        for item in queue:
            if all(unit_key(others.at[item, name]) == key for name, key in given.items()):
                chosen[run] = item
                queue.remove(item)
                queue.append(item)
                break
    found = others.reindex(chosen).set_axis(runs.index)
    found = found.mask(named.reindex(columns=others.columns).notna(), named)
    return found.astype(object).where(found.notna(), None)
