"""Curves from poor guesses, against NIST's certified values, and the fits of other families against R's formulas."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxdoe as jd
from jaxdoe.analysis.fitting import curve_fit
from jaxdoe.planning.diagnosis import over_prior, simulation
from tests.helpers import verdict_of

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRHENIUS = {"T": np.arange(300, 351, 10), "y": [0.0066, 0.0157, 0.0378, 0.0823, 0.1777, 0.357]}
# Meyer's (1970) thermistor, which is MGH10 among NIST's Statistical Reference Datasets.
THERMISTOR = {
    "x": np.arange(50, 126, 5),
    "y": [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872],
}
MORTALITY = {"conc": [0, 5, 25, 50, 100], "dead": [3, 7, 11, 45, 74], "trials": [152, 152, 150, 153, 125]}
ABBOTT = jd.Nonlinear("c+(1-c)*conc**b/(e**b+conc**b)")


def arrhenius(**prior):
    return jd.Problem({"T": jd.Continuous(300, 350)}, 6, jd.Nonlinear("A*exp(-E/(8.314*T))"), prior=prior)


def assay(**more):
    prior = {"c": 0.05, "b": 2, "e": 60}
    return jd.Problem({"conc": jd.Continuous(0, 100)}, 5, ABBOTT, family="binomial", prior=prior, **more)


@pytest.mark.parametrize("prior", [{"A": 1, "E": 1000}, {"A": 1e15, "E": 10}, {"A": -1, "E": 20000}])
def test_arrheniuss_law_is_fitted_from_a_poor_guess(prior):
    analysis = jd.analyze(arrhenius(**prior), ARRHENIUS)
    assert analysis.equation["E"] == pytest.approx(69815, abs=1)
    assert "far from the fit" not in verdict_of(analysis)


@pytest.mark.parametrize("start", [(2, 400000, 25000), (0.02, 4000, 250)])
def test_the_thermistor_gets_nists_certified_values_from_both_of_its_starts(start):
    curve, prior = jd.Nonlinear("a * exp(b / (x + c))"), dict(zip("abc", start, strict=True))
    found = jd.analyze(jd.Problem({"x": jd.Continuous(50, 125)}, 16, curve, prior=prior), THERMISTOR).coefficients
    assert found["estimate"].tolist() == pytest.approx([5.6096364710e-3, 6181.3463463, 345.22363462], rel=1e-6)
    assert found["standard error"].tolist() == pytest.approx([1.5687892471e-4, 23.309021107, 0.78486103508], rel=1e-5)


def test_a_fit_that_stops_short_says_so_and_blames_no_run(monkeypatch):
    for name, value in {"FIRST_STEPS": 1, "LATER_STEPS": 1, "MOST_TRIES": 1}.items():
        monkeypatch.setattr(curve_fit, name, value)
    with pytest.warns(UserWarning, match="did not converge"):
        verdict = verdict_of(jd.analyze(arrhenius(A=1, E=1000), ARRHENIUS, goal="max"))
    assert verdict.startswith("The fit did not converge") and "far from" not in verdict and "set T" not in verdict


def test_a_curve_may_give_the_chance_itself_and_its_scale_is_told():
    analysis = jd.analyze(assay(link="identity"), MORTALITY)
    assert (round(analysis.equation["c"], 3), round(analysis.equation["e"], 1)) == (0.029, 83.9)
    assert 0 <= analysis.predict({"conc": [0]})["lower"][0] < 0.029
    with pytest.warns(UserWarning, match="taken as the logit of the chance"):
        assert 'link="identity"' in verdict_of(jd.analyze(assay(), MORTALITY))
    with pytest.warns(UserWarning, match="as far as it can go"):
        none = jd.analyze(assay(link="identity"), MORTALITY | {"dead": [0, 0, 11, 45, 74]})
    assert none.has_converged and none.equation["c"] == pytest.approx(0, abs=1e-6)
    with pytest.raises(jd.DesignError, match="not between 0 and 1"):
        assay(link="identity").replace(prior={"c": -0.1, "b": 2, "e": 60})


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_residuals_and_deviances_are_those_of_r(family):
    rng, table = np.random.default_rng(3), pd.DataFrame({"x1": [-1, 0, 1] * 4, "block": np.repeat([1, 2], 6)})
    means = np.exp(2 + table["x1"] + 0.3 * table["block"])
    table["y"] = rng.poisson(means) if family == "poisson" else rng.gamma(20, means / 20)
    analysis = jd.analyze(jd.Problem(jd.cube(1), 12, "linear", blocks=2, family=family), table)
    theirs = sm.families.Poisson() if family == "poisson" else sm.families.Gamma(sm.families.links.Log())
    columns = sm.add_constant(table[["x1", "block"]])
    fit, full = (
        sm.GLM(table["y"], each, theirs).fit(tol=1e-12) for each in (columns, columns.assign(z=table["x1"] ** 2))
    )
    free = 1 - fit.get_hat_matrix_diag(observed=False)
    assert analysis.residuals["studentized"].tolist() == pytest.approx(
        fit.resid_deviance / np.sqrt(fit.scale * free), rel=1e-4
    )
    cook = (fit.resid_pearson / free) ** 2 * (1 - free) / (3 * fit.scale)
    assert analysis.residuals["Cook's distance"].tolist() == pytest.approx(cook, rel=1e-4)
    deviances = analysis.anova.loc[["lack of fit", "pure error"], "deviance"].tolist()
    assert deviances == pytest.approx([fit.deviance - full.deviance, full.deviance], rel=1e-5)
    assert analysis.anova.loc["residual", "Pearson"] == pytest.approx(fit.pearson_chi2)


def test_many_distinct_doses_take_no_square_matrix(monkeypatch):
    monkeypatch.setattr(simulation, "FEWEST", 8)
    monkeypatch.setattr(simulation, "EXPERIMENTS", 8)
    monkeypatch.setattr(over_prior, "LOCAL_STEPS", 1)
    dose, problem = np.linspace(-1, 1, 3000), jd.Problem(jd.cube(1), 3000, "linear", family="binomial", prior={"x1": 1})
    table = {"x1": dose, "y": (np.random.default_rng(0).logistic(size=3000) < 2 * dose) * 1}
    tracemalloc.start()
    try:
        slope = jd.analyze(problem, table).estimates[1]
        assert jd.diagnose(problem, table).power.loc["x1", "power"] == 1
        assert tracemalloc.get_traced_memory()[1] < 8 * 3000**2 / 2
    finally:
        tracemalloc.stop()
    assert slope == pytest.approx(2, abs=0.25)
