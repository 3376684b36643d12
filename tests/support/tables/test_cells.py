"""Cells are read as their writer meant them, or refused by row and column."""

import csv
import zipfile

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import jaxdoe as jd
from jaxdoe.support.tables import sheets
from jaxdoe.support.tables.reading import read_table

LINE = jd.Problem({"x": [10, 20, 30]}, 4, "linear")


def workbook(tmp_path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(tmp_path / "runs.xlsx")
    return tmp_path / "runs.xlsx"


def text_file(tmp_path, text):
    (tmp_path / "runs.csv").write_bytes(text.encode())
    return tmp_path / "runs.csv"


def settings(problem, table):
    return jd.Design.from_table(problem, table, "D").table["x"].tolist()


@pytest.mark.parametrize(
    ("cell", "way_out"), [("20 kg", "without units"), ("n/a", "Put a number"), ("hot", "Put a number")]
)
def test_only_a_cell_with_digits_is_told_to_drop_its_units(cell, way_out):
    with pytest.raises(jd.DesignError, match=f"row 2.*not a number.*{way_out}"):
        jd.evaluate(LINE, {"x": ["10", cell]})


@pytest.mark.parametrize("cell", ["10³", "1₀", "①", "1½"])
def test_a_raised_or_lowered_digit_is_no_plain_digit(cell):
    with pytest.raises(jd.DesignError, match=r"row 2.*not a number"):
        jd.evaluate(LINE, {"x": ["10", cell]})


def test_a_hidden_sheet_is_never_read(tmp_path):
    def add_hidden(sheet):
        hidden = sheet.parent.create_sheet("old")
        for row in [["x", "y"], [10, 1], [30, 2], [30, 3]]:
            hidden.append(row)
        hidden.sheet_state = "hidden"

    with pytest.raises(jd.DesignError, match=r"no column 'y'.*unhide old"):
        jd.analyze(LINE, workbook(tmp_path, [["x", "yield"], [10, 5]], add_hidden))


@pytest.mark.parametrize(
    ("levels", "expected"), [([10, 30], [10, 20, 30]), ([0.1, 0.3], [0.1, 0.2, 0.3]), ([0, 20, 100], [10, 20, 30])]
)
def test_a_percentage_is_read_in_the_factors_units(tmp_path, levels, expected):
    def as_percent(sheet):
        for cell in sheet["A"][1:]:
            cell.number_format = "0%"

    problem = jd.Problem({"x": levels}, 3, "linear")
    assert settings(problem, workbook(tmp_path, [["x"], [0.1], [0.2], [0.3]], as_percent)) == expected
    assert settings(problem, {"x": ["10%", "20 %", "30%"]}) == expected
    with pytest.raises(jd.DesignError, match="percentage is unclear"):
        settings(jd.Problem({"x": [0, 100]}, 3, "linear"), {"x": ["10%", "30%"]})


def test_a_formula_without_a_value_is_not_a_missing_response(tmp_path):
    with pytest.raises(jd.DesignError, match=r"row 3, column 'y'.*no saved value"):
        jd.analyze(LINE, workbook(tmp_path, [["x", "y"], [10, 1], [20, "=B2*2"], [30, 2], [30, 4]]))


@pytest.mark.filterwarnings("ignore:Every interval")
@pytest.mark.parametrize("mark", ["*", "#N/A", "--"])
def test_other_programs_marks_of_a_missing_response(tmp_path, mark):
    rows = [["x", "y"], [10, 1], [20, mark], [30, 2], [30, 4]]
    text = text_file(tmp_path, "".join(f"{x},{y}\n" for x, y in rows))
    assert [jd.analyze(LINE, each).left_out for each in (text, workbook(tmp_path, rows))] == [["row 3"]] * 2


def test_a_header_of_blocks():
    table = {"Blocks": [1, 1, 2, 2], "x": [10, 30, 10, 30]}
    assert jd.evaluate(LINE.replace(blocks=2), table)["D"] == pytest.approx(0.25)


def test_a_quoted_note_may_span_lines_and_hold_commas(tmp_path):
    path = text_file(tmp_path, 'x,note\n10,"spilt,\nredone at 10:30, lot 7, fine"\n30,\n')
    assert settings(LINE, path) == [10, 30]
    with pytest.warns(UserWarning, match="row 2 holds lines that look like runs"):
        settings(LINE, text_file(tmp_path, 'x,note\n10,"\n20,"\n30,\n'))


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_awkward_labels_survive_saving_and_stay_text(tmp_path, name):
    labels = ["a\rb", "\tc", "\t=1+1", "a;=1+1", 'd,"@e', "f|-g", "h\n+i"]
    problem = jd.Problem({"x": labels}, 7, "linear")
    jd.Design.from_table(problem, {"x": labels}, "D").save(tmp_path / name)
    assert sorted(settings(problem, tmp_path / name)) == sorted(labels)
    for delimiter in ",;\t|" * name.endswith("csv"):
        with (tmp_path / name).open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert settings(problem, text_file(tmp_path, 'run;x\n1;"a;=1+1"\n')) == ["a;=1+1"]


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(80_000_000)
    with pytest.raises(jd.DesignError, match="over 50 MB"):
        jd.evaluate(LINE, tmp_path / "big.csv")
    monkeypatch.setattr(sheets, "MOST_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(path := workbook(tmp_path, [["x"], [10]]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(10**6))
    with pytest.raises(jd.DesignError, match="too large"):
        jd.evaluate(LINE, path)


def test_a_formatted_cell_in_a_far_corner_makes_no_cells(tmp_path, monkeypatch):
    def format_corner(sheet):
        sheet["H1048576"].number_format = "0.00"

    path = workbook(tmp_path, [["x"], [10], [30]], format_corner)
    monkeypatch.setattr(openpyxl.cell.Cell, "__init__", None)  # a grid of these is what takes gigabytes
    assert read_table(path, ["x"]).cells["x"].tolist() == [10, 30]


@pytest.mark.parametrize(
    "call",
    [
        jd.load,
        jd.read_spec,
        lambda path: jd.Design.from_table(LINE, {"x": [10, 30]}, "D").save(path),
        lambda path: jd.report(LINE, {"x": [10, 30]}, path),
    ],
)
@pytest.mark.parametrize("path", [None, 3, ""])
def test_what_is_no_path_is_refused_by_name(call, path):
    with pytest.raises(jd.DesignError, match="must name a file"):
        call(path)


@pytest.mark.parametrize("above", ["", "sep=,\n", "Loaves of week 3,\n,\n", "Loaves\nweighed on Monday\n"])
def test_covariates_are_read_below_a_title(tmp_path, above):
    (path := tmp_path / "units.csv").write_text(
        above + "weight,flour\n510,rye\n495,wheat\n502,rye\n520,rye\n499,wheat\n"
    )
    covariates = jd.Problem({"temp": [200, 240]}, 5, primary="linear", covariates=path).covariates
    assert covariates["weight"].tolist() == [510, 495, 502, 520, 499]


def test_a_column_with_no_name_does_not_make_the_header_a_title(tmp_path):
    (path := tmp_path / "units.csv").write_text("weight,\n510,burnt\n495,\n")
    assert read_table(path, []).cells.to_dict("list") == {"weight": ["510", "495"]}


@pytest.mark.parametrize("position", ["superscript", "subscript"])
def test_nor_is_a_digit_that_is_formatted_as_raised_a_plain_one(tmp_path, position):
    def formatted(plain, raised):
        return CellRichText(plain, TextBlock(InlineFont(b=True, sz=9, vertAlign=position), raised))

    with pytest.raises(jd.DesignError, match=r"row 3.*not a number"):
        jd.evaluate(LINE, workbook(tmp_path, [["x"], [10], [formatted("1", "3")]]))
    area = jd.Problem({"m2": [10, 20]}, 2, "linear")
    assert jd.evaluate(area, workbook(tmp_path, [[formatted("m", "2")], [10], [20]]))["D"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("levels", "cells"), [([10, 30], [0.1, 0.3]), ([0, 30], [0.1, 0.3]), ([0, 100], [-1, 1]), ([2, 5], [-1, 1])]
)
def test_fractions_and_coded_values_in_place_of_natural_units_get_a_warning(levels, cells):
    problem = jd.Problem({"x": levels}, 4, "linear")
    with pytest.warns(UserWarning, match="natural units"):
        jd.evaluate(problem, {"x": cells})
    with pytest.warns(UserWarning, match="natural units"):
        problem.replace(fixed={"x": cells})


@pytest.mark.filterwarnings("error")
def test_low_listed_levels_get_no_such_warning():
    assert len(jd.Problem({"x": [0.1, 1, 10, 100]}, 4, "linear", fixed={"x": [0.1, 1]}).fixed) == 2
