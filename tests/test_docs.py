"""Every example in the docs runs, and prints what its page shows. `make docs` runs the notebooks."""

import json
import re
import shutil

import numpy as np
import pytest
from scipy import stats

import jaxdoe as jd
from experiments.manual import examples_of
from jaxdoe.engine.effort import plan
from jaxdoe.planning import enumeration
from tests.helpers import EXPERIMENTS, ROOT

LEAST_EFFORT = {"MOST_WORK": 1e8, "FEWEST_SWEEPS": 6, "STARTS": 8, "MORE_STARTS": 8}
LEAST_BULK_WORK = 2e8
OTHER_TOOLS = (ROOT / "docs" / "other-tools.md").read_text("utf-8")
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples_of(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_print_what_it_shows(page, tmp_path, monkeypatch):
    """`python -m experiments.pictures` brings the pages up to date. Past a page's last output, the effort is cut."""
    shutil.copytree(EXPERIMENTS, tmp_path / "experiments")
    monkeypatch.chdir(tmp_path)
    names, examples = {}, examples_of(page)
    for position, example in enumerate(examples):
        if not any(later.shown for later in examples[position:]):
            for name, value in LEAST_EFFORT.items():
                monkeypatch.setattr(plan, name, value)
            monkeypatch.setattr(enumeration, "WORK", LEAST_BULK_WORK)
        assert example.run(names).split() == example.shown.split()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *EXPERIMENTS.rglob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("path", sorted(EXPERIMENTS.glob("examples/notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_kept_without_its_outputs_and_asks_a_question(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    assert not any(cell.get("outputs") for cell in cells)
    assert cells[0]["source"][0].strip().endswith("?")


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


def test_every_file_that_the_architecture_names_is_there():
    paths = [
        path.as_posix() + "/" * path.is_dir()
        for top in ("jaxdoe", "tests", "experiments")
        for path in (ROOT / top).rglob("*")
    ]
    named = re.findall(r"`([\w/]+(?:/|\.pyi?))`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    assert len(named) > 100
    assert [name for name in named if not any(f"/{name}" in path for path in paths)] == []
