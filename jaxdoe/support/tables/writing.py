"""Writing files so that nothing of the user's is lost, and users' text stays text."""

import io
import itertools
import os
import re
import shutil
import time
import uuid
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdoe.errors import DesignError, listing
from jaxdoe.support.tables.cells import as_number
from jaxdoe.support.tables.reading import guarded
from jaxdoe.support.tables.sheets import as_path

SECOND, MICROSECOND = 10**9, 10**3  # in nanoseconds


def check_writable(path: str | os.PathLike[str], suffixes: Sequence[str] = (), inputs: Iterable[Any] = ()) -> Path:
    """Find out now, and not after a search, that a result could not be written, or would replace an input."""
    path = as_path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise DesignError(f"Cannot tell how to write {str(path)!r}. End its name with one of: {listing(suffixes)}.")
    try:
        if any(_is_same_file(path, Path(each)) for each in inputs):
            raise DesignError(f"{str(path)!r} is an input as well, and would be overwritten. Choose another name.")
        if path.exists():
            if not (path.is_file() and os.access(path, os.W_OK)):
                raise DesignError(f"Cannot write {str(path)!r}: it is a folder, or read-only. Choose another name.")
            path.open("ab").close()  # only this shows that another program has locked it
        _try_folder(path.resolve().parent)
    except OSError as error:
        raise _cannot_write(path, error) from None
    return path


def _is_same_file(first: Path, second: Path) -> bool:
    if first.exists() or second.exists():
        return first.exists() and second.exists() and first.samefile(second)
    return str(first.resolve()).casefold() == str(second.resolve()).casefold()  # many disks ignore the case


def _draft_in(folder: Path) -> Path:
    return folder / f".jaxdoe-{uuid.uuid4().hex}.tmp"


def _try_folder(folder: Path) -> None:
    """In one try. On Windows, tempfile takes a denial for a name that is taken, and goes on trying."""
    draft = _draft_in(folder)
    draft.open("xb").close()
    draft.unlink()


def make_folder(path: str | os.PathLike[str]) -> Path:
    path = as_path(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
        _try_folder(path)
    except OSError as error:
        raise DesignError(f"Cannot write to the folder {str(path)!r}: {error.strerror}. Choose another.") from None
    return path


def write_atomically(path: str | os.PathLike[str], content: bytes | str, keeps_old: bool = True) -> None:
    """Replace a file in one step. Unless the old one is just as jaxdoe wrote it, it is kept under another name."""
    target = check_writable(path).resolve()
    data = content.encode() if isinstance(content, str) else content
    draft, kept = _draft_in(target.parent), None
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _stamp(draft, data)
        if target.exists():
            shutil.copymode(target, draft)
            if keeps_old and _would_be_lost(target, data):
                kept = _kept_copy(target)
        draft.replace(target)
    except OSError as error:
        raise _cannot_write(Path(path), error) from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
    if kept is not None:
        shown = kept if Path(path).is_symlink() else Path(path).with_name(kept.name)
        warnings.warn(
            f"{str(path)!r} may have held work of yours, such as responses. That file is kept as {str(shown)!r}.",
            stacklevel=1,
        )


def _checksum(data: bytes) -> int:
    """From 1 to 999,999. A disk that keeps only whole seconds then matches no file, and so all are kept."""
    return 1 + zlib.crc32(data) % 999_999


def _stamp(path: Path, data: bytes) -> None:
    """A CSV file has no room for a checksum, so the microseconds of its time hold one. Any edit spoils it."""
    stamped = (time.time_ns() // SECOND) * SECOND + _checksum(data) * MICROSECOND
    with suppress(OSError):
        os.utime(path, ns=(stamped, stamped))


def _would_be_lost(path: Path, new: bytes) -> bool:
    old = path.read_bytes()
    is_as_written = path.stat().st_mtime_ns % SECOND == _checksum(old) * MICROSECOND
    return old not in (b"", new) and not is_as_written


def _kept_copy(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}-kept-{number}{path.suffix}") for number in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    try:
        shutil.copy2(path, copy)
    except OSError:
        copy.unlink(missing_ok=True)
        raise
    return copy


def _cannot_write(path: Path, error: OSError) -> DesignError:
    return DesignError(
        f"Cannot write {str(path)!r}: {error.strerror or error}. Close it in any program that has it open, "
        "and check that its folder exists, can be written to and has room."
    )


def write_table(path: str | os.PathLike[str], table: pd.DataFrame, notes: Mapping[str, str] | None = None) -> None:
    """A workbook shows the `notes` on the headers of their columns."""
    path = check_writable(path, (".csv", ".xlsx"))
    try:
        content = _xlsx(table, notes or {}) if path.suffix.lower() == ".xlsx" else _encoded(csv_text(table))
    except OSError as error:  # openpyxl builds a workbook in temporary files
        raise DesignError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. A workbook is built in the folder for temporary "
            "files, so make room there, or save as .csv."
        ) from None
    write_atomically(path, content)


def csv_text(table: pd.DataFrame) -> str:
    def written(cell: Any) -> str:
        if not isinstance(cell, str):
            return "" if pd.isna(cell) else str(cell)
        text = guarded(cell) if len(cell) > 1 and as_number(cell) is None else cell
        return '"' + text.replace('"', '""') + '"' if re.search(r'[,;|"\t\r\n]', text) else text

    rows = [list(table.columns), *table.astype(object).to_numpy().tolist()]
    return "".join(",".join(map(written, row)) + "\n" for row in rows)


def _encoded(text: str) -> bytes:
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # without the mark, Excel garbles °C


def _xlsx(table: pd.DataFrame, notes: Mapping[str, str]) -> bytes:
    import openpyxl  # slow to import, and most runs never need it

    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    try:
        for row in [list(table.columns), *table.astype(object).to_numpy().tolist()]:
            sheet.append([None if pd.isna(value) else value for value in row])
    except openpyxl.utils.exceptions.IllegalCharacterError:
        raise DesignError("A name or a label holds a control character, which .xlsx cannot. Save as .csv.") from None
    for cell in (cell for row in sheet.iter_rows() for cell in row if isinstance(cell.value, str)):
        cell.data_type, cell.number_format = "s", "@"
    sheet.freeze_panes = "A2"
    for header, *column in sheet.iter_cols():
        longest = max(len(str(cell.value or "")) for cell in (header, *column))
        sheet.column_dimensions[header.column_letter].width = min(
            max(longest + 3, 12 if header.value in notes else 7), 40
        )
        header.font = openpyxl.styles.Font(bold=True)
        if note := notes.get(str(header.value)):
            header.comment = openpyxl.comments.Comment(openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", note), "jaxdoe")
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
