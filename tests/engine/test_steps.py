"""Factors with a step, which a search may set between their levels."""

import itertools
from unittest import mock

import numpy as np
import pytest

import jaxdoe as jd
from tests.helpers import SAMPLES, small_problem

pytestmark = pytest.mark.usefixtures("unoptimised")


def words(design):
    return " ".join(str(design).split())


def test_any_value_reaches_the_optimum_of_borkowski_2003_in_another_valley_than_the_grids():
    design = jd.search(jd.Problem(jd.cube(2, step=0), 6), "I")
    assert 1 / (6 * design.value) > 0.217679 * (1 - 1e-5)
    assert design.refined_from > design.value
    assert "kept to the levels" not in words(design)
    assert jd.bound(design.problem, design.criterion) < design.value


def test_a_cubic_takes_the_steps_that_brute_force_takes():
    """The step counts from the low end, does not divide the range, and misses the levels."""
    problem = jd.Problem({"x": jd.Continuous(1, 11.1, step=0.4)}, 4, "cubic")
    allowed = np.append(np.arange(1, 11.1, 0.4), 11.1).round(9)
    best = max(itertools.combinations(allowed, 4), key=lambda runs: abs(np.linalg.det(np.vander(runs))))
    assert jd.search(problem, "D").table["x"].tolist() == list(best)


def test_a_thin_region_needs_no_finer_grid():
    constraint = "0.2 <= x1 + x2 <= 0.8"
    with pytest.raises(jd.DesignError, match="step="):
        jd.search(jd.Problem(jd.cube(2, 5), 6, constraints=constraint), "D")
    design = jd.search(jd.Problem(jd.cube(2, 5, step=0.05), 6, constraints=constraint), "D")
    assert design.table.sum(axis=1).between(0.2 - 1e-9, 0.8 + 1e-9).all()
    np.testing.assert_allclose(design.table * 20, (design.table * 20).round(), atol=1e-9)
    assert design.value <= jd.search(jd.Problem(jd.cube(2, 41), 6, constraints=constraint), "D").value * 1.002


def test_units_replicates_and_factors_without_a_step_hold(tmp_path):
    factors = {"oven": jd.Continuous(200, 240, 3, step=1), "time": jd.Continuous(1, 100, scale="log", step=0)}
    problem = jd.Problem(
        factors | {"salt": jd.Continuous(0, 2, 3)}, 18, strata={"load": jd.Stratum(6, factors=["oven"])}
    )
    design = jd.search(problem, "IP", starts=8, sweeps=20)
    assert design.value < design.refined_from < np.inf
    assert (design.table.groupby("load")["oven"].nunique() == 1).all()
    assert (design.table["oven"] % 1 == 0).all()
    assert set(design.table["salt"]) <= {0, 1, 2}
    assert "kept to the levels of salt." in words(design)
    design.save(tmp_path / "design.json")
    assert jd.load(tmp_path / "design.json").problem.factors == problem.factors


def test_a_curve_keeps_to_its_step():
    """Half of the runs belong at K·high / (2K + high), which is 10/7."""
    curve, prior = jd.Nonlinear("V * s / (K + s)"), {"V": 1, "K": 2}
    design = jd.search(jd.Problem({"s": jd.Continuous(0, 10, step=0.25)}, 2, curve, prior=prior), "D")
    assert design.table["s"].tolist() == [1.5, 10]


def test_a_step_changes_no_value_of_a_table():
    table = np.random.default_rng(0).uniform(-1, 1, (12, 2))
    with_step = small_problem(factors=jd.cube(2, 4, step=0.3))
    assert jd.evaluate(with_step, table, {"G": 1, "I": 1}) == jd.evaluate(small_problem(), table, {"G": 1, "I": 1})


def test_a_problem_file_and_a_saved_design_hold_a_step(tmp_path):
    (tmp_path / "p.toml").write_text("runs = 3\n[factors]\nx = { low = 0, high = 1, step = 0.1 }\n")
    assert jd.read_spec(tmp_path / "p.toml").problem.factors["x"] == jd.Continuous(0, 1, step=0.1)
    assert jd.load(SAMPLES / "design_v4.json").problem.factors["x1"].step == 0.25


@pytest.mark.parametrize("step", [-1, 3, float("nan"), "fine"])
def test_a_step_that_makes_no_sense_is_refused(step):
    with pytest.raises(jd.DesignError, match="step"):
        jd.Continuous(0, 2, step=step)


def test_what_keeps_to_the_levels_says_so():
    problem = jd.Problem(jd.cube(1, step=0), 3, "linear")
    with pytest.raises(jd.DesignError, match="step="):
        jd.pareto(problem, ["D", "I"])
    with pytest.warns(UserWarning, match="step= plays no part"):
        jd.search(problem.replace(candidates={"x1": [-1, 0.3, 1]}), "D")


def test_ctrl_c_in_the_descent_returns_the_design_on_the_levels(monkeypatch):
    monkeypatch.setattr("jaxdoe.engine.setup.steps.improved", mock.Mock(side_effect=KeyboardInterrupt))
    design = jd.search(jd.Problem(jd.cube(1, step=0), 3), "D")
    assert (design.search.status, design.table["x1"].tolist()) == ("interrupted", [-1, 0, 1])


def test_a_sweep_leaves_the_levels_and_measures_g_on_them():
    sweep = jd.sweep(jd.Problem(jd.cube(1, 4, step=0.05), 4, "cubic"), ["D", "G"])
    assert sweep.designs[0].table["x1"].tolist() == [-1, -0.45, 0.45, 1]  # the optimum has 1 over the root of 5
    best, of_d = sweep.designs[1].value, jd.evaluate(sweep.designs[0].problem, sweep.designs[0], "G")["G"]
    assert sweep.table["G efficiency %"][0] == pytest.approx(100 * best / of_d)
