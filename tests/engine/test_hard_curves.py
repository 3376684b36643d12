"""Curves at a dose of 0, curves with poles, and responses that are only yes or no."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdoe as jd

DOSE = {"s": jd.Continuous(0, 10)}
HILL = jd.Nonlinear("E0 + V / (1 + (K / s)**h)")
ENZYME = jd.Nonlinear("V * s / (K + s)")
GUESS = {"E0": 0, "V": 1, "K": 2, "h": 2}


def test_a_steep_hill_curve_with_a_control_is_fitted_the_right_way_up():
    doses = np.repeat([0, 1, 1.5, 2, 2.5, 3, 5, 10], 2)
    table = {"s": doses, "y": doses**14 / (2.2**14 + doses**14) + np.tile([-0.01, 0.01], 8)}
    problem = jd.Problem(DOSE, 16, HILL, prior=GUESS)
    assert jd.analyze(problem, table).estimates == pytest.approx([0, 1, 2.2, 14], abs=1e-4)
    steep = problem.replace(prior=GUESS | {"h": 14})
    assert np.isfinite(jd.evaluate(steep, table)["D"])
    in_32_bits = jd.objective(problem, "D")((doses[:, None] / 5 - 1).astype(np.float32))
    assert in_32_bits == pytest.approx(jd.evaluate(problem, table)["D"], rel=1e-3)


@pytest.mark.parametrize(
    ("curve", "prior", "where"),
    [
        (jd.Nonlinear("a + b * log(s)"), {"a": 100, "b": 0.2}, "s = 0,"),
        (ENZYME, {"V": 1, "K": -3.3}, "s = 3.3,"),
        (HILL, GUESS | {"h": 1.5, "K": stats.norm(2, 0.6)}, "K = -"),
    ],
)
def test_a_mean_that_is_not_finite_is_refused_however_it_hides(curve, prior, where):
    with pytest.raises(jd.DesignError, match=f"not finite.*{where}"):
        jd.Problem(DOSE, 6, curve, prior=prior)


def test_a_pole_between_listed_levels_does_no_harm_and_an_inverse_link_may_not_pass_through_zero():
    assert jd.Problem({"s": [0, 1, 5, 10]}, 6, ENZYME, prior={"V": 1, "K": -3.3}).runs == 6
    with pytest.raises(jd.DesignError, match="not finite near"):
        jd.Problem(DOSE, 6, "linear", link="inverse", prior={"intercept": 0.31, "s": 1})


def test_the_draws_of_a_noisy_pilot_have_no_pole():
    problem = jd.Problem(DOSE, 8, ENZYME, prior={"V": 1, "K": 2})
    pilot = {"s": [2, 2, 4, 4, 7, 7, 10, 10], "y": [0.72, 0.55, 0.70, 0.88, 0.93, 0.78, 0.84, 0.97]}
    analysis = jd.analyze(problem, pilot)
    assert analysis.coefficients.loc["K", "lower"] < 0 < analysis.draws()["K"].min()
    falling = pilot | {"y": [2.02, 1.98, 1.34, 1.32, 1.17, 1.16, 1.12, 1.1]}
    with pytest.warns(UserWarning, match="runs off to infinity at s = (1|0.99)"):
        jd.analyze(problem.replace(prior={"V": 1, "K": 0.1}), falling)


@pytest.mark.filterwarnings("ignore")
def test_separation_is_the_same_for_a_line_and_for_that_line_as_a_curve():
    dose, table = {"d": jd.Continuous(1, 100, scale="log")}, pd.DataFrame({"d": [1, 3, 6, 15, 30, 100], "n": 1})
    line = jd.Problem(dose, 6, "linear", family="binomial", prior={"d": 2 * np.log(10)})
    curve = line.replace(primary=jd.Nonlinear("b * (log(d) - log(LD50))"), prior={"b": 2, "LD50": 10})
    chance = jd.diagnose(line, table).separation
    assert chance == jd.diagnose(line, table, trials="n").separation > 0.5
    assert jd.diagnose(curve, table).separation == pytest.approx(chance, abs=0.02)
    for outcomes in ([False] * 3 + [True] * 3, ["no"] * 3 + ["Yes"] * 3):
        assert "(separation)" in " ".join(jd.analyze(curve, table.assign(y=outcomes)).verdict())


def test_a_saturated_curve_has_no_test_and_weights_say_what_they_share_out():
    problem = jd.Problem(DOSE, 2, ENZYME, prior={"V": 1, "K": 2})
    assert "no parameter has a test" in jd.diagnose(problem, {"s": [1.4, 10]}).verdict()[0]
    cubic = jd.Problem({"x": jd.Continuous(-1, 1)}, 8, "cubic", fixed={"x": [1]})
    text = " ".join(str(jd.approximate(cubic)).split())
    assert "Settings between them would do better" in text and "the 7 runs that are left" in text
    assert "do better" not in str(jd.approximate(cubic.replace(primary="quadratic", fixed=None)))


@pytest.mark.filterwarnings("ignore")
def test_a_covariates_effect_is_said_to_be_on_the_links_scale():
    table = pd.DataFrame({"s": [0, 10] * 3, "mass": [1.0, 2.5, 3, 4.5, 5, 6], "y": [10, 25, 14, 30, 17, 38]})
    analysis = jd.analyze(jd.Problem(DOSE, 6, "linear", family="poisson", covariates=table[["mass"]]), table)
    assert "The change in log(mean of y)" in str(analysis) and "blocks" not in analysis.anova.index


@pytest.mark.parametrize(("step", "replicates"), [(None, False), (2, False), (2, True)])
def test_sampling_times_differ_by_their_step_and_lose_little(step, replicates):
    """The best times for this compartmental model are 0.229, 1.389 and 18.42 (Atkinson and others, 1993)."""
    curve, prior = jd.Nonlinear("c * (exp(-k * t) - exp(-a * t))"), {"c": 21.8, "k": 0.05884, "a": 4.298}
    problem = jd.Problem({"t": jd.Continuous(0, 48, step=step)}, 6, curve, prior=prior, replicates=replicates)
    design = jd.search(problem, "D")
    assert replicates or design.table["t"].diff().min() >= (step or 0.048) - 1e-9
    if step is None:
        assert jd.evaluate(problem, {"t": np.repeat([0.229, 1.389, 18.42], 2)})["D"] / design.value > 0.99
        return
    rows = problem.likelihood.rows(np.linspace(-1, 1, 25)[:, None], problem.likelihood.draws(1))[0]
    choices = (itertools.combinations_with_replacement if replicates else itertools.combinations)(range(1, 25), 6)
    chosen = rows[np.array(list(choices))]
    assert design.value == pytest.approx(np.linalg.det(chosen.mT @ chosen).max() ** (-1 / 3), rel=1e-5)


def test_an_ec50_at_a_millionth_of_its_range_gets_a_design_and_the_way_to_a_better_one():
    curve, prior = jd.Nonlinear("a + b * d**h / (e**h + d**h)"), {"a": 0, "b": 1, "e": 1, "h": 2}
    with pytest.warns(UserWarning, match='scale="log"'):
        design = jd.search(jd.Problem({"d": jd.Continuous(0, 1e6)}, 4, curve, prior=prior), "D", method="coordinate")
    assert design.table["d"][1:3].tolist() == pytest.approx([0.5934, 1.6851], rel=0.02)
    assert design.method == "coordinate"
