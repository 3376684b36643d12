"""Declared responses, from the problem file to the page, and the commands that need no Python."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxdoe as jd
from tests.helpers import SAMPLES, run_in_process

pytestmark = pytest.mark.usefixtures("unoptimised")
SPEC = SAMPLES / "problem_v1_responses.toml"


@pytest.fixture
def filled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = pd.DataFrame({"temp": [60, 70, 80] * 4, "tin": ["p"] * 6 + ["q"] * 6})
    noise = np.random.default_rng(0).normal(size=(2, 12))
    runs["assay"] = runs["temp"] + 30 + (runs["tin"] == "q") + noise[0]
    runs["=cost"] = np.exp(runs["temp"] / 50 + noise[1] / 50)
    runs.to_csv("runs.csv", index=False)
    return runs


def printed_json(capsys, *arguments):
    capsys.readouterr()
    assert run_in_process(*arguments, "--json") == 0
    return json.loads(capsys.readouterr().out)


def test_a_workbook_has_the_responses_as_text_and_a_saved_design_keeps_them(filled):
    problem = jd.read_spec(SPEC).problem
    design = jd.Design.from_table(problem, filled, "D")
    design.save("runs.xlsx")
    sheet = openpyxl.load_workbook("runs.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet[1][-2:]] == [("assay", "s"), ("=cost", "s")]
    assert (sheet.freeze_panes, sheet["D2"].value) == ("A2", None)
    assert "at least 95" in sheet["D1"].comment.text
    assert jd.load(SAMPLES / "design_v6_responses.json").problem.responses == problem.responses


def test_the_command_analyzes_every_response_within_hold_and_limits(filled, capsys):
    problem = jd.read_spec(SPEC).problem
    assay, cost = jd.analyze(problem, filled, "assay"), jd.analyze(problem, filled, "=cost")
    assert cost.scale_name == "log(=cost)"
    scope = {"hold": {"tin": "q"}, "limits": {"temp": (68, None)}, "variation": {"temp": 0.5}}
    expected = jd.window({"assay": (assay, 95, 105), "=cost": (cost, None, 4.5)}, 0.8, **scope)

    flags = ["--hold", "tin=q", "--limits", "temp=68:", "--variation", "temp=0.5", "--chance", 0.8]
    found = printed_json(capsys, "analyze", SPEC, "runs.csv", *flags, "--confirm", "runs.csv", "--predict", "runs.csv")
    assert found["window"]["ranges"] == expected.ranges.to_dict("index")
    assert (found["window"]["ranges"]["temp"]["lower"], found["optimum"]["tin"]) == (68, "q")
    assert len(found["confirmation"]) == len(found["responses"]["=cost"]["predictions"]) == 12

    one = printed_json(
        capsys, "analyze", SPEC, "runs.csv", "--response", "assay", "--goal", "max", "--limits", "temp=:75"
    )
    assert one["optimum"]["temp"] == 75


def test_an_empty_response_is_left_out_with_a_warning(filled):
    with pytest.warns(UserWarning, match="left out: assay"):
        assert list(jd.analyze_all(jd.read_spec(SPEC).problem, filled.assign(assay=np.nan))) == ["=cost"]
    analyses = jd.analyze_all(jd.read_spec(SPEC).problem, filled)
    with pytest.warns(UserWarning, match="left out: assay"):
        assert set(analyses.confirm(filled.assign(assay=np.nan))["response"]) == {"=cost"}


def test_one_response_keeps_its_limits_and_a_selection_its_transformation(filled, capsys):
    problem = jd.read_spec(SPEC).problem
    assert jd.select(problem, filled, "=cost").best.scale_name == "log(=cost)"
    expected = jd.window({"assay": (jd.analyze(problem, filled, "assay"), 95, 105)}, 0.99)
    found = printed_json(capsys, "analyze", SPEC, "runs.csv", "--response", "assay", "--chance", 0.99, "-o", "a.html")
    assert found["window"]["ranges"] == expected.ranges.to_dict("index")
    assert "a chance of at least 99%" in Path("a.html").read_text("utf-8")


def test_a_follow_up_takes_the_exposure_and_a_verdict_names_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text('runs = 4\nprimary = "linear"\nfamily = "poisson"\nprior = {a = 0}\nfactors.a = [0, 1]\n')
    Path("runs.csv").write_text("a,hours,y\n0,100,90\n0,100,110\n1,1,95\n1,1,105\n")
    flags = ["p.toml", "runs.csv", "--exposure", "hours"]
    assert "rates: y for each unit of hours" in " ".join(printed_json(capsys, "analyze", *flags)["verdict"])
    assert run_in_process("follow-up", *flags, "--runs", 2, "-o", "next.json") == 0
    problem = jd.load("next.json").problem
    assert np.median(problem.prior["a"]) == pytest.approx(np.log(100) / 2, abs=0.05)
    assert run_in_process("analyze", *flags, "--chance", 0.9) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--hold", "tmp=1"], "Unknown factor in --hold"),
        (["--limits", "temp=70"], "time=30:40"),
        (["--variation", "temp=much"], "variation of 'temp'"),
        (["--goal", "max"], "one response"),
    ],
)
def test_a_bad_flag_is_named(filled, capsys, flags, message):
    assert run_in_process("analyze", SPEC, "runs.csv", *flags) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("responses", "message"),
    [
        ({"y": {"lower": 2, "upper": 1}}, "wrong order"),
        ({"y": {"goal": 5, "upper": 1}}, "outside the limits"),
        ({"y": {"lowr": 2}}, "Unknown key 'lowr'"),
        ({"y": {"transform": "ln"}}, "Unknown transform"),
        ({"y": "most"}, "Unknown goal"),
        ({"X1": "max"}, "another column"),
    ],
)
def test_a_bad_response_is_named(responses, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.Problem(jd.cube(1), 4, responses=responses)


def test_a_new_problem_file_works_with_and_without_its_comments_and_replaces_no_file(tmp_path):
    path = tmp_path / "new.toml"
    assert run_in_process("new", path) == 0
    assert list(jd.read_spec(path).problem.responses) == ["yield"]
    lines = [
        line.removeprefix("# ") if " = " in line or line.startswith("# [") else line
        for line in path.read_text().splitlines()
    ]
    path.write_text(text := "\n".join(line for line in lines if not line.startswith("center_points")))
    spec = jd.read_spec(path)
    assert (len(spec.problem.factors), len(spec.problem.strata), len(spec.criterion.criteria)) == (4, 1, 3)
    assert run_in_process("new", path) == 2
    assert path.read_text() == text


def test_the_classical_command_keeps_the_responses_of_the_runs_that_it_folds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(
        'runs = 4\nprimary = "linear"\n[factors]\na = [0, 1]\nb = [0, 1]\nc = ["p", "q"]\n'
    )
    assert run_in_process("classical", "p.toml", "fractional-factorial", "-o", "first.csv") == 0
    assert "Generators: c = a:b." in capsys.readouterr().out
    first = pd.read_csv("first.csv").assign(y=[4, 3, 2, 1])
    first.to_csv("made.csv", index=False)
    assert run_in_process("classical", "p.toml", "foldover", "--runs", "made.csv", "-o", "both.csv") == 0
    both = pd.read_csv("both.csv")
    assert both[list(first)][:4].to_numpy().tolist() == first.to_numpy().tolist()
    assert len(both.drop_duplicates(["a", "b", "c"])) == 8


@pytest.mark.parametrize(
    ("changes", "criterion"),
    [
        ({}, "D"),
        ({"primary": "quadratic"}, "DP"),
        ({"runs": 4}, "D"),
        ({"runs": 4, "potential": "quadratic"}, "Bayes_D"),
        ({"potential": "quadratic"}, "DP^0.333 * LoF_DP^0.333 * MSE_D^0.333"),
    ],
)
def test_a_search_without_a_criterion_says_which_it_took(changes, criterion):
    design = jd.search(jd.Problem(**{"factors": jd.cube(1), "runs": 9, "primary": "linear"} | changes))
    assert f"No criterion was given, so it is {criterion}," in design.notes[0]
    assert design.value == jd.search(design.problem, design.criterion).value
