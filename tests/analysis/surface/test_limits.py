"""Limits that are learnt after the experiment."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.filterwarnings("ignore")]
FACTORS = {"time": jd.Continuous(30, 90, 3), "temp": jd.Continuous(100, 200, 3), "dose": [1, 2, 3]}
PROBLEM = jd.Problem(FACTORS, 15)
RUNS = jd.box_behnken(PROBLEM).eval("y = 50 - ((time - 70) / 20) ** 2 - ((temp - time - 90) / 30) ** 2 + dose")
RUNS.loc[12:, "y"] += [0.1, -0.1, 0]


def test_a_constraint_that_the_grid_cannot_serve_stops_only_a_search():
    problem = PROBLEM.replace(constraints="time <= 40")
    best = jd.analyze(problem, RUNS).optimum("max").iloc[0]
    assert best[list(FACTORS)].tolist() == pytest.approx([40, 130, 3], abs=1e-3)
    with pytest.raises(jd.DesignError, match="grid is too coarse"):
        jd.search(problem, "D")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"limits": {"time": (None, 40)}}, [40, 130, 3]),
        ({"hold": {"time": 55, "dose": 1.5}}, [55, 145, 1.5]),
        ({"limits": {"temp": (170, 500), "dose": (0, 2.5)}, "hold": {"time": 30}}, [30, 170, 2]),
    ],
)
def test_the_optimum_keeps_to_limits_and_held_factors(options, expected):
    analysis = jd.analyze(PROBLEM, RUNS)
    for best in (analysis.optimum("max", **options), jd.optimum({analysis: "max"}, **options)):
        assert best.loc[0, list(FACTORS)].tolist() == pytest.approx(expected, abs=1e-3)


def test_a_held_component_leaves_the_best_blend_of_the_others():
    lattice = [each for each in itertools.product(range(0, 101, 25), repeat=3) if sum(each) == 100]
    table = pd.DataFrame(lattice, columns=list("abc")).eval("y = a * b / 100 + c")
    table["y"] += np.random.default_rng(0).normal(0, 1e-6, len(table))
    analysis = jd.analyze(jd.Problem(jd.mixture(list("abc"), 100), 15), table)
    assert analysis.optimum(hold={"c": 13}).loc[0, list("abc")].tolist() == pytest.approx([43.5, 43.5, 13], abs=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold": {"tim": 40}}, "Did you mean 'time'"),
        ({"hold": {"time": 20}}, "no setting within its range, from 30 to 90"),
        ({"limits": {"time": (60, 50)}}, "no setting"),
        ({"limits": {"dose": (1.2, 1.8)}}, "No feasible settings"),
        ({"limits": {"time": 40}}, r"\(low, high\)"),
    ],
)
def test_bad_limits_name_their_cause(options, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.analyze(PROBLEM, RUNS).optimum(**options)


def test_an_equality_between_the_levels_holds_at_the_best_settings():
    best = jd.analyze(PROBLEM.replace(constraints="time == 45"), RUNS).optimum("max").iloc[0]
    assert best[list(FACTORS)].tolist() == pytest.approx([45, 135, 3], abs=1e-3)
