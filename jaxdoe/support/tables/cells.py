"""Reading a table's cells as numbers or labels. What is ambiguous is refused, never guessed."""

import math
import re
import warnings
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.errors import DesignError, as_float, is_number, listing, shortened
from jaxdoe.support.tables.reading import Table, loose, matching, unguarded
from jaxdoe.support.tables.sheets import Percent, Uncalculated

NO_VALUE = ("na", "n/a", "nan", "#n/a", "#nv", "<na>", "null", "*", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand or just over one
_SPREADSHEET_ERROR = re.compile(r"#[^\W\d][\w/]*[!?]|err:\d+")  # such as #DIV/0!, in any language
_NUMBER = {  # with thousands marks or with an exponent, but not with both: 1.000e3 is a thousand
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{mark}]\d*)?|(\d+([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?)"
    )
    for mark, group in (".,", ",.")
}


def numbers(
    table: Table, column: str, peers: Sequence[str] = (), may_be_missing: bool = False, levels: Any = None
) -> Float[np.ndarray, " rows"]:
    """A column of finite numbers, with NaN for a missing one where that is allowed.

    `peers` are other columns of numbers, and `levels` are a factor's. Both help to read a doubtful cell.
    """
    cells = table.cells[column]
    with suppress(OverflowError):
        if set(map(type, cells.tolist())) <= {int, float} and np.isfinite(plain := cells.to_numpy(float)).all():
            return plain + 0.0
    keys: list[tuple[type, Any]] = [
        (type(cell), cell if isinstance(cell, Hashable) else str(cell)) for cell in cells.tolist()
    ]
    first_rows = dict(zip(keys[::-1], cells.index.tolist()[::-1], strict=True))
    is_unclear = any(isinstance(cell, str) and _EITHER_MARK.fullmatch(_plain(cell)) for _, cell in first_rows)
    proven = (_proven_marks(table, [column]), _proven_marks(table, peers)) if is_unclear else (set(), set())
    values, percentages = {}, {}
    for key in dict.fromkeys(keys):
        row, cell = first_rows[key], key[1]
        if isinstance(cell, Uncalculated):
            raise _uncalculated(table, row, column)
        if is_number(cell):
            values[key] = as_float(cell)
        elif may_be_missing and (cell is None or loose(cell) in NO_VALUE):
            values[key] = math.nan
            continue
        elif cell is None:
            raise table.error(row, column, "the cell is empty. Fill it in, or delete the row")
        elif isinstance(cell, Percent):
            values[key] = percentages[key] = cell.fraction
        elif _SPREADSHEET_ERROR.fullmatch(loose(cell)):
            reason = f"{cell} is a spreadsheet's sign that a formula failed. Mend the formula, or empty the cell"
            raise table.error(row, column, reason)
        elif (text := _plain(cell)).endswith("%"):
            values[key] = percentages[key] = _parse(table, row, column, text[:-1].strip(), *proven) / 100
        else:
            values[key] = _parse(table, row, column, _plain(cell), *proven)
        if not math.isfinite(values[key]):
            raise table.error(row, column, f"{shortened(cell)} is not a finite number")
    if percentages:
        scale = _percent_scale(table, first_rows[next(iter(percentages))], column, [*percentages.values()], levels)
        largest = max(map(abs, percentages.values()))
        for key in (key for key in values if key not in percentages and scale == 1 and abs(values[key]) > 10 * largest):
            reason = f"{key[1]} stands among percentages, and would be {100 * values[key]:g}%. Write them all alike"
            raise table.error(first_rows[key], column, reason)
        values |= {key: float(f"{scale * value:.15g}") for key, value in percentages.items()}
    return np.array([values[key] for key in keys]) + 0.0


def _percent_scale(table: Table, row: Any, column: str, fractions: list[float], levels: Any) -> int:
    """1 if 20% means 0.2 in this column, and 100 if it means 20. A factor's levels tell which."""
    if levels is None:
        warnings.warn(f"In {table.source}, percentages in {column!r} are read as fractions: 20% is 0.2.", stacklevel=1)
        return 1
    low, high = min(levels), max(levels)
    merits = {}
    for scale in (1, 100):
        values = scale * np.array(fractions)
        outside = np.maximum(low - values, values - high).max() / (high - low or 1)
        merits[scale] = int(np.isclose(values[:, None], levels).any(axis=1).sum()), outside < 1e-9, outside <= 1
    if (merits[1] == merits[100] and any(fractions)) or not any(max(merits.values())):
        reason = f"a percentage is unclear for a factor from {low:g} to {high:g}. Write the column as plain numbers"
        raise table.error(row, column, reason)
    return max(merits, key=merits.__getitem__)


def _uncalculated(table: Table, row: Any, column: str) -> DesignError:
    return table.error(row, column, "the formula has no saved value. Open the file in a spreadsheet, and save it again")


def _plain(cell: Any) -> str:
    return loose(cell).replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")


def _marks_that_fit(text: str) -> set[str]:
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)}


def _proven_marks(table: Table, columns: Sequence[str]) -> set[str]:
    """The decimal marks that some cell of these columns cannot do without."""
    texts = {cell for cell in table.cells[list(columns)].to_numpy().ravel() if isinstance(cell, str)}
    fits = (_marks_that_fit(_plain(text)) for text in texts)
    return {mark for marks in fits if len(marks) == 1 for mark in marks}


