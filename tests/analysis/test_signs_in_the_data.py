"""What a statistician would see at a glance in a table, and what an analysis may claim from it."""

import itertools
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from tests.helpers import verdict_of

PLANE = jd.Problem(jd.cube(2), 18, "linear")


def square(seed=0, slope=0.0):
    """Two replicates of the 3 by 3 grid, in random order."""
    rng, grid = np.random.default_rng(seed), list(itertools.product([-1, 0, 1], repeat=2)) * 2
    table = pd.DataFrame(rng.permutation(grid), columns=["x1", "x2"]).assign(run=np.arange(1, 19))
    return table.assign(y=50 + slope * table["x1"] + rng.normal(size=18))


def told(match, *arguments, **options):
    """The analysis, which must say this in a warning and in its verdict."""
    with pytest.warns(UserWarning, match=match):
        analysis = jd.analyze(*arguments, **options)
    assert match in verdict_of(analysis)
    return analysis


def test_two_assays_of_a_run_are_no_replicates():
    runs = square()
    assays = pd.concat([runs.assign(y=runs["y"] + change) for change in (-0.01, 0.01)])
    analysis = told("repeated measurements of one run", PLANE, assays)
    pd.testing.assert_frame_equal(analysis.coefficients, jd.analyze(PLANE, runs).coefficients)
    twice = np.repeat([1, 2], 18)
    assert told("noise will pass for effects", PLANE, assays.assign(replicate=twice)).error.df == 27
    assert jd.analyze(PLANE.replace(runs=36), assays.assign(Rep=twice)).error.df == 27
    assert jd.analyze(PLANE, assays.assign(Week=twice)).error.df == 27


@pytest.mark.parametrize(("transform", "sign", "trend"), [(None, 1, "up"), (-1, -1, "down")])
def test_a_drift_is_named_in_whatever_order_the_rows_are(transform, sign, trend):
    table = square(slope=4).eval(f"y = y + {sign} * run / 2").sort_values(["x1", "x2"])
    told(f"drifts {trend} over the run order", PLANE, table, transform=transform)
    told(f"drifts {trend} over the run order", PLANE, table.rename(columns={"run": "RunOrder"}), transform=transform)


def test_noise_alone_seldom_gets_a_drift_or_a_slip():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(40):
            jd.analyze(PLANE, square(seed, slope=4))
    assert len(caught) <= 1


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_slip_of_the_decimal_point_is_named_and_gets_no_transformation(factor):
    table = square(slope=4)
    table.loc[6, "y"] *= factor
    verdict = verdict_of(told("slip of the decimal point", PLANE, table))
    assert "of run 7" in verdict and "transform" not in verdict
    table.loc[6, "y"] = 170
    assert "Only run 7 calls for another scale" in verdict_of(jd.analyze(PLANE, table))


def test_a_dispersion_that_is_not_allowed_for_is_named():
    counts = {"x": [0] * 5 + [1] * 5, "y": [12, 24, 9, 21, 14, 28, 16, 31, 14, 25]}
    verdict = verdict_of(told("2.5 times as much", jd.Problem({"x": [0, 1]}, 10, "linear", family="poisson"), counts))
    assert "no longer stand out: x" in verdict


def test_a_path_takes_no_amount_below_0_and_does_not_turn_back():
    problem = jd.Problem({"salt": jd.Continuous(1, 5), "heat": jd.Continuous(-1, 1)}, 18, "linear")
    table = square(slope=-9).eval("salt = 3 + 2 * x1").eval("heat = x2").eval("y = y + 2 * x2")
    with pytest.warns(UserWarning, match="stops these at 0.*salt"):
        path = jd.analyze(problem, table).ascent("max")
    assert path["salt"].min() == pytest.approx(0, abs=1e-9) and path["estimate"].is_monotonic_increasing
    with pytest.warns(UserWarning, match="below 0: 2, 3"):
        path = jd.analyze(problem.replace(primary="salt"), table).ascent("max", [1, 2, 3])
    assert path["salt"].tolist() == pytest.approx([1])


def test_an_interval_for_a_target_does_not_end_at_the_range():
    """Fieller's runs from 5.3 to 13.6."""
    problem = jd.Problem({"dose": jd.Continuous(1, 8, scale="log")}, 4, "linear", family="binomial")
    analysis = jd.analyze(problem, {"dose": [1, 2, 4, 8], "y": [2, 6, 12, 17]}, trials=20)
    spread = analysis.optimum_spread(0.8)
    assert spread.table.loc["dose", "upper"] == np.inf and 4 < spread.table.loc["dose", "lower"] < 6
    assert "may lie beyond the range of: dose" in str(spread)
    assert analysis.optimum_spread(0.5).table.loc["dose", "upper"] < 5


