"""Where a table's units differ from the problem's, or its labels may not mean what they seem to."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from jaxdoe.errors import listing
from jaxdoe.problem.units.columns import UnitColumns
from jaxdoe.problem.units.units import Units
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import Table, loose


def discrepancies(columns: UnitColumns, table: Table, units: Units) -> list[str]:
    """In sentences. `units` are the table's."""
    sentences, planned = [], columns.units
    if columns.reads_blocks and "block" in table.cells:
        count = max(table.cells["block"].dropna().map(cells.unit_key).nunique(), units.blocks.count)
        if count > planned.blocks.count:
            sentences.append(
                f"The sheet has {count} blocks and the problem {planned.blocks.count}. The fit has "
                f"{units.blocks.count}. Check the block column, and blocks=."
            )
    for plan, found in zip((planned.blocks, *planned.strata), (units.blocks, *units.strata), strict=True):
        if found.count < plan.count and np.bincount(found.labels).max() > np.bincount(plan.labels).max():
            sentences.append(
                f"In {table.source}, the column {plan.name!r} has {found.count} labels, and the problem has "
                f"{plan.count} such units. It is read as {found.count} larger units. If the labels start again in "
                "each replicate, block or day, give every unit a label of its own."
            )
    for plan in planned.groupings:
        if plan.name in columns.needed_columns and plan.name in table.cells:
            sentences += _of_spellings(table, plan.name, columns.table[plan.name])
    return sentences


def _of_spellings(table: Table, name: str, planned: pd.Series) -> list[str]:
    """Labels that differ only in case are one unit, and those that differ in a stray mark or a zero are two."""
    known, by_key, alike = set(planned.map(cells.unit_key)), defaultdict(list), defaultdict(list)
    for text in dict.fromkeys(str(cell).strip() for cell in table.cells[name]):
        by_key[cells.unit_key(text)].append(text)
    for key, (text, *_) in by_key.items():
        number = cells.as_number(text)
        alike[re.sub(r"[\s.,;:_-]+$|(?<=\D)[\s_-]+", "", loose(text)) if number is None else number].append(key)

    sentences, where = [], f"In {table.source}, column {name!r},"
    merged = [texts for key, texts in by_key.items() if isinstance(key, str) and key not in known and len(texts) > 1]
    for texts in merged[:1]:
        sentences.append(f"{where} these labels count as one: {listing(map(repr, texts))}. If they differ, rename one.")
    for keys in [keys for keys in alike.values() if len(keys) > 1 and not known.issuperset(keys)][:1]:
        labels = listing(repr(by_key[key][0]) for key in keys)
        sentences.append(f"{where} these labels count as different: {labels}. If they are one, write them alike.")
    return sentences
