"""What is known of the units beforehand: numbers such as age, labels such as sex, and their names."""

import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.errors import DesignError
from jaxdoe.problem.units.units import Grouping, Units
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import Table, loose, read_table, unguarded

GAP = "the covariate has a gap. Fill it in, or leave the column out"
GAPS = set(cells.NO_VALUE) - {"na"}  # which is also a label, as of a region
# A date, a time or a number with its unit. Digits alone, such as 007, are a name.
AMOUNT = re.compile(r"(?!\d+$)\W*\d.*|(\w+,? )?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-. ]+\d.*")


def read_covariates(source: Any, runs: int) -> pd.DataFrame:
    """Columns of numbers, and columns of text."""
    table = read_table(source, [], what="the covariates")
    rows = table.cells.index
    if len(rows) < runs:  # in a table of one column, a gap is an empty row
        is_file = isinstance(source, str | os.PathLike)
        every = (
            range(rows[0], rows[-1]) if is_file else range(1, len(pd.DataFrame(getattr(source, "table", source))) + 1)
        )
        for row in sorted(set(every) - set(rows))[:1]:
            raise table.error(row, table.cells.columns[0], GAP)
    if len(rows) != runs:
        raise DesignError(
            f"The covariates have {len(table.cells)} rows, and there are {runs} runs. "
            "Give one row for each run, with no gaps, below a row of names."
        )
    for name in table.cells:
        if re.fullmatch(r"[-+\d.,]+", name):
            raise DesignError(f"A column of the covariates is named {name!r}. Give the columns names, in a first row.")
    labelled = _declared_labels(source)
    numeric = [name for name, column in table.cells.items() if name not in labelled and holds_numbers(column)]
    covariates = with_labels_declared(
        pd.DataFrame({name: covariate_column(table, name, numeric) for name in table.cells})
    )
    for name, column in covariates.items():
        if only_names(column) and all(AMOUNT.fullmatch(loose(cell)) for cell in column):
            warnings.warn(
                f"The covariate {name!r} holds no plain numbers and never repeats, so it only names the units, and is "
                "not fitted. To allow for it, write numbers without units, and dates as days from the start.",
                stacklevel=1,
            )
        if name in labelled and only_names(column) and holds_numbers(column):
            warnings.warn(
                f"The covariate {name!r} has the type of labels and never repeats, so it only names the units, and is "
                "not fitted. To fit it as a slope, give it a numeric type.",
                stacklevel=1,
            )
        if is_measure(column) and _could_number_groups(column):
            warnings.warn(
                f"The covariate {name!r} is read as an amount, and fitted as a slope. If its numbers only name groups, "
                "write them with a letter, as in G1, or give the column pandas' type 'category'.",
                stacklevel=1,
            )
    return covariates


def _declared_labels(source: Any) -> set[str]:
    source = getattr(source, "table", source)
    if isinstance(source, str | os.PathLike):
        return set()
    return {str(name).strip() for name, column in pd.DataFrame(source).items() if _is_typed_as_labels(column)}


def _is_typed_as_labels(column: pd.Series) -> bool:
    """Other numbers that come as text, as from a file that was read without types, stay amounts."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    is_digits = all(isinstance(cell, str) and re.fullmatch(r"[0-9]{1,9}", cell) for cell in column)
    return is_digits and _could_number_groups(numbers := column.astype(int)) and _are_in_a_row(numbers)


def with_labels_declared(covariates: pd.DataFrame) -> pd.DataFrame:
    """Labels that look like numbers get the type that keeps them labels when they are read again."""
    doubtful = [name for name, column in covariates.items() if not is_measure(column) and holds_numbers(column)]
    return covariates.astype(dict.fromkeys(doubtful, "category"))


def _could_number_groups(column: pd.Series) -> bool:
    """Three or more whole numbers that recur. With two, a slope and a label are the same."""
    counts = column.value_counts()
    counts_from_one = column.min() == 1 and _are_in_a_row(column) and counts.mean() >= 2  # then some may be alone
    return len(counts) > 2 and (column % 1 == 0).all() and (counts.min() > 1 or counts_from_one)


def _are_in_a_row(column: pd.Series) -> bool:
    return set(np.diff(np.unique(column))) == {1}


def holds_numbers(column: Iterable[Any]) -> bool:
    """By most of its cells, so that a stray "31 kg" is refused, and does not turn the others into labels."""
    known = [cell for cell in column if cell is not None and loose(cell) not in cells.NO_VALUE]
    return 2 * sum(cells.is_numeric(getattr(cell, "fraction", cell)) for cell in known) > len(known)


def covariate_column(table: Table, name: str, numeric: list[str]) -> Any:
    for row, cell in table.cells[name].items():
        if cell is None or loose(cell) in (cells.NO_VALUE if name in numeric else GAPS):
            raise table.error(row, name, GAP)
    if name in numeric:
        return cells.numbers(table, name, numeric)
    cells.unit_keys(table, name)
    return [unguarded(str(cell)) for cell in table.cells[name]]


def is_measure(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column)


def only_names(column: pd.Series) -> bool:
    """Text that never repeats names the units, and is not fitted."""
    return not is_measure(column) and column.map(cells.unit_key).is_unique


def with_covariate(units: Units, column: pd.Series) -> Units:
    if is_measure(column):
        return replace(units, measures=(*units.measures, column.to_numpy(float)))
    labels = pd.factorize(column.map(cells.unit_key).astype(object))[0]
    return replace(units, classes=(*units.classes, Grouping(str(column.name), labels)))


def with_checked_covariates(units: Units, covariates: pd.DataFrame) -> Units:
    bare = units
    for name, column in covariates.items():
        if only_names(column):
            continue
        before, units = units, with_covariate(units, column)
        if units.fixed.shape[1] == before.fixed.shape[1]:
            by_blocks = with_covariate(bare, column).fixed.shape[1] == bare.fixed.shape[1]
            cause = (
                "the blocks already explain it" if by_blocks else "the blocks and the covariates before it explain it"
            )
            cause = "it never varies" if column.nunique() == 1 else cause
            raise DesignError(f"The covariate {name!r} adds nothing, since {cause}. Leave it out.")
    return units