def test_what_comes_from_tau2_is_told_apart_and_widens_no_draw():
    problem = jd.Problem(jd.cube(2), 18, potential="x1^3 + x2^3 + x1^2:x2")  # three levels cannot show the cubes
    problem = problem.replace(factors=jd.cube(2, 5), tau2=50)
    table = square().eval("y = y - 9 * x1**2 - 9 * x2**2")
    analysis = jd.analyze(problem, table, goal="max")
    spread, plain = (
        analysis.optimum_spread(),
        jd.analyze(problem.replace(potential=None, tau2=1), table).optimum_spread(),
    )
    assert spread.loss_from_noise == pytest.approx(plain.expected_loss, rel=1e-3)
    assert spread.expected_loss > 10 * plain.expected_loss and "comes from your tau2" in verdict_of(analysis)
    errors = analysis.coefficients["standard error"] * (9 / 7) ** 0.5  # of a t with 9 df
    assert analysis.draws(20_000).std().tolist() == pytest.approx(errors, rel=0.05)


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("yes", {"trials": 20}, "outcome of one trial"),
        ("100%", {"trials": 20}, "a percentage is no count"),
        ("<5", {}, "only a limit"),
        ("3-4", {}, "not one number"),
        (3, {"trials": 10}, "has other numbers"),
    ],
)
def test_a_count_is_not_guessed_at(cell, options, message):
    problem = jd.Problem({"x": [0, 1]}, 3, "linear", family="binomial")
    with pytest.raises(jd.DesignError, match=message):
        jd.analyze(problem, {"x": [0, 1, 1], "y": [cell, 9, 12], "trials": 20}, **options)


def test_a_column_of_trials_is_used():
    problem = jd.Problem({"x": [0, 1]}, 2, "linear", family="binomial")
    analysis = jd.analyze(problem, {"x": [0, 1], "dead": [1, 1], "Trials": [4, 10]})
    assert analysis.predict({"x": [0, 1]})["estimate"].tolist() == pytest.approx([0.25, 0.1])


def test_a_fraction_says_what_is_aliased_without_potential_terms_and_its_record_has_no_nan():
    table = square().query("x1 * x2 != 0").eval("x3 = x1 * x2")
    analysis = jd.analyze(jd.Problem(jd.cube(3), 8, "linear"), table)
    assert "x1 with x2:x3; x2 with x1:x3; x3 with x1:x2" in verdict_of(analysis)
    assert json.loads(json.dumps(analysis.to_dict(), allow_nan=False))["anova"]["total"]["p"] is None


def test_a_target_may_lie_beyond_listed_levels_but_not_one_that_lies_between_them():
    problem = jd.Problem({"x": [1, 2, 4, 8]}, 4, "linear", family="binomial", prior={"intercept": 0, "x": 1})
    analysis = jd.analyze(problem, {"x": [1, 2, 4, 8], "y": [2, 6, 12, 17]}, trials=20)
    assert analysis.optimum_spread(0.8).table.loc["x", "upper"] == np.inf  # Fieller's limit is 13.6
    assert analysis.optimum_spread(0.6).table.loc["x", "upper"] <= 8


def test_a_chance_is_fitted_up_to_its_limits_and_a_dead_control_needs_a_background():
    counts = {"family": "binomial", "link": "identity"}
    line = jd.Problem({"x": jd.Continuous(0, 3)}, 4, "linear", prior={"intercept": 0.5, "x": 0.1}, **counts)
    analysis = told("as far as it can go", line, {"x": [0, 1, 2, 3], "y": [0, 3, 12, 20]}, trials=20)
    assert analysis.residuals["fitted"].tolist() == pytest.approx([0, 1 / 3, 2 / 3, 1], abs=1e-5)
    assert "converge" not in verdict_of(analysis)
    hill = jd.Problem(
        {"x": jd.Continuous(0, 99)}, 4, jd.Nonlinear("x**b / (e**b + x**b)"), prior={"b": 2, "e": 50}, **counts
    )
    with pytest.raises(jd.DesignError, match="background rate"):
        jd.analyze(hill, {"x": [0, 25, 50, 99], "y": [1, 11, 45, 74]}, trials=150)
    assert jd.analyze(hill, {"x": [0, 25, 50, 99], "y": [0, 14, 40, 78]}, trials=150).error.df == np.inf


def test_a_selection_owns_up_to_a_term_that_a_vast_effect_hides():
    problem = jd.Problem(jd.cube(4, 2), 16, "linear", "interactions")
    table = pd.DataFrame(itertools.product([-1, 1], repeat=4), columns=list(problem.factors))
    table["y"] = table.eval("2000 + 1000 * x1 + x2") + np.random.default_rng(0).normal(0, 0.2, 16)
    verdict = " ".join(jd.select(problem, table).verdict())
    assert "added to the likely ones: x2." in verdict
    assert not re.search("(inert|effect): [^.]*x2", verdict)


def test_a_path_says_that_it_stops_at_a_range_that_starts_at_zero():
    problem = jd.Problem({"T": jd.Continuous(0, 10), "z": jd.Continuous(-1, 1)}, 4, "linear")
    table = pd.DataFrame({"T": [0, 0, 10, 10], "z": [-1, 1, -1, 1], "y": [49.5, 50.6, 39.5, 40.4]})
    with pytest.warns(UserWarning, match="stops these at 0.*: T"):
        assert jd.analyze(problem, table).ascent("max", [2])["T"].iloc[0] == pytest.approx(0, abs=1e-6)
