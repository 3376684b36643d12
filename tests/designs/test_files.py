import json
import math
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import read_table
from tests.helpers import SAMPLES, in_proportions

PROBLEM = jd.Problem({"temp (°C)": [1000, 1250.5, 1500], "lot": ["NA", "01", "=A1"]}, 6, "linear", blocks=2)
TABLE = pd.DataFrame({"block": [1] * 3 + [2] * 3, "temp (°C)": [1000, 1250.5, 1500] * 2})
TABLE["lot"] = ["NA", "01", "=A1", "=A1", "01", "NA"]
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    path = tmp_path / "runs.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return jd.Design.from_table(PROBLEM, path, "D").table


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        EUROPEAN,
        "sep=;\r\n" + EUROPEAN.replace("\n", "\r\n"),
        EUROPEAN.replace("1250,5", "1.250,5").replace("1000,0", "1.000"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("1500.0", '"1,500"'),
        CLEAN.replace(",", "\t").replace("\n", "\r"),
        "Trial 7, first block\n\n" + CLEAN.replace("\n", "\n,,\n"),
        CLEAN.replace(",", " ,  "),
        CLEAN.swapcase(),
        CLEAN.replace("1000.0", "1.000E+03").replace("1500.0", ".15e4"),
        EUROPEAN.replace("1000,0", "1,000E+03").replace("1500,0", "1 500"),
        CLEAN.replace(",01", ",1"),
        TABLE.assign(note="ok, fine").iloc[:, ::-1].to_csv(),
    ],
    ids=range(16),
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1250.5", "", 1), r"row 3, column 'temp \(°C\)': the cell is empty"),
        ("Title\n" + CLEAN.replace("1500.0", "hot", 1), "row 5, .*'hot' is not a number"),
        (CLEAN.replace("01", "02", 1), "row 3, column 'lot': '02' is not one of the labels"),
        ("block\ttemp (°C)\tlot\n1\t1,250\tNA\n", "row 2, .* a decimal mark or a thousands mark"),
        (CLEAN.replace(".", ","), "row 2 has more cells"),
        (CLEAN.replace("lot", "lots"), "no column 'lot'.*Did you mean 'lots'"),
        (CLEAN.replace("lot", "lot,lot"), "two columns 'lot'"),
        ("", "empty"),
        (CLEAN.splitlines()[0], "only a header"),
        (b"PK\x03\x04 broken", "workbook"),
    ],
    ids=range(10),
)
def test_an_unclear_file_names_the_row_and_the_column(tmp_path, content, message):
    with pytest.raises(jd.DesignError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_a_run_sheet_scores_the_same_and_holds_no_formula(tmp_path, name):
    design = jd.Design.from_table(PROBLEM, TABLE, "D")
    design.save(tmp_path / name)
    assert jd.evaluate(PROBLEM, tmp_path / name) == pytest.approx(design.criteria)
    if name.endswith("csv"):
        assert ",=" not in (tmp_path / name).read_text("utf-8")
    else:
        assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / name).active["D"]} == {"s"}


def test_a_run_sheet_is_random_within_blocks():
    design = jd.Design.from_table(PROBLEM, TABLE, "D")
    sheets = [design.run_sheet(seed) for seed in range(200)]
    assert all(
        sheet["block"].tolist() == [1, 1, 1, 2, 2, 2] and sheet["run"].tolist() == [*range(1, 7)] for sheet in sheets
    )
    assert len({tuple(sheet["lot"]) for sheet in sheets}) == 36
    assert sheets[7].equals(design.run_sheet(7))


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "runs.csv"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(jd.DesignError, match="No space left"):
        jd.Design.from_table(PROBLEM, TABLE, "D").save(path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("runs.csv", "old")]


@pytest.mark.parametrize("sample", ["design_v1.json", "design_v2.json"])
def test_the_samples_of_each_format_open_whole(tmp_path, sample):
    design, spec = jd.load(SAMPLES / sample), jd.read_spec(SAMPLES / "problem_v1.toml")
    assert design.seed == 3
    assert design.criterion == spec.criterion
    assert design.problem.factors == spec.problem.factors
    for problem, table in [(design.problem, design.table), (spec.problem, SAMPLES / "run_sheet_v1.csv")]:
        assert jd.evaluate(in_proportions(problem), table, design.criterion) == pytest.approx(design.criteria)
    assert "give both to jd.compare" in " ".join(repr(design).split())
    design.save(tmp_path / "again.json")
    original = json.loads((SAMPLES / sample).read_text())
    migrated = {
        "format_version": 6,
        "corners": None,
        "search": {"start": "random", "proven_optimal": False, "reason": "", "runner_up": None, "kept_to_levels": False}
        | original["search"],
    }
    assert json.loads((tmp_path / "again.json").read_text()) == original | migrated


