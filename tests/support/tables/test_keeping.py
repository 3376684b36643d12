"""No file that holds a user's work is lost."""

import errno
import os
import warnings

import openpyxl
import pandas as pd
import pytest

import jaxdoe as jd
from tests.helpers import run_in_process

PROBLEM = jd.Problem(jd.cube(2), 9)
DESIGN = jd.Design.from_table(PROBLEM, PROBLEM.decode(PROBLEM.pool), "D")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_filled_in_sheet_is_kept_each_time_and_an_untouched_one_is_replaced(tmp_path, suffix):
    path, read = tmp_path / f"runs{suffix}", pd.read_csv if suffix == ".csv" else pd.read_excel
    with warnings.catch_warnings(action="error"):
        DESIGN.save(path, seed=1)
        DESIGN.save(path, seed=2)
    assert list(tmp_path.iterdir()) == [path]
    for number in (1, 2):
        filled = read(path).assign(y=number)
        (filled.to_csv if suffix == ".csv" else filled.to_excel)(path, index=False)
        with pytest.warns(UserWarning, match=f"kept as .*runs-kept-{number}"):
            DESIGN.save(path)
    assert [read(tmp_path / f"runs-kept-{number}{suffix}")["y"][0] for number in (1, 2)] == [1, 2]
    assert "y" not in read(path)


@pytest.mark.parametrize("name", ["runs.csv", "design.json"])
def test_an_edit_is_seen_even_if_the_size_and_the_time_stay(tmp_path, name):
    DESIGN.save(path := tmp_path / name)
    status, edited = path.stat(), path.read_bytes().replace(b"-1", b"-2", 1)
    path.write_bytes(edited)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.warns(UserWarning, match="kept as"):
        DESIGN.save(path)
    assert path.with_stem(f"{path.stem}-kept-1").read_bytes() == edited


def test_the_command_line_keeps_the_responses_and_takes_one_response(tmp_path, capsys):
    (spec := tmp_path / "p.toml").write_text("runs = 6\n[factors]\nx = [0, 1, 2]\n[criterion]\nD = 1", "utf-8")
    sheet = tmp_path / "runs.csv"
    assert run_in_process("search", spec, "-o", sheet) == 0
    pd.read_csv(sheet).assign(a=range(6), b=[3, 1, 4, 1, 5, 9]).to_csv(sheet, index=False)
    assert run_in_process("analyze", spec, sheet, "--response", "a", "--response=b") == 2
    assert "--response takes one column" in capsys.readouterr().err
    with pytest.warns(UserWarning) as caught:
        assert run_in_process("search", spec, "-o", sheet, "--seed", 1, "--seed", 2) == 0
    assert "only the last counts" in str(caught[0].message) and "runs-kept-1.csv" in str(caught[1].message)
    assert pd.read_csv(tmp_path / "runs-kept-1.csv")["b"].sum() == 23


def test_a_full_disk_is_named_when_a_workbook_is_built(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(openpyxl.Workbook, "save", fail)
    with pytest.raises(jd.DesignError, match="No space left"):
        DESIGN.save(tmp_path / "runs.xlsx")
