"""Sheets as other programs and people lay them out."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.support.tables.reading import read_table

PROBLEM = jd.Problem({"Soak": [10, 20], "Temp": [50, 70]}, 5, "linear")
RUNS = [[10, 50, 61], [10, 70, 64], [20, 50, 70], [20, 70, 75], [20, 70, 74]]
RESPONSES = [row[-1] for row in RUNS]
pytestmark = pytest.mark.filterwarnings("ignore:Every interval")


def saved(path, rows, merged=()):
    if path.suffix == ".csv":
        path.write_text("\n".join(",".join("" if cell is None else str(cell) for cell in row) for row in rows), "utf-8")
        return path
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def responses_in(path):
    return jd.analyze(PROBLEM, path, "Yield").responses.tolist()


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_design_experts_export(tmp_path, name):
    head = [[None, "Factor 1", "Factor 2", "Response 1"], ["Run", "A:Soak", "B:Temp", "Yield"], [None, "min", "C", "%"]]
    path = saved(tmp_path / name, head + [[number, *row] for number, row in enumerate(RUNS, 1)])
    with pytest.warns(UserWarning, match="row 3 .* part of the header"):
        assert responses_in(path) == RESPONSES


def test_a_header_that_is_merged_down_two_rows(tmp_path):
    head = [["Settings", None, "Yield"], ["Soak", "Temp", None]]
    assert responses_in(saved(tmp_path / "runs.xlsx", head + RUNS, ["A1:B1", "C1:C2"])) == RESPONSES


@pytest.mark.parametrize("second", [None, "Yield "])
def test_a_second_column_of_repeats_is_never_lost_in_silence(tmp_path, second):
    path = saved(tmp_path / "runs.csv", [["Soak", "Temp", "Yield", second], *([*row, 60] for row in RUNS)])
    with pytest.raises(jd.DesignError, match="two columns") if second else pytest.warns(match="after 'Yield'"):
        responses_in(path)


def test_percentages_as_responses_in_csv(tmp_path):
    path = saved(tmp_path / "runs.csv", [["Soak", "Temp", "Yield"], *([*row[:2], f"{row[2]}%"] for row in RUNS)])
    with pytest.warns(UserWarning, match="read as fractions"):
        assert responses_in(path) == [each / 100 for each in RESPONSES]


@pytest.mark.parametrize("sign", ["#DIV/0!", "#NAME?", "#WERT!", "Err:502"])
def test_a_failed_formula_is_called_that(tmp_path, sign):
    with pytest.raises(jd.DesignError, match=r"row 7.*a formula failed"):
        responses_in(saved(tmp_path / "runs.xlsx", [["Soak", "Temp", "Yield"], *RUNS, [10, 50, sign]]))


def test_a_workbook_in_strict_open_xml(tmp_path):
    usual = zipfile.ZipFile(saved(tmp_path / "usual.xlsx", [["Soak", "Temp", "Yield"], *RUNS]))
    namespace = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    with zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in usual.namelist():
            strict.writestr(name, re.sub(namespace, rb"http://purl.oclc.org/ooxml/\1/", usual.read(name)))
    assert responses_in(tmp_path / "strict.xlsx") == RESPONSES


def test_a_dilution_series_keeps_every_level():
    doses = [0, *(10.0**-power for power in range(9, 1, -1))]
    with pytest.warns(UserWarning, match="logarithms"):
        problem = jd.Problem({"dose": doses}, 9, "linear", replicates=False)
    design = jd.search(problem, "D")
    assert design.table["dose"].tolist() == doses
    assert design.criteria["pure_error_df"] == 0


def test_a_row_of_totals_does_not_pass_for_a_candidate_in_silence():
    table = {"solvent": ["p", "q", "r", "Total"], "polarity": [1, 2, 4, 7]}
    with pytest.warns(UserWarning, match="row 4 seems to sum up"):
        jd.Problem({"polarity": jd.Continuous(0, 10)}, 4, "linear", candidates=table)


def test_covariates_with_semicolons_and_decimal_commas(tmp_path):
    (tmp_path / "units.csv").write_text("name;age;site\nAnn;23,5;n\nBo;31,25;s\nCy;38;n\nDi;44,5;s\n")
    problem = jd.Problem({"x": [0, 1]}, 4, "linear", covariates=tmp_path / "units.csv")
    assert problem.covariates["age"].tolist() == [23.5, 31.25, 38, 44.5]


def test_a_long_table_of_numbers_is_read_as_one_with_text_is():
    numbers = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=[" A", "b"]).assign(run=range(300))
    quick, usual = (read_table(each, ["a", "b"]).cells for each in (numbers, numbers.assign(note="x")))
    pd.testing.assert_frame_equal(quick, usual.drop(columns="note"))