def _parse(table: Table, row: Any, column: str, text: str, own: set[str], peers: set[str]) -> float:
    marks = _marks_that_fit(text)
    if not marks:
        raise table.error(row, column, f"{shortened(table.cells.loc[row, column])} {_why_no_number(text)}")
    if _EITHER_MARK.fullmatch(text):
        # Other columns may have been written by another hand, so they cannot make a thousand against the kind of file.
        usual, written = {"," if table.delimiter == ";" else "."}, set(text) & set(".,")
        marks = own or (peers if peers in (written, usual) else set() if peers else usual & written)
        if len(marks) != 1:
            reason = f"{text!r} could have a decimal mark or a thousands mark. Write it without one, or with 4 decimals"
            raise table.error(row, column, reason)
    mark = min(marks)
    return float(re.sub(rf"[^-+\de{mark}]", "", text).replace(",", "."))


def _why_no_number(text: str) -> str:
    if not any(map(str.isdigit, text)):
        return "is not a number. Put a number there, or delete the row"
    if re.match(r"[<>≤≥]|(below|above|under|over|less than|more than)\b", text):
        return (
            "is only a limit, and jaxdoe fits no censored values. Put in the reading itself if you have it, or else "
            "a stand-in, and check that another one gives the same findings"
        )
    if re.search(r"\d\s*(-|\N{EN DASH}|to|/|±|\+/-)\s*\d|^(~|≈|ca\b|about)", text):
        return "is not one number. Write the one that is to be used"
    return "is not a number. Write it without units"


def label_positions(table: Table, column: str, labels: Sequence[str]) -> Int[np.ndarray, " rows"]:
    """Each cell's position among the labels."""
    known: dict[str, int] = {}
    for row, cell in table.cells[column].items():
        if cell is None:
            raise table.error(row, column, f"the cell is empty. Fill in one of: {listing(labels)}")
        if str(cell) not in known:
            if isinstance(cell, Uncalculated):
                raise _uncalculated(table, row, column)
            label = matching(cell, labels) or _same_number(cell, labels)
            if label is None:
                raise table.error(row, column, f"{shortened(cell)} is not one of the labels: {listing(labels)}")
            known[str(cell)] = labels.index(label)
    return np.array([known[str(cell)] for cell in table.cells[column]])


def _same_number(cell: Any, labels: Sequence[str]) -> str | None:
    """The one label that a spreadsheet would have turned into this number, as it turns "01" into 1."""
    number = as_number(cell.fraction if isinstance(cell, Percent) else cell)
    same = [label for label in labels if as_number(label) == number is not None]
    return same[0] if len(same) == 1 else None


def as_number(cell: Any) -> float | None:
    text = _plain(cell)
    return float(text.replace(",", ".")) if re.fullmatch(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?", text) else None


def unit_key(cell: Any) -> float | str:
    """What is equal for two spellings of one unit's label, such as 1 and 1.0. But 1.10 is not 1.1, nor 1E2 100."""
    text, number = _plain(cell), as_number(cell)
    if whole := re.fullmatch(r"([-+]?\d{1,300})([.,]0*)?", text):
        return int(whole[1])  # a float would merge long barcodes
    return number if number is not None and repr(number) == text.replace(",", ".") else loose(cell)


def key_among(cell: Any, known: Collection[float | str]) -> float | str:
    """The cell's key, or else the one known key that a spreadsheet would have turned into this number."""
    if (key := unit_key(cell)) in known or (number := as_number(cell)) is None:
        return key
    same = [each for each in known if as_number(each) == number]
    return same[0] if len(same) == 1 else key


def unit_keys(table: Table, column: str) -> list[float | str]:
    """A column of blocks or of other units, which may hold any labels."""
    for row, cell in table.cells[column].items():
        if cell is None:
            raise table.error(row, column, f"the cell is empty. Give every run its {column}")
        if isinstance(cell, Uncalculated):
            raise _uncalculated(table, row, column)
    return [unit_key(cell) for cell in table.cells[column]]


def is_numeric(cell: Any) -> bool:
    """A leading zero marks a label, such as 007."""
    return is_number(cell) or bool(_marks_that_fit(text := _plain(cell)) and not re.match(r"0\d", text))


def typed_column(table: Table, column: str) -> list[Any]:
    """A column that jaxdoe only carries along: numbers if all of it is numbers, and otherwise text.

    Labels such as 1.1 and 1.10, which would become one number, stay text.
    """
    cells = table.cells[column].tolist()
    cells = [cell.fraction if isinstance(cell, Percent) else cell for cell in cells]
    texts = [str(cell) for cell in cells if cell is not None and loose(cell) not in NO_VALUE]
    is_too_long = any(text.strip().isdigit() and len(text.strip()) > 15 for text in texts)  # for a float: a barcode
    keys = {unit_key(text) for text in set(texts) if as_number(text) is not None}
    would_merge = len(set(map(as_number, keys))) < len(keys)
    if texts and all(map(is_numeric, texts)) and not is_too_long and not would_merge:
        return [None if math.isnan(value) else value for value in numbers(table, column, may_be_missing=True).tolist()]
    return [None if cell is None else unguarded(str(cell)) for cell in cells]
