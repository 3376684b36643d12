"""How a command reads what it is given, and saves and prints its result."""

import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jaxdoe as jd
from jaxdoe.errors import DesignError


def number_or_text(text: str | None) -> Any:
    from jaxdoe.support.tables.cells import as_number

    return text if as_number(text) is None else as_number(text)


def read_problem(spec: Path, folder: Path | None = None) -> Any:
    from jaxdoe.designs.problem_file import Spec
    from jaxdoe.support.tables.writing import check_writable, make_folder

    if spec.suffix.lower() == ".json":
        design = jd.load(spec)
        read, limits = (
            Spec(design.problem, design.criterion, [], None, []),
            design.search.at_most if design.search else {},
        )
        read.at_most = {each: limits[each.label] for each in design.criterion.criteria if each.label in limits}
    else:
        read = jd.read_spec(spec)
    if folder is not None:
        for path in [*make_folder(folder).glob("table.*"), *folder.glob("design_*")]:
            check_writable(path, inputs=[spec, *read.table_paths])
    return read


def stated_criterion(read: Any, spec: Path) -> Any:
    if read.criterion is None:
        raise DesignError(f"{str(spec)!r} has no criterion. Add a line [criterion], and below it the like of DP = 1.")
    return read.criterion


def runs_in(path: Path) -> Any:
    return jd.load(path) if path.suffix.lower() == ".json" else path


def save_all(saves: list[tuple[Callable[[Path], None], Path]]) -> None:
    """A file may have been locked or a disk filled during the search. Its result then goes elsewhere."""
    failures = []
    for save, path in saves:
        try:
            save(path)
        except DesignError as error:
            name = f"{path.stem}-{uuid.uuid4().hex[:6]}{path.suffix}"
            failures.append(str(error))
            for folder in (path.parent, Path(), Path.home(), Path(tempfile.gettempdir())):
                with suppress(DesignError):
                    save(folder / name)
                    failures[-1] += f" The result is saved as {str(folder / name)!r} instead."
                    break
    if failures:
        raise DesignError("\n".join(failures))


def show(text: Any, record: dict[str, Any], as_json: bool) -> None:
    from jaxdoe.designs.saved_format import to_json

    print(to_json(record) if as_json else text)
