"""ODEs, outputs, populations, choices and their criteria in problem files, in saved designs and on the command line."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from tests.helpers import ROOT, run_in_process, sampled

pytestmark = pytest.mark.usefixtures("unoptimised")
SAMPLES = ROOT / "tests" / "samples"


def test_the_sample_of_format_6_is_the_design_of_its_problem_file():
    spec, saved = jd.read_spec(SAMPLES / "problem_v1_ode.toml"), jd.load(SAMPLES / "design_v6.json")
    design = jd.Design.from_table(spec.problem, sampled(3, [0.5, 2, 8, 120]), spec.criterion)
    assert (saved.problem.primary, saved.problem.strata, saved.criterion) == (
        spec.problem.primary,
        spec.problem.strata,
        spec.criterion,
    )
    assert saved.criteria == pytest.approx(design.criteria)
    assert jd.evaluate(saved.problem, saved, saved.criterion) == pytest.approx(design.criteria)


def test_outputs_and_a_rival_are_saved_and_a_function_leaves_its_name(tmp_path):
    def both(run, parameters):
        return {"up": parameters["a"] * run["t"], "down": jnp.exp(-parameters["a"] * run["t"])}

    texts = jd.Nonlinear({"up": "a * t", "down": "exp(-a * t)"})
    rival = jd.criteria.T(jd.Nonlinear({"up": "b * t", "down": "1 / (1 + b * t)"}), {"b": 1})
    values = []
    for model in (texts, jd.Nonlinear(both)):
        problem = jd.Problem({"t": [1, 2, 3]}, 3, model, prior={"a": 0.5}, variance={"up": 4, "down": 1})
        design = jd.Design.from_table(problem, {"t": [1, 2, 3]}, {rival: 1, jd.criteria.C(lambda p: p["a"]): 1})
        design.save(tmp_path / "design.json")
        again = jd.load(tmp_path / "design.json")
        assert (str(again), again.criterion.criteria[0]) == (str(design), rival)
        values.append(jd.evaluate(again.problem.replace(primary=model), again, rival)[rival.label])
    assert values == pytest.approx([design.criteria[rival.label]] * 2)


def test_a_choice_experiment_goes_from_its_file_to_its_fit_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines = ['runs = 8\nblocks = 4\nprimary = "linear"\nfamily = "choice"\nopt_out = "none"']
    lines += ['[factors]\nprice = [1, 2]\nbrand = ["x", "y"]', "[prior]\nprice = -1", "[criterion]\nD = 1"]
    (tmp_path / "survey.toml").write_text("\n".join(lines))
    assert run_in_process("search", "survey.toml", "-o", "sets.xlsx", "-o", "design.json") == 0

    sheet = pd.read_excel("sets.xlsx")
    assert sheet["none"].tolist() == [0, 0, 1] * 4
    # Counts in exact proportion to the chances give back the utilities.
    sheet.assign(votes=np.select([sheet["price"] == 1, sheet["price"] == 2], [40, 10], 20)).to_excel(
        "votes.xlsx", index=False
    )
    capsys.readouterr()
    assert run_in_process("analyze", "design.json", "votes.xlsx", "--json") == 0
    estimates = {term: row["estimate"] for term, row in json.loads(capsys.readouterr().out)["coefficients"].items()}
    assert estimates == pytest.approx({"price": -np.log(2), "brand[y]": 0, "none": 0}, abs=1e-6)
    assert run_in_process("report", "survey.toml", "sets.xlsx", "-o", "report.html", "--trials", "30") == 0
