"""The criteria that fill the space and `Cost`, against SciPy and plain NumPy."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import jaxdoe as jd
from jaxdoe.criteria import Cost

MIXED = jd.Problem(
    {"dose": jd.Continuous(1, 100, scale="log"), "heat": jd.Continuous(20, 80), "n": [1, 2, 5], "oil": list("abcd")},
    9,
    None,
)


def mixed_runs():
    rng = np.random.default_rng(0)
    unit, n, oil = rng.random((9, 2)), rng.choice([1, 2, 5], 9), rng.choice(list("abcd"), 9)
    table = pd.DataFrame({"dose": 100 ** unit[:, 0], "heat": 20 + 60 * unit[:, 1], "n": n, "oil": oil})
    gaps = [
        [*np.abs(unit[i] - unit[j]), abs(n[i] - n[j]) / 4, oil[i] != oil[j]]
        for i, j in itertools.combinations(range(9), 2)
    ]
    return table, np.array(gaps)


def test_numbers_have_scipys_distances_and_discrepancy():
    unit = np.random.default_rng(1).random((17, 5))
    values = jd.evaluate(jd.Problem(jd.cube(5), 17, None), pd.DataFrame(2 * unit - 1, columns=list(jd.cube(5))))
    assert values["Discrepancy"] == pytest.approx(qmc.discrepancy(unit), rel=1e-10)
    assert values["Maximin"] == pytest.approx(1 / pdist(unit).min())


def test_log_scales_listed_levels_and_labels_follow_the_definitions():
    table, gaps = mixed_runs()
    values = jd.evaluate(MIXED, table)
    assert values["Maximin"] == pytest.approx(1 / np.linalg.norm(gaps, axis=1).min())
    assert values["MaxPro"] == pytest.approx(
        np.mean(1 / np.prod(np.add(gaps, [0, 0, 1 / 3, 1 / 4]) ** 2, axis=1)) ** (1 / 4)
    )


def test_labels_add_to_a_discrepancy_only_where_they_are_uneven():
    problem = jd.Problem({"oil": list("abc"), "pan": list("xy")}, 6, None)
    even, uneven = ({"oil": list(oils), "pan": list("xxxyyy")} for oils in ("abcabc", "aababc"))
    assert jd.evaluate(problem, even)["Discrepancy"] < 1e-12 < 1e-3 < jd.evaluate(problem, uneven)["Discrepancy"]


@pytest.mark.parametrize("name", ["MaxPro", "Maximin", "Discrepancy"])
def test_beside_pure_error_replicates_count_once(name):
    table = mixed_runs()[0][["dose", "heat"]]
    problem, twice = (
        jd.Problem({key: MIXED.factors[key] for key in table}, 12, "linear"),
        table.iloc[[*range(9), 0, 0, 4]],
    )
    assert jd.evaluate(problem, twice, {name: 1, "DP": 1})[name] == pytest.approx(
        jd.evaluate(problem, table, name)[name]
    )
    alone = jd.evaluate(problem, twice, {name: 1, "D": 1})[name]
    unit = (problem.code(twice).points + 1) / 2
    assert alone == (pytest.approx(qmc.discrepancy(unit)) if name == "Discrepancy" else np.inf)


@pytest.mark.parametrize("name", ["MaxPro", "Maximin", "Discrepancy"])
def test_the_objective_has_the_value_and_a_slope(name):
    table, _ = mixed_runs()
    with jax.enable_x64(True):
        objective, points = jd.objective(MIXED, name), MIXED.code(table).points
        value, slope = jax.jit(jax.value_and_grad(objective))(points)
        step = 1e-7 * np.sign(slope) * [1, 1, 0, 0]
        assert value == pytest.approx(jd.evaluate(MIXED, table)[name])
        rise = float(objective(points + step) - objective(points - step))
        assert rise == pytest.approx(2 * np.vdot(step, slope), rel=1e-4)


def test_a_singular_design_still_has_a_distance_and_a_cost():
    problem, table = jd.Problem(jd.cube(2), 6, ordered=True), {"x1": np.linspace(-1, 1, 6), "x2": [0] * 6}
    values = jd.evaluate(problem, table, {"Maximin": 1, Cost({"x1": 2}): 1})
    assert (values["D"], values["Maximin"], values["Cost"]) == (np.inf, pytest.approx(5), 10)


def test_a_cost_adds_its_runs_and_its_changes_in_the_order_of_the_run_column():
    problem = jd.Problem({"temp": [20, 80], "oil": ["a", "b"]}, 4, "linear", ordered=True)
    table = pd.DataFrame({"temp": [20, 80, 20, 80], "oil": list("aabb")})
    cost = Cost(change={"temp": 3, "oil": 0.5}, run="temp / 10 + 7 * (oil == 'b')")
    assert jd.evaluate(problem, table, cost)["Cost"] == 34 + 9 + 0.5
    assert jd.evaluate(problem, table.assign(run=[1, 3, 2, 4]), cost)["Cost"] == 34 + 3 + 1.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.search(MIXED, "D"), "D needs a model"),
        (lambda: jd.search(MIXED, "Bayes_D"), "needs a model"),
        (lambda: jd.analyze(MIXED, mixed_runs()[0].assign(y=range(9))), "analysis needs a model"),
        (lambda: jd.bound(MIXED, "D"), "needs a model"),
        (lambda: MIXED.replace(runs=1), "at least 2 runs"),
        (lambda: MIXED.replace(potential="linear"), "no model for potential="),
        (lambda: jd.search(jd.Problem(jd.cube(2), 12, latin=True), "DP"), "latin=True allows none"),
        (lambda: jd.Problem({"a": [1, 2]}, 4, None, latin=True), "there is none"),
        (lambda: jd.search(jd.Problem(jd.cube(2), 9, None, center_points=2), "Maximin"), "are replicates"),
        (lambda: jd.search(jd.Problem(jd.cube(2), 9, None, fixed={"x1": [1, 1], "x2": [0, 1]}), "MaxPro"), "'x1'"),
        (lambda: jd.search(MIXED, Cost(run=1)), "ordered=True"),
        (lambda: jd.search(MIXED.replace(ordered=True), Cost({"hat": 1})), "Did you mean 'heat'"),
        (lambda: jd.search(MIXED.replace(ordered=True), Cost(run="heat - 50")), "is -30 for the run"),
        (lambda: jd.search(MIXED.replace(ordered=True), Cost(run="__import__('os')")), "cost"),
        (lambda: Cost({"heat": -1}), "cannot be negative"),
        (lambda: Cost(), "Nothing has a cost"),
        (lambda: jd.search(MIXED, "MaxPro", at_most={"Maximin": 0}), "greater than 0"),
        (lambda: jd.search(MIXED, "MaxPro", at_most=3), "maps criteria"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(jd.DesignError, match=message):
        call()
