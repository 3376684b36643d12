"""The one reader of tables: a DataFrame, or a CSV or xlsx file as people really save it."""

import csv
import itertools
import os
import re
import unicodedata
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdoe.errors import DesignError, listing, unknown
from jaxdoe.support.tables.sheets import Sheet, as_path, filled, sheets_of

SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
HEADER_SEARCH_ROWS = 200
MOST_CELLS = 30_000_000
FORMULA_START = r"(?=[\s\"]*[-=+@])"
OTHER_HEADERS = {"blocks": "block", "blk": "block"}  # as other programs write them

Row = tuple[int, list[Any]]


class Table(NamedTuple):
    """Cells as they were found, indexed by the row numbers that the user sees. An empty cell is None."""

    cells: pd.DataFrame
    source: str
    delimiter: str | None = None  # of a text file
    has_hidden_sheets: bool = False

    def error(self, row: Any, column: str, reason: str) -> DesignError:
        return DesignError(f"In {self.source}, row {row}, column {column!r}: {reason}.")


def read_table(source: Any, required: Sequence[str], optional: Sequence[str] = (), what: str = "the table") -> Table:
    """A table with the required columns, under those names whatever their case or spacing. Other columns stay."""
    names = list(dict.fromkeys([*required, *optional]))
    if isinstance(source, Table):
        return source
    if isinstance(getattr(source, "table", None), pd.DataFrame):  # a design
        source = source.table
    if isinstance(source, pd.DataFrame):  # a column that is wanted may have been made its index
        absent = set(map(loose, names)) - {loose(str(name)) for name in source.columns}
        if levels := [name for name in source.index.names if isinstance(name, str) and loose(name) in absent]:
            source = source.reset_index(levels)
    if (numbers := _as_plain_numbers(source, required, optional, what)) is not None:
        return numbers
    if isinstance(source, str | os.PathLike):
        what, (sheets, hidden) = repr(os.fspath(source)), sheets_of(as_path(source))
    else:
        sheets, hidden = [_frame_sheet(source, required, what)], []
    sheet, start = _best_sheet(sheets, required, what)
    rows: Iterator[Row] = itertools.islice(sheet.rows(), start, None)
    skipped = f" Hidden sheets are not read: unhide {listing(hidden)} to use it." if hidden else ""
    if (first := next(rows, None)) is None:
        needs = f"the columns {listing(required)}" if required else "a row of names, and a row for each run"
        raise DesignError(f"{what[0].upper()}{what[1:]} is empty. It needs {needs}.{skipped}")
    header_row, rows = _whole_header(first[1], rows, required)
    header = _named_columns(_without_letters(header_row, names), names, what)
    for name in required:
        if name not in header:
            hint = unknown("column", name, [each for each in header if each]).args[0].split(".", 1)[1]
            raise DesignError(f"There is no column {name!r} in {what}.{hint.replace('Choose from', 'It has')}{skipped}")
    named = [position for position, name in enumerate(header) if name is not None]
    body = list(itertools.islice(rows, MOST_CELLS // len(named) + 1))
    if len(body) * len(named) > MOST_CELLS:
        raise DesignError(f"There are over {MOST_CELLS:,} cells in {what}. Keep only those of the experiment.")
    if sheet.delimiter:
        _check_quotes(sheet, [first, *body], what)
        if (overflow := _overflowing_row(body, len(header))) is not None:
            raise DesignError(
                f"In {what}, row {overflow} has more cells than the header has columns. "
                "If its numbers have decimal commas, save the file with semicolons between the cells."
            )
    body = _without_units(body, [header.index(name) for name in required] or named, what)
    _warn_of_totals(body, [header.index(name) for name in required], what)
    _warn_of_unnamed_numbers(header, body, required, what)
    if not body:
        raise DesignError(f"There are no rows in {what}, only a header.{skipped}")
    columns = {header[at]: [row[at] if at < len(row) else None for _, row in body] for at in named}
    found = pd.DataFrame(columns, index=[number for number, _ in body], dtype=object)
    return Table(found, what, sheet.delimiter, bool(hidden))


def _as_plain_numbers(source: Any, required: Sequence[str], optional: Sequence[str], what: str) -> Table | None:
    """A long table of nothing but numbers has no title, units or totals, so only its header needs to be read."""
    if not isinstance(source, pd.DataFrame | np.ndarray) or source.ndim != 2 or len(source) <= HEADER_SEARCH_ROWS:
        return None
    frame = pd.DataFrame(source)
    if not all(isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in frame.dtypes) or frame.isna().any(
        axis=None
    ):
        return None
    head = read_table(frame.head(HEADER_SEARCH_ROWS), required, optional, what)
    if head.cells.shape != (HEADER_SEARCH_ROWS, frame.shape[1]):
        return None
    rows = pd.RangeIndex(1, len(frame) + 1)
    return head._replace(cells=frame.astype(object).set_axis(head.cells.columns, axis=1).set_axis(rows))


def _frame_sheet(source: Any, required: Sequence[str], what: str) -> Sheet:
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise DesignError(f"Give {what} as a DataFrame, or as the path of a CSV or xlsx file ({error}).") from None
    unnamed = isinstance(frame.columns, pd.RangeIndex) and frame.shape[1] == len(required)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [list(required if unnamed else map(str, frame.columns))]
    if all(kind.kind in "fiub" and isinstance(kind, np.dtype) for kind in frame.dtypes):  # the cells are plain already
        return Sheet(lambda: filled(enumerate(rows + cells)))
    rows += [[cell.item() if isinstance(cell, np.generic) else cell for cell in row] for row in cells]
    return Sheet(lambda: filled(enumerate(rows)))


def _best_sheet(sheets: list[Sheet], required: Sequence[str], what: str) -> tuple[Sheet, int]:
    """The first that has the most of the required columns, and how many filled rows lie above its header."""
    found = []
    for sheet in sheets or [Sheet(lambda: iter(()))]:
        rows = list(itertools.islice(sheet.rows(), HEADER_SEARCH_ROWS))
        start, count = _find_header(rows, required)
        fits = not (rows and sheet.delimiter) or _overflowing_row(rows[start:], len(rows[start][1])) is None
        size = 0
        if rows and not required:  # the width tells the delimiter, and the cells tell a table from a page of notes
            size = len(rows[start][1]) if sheet.delimiter else sum(len(row) - row.count(None) for _, row in rows)
        found.append((count, (fits, size), sheet, start))
    _, _, sheet, start = max(found, key=lambda each: each[:2])
    alike = [each.name for count, _, each, _ in found if count == len(required) and each.name]
    if len(alike) > 1 and not required:
        warnings.warn(f"Of the sheets {listing(alike)} in {what}, the fullest is read: {sheet.name}.", stacklevel=1)
    elif len(alike) > 1:
        warnings.warn(f"The sheets {listing(alike)} of {what} all have the columns. The first is read.", stacklevel=1)
    return sheet, start


def guarded(text: str) -> str:
    """With an apostrophe wherever a spreadsheet could begin a cell with a formula, whichever delimiter it splits at."""
    return re.sub(rf"(^|[;\t|\r\n]){FORMULA_START}", r"\1'", text)


def unguarded(text: str) -> str:
    return re.sub(rf"(^|[;\t|\r\n])'{FORMULA_START}", r"\1", text)


def loose(text: Any) -> str:
    """Text without what a spreadsheet or a typist may have changed: case, spacing and our guard against formulas."""
    text = unguarded(str(text))
    if not text.isascii():
        # Wide digits and unbreakable spaces are plain ones, but 10³ is not 103.
        tags = ("<wide>", "<narrow>", "<noBreak>", "<compat>")
        is_variant = {each: unicodedata.decomposition(each).startswith(tags) for each in set(text)}
        text = "".join(unicodedata.normalize("NFKC", each) if is_variant[each] else each for each in text)
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def _loose_name(text: Any) -> str:
    return unicodedata.normalize("NFKC", loose(text))  # a header "m2" can only mean m²


def matching(text: Any, names: Sequence[str]) -> str | None:
    """The name that a cell means: the same text, or else the only one that is loosely the same."""
    exact = [name for name in names if str(text).strip() in (name.strip(), guarded(name).strip())]
    near = exact or [name for name in names if loose(name) == loose(text)]
    return near[0] if len(near) == 1 else None


def _find_header(rows: list[Row], required: Sequence[str]) -> tuple[int, int]:
    """The first row that holds the most required names, and how many. Rows above it are a title."""
    if not required:
        return _title_rows(rows), 0
    wanted = {_loose_name(name) for name in required}
    found = [0]
    for _, row in rows:
        found.append(len(wanted & _names_in(row, required)))
        if found[-1] == len(wanted):
            return len(found) - 2, len(wanted)
    for index, ((_, upper), (_, lower)) in enumerate(itertools.pairwise(rows)):
        if wanted <= _names_in(_joined(upper, lower), required):
            return index, len(wanted)
    return max(found.index(max(found)) - 1, 0), max(found)


def _names_in(row: list[Any], names: Sequence[str]) -> set[str | None]:
    cells = {_loose_name(cell) for cell in _without_letters(row, names) if cell is not None}
    return {*cells, *map(OTHER_HEADERS.get, cells)}


def _without_letters(row: list[Any], names: Sequence[str]) -> list[Any]:
    """Design-Expert writes the factor Soak as A:Soak."""
    missing = {_loose_name(name) for name in names} - {_loose_name(cell) for cell in row if cell is not None}
    stripped = (re.sub(r"^[A-Za-z]'?:", "", cell) if isinstance(cell, str) else cell for cell in row)
    return [new if new != old and _loose_name(new) in missing else old for old, new in zip(row, stripped, strict=True)]


def _joined(upper: list[Any], lower: list[Any]) -> list[Any]:
    """A header of two rows. A cell that is merged down both is empty in the lower."""
    return [above if below is None else below for above, below in itertools.zip_longest(upper, lower)]


def _whole_header(row: list[Any], rows: Iterator[Row], required: Sequence[str]) -> tuple[list[Any], Iterator[Row]]:
    """With the row below it, if only the two together hold the names. Also the rows that are left."""
    wanted = {_loose_name(name) for name in required}
    if wanted <= _names_in(row, required) or (below := next(rows, None)) is None:
        return row, rows
    if wanted <= _names_in(joined := _joined(row, below[1]), required):
        return joined, rows
    return row, itertools.chain([below], rows)


def _cell(row: list[Any], position: int) -> Any:
    return row[position] if position < len(row) else None


def _looks_numeric(cell: Any) -> bool:
    return cell is not None and bool(re.fullmatch(r"[-+]?[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?%?", str(cell), re.IGNORECASE))


def _warn_of_totals(body: list[Row], required: list[int], what: str) -> None:
    """A last row that is called a total or a mean, and is one, would pass for a run."""
    if len(body) < 3 or not any(isinstance(cell, str) and loose(cell).rstrip(":") in SUMMARIES for cell in body[-1][1]):
        return
    if any(_sums_up([_cell(row, at) for _, row in body]) for at in required):
        message = f"In {what}, row {body[-1][0]} seems to sum up the others, yet is read as a run. If so, delete it."
        warnings.warn(message, stacklevel=1)


def _sums_up(column: list[Any]) -> bool:
    try:
        *others, last = (float(str(cell).replace(",", ".")) for cell in column)
    except ValueError:
        return False
    return bool(np.isclose(last, [np.sum(others), np.mean(others)], rtol=1e-3).any())


def _without_units(body: list[Row], required: list[int], what: str) -> list[Row]:
    """A row of units below the header has no number, and text only over columns of numbers."""
    if len(body) < 2 or any(map(_looks_numeric, body[0][1])):
        return body
    (number, row), following = body[0], body[1][1]
    has_numbers = [_looks_numeric(_cell(following, at)) for at in required]
    has_text = [_cell(row, at) is not None for at in required]
    if all(re.match(r"[-+]?\.?\d", str(row[at])) for at in itertools.compress(required, has_text)) and any(has_text):
        return body  # a run that was typed with its units
    if sum(has_numbers) < 2 or any(text and not numbers for text, numbers in zip(has_text, has_numbers, strict=True)):
        return body
    warnings.warn(f"In {what}, row {number} has no numbers, and is read as part of the header.", stacklevel=1)
    return body[1:]


def _warn_of_unnamed_numbers(header: list[str | None], body: list[Row], required: Sequence[str], what: str) -> None:
    """As when one header is merged over two columns of repeats."""
    for name in required:
        beside = header.index(name) + 1
        is_unnamed = (_cell(header, beside) or "Unnamed:").startswith("Unnamed:")  # as pandas calls such a column
        if is_unnamed and 2 * sum(_looks_numeric(_cell(row, beside)) for _, row in body) > len(body):
            warnings.warn(
                f"In {what}, the column after {name!r} holds numbers but has no name of its own, so it is not read. "
                "If it holds repeats, give each run that was made again its own row, or else average them.",
                stacklevel=1,
            )


def _title_rows(rows: list[Row]) -> int:
    """Where no name is known, a title is lone cells in the first column, above a row of several names."""
    for index, (_, row) in enumerate(rows):
        if any(cell is not None for cell in row[1:]):
            names = [cell for cell in row if cell is not None]
            return index if all(isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in names) else 0
    return 0


def _overflowing_row(rows: Iterable[Row], width: int) -> int | None:
    return next((number for number, row in rows if len(row) > width and any(row[width:])), None)


def _check_quotes(sheet: Sheet, rows: list[Row], what: str) -> None:
    """A quoted cell may span lines. A stray quote can take in whole runs, though, and those must not vanish."""
    delimiter = str(sheet.delimiter)
    spanning = [
        (number, position, line.split(delimiter))
        for number, row in rows
        for position, cell in enumerate(row)
        if cell and ("\n" in cell or "\r" in cell)
        for line in cell.splitlines()[1:]
        if line.count(delimiter) >= max(position, 1) and any(map(str.isdigit, line))
    ]
    if not spanning:
        return None
    try:
        deque(sheet.rows(strict=True), maxlen=0)
    except csv.Error:
        raise DesignError(
            f"In {what}, row {spanning[0][0]} opens a quote that takes in later rows. Close or remove it."
        ) from None
    for number, position, pieces in spanning:
        if sum(bool(re.fullmatch(r"[-+\d., ]+", piece)) for piece in pieces) >= max(position / 2, 1):
            message = f"In {what}, a quoted cell in row {number} holds lines that look like runs."
            return warnings.warn(message + " They are read as text. If they are runs, remove the quotes.", stacklevel=1)
    return None


def _named_columns(row: list[Any], names: Sequence[str], what: str) -> list[str | None]:
    loose_names = {_loose_name(name): name for name in names}
    present = {_loose_name(cell) for cell in row if cell is not None}
    header: list[str | None] = []
    taken = set[str | None]()
    for cell in row:
        key = None if cell is None else _loose_name(cell)
        name = matching(cell, [each for each in names if _loose_name(each) == key]) if key in loose_names else None
        name = name or (loose_names[key] if key in loose_names and len(loose_names) == len(names) else None)
        if name is None and (other := OTHER_HEADERS.get(str(key))) in names and other not in present:
            name = other
        # A column that is spelt exactly wins over one that differs in case, such as "T" beside a response "t".
        if name is not None and name.strip() != str(cell) and name.strip() in row:
            name = None
        if name is not None and name in taken:
            raise DesignError(f"There are two columns {name!r} in {what}. Remove or rename one.")
        header.append(name or (None if cell is None or str(cell) in taken else str(cell)))
        taken.add(header[-1])
    return header
