"""A file as numbered rows of cells: a workbook's visible sheets, or text split at each likely delimiter."""

import codecs
import csv
import io
import itertools
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from jaxdoe.errors import DesignError, shortened

DELIMITERS = ",;\t|"
MOST_BYTES = 50_000_000
MOST_UNPACKED_BYTES = 200_000_000  # of a workbook, whose XML takes several times the room of CSV
STRICT = b"http://purl.oclc.org/ooxml/"  # begins each namespace of Strict Open XML
RAISED = re.compile(  # in a workbook's XML, from a digit to the start of such text
    rb"\d</t>\s*</r>\s*<r>\s*<rPr>(\s*<\w[^<>]*>){0,20}?\s*<vertAlign val=.su[^<>]*>"
    rb"(\s*<\w[^<>]*>){0,20}?\s*</rPr>\s*<t[^<>]*>"
)

Rows: TypeAlias = Iterator[tuple[int, list[Any]]]  # those that hold something. An empty cell is None


@dataclass(frozen=True)
class Percent:
    """A cell that is shown as a percentage, and so stands for one of two numbers."""

    fraction: float

    def __repr__(self) -> str:
        return f"{100 * self.fraction:.12g}%"


class Uncalculated(str):
    """A formula whose value the workbook does not hold."""


class Sheet(NamedTuple):
    rows: Callable[..., Rows]  # read afresh, and only as far as they are wanted
    delimiter: str | None = None
    name: str | None = None


def as_path(given: Any, what: str = "The path") -> Path:
    if not isinstance(given, str | os.PathLike) or not str(given) or "\0" in str(given):
        raise DesignError(f"{what} must name a file or a folder, such as 'runs.csv'; you gave {shortened(given)}.")
    return Path(given)


def read_text(path: Path, most_bytes: int | None = MOST_BYTES) -> str:
    return _decoded(_read_bytes(path, most_bytes), path)


def _read_bytes(path: Path, most_bytes: int | None) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(-1 if most_bytes is None else most_bytes + 1)
    except OSError as error:
        raise DesignError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    if most_bytes is not None and len(data) > most_bytes:
        raise _too_large(path, most_bytes)
    return data


def _too_large(path: Path, most_bytes: int) -> DesignError:
    return DesignError(
        f"{str(path)!r} is too large: it holds over {most_bytes / 1e6:g} MB, which is the limit. "
        "Keep only the rows and columns of the experiment."
    )


def _decoded(data: bytes, path: Path) -> str:
    """Text in any of the encodings in which Windows, spreadsheets and editors save it."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif data.count(0) > len(data) / 4:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise DesignError(f"{str(path)!r} is not text that jaxdoe can read. Save it as UTF-8, or a table as .xlsx.")


def least_rows(path: Path) -> int:
    """Of a text file, without parsing it: the lines that end in a letter or a digit. 0 for a workbook."""
    data = _read_bytes(path, MOST_BYTES)
    return 0 if data.startswith(b"PK\x03\x04") else len(re.findall(rb"\w\"?\r?\n", data))


def sheets_of(path: Path) -> tuple[list[Sheet], list[str]]:
    """Each way to see a file as rows, and the names of any hidden sheets, which are not read."""
    data = _read_bytes(path, MOST_BYTES)
    if path.suffix.lower() == ".json":
        raise DesignError(f"{str(path)!r} is no table. If it is a saved design, open it with jd.load first.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook_sheets(data, path)
    text = _decoded(data, path)
    present = [each for each in DELIMITERS if each in text] or [","]
    return [_text_sheet(text, delimiter, path) for delimiter in present], []


def _text_sheet(text: str, delimiter: str, path: Path) -> Sheet:
    def rows(strict: bool = False) -> Rows:
        """If `strict`, a quote that is out of place raises csv.Error."""
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
        try:
            yield from filled((number, row) for number, row in enumerate(reader, 1) if any(row))
        except csv.Error as error:
            if strict:
                raise
            raise DesignError(f"Cannot read line {reader.line_num} of {str(path)!r} as CSV: {error}.") from None

    return Sheet(rows, delimiter)


def filled(rows: Iterable[tuple[int, Iterable[Any]]]) -> Rows:
    for number, row in rows:
        cells = [_trimmed(cell) if type(cell) is str else cell for cell in row]
        if cells.count(None) < len(cells):
            yield number, cells


def _trimmed(text: str) -> str | None:
    """Line breaks stay, since they may show that a stray quote has taken in a run."""
    return None if text.isspace() else text if "\n" in text or "\r" in text else text.strip() or None


def _workbook_sheets(data: bytes, path: Path) -> tuple[list[Sheet], list[str]]:
    import openpyxl  # slow to import, and most runs never need it

    def unreadable(error: Exception) -> DesignError:
        return DesignError(f"Cannot read {str(path)!r} as a workbook ({error}). Save it as .xlsx or CSV.")

    def sheet_of(values: Any, formulas: Any) -> Sheet:
        def rows() -> Rows:
            for each in (values, formulas):
                each.reset_dimensions()  # one formatted cell in a far corner would stretch every row
            try:
                yield from filled(_workbook_rows(values, formulas))
            except Exception as error:
                raise unreadable(error) from None

        return Sheet(rows, name=values.title)

    try:
        if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MOST_UNPACKED_BYTES:
            raise _too_large(path, MOST_UNPACKED_BYTES)
        data = _with_carets(_transitional(data))
        books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=each) for each in (True, False)]
    except DesignError:
        raise
    except Exception as error:
        raise unreadable(error) from None
    pairs = zip(books[0].worksheets, books[1].worksheets, strict=True)
    hidden = [each.title for each in books[0].worksheets if each.sheet_state != "visible"]
    return [sheet_of(*pair) for pair in pairs if pair[0].title not in hidden], hidden


def _transitional(workbook: bytes) -> bytes:
    """Strict Open XML has other names for the same things, and openpyxl would find no sheet in it."""
    archive, copy = zipfile.ZipFile(io.BytesIO(workbook)), io.BytesIO()
    if "xl/workbook.xml" not in archive.namelist() or STRICT not in archive.read("xl/workbook.xml"):
        return workbook
    with zipfile.ZipFile(copy, "w") as renamed:
        for name in archive.namelist():
            content = re.sub(
                re.escape(STRICT) + rb"(\w+)/", rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name)
            )
            renamed.writestr(name, content)
    return copy.getvalue()


def _with_carets(workbook: bytes) -> bytes:
    """A digit that is formatted as raised or lowered gets a ^, or openpyxl would join 10 and a raised 3 to 103."""
    archive, copy = zipfile.ZipFile(io.BytesIO(workbook)), io.BytesIO()
    names = [name for name in archive.namelist() if re.search(r"sharedStrings|worksheets/", name)]
    if not any(b"vertAlign" in archive.read(name) for name in names):
        return workbook
    with zipfile.ZipFile(copy, "w") as marked:
        for name in archive.namelist():
            marked.writestr(name, RAISED.sub(rb"\g<0>^", archive.read(name)) if name in names else archive.read(name))
    return copy.getvalue()


def _workbook_rows(values: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    pairs = zip(itertools.count(1), values.iter_rows(), formulas.iter_rows(values_only=True), strict=False)
    for number, row, written in pairs:
        if written and written.count(None) < len(written):
            yield number, list(map(_value, row, written))


def _value(cell: Any, written: Any) -> Any:
    if written is None:
        return None
    if cell.value is None:
        return Uncalculated(getattr(written, "text", written)) if cell.data_type == "n" else None
    is_percent = type(cell.value) in (int, float) and "%" in re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format)
    return Percent(cell.value) if is_percent else cell.value
