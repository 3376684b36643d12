"""A prior that is a table of draws, as samplers and spreadsheets write it."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.errors import DesignError, listing
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import SUMMARIES, Table, loose, read_table

WHAT = "the prior"
BOOKKEEPING = re.compile(r"\.?(chain|draw|iteration|iter|sample|index|id)|unnamed: \d+|.*__")
STATISTICS = {*SUMMARIES, "sd", "std", "stdev", "std dev", "standard deviation", "se", "standard error", "variance"}
STATISTICS |= {
    "median",
    "min",
    "max",
    "minimum",
    "maximum",
    "lower",
    "upper",
    "estimate",
    "count",
    "mu",
    "sigma",
    "μ",
    "σ",
}
STATISTICS |= {"var", "stddev", "s.d", "s.e", "std error", "cv", "rse"}
QUANTILE = re.compile(r"[\d.]+ ?%")


def read_draws(source: Any, parameters: Sequence[str] | None, may_lack: bool) -> pd.DataFrame:
    """A column for each of the parameters that the table has. Without their names, any column of numbers is one.

    With `may_lack`, a parameter that has no column is 0. A column that may be a misspelt one then stays, to be refused.
    """
    if parameters is None:
        with warnings.catch_warnings(action="ignore"):  # it is read again
            parameters = _possible_parameters(read_table(source, [], what=WHAT))
    table = read_table(source, [], parameters, WHAT)
    for name in (name for name in parameters if f"{name}.1" in table.cells and f"{name}.1" not in parameters):
        raise DesignError(f"There are two columns {name!r} in {table.source}. Remove or rename one.")  # as pandas does
    kept = [name for name in table.cells if name in parameters]
    if not kept or (may_lack and len(kept) < len(parameters)):
        kept += [name for name in _possible_parameters(table) if name not in kept]
    _check_no_statistics(table, kept, source.index if isinstance(source, pd.DataFrame) else ())
    if others := [name for name in table.cells if name not in kept and not name.startswith("Unnamed: ")]:
        warnings.warn(
            f"In {table.source}, these columns are no parameters, and are not read: {listing(others)}.", stacklevel=1
        )
    draws = pd.DataFrame({name: cells.numbers(table, name, kept) for name in kept})
    if draws.empty:
        raise DesignError(f"There are no draws in {table.source}. Give it a column of numbers for each parameter.")
    if (
        len(draws) > 3
        and (draws.iloc[:-1].std() > 0).any()
        and np.allclose(draws.iloc[-1], draws.iloc[:-1].sum(), 1e-9, 0)
    ):
        found = f"In {table.source}, row {table.cells.index[-1]} is the sum of the others."
        if draws.shape[1] > 1:
            raise DesignError(f"{found} Delete it.")
        warnings.warn(f"{found} It counts as a draw, so delete it if it is a total.", stacklevel=1)
    return draws


def _possible_parameters(table: Table) -> list[str]:
    return [
        name
        for name, column in table.cells.items()
        if not BOOKKEEPING.fullmatch(loose(name)) and any(map(cells.is_numeric, column.dropna()[:10]))
    ]


def _check_no_statistics(table: Table, kept: list[str], index: Any) -> None:
    texts = {cell for name in table.cells if name not in kept for cell in table.cells[name] if isinstance(cell, str)}
    texts |= {label for label in index if isinstance(label, str)}
    if found := sorted(text for text in texts if loose(text).rstrip(":.") in STATISTICS or QUANTILE.fullmatch(text)):
        raise DesignError(
            f"In {table.source}, each row counts as a draw, but some are called: {listing(found)}. Delete those. "
            "For a mean and a standard deviation, give a distribution, as in {'K': {'normal': [2, 0.5]}}."
        )