def test_the_sample_of_format_3_keeps_what_a_function_decided(tmp_path):
    design = jd.load(SAMPLES / "design_v3.json")
    assert design.problem.origin == "natural"
    assert jd.evaluate(design.problem, design, design.criterion) == pytest.approx(design.criteria)
    design.save(tmp_path / "again.json")
    original = json.loads((SAMPLES / "design_v3.json").read_text())
    migrated = {
        "format_version": 6,
        "search": original["search"] and original["search"] | {"runner_up": None, "kept_to_levels": False},
    }
    assert json.loads((tmp_path / "again.json").read_text()) == original | migrated


@pytest.mark.parametrize("version", [4, 5, 6])
def test_the_samples_of_later_formats_are_saved_again_as_they_are(tmp_path, version):
    jd.load(sample := SAMPLES / f"design_v{version}.json").save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == sample.read_text().replace(f'_version": {version}', '_version": 6')


def test_infinite_values_survive_strict_json(tmp_path):
    jd.Design.from_table(PROBLEM, TABLE.assign(**{"temp (°C)": [1001, 1002, 1003, 1005, 1008, 1013]}), "DP").save(
        tmp_path / "d.json"
    )
    assert "Infinity" not in (tmp_path / "d.json").read_text()
    assert jd.load(tmp_path / "d.json").value == math.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "Upgrade"),
        (lambda text: text[:500], "damaged"),
        (lambda text: text.replace('"DP(alpha=0.1)"', '"DP2"'), "damaged"),
        (lambda text: text.replace('"temp (\\u00b0C)": [', '"temp": ['), "no column"),
        (lambda text: "[1, 2]", "no design"),
    ],
)
def test_a_bad_saved_design(tmp_path, change, message):
    (tmp_path / "d.json").write_text(change((SAMPLES / "design_v1.json").read_text()))
    with pytest.raises(jd.DesignError, match=message):
        jd.load(tmp_path / "d.json")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("runs = 9\ncentre_points = 1\n[factors]\na = [1, 2, 3]", "Did you mean 'center_points'"),
        ("[factors]\na = [1, 2, 3]", "'runs' is missing"),
        ("[factors]\na = [1, 2, 3]\nruns = 9", "Move it to the top"),
        ("runs = 9\n[factors]\na = { low = 1, hihg = 2 }", "Factor 'a'.*Did you mean 'high'"),
        ("runs = 9\n[factors]\ndose A = [1, 2]", "not valid TOML.*line 3"),
        ("runs = 9\nfixed = 'gone.csv'\n[factors]\na = [1, 2]", "Cannot read .*gone.csv"),
        ("runs = 9", "no factors"),
        ("format_version = 2", "Upgrade"),
    ],
)
def test_a_bad_problem_file(tmp_path, text, message):
    Path(tmp_path / "p.toml").write_text(text)
    with pytest.raises(jd.DesignError, match=message):
        jd.read_spec(tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('x,y,notes\n-1,1.234,"1,2"\n1,2.456,\n', 1.234),
        ("x;y;date\n-1;1,234;21.12\n1;2,456;\n", 1.234),
        ("x;y\n-0,5;1.234\n1;2.456\n", 1234),
        ("x;y\n-0.5;1.234\n1;2.456\n", 1.234),
        ('x,y,notes\n-1,1.234,"two\nlines"\n1,2.456,\n', 1.234),
        ("x;y\n-1.0;1,234\n1.0;2,456\n", "decimal mark or a thousands mark"),
        ('x,y,notes\n-1,1.2,ok\n1,2.4,"spilt\n1,2.5,ok\n', "row 3 opens a quote"),
    ],
    ids=range(7),
)
def test_other_cells_do_not_change_a_number_silently(tmp_path, content, expected):
    (tmp_path / "runs.csv").write_text(content)

    def first_response():
        return cells.numbers(read_table(tmp_path / "runs.csv", ["x", "y"]), "y", ["x"])[0]

    if isinstance(expected, str):
        with pytest.raises(jd.DesignError, match=expected):
            first_response()
    else:
        assert first_response() == expected


def test_labels_with_commas_do_not_change_the_numbers_of_a_run_sheet(tmp_path):
    problem = jd.Problem({"x": [1.125, 1.375], "c": ["2,4", "2,6"]}, 4, "linear")
    jd.Design.from_table(problem, {"x": [1.125, 1.375] * 2, "c": ["2,4"] * 2 + ["2,6"] * 2}, "D").save(
        tmp_path / "r.csv"
    )
    assert jd.evaluate(problem, tmp_path / "r.csv")["D"] == pytest.approx(0.25)


@pytest.mark.filterwarnings("ignore:The search filled")
@pytest.mark.parametrize("pinned", [{"center_points": 1}, {"fixed": {"x1": [1], "x2": [None]}}])
def test_a_design_with_pinned_runs_opens_without_its_constraints_function(tmp_path, pinned):
    design = jd.search(
        jd.Problem(jd.cube(2), 5, "linear", constraints=lambda run: run["x1"] + run["x2"] < 2, **pinned), "D"
    )
    design.save(tmp_path / "design.json")
    loaded = jd.load(tmp_path / "design.json")
    assert jd.evaluate(loaded.problem, loaded) == design.criteria
