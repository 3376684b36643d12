"""Fits of other families and of curves, against statsmodels and SciPy, and their stated power against simulation."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import jaxdoe as jd
from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns

# Bliss (1935): beetles killed by carbon disulphide, at the log of its concentration.
BEETLES = pd.DataFrame(
    {
        "dose": [1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.8610, 1.8839],
        "beetles": [59, 60, 62, 56, 63, 59, 62, 60],
        "dead": [6, 13, 18, 28, 52, 53, 61, 60],
    }
)
# Treloar's enzyme treated with puromycin, as in Bates and Watts (1988).
PUROMYCIN = pd.DataFrame(
    {
        "s": np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2),
        "rate": [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200],
    }
)
ENZYME = jd.Problem({"s": jd.Continuous(0, 1.1)}, 12, jd.Nonlinear("V * s / (K + s)"), prior={"V": 10, "K": 1})
SQUARE = pd.DataFrame([(x1, x2) for x1 in (-1, 0, 1) for x2 in (-1, 0, 1)] * 2, columns=["x1", "x2"])
families, links = sm.families, sm.families.links


@pytest.mark.parametrize(
    ("link", "theirs"), [("logit", links.Logit), ("probit", links.Probit), ("cloglog", links.CLogLog)]
)
def test_blisss_beetles_get_the_fit_of_statsmodels(link, theirs):
    problem = jd.Problem({"dose": jd.Continuous(1.6, 2.0)}, 8, "linear", family="binomial", link=link)
    analysis = jd.analyze(problem, BEETLES, "dead", trials="beetles")
    outcomes = np.column_stack([BEETLES["dead"], BEETLES["beetles"] - BEETLES["dead"]])
    fit = sm.GLM(outcomes, sm.add_constant((BEETLES["dose"] - 1.8) / 0.2), families.Binomial(theirs())).fit(tol=1e-12)
    assert analysis.coefficients["estimate"].tolist() == pytest.approx(fit.params.tolist())
    assert analysis.coefficients["standard error"].tolist() == pytest.approx(fit.bse.tolist(), rel=1e-5)
    assert analysis.anova.loc[["residual", "total"], "deviance"].tolist() == pytest.approx(
        [fit.deviance, fit.null_deviance]
    )
    expected = fit.get_prediction().summary_frame()[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy()
    assert analysis.predict(BEETLES)[["estimate", "lower", "upper"]].to_numpy() == pytest.approx(expected, rel=1e-5)
    if link == "logit":  # the median lethal dose of Dobson's textbook fit, -60.72 + 34.27 dose
        assert analysis.optimum(0.5)["dose"][0] == pytest.approx(60.72 / 34.27, abs=1e-3)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_counts_and_positive_responses_in_blocks_get_the_tests_of_statsmodels(family):
    rng, table = np.random.default_rng(1), SQUARE.assign(block=np.repeat([1, 2], 9))
    means = np.exp(2 + 0.6 * table["x1"] + 0.3 * table["block"])
    table["y"] = rng.poisson(means) if family == "poisson" else rng.gamma(20, means / 20)
    problem = jd.Problem(jd.cube(2), 18, "linear", blocks=2, family=family)
    analysis = jd.analyze(problem, table, error="auto" if family == "poisson" else "residual")
    theirs = families.Poisson() if family == "poisson" else families.Gamma(links.Log())
    columns = sm.add_constant(table[["x1", "x2"]].assign(block=table["block"] - 1.5))
    full, less = (sm.GLM(table["y"], each, theirs).fit(tol=1e-12) for each in (columns, columns.drop(columns="x2")))
    assert analysis.coefficients["estimate"].tolist() == pytest.approx(full.params[:3].tolist(), rel=1e-5)
    assert analysis.coefficients["standard error"].tolist() == pytest.approx(full.bse[:3].tolist(), rel=1e-5)
    p = stats.f.sf((less.deviance - full.deviance) / full.scale, 1, 1e9 if family == "poisson" else 14)
    assert analysis.terms.loc["x2", "p"] == pytest.approx(p, rel=1e-4)


def test_overdispersed_counts_widen_the_intervals():
    counts = np.random.default_rng(0).negative_binomial(2, 0.05, 18)
    with pytest.warns(UserWarning, match="overdispersed"):
        analysis = jd.analyze(jd.Problem(jd.cube(2), 18, "linear", family="poisson"), SQUARE.assign(y=counts))
    plain = sm.GLM(counts, sm.add_constant(SQUARE), families.Poisson()).fit()
    assert analysis.error.variance > 5
    assert analysis.coefficients["standard error"].tolist() == pytest.approx(
        plain.bse * analysis.error.variance**0.5, rel=1e-4
    )


def test_separated_responses_get_firths_estimates():
    """For a saturated model, those add a half to each count."""
    problem = jd.Problem({"x": [-1, 1]}, 2, "linear", family="binomial")
    with pytest.warns(UserWarning, match="separation"):
        analysis = jd.analyze(problem, {"x": [-1, 1], "y": [0, 7]}, trials=10)
    assert analysis.predict({"x": [-1, 1]})["estimate"].tolist() == pytest.approx([0.5 / 11, 7.5 / 11])


def test_a_curve_gets_scipys_fit_from_a_poor_guess_and_its_draws_are_the_next_prior():
    analysis = jd.analyze(ENZYME, PUROMYCIN, "rate", error="residual")
    estimates, covariance = optimize.curve_fit(lambda s, v, k: v * s / (k + s), *PUROMYCIN.to_numpy().T, [200, 0.1])
    assert analysis.coefficients["estimate"].tolist() == pytest.approx(estimates, rel=1e-4)
    assert analysis.coefficients["standard error"].tolist() == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-3)
    pure = np.sum(np.diff(PUROMYCIN["rate"])[::2] ** 2) / 2
    assert analysis.anova.loc["lack of fit", "p"] == pytest.approx(
        stats.f.sf((1195.449 - pure) / 4 / (pure / 6), 4, 6), rel=1e-4
    )
    assert analysis.optimum(estimates[0] / 2)["s"][0] == pytest.approx(estimates[1], rel=1e-3)
    draws = analysis.draws()
    assert draws.median().tolist() == pytest.approx(estimates, rel=0.02)
    assert draws.std().tolist() == pytest.approx(np.diag(covariance) ** 0.5, rel=0.25)
    assert np.isfinite(jd.evaluate(ENZYME.replace(prior=draws), PUROMYCIN, "D")["D"])
    assert "<img" in analysis._repr_html_()


def test_the_stated_power_and_separation_are_those_of_every_possible_outcome():
    problem = jd.Problem({"x": [-1, 1]}, 2, "linear", family="binomial", prior={"intercept": 0.3, "x": 1})
    diagnosis = jd.diagnose(problem, {"x": [-1, 1]}, trials=10)
    power = separation = 0
    for counts in np.ndindex(11, 11):
        chance = stats.binom.pmf(counts, 10, special.expit([-0.7, 1.3])).prod()
        own, pooled = (stats.binom.logpmf(counts, 10, each).sum() for each in (np.divide(counts, 10), sum(counts) / 20))
        power += chance * (stats.chi2.sf(2 * (own - pooled), 1) < 0.05)
        separation += chance * bool({0, 10} & set(counts))
    assert diagnosis.power.loc["x", "power"] == pytest.approx(power, abs=0.03)
    assert diagnosis.separation == pytest.approx(separation, abs=0.02)


def test_the_stated_power_is_that_of_the_analysis_over_the_prior():
    prior = {"intercept": 1, "x1": stats.uniform(0, 0.6)}
    problem, rng, rejected = (
        jd.Problem(jd.cube(2), 18, "linear", family="poisson", prior=prior),
        np.random.default_rng(0),
        [],
    )
    with warnings.catch_warnings(action="ignore"):
        for slope in np.linspace(0, 0.6, 100):
            table = SQUARE.assign(y=rng.poisson(np.exp(1 + slope * SQUARE["x1"])))
            rejected.append(jd.analyze(problem, table).terms["p"] < 0.05)
    assert jd.diagnose(problem, SQUARE).power["power"].tolist() == pytest.approx(np.mean(rejected, axis=0), abs=0.08)


@pytest.mark.parametrize(
    ("family", "responses", "trials", "message"),
    [
        ("poisson", [1, -2, 3], None, "below 0"),
        ("poisson", [1, 2.5, 3], None, "whole number"),
        ("binomial", [1, 2, 6], 5, "more successes than trials"),
        ("gamma", [1, 0, 3], None, "above 0"),
        ("poisson", [1, 2, 3], 5, "trials is for"),
    ],
)
def test_impossible_responses_are_refused(family, responses, trials, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.analyze(
            jd.Problem(jd.cube(1), 3, "linear", family=family), {"x1": [-1, 0, 1], "y": responses}, trials=trials
        )


@pytest.mark.filterwarnings("ignore")
def test_the_interval_for_one_gamma_run_allows_for_an_estimated_dispersion():
    problem, x = jd.Problem({"x": [0, 1]}, 6, "linear", family="gamma"), np.arange(6) % 2
    rng, truth, coverages = np.random.default_rng(0), stats.gamma(25, scale=1 / 25), []
    for _ in range(60):
        analysis = jd.analyze(problem, {"x": x, "y": truth.rvs(6, random_state=rng)})
        ends = analysis.intervals(np.ones((1, 1)), new=FurtherRuns())
        coverages.append(truth.cdf(ends["upper"][0]) - truth.cdf(ends["lower"][0]))
    assert np.mean(coverages) == pytest.approx(0.95, abs=0.025)
