"""Every example in the docs runs, and so do the notebooks. Only the effort is cut."""

import re
import shlex
import shutil
import sys

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy import stats

import jaxdoe as jd
from jaxdoe import cli
from jaxdoe.engine.effort import plan
from jaxdoe.planning import enumeration
from tests.helpers import EXPERIMENTS, ROOT, run_python

pytestmark = pytest.mark.usefixtures("unoptimised")
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LEAST_EFFORT = {"MOST_WORK": 1e8, "FEWEST_SWEEPS": 6, "STARTS": 8, "MORE_STARTS": 8, "MOST_HOPS_OVER_DRAWS": 4}
LEAST_BULK_WORK = 2e8
OTHER_TOOLS = (ROOT / "docs" / "other-tools.md").read_text("utf-8")
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    """A `toml` block is saved under the name in its first line. `console` blocks, such as installs, do not run."""
    shutil.copytree(EXPERIMENTS, tmp_path / "experiments")
    monkeypatch.chdir(tmp_path)
    for name, value in LEAST_EFFORT.items():
        monkeypatch.setattr(plan, name, value)
    monkeypatch.setattr(enumeration, "WORK", LEAST_BULK_WORK)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            (tmp_path / code.split()[1]).write_text(code, "utf-8")
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines() if language == "sh"):
            if program == "python":
                assert run_python(*arguments).returncode == 0
                continue
            monkeypatch.setattr(sys, "argv", [program, *arguments])
            with pytest.raises(SystemExit, match="0"):
                cli.main()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *EXPERIMENTS.rglob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("path", sorted(EXPERIMENTS.glob("examples/notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "clear the outputs before committing"
    less_effort = f"""
from jaxdoe.engine.effort import plan
from jaxdoe.support.runtime import compiling
from jaxdoe.planning import enumeration
vars(plan).update({LEAST_EFFORT})
enumeration.WORK = {LEAST_BULK_WORK}
compiling.CPU_OPTIONS["xla_backend_optimization_level"] = 0
"""
    notebook.cells.insert(0, nbformat.v4.new_code_cell(less_effort))
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert any("text/html" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_the_recipe_for_skprs_i_averages_over_the_region_and_moodes_correction_is_our_default():
    rows = {line.split("|")[1]: line.split("|")[2] for line in OTHER_TOOLS.splitlines() if line.count("|") == 3}
    assert "`jd.Continuous`" in next(ours for theirs, ours in rows.items() if 'optimality = "I"' in theirs)
    assert "our default" in next(ours for theirs, ours in rows.items() if "Bonferroni" in theirs)

    problem, runs = jd.Problem(jd.cube(1), 4), {"x1": [-1, 0, 0, 1]}
    values = jd.evaluate(problem, runs, "I")
    assert values["I"] == pytest.approx(8 / 15)  # the integral of 1/2 - x²/2 + x⁴, over 2
    assert jd.evaluate(problem.replace(candidates={"x1": [-1, 0, 1]}), runs, "I")["I"] == pytest.approx(5 / 6)
    assert values["LP"] / values["L"] == pytest.approx(stats.f.ppf(0.95 ** (1 / 2), 1, 1))


def test_pyoptexs_a_is_another_criterion_and_the_coding_of_labels_reweighs_ours():
    assert "whose trace includes the intercept" in OTHER_TOOLS and "reweighs the terms of A" in OTHER_TOOLS
    problem, ratios = jd.Problem({"m": list("abc")}, 6, "linear"), []
    for labels in ("aabbcc", "aaaabc"):
        against_the_first = np.array([[1, label == "b", label == "c"] for label in labels], float)
        theirs = np.diagonal(np.linalg.inv(against_the_first.T @ against_the_first))[1:].mean()
        ratios.append(jd.evaluate(problem, {"m": list(labels)})["A"] / theirs)
    assert ratios[0] != pytest.approx(ratios[1])
