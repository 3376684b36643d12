"""Fits of ODEs, of several outputs, of choices and of mixed models, against published fits, peers and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.optimize import least_squares

import jaxdoe as jd
from tests.helpers import (
    ABSORPTION,
    BETWEEN_SUBJECTS,
    CHAIN,
    KINETICS,
    ROOT,
    WARFARIN,
    chain_at,
    concentration,
    population,
    sampled,
    slopes_of,
    verdict_of,
)

pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_isomerisation_of_pinene_has_its_published_rates():
    """Fuguitt and Hawkins's (1947) data, with the least-squares fit of Box, Hunter, MacGregor and Erjavec (1973)."""
    rates = {
        "a": "-(k1 + k2) * a",
        "b": "k1 * a",
        "c": "k2 * a - (k3 + k4) * c + k5 * e",
        "d": "k3 * c",
        "e": "k4 * c - k5 * e",
    }
    table = {
        "t": [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420],
        "a": [88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5],
        "b": [7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
        "c": [2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8],
        "d": [0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
        "e": [1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7],
    }
    model, guess = jd.ODE(rates, dict.fromkeys(rates, 0) | {"a": 100}), {f"k{each}": 1e-5 for each in range(1, 6)}
    analysis = jd.analyze(jd.Problem({"t": jd.Continuous(0, 40_000)}, 8, model, prior=guess), table)
    assert (1e5 * analysis.estimates).tolist() == pytest.approx([5.93, 2.96, 2.05, 27.5, 4.00], rel=3e-3)
    assert analysis.anova.loc["residual", "sum of squares"] == pytest.approx(19.87, abs=0.01)


def test_outputs_with_empty_cells_and_variances_agree_with_scipy(tmp_path):
    t, rng = np.repeat([0.5, 1, 2, 4, 8, 12], 2), np.random.default_rng(0)
    problem = jd.Problem(
        {"t": jd.Continuous(0.5, 20)}, 12, CHAIN, prior={"k1": 3, "k2": 0.02}, variance={"A": 4, "B": "mean"}
    )
    measured = chain_at(t, 0.7, 0.2) + 0.01 * rng.normal(size=(12, 2))
    measured[[0, 5], 0] = measured[7, 1] = np.nan
    analysis, is_known = (
        jd.analyze(problem, {"t": t, "A": measured[:, 0], "B": measured[:, 1]}, error="residual"),
        ~np.isnan(measured),
    )

    spreads = np.column_stack([np.full(12, 4), chain_at(t, *analysis.estimates)[:, 1]]) ** 0.5
    fit = least_squares(lambda k: ((measured - chain_at(t, *k)) / spreads)[is_known], [1, 0.1], xtol=1e-14)
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / 19
    assert analysis.estimates == pytest.approx(fit.x, rel=1e-5)
    assert analysis.coefficients["standard error"].tolist() == pytest.approx(np.diagonal(covariance) ** 0.5, rel=1e-4)
    assert (analysis.anova.loc["pure error", "df"], len(analysis.left_out)) == (9, 3)

    predicted, rows = analysis.predict({"t": [3]}), slopes_of(lambda *k: chain_at(3, *k), fit.x)
    assert predicted["output"].tolist() == ["A", "B"]
    assert predicted["estimate"].tolist() == pytest.approx(chain_at(3, *fit.x), rel=1e-5)
    assert predicted["standard error"].tolist() == pytest.approx(
        np.sum(rows @ covariance * rows, axis=1) ** 0.5, rel=1e-3
    )
    assert analysis.draws(2000).std().tolist() == pytest.approx(np.diagonal(covariance) ** 0.5, rel=0.15)
    with pytest.raises(jd.DesignError, match="Choose one"):
        analysis.optimum()
    peak = np.log(fit.x[0] / fit.x[1]) / (fit.x[0] - fit.x[1])
    assert analysis.for_output("B").optimum()["t"][0] == pytest.approx(peak, abs=2e-3)
    analysis.save(tmp_path / "page.html")
    assert "d B / d t" in (tmp_path / "page.html").read_text("utf-8")


def test_a_line_with_a_known_variance_is_fitted_by_weighted_least_squares():
    import statsmodels.api as sm

    x, rng = np.linspace(-1, 1, 12), np.random.default_rng(0)
    y = 2 + x + rng.normal(size=12) * np.exp(x / 2)
    analysis = jd.analyze(jd.Problem(jd.cube(1), 12, "linear", variance="exp(x1)"), {"x1": x, "y": y})
    peer = sm.WLS(y, sm.add_constant(x), np.exp(-x)).fit()
    assert analysis.coefficients[["estimate", "p"]].to_numpy() == pytest.approx(
        np.column_stack([peer.params, peer.pvalues])
    )
    run = peer.get_prediction([1, 1], weights=np.exp(-1)).conf_int(obs=True)[0]
    assert analysis.optimum()[["run lower", "run upper"]].iloc[0].tolist() == pytest.approx(run)


def answered(opt_out, respondents, seed=0):
    """A random design, with a row for each respondent and alternative."""
    factors, rng = {"price": jd.Continuous(-1, 1), "brand": ["x", "y"]}, np.random.default_rng(seed)
    problem = jd.Problem(factors, 24, "linear", family="choice", blocks=8, opt_out=opt_out, prior={"price": -1})
    table = pd.DataFrame({"block": np.arange(24) // 3 + 1, "price": np.cos(np.arange(24)), "brand": list("xyyx") * 6})
    sheet = jd.Design.from_table(problem, table, "D").run_sheet(0)
    columns = pd.DataFrame({"price": sheet["price"], "brand": sheet["brand"].map({"x": -1, "y": 1})}).fillna(0)
    columns = columns.assign(none=sheet["none"]) if opt_out else columns
    utilities = (columns @ [-1, 0.4, 0.2][: columns.shape[1]]).to_numpy().reshape(8, -1)
    noisy = utilities + rng.gumbel(size=(respondents, *utilities.shape))
    chosen = (noisy == noisy.max(axis=2, keepdims=True)).ravel().astype(int)
    return (
        problem,
        pd.concat([sheet] * respondents, ignore_index=True).assign(y=chosen),
        np.tile(columns, (respondents, 1)),
    )


@pytest.mark.parametrize("opt_out", [None, "none"])
def test_choices_agree_with_statsmodels_conditional_logit(opt_out, tmp_path):
    from statsmodels.discrete.conditional_models import ConditionalLogit

    problem, sheet, columns = answered(opt_out, 20)
    size = 4 if opt_out else 3
    peer = ConditionalLogit(sheet["y"].to_numpy(), columns, groups=np.arange(len(sheet)) // size).fit(method="newton")
    counted = sheet.head(8 * size).assign(y=sheet.groupby("run")["y"].sum().to_numpy())
    counted.to_csv(tmp_path / "counts.csv", index=False)
    for analysis in (jd.analyze(problem, sheet), jd.analyze(problem, tmp_path / "counts.csv", goal="max")):
        assert analysis.estimates == pytest.approx(peer.params, abs=1e-6)
        assert analysis.coefficients["standard error"].tolist() == pytest.approx(peer.bse, rel=1e-4)
    chances = special.softmax((columns[: 8 * size] @ peer.params).reshape(8, size), axis=1).ravel()
    assert analysis.predict(counted)["estimate"].tolist() == pytest.approx(chances, abs=1e-6)
    assert "For the greatest utility, set price = -1, brand = y" in verdict_of(analysis)
    assert analysis.draws(4000).std().tolist() == pytest.approx(peer.bse, rel=0.06)
    analysis.save(tmp_path / "page.html")


def test_the_standard_errors_and_power_of_choices_agree_with_simulation():
    fits = [jd.analyze(*answered("none", 10, seed)[:2]).coefficients for seed in range(100)]
    problem, sheet, _ = answered("none", 1)
    planned = jd.diagnose(problem.replace(prior={"price": -1, "brand[y]": 0.4, "none": 0.2}), sheet, trials=10)
    spreads = np.std([each["estimate"] for each in fits], axis=0)
    assert planned.coefficients["standard error"].tolist() == pytest.approx(spreads, rel=0.2)
    assert planned.power["power"].tolist() == pytest.approx(
        np.mean([each["p"] < 0.05 for each in fits], axis=0), abs=0.12
    )


def test_choices_that_are_incomplete_or_perfectly_split_are_said_to_be():
    problem, sheet, _ = answered(None, 1)
    with pytest.raises(jd.DesignError, match="needs a count too"):
        jd.analyze(problem, sheet.assign(y=sheet["y"].replace(0, np.nan)))
    assert jd.analyze(problem, sheet.assign(y=sheet["y"].where(sheet["block"] > 1))).left_out == ["set 1"]
    cheapest = jd.analyze(problem, sheet.assign(y=sheet["price"] == sheet.groupby("block")["price"].transform("min")))
    assert "Firth" in verdict_of(cheapest)
    assert -20 < cheapest.estimates[0] < -1
    with pytest.raises(jd.DesignError, match=r"No row of .* is for 'none'"):
        jd.analyze(problem.replace(opt_out="none"), sheet)


@pytest.mark.parametrize("random", [None, {"intercept": 1}])
def test_the_herds_have_lme4s_published_fit(random):
    """Lesnoff and others' (2004) cases of pleuropneumonia, as Bates and others' lme4 fits them.

    Its standard errors are up to 1.3% below those that other programs publish for the same likelihood.
    """
    table = pd.read_csv(ROOT / "tests" / "data" / "cbpp.csv")
    strata = {"herd": jd.Stratum(labels=table["herd"], random=random)}
    problem = jd.Problem({"period": jd.Categorical([1, 2, 3, 4])}, 56, "linear", family="binomial", strata=strata)
    analysis = jd.analyze(problem, table, "cases", trials="size")
    rows = analysis.fit.rows(np.arange(4.0)[:, None])
    rows[1:] -= rows[0]
    assert rows @ analysis.estimates == pytest.approx([-1.3983, -0.9919, -1.1282, -1.5797], abs=1e-3)
    errors = np.linalg.norm(rows @ analysis.fit.root, axis=1)
    assert errors == pytest.approx([0.2312, 0.3032, 0.3228, 0.4220], rel=0.014)
    assert errors == pytest.approx([0.2325, 0.3066, 0.3266, 0.4274], abs=2e-4)
    assert next(iter(analysis.variance_components.values())) == pytest.approx(0.4123, abs=1e-3)
    assert "Laplace" in str(analysis)


def test_random_slopes_of_a_line_agree_with_statsmodels():
    import statsmodels.formula.api as smf

    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.arange(80) // 5, "x1": rng.uniform(-1, 1, 80)})
    table["y"] = (
        rng.normal(3, 1, 16)[table["site"]]
        + rng.normal(1, 0.8, 16)[table["site"]] * table["x1"]
        + rng.normal(0, 0.4, 80)
    )
    problem = jd.Problem(jd.cube(1), 80, "linear", strata={"site": jd.Stratum(16, random={"intercept": 9, "x1": 0.01})})
    analysis = jd.analyze(problem, table)
    peer = smf.mixedlm("y ~ x1", table, groups="site", re_formula="1", vc_formula={"slope": "0 + x1"}).fit(reml=False)
    assert analysis.estimates == pytest.approx(peer.fe_params.to_numpy(), abs=1e-3)
    assert analysis.coefficients["standard error"].tolist() == pytest.approx(peer.bse_fe.tolist(), rel=2e-3)
    assert list(analysis.variance_components.values()) == pytest.approx(
        [peer.cov_re.iloc[0, 0], *peer.vcomp, peer.scale], rel=5e-3
    )


def dosed(subjects, seed):
    """With each subject's own parameters beside the responses."""
    table, rng = sampled(subjects, [0.5, 2, 8, 120]), np.random.default_rng(seed)
    own = [
        value * np.exp(rng.normal(0, BETWEEN_SUBJECTS[name] ** 0.5, subjects)).repeat(4)
        for name, value in WARFARIN.items()
    ]
    return table.assign(
        conc=concentration(70, table["t"], *own) * rng.normal(1, 0.1, len(table)),
        **dict(zip(WARFARIN, own, strict=True)),
    )


def test_a_population_as_an_ode_is_fitted_as_its_closed_form_is_from_a_poor_guess():
    poor = {"CL": 0.6, "V": 3, "ka": 3}
    ode, closed = (jd.analyze(population(each, 5, 4, poor), dosed(5, 0), "conc") for each in (KINETICS, ABSORPTION))
    assert ode.has_converged and closed.has_converged
    assert ode.coefficients.sort_index().to_numpy() == pytest.approx(
        closed.coefficients.sort_index().to_numpy(), rel=5e-3, abs=1e-4
    )
    assert ode.variance_components == pytest.approx(closed.variance_components, rel=1e-2)
    typical = stats.gmean(dosed(5, 0)[ode.fit.names])  # of these five, whose ka is half the population's
    assert (np.abs(ode.estimates - typical) < ode.coefficients["standard error"]).all()


def test_whole_plots_of_counts_have_intervals_that_cover():
    strata = {"plot": jd.Stratum(20, factors=["a"], variance_ratio=0.25)}
    problem = jd.Problem(
        {"a": [-1, 1], "b": [-1, 1]}, 40, "linear", family="poisson", prior={"intercept": 2.5, "a": 0.3}, strata=strata
    )
    table, rng = (
        pd.DataFrame({"plot": np.arange(40) // 2, "a": np.repeat([-1, 1], 20), "b": [-1, 1] * 20}),
        np.random.default_rng(0),
    )
    means = (np.exp(2.5 + 0.3 * table["a"] + rng.normal(0, 0.5, 20).repeat(2)) for _ in range(20))
    fits = [jd.analyze(problem, table.assign(y=rng.poisson(each))).coefficients for each in means]
    scores = np.array([(each["estimate"] - [2.5, 0.3, 0]) / each["standard error"] for each in fits])
    assert 0.001 < stats.chi2.cdf(np.sum(scores**2), scores.size) < 0.999
    stated = np.mean([each["standard error"] for each in fits], axis=0)
    assert jd.diagnose(problem, table).coefficients["standard error"].tolist() == pytest.approx(stated, rel=0.15)


def test_parameters_that_cannot_be_told_apart_are_named():
    problem = jd.Problem({"s": jd.Continuous(0, 10)}, 6, jd.Nonlinear("V * s / (K + s)"), prior={"V": 1, "K": 50})
    assert "hardly be told apart, by the correlation of their estimates: V and K" in verdict_of(
        jd.diagnose(problem, {"s": [1, 5, 10] * 2})
    )
    with pytest.raises(jd.DesignError, match="cannot be told apart, or do not show: V, K"):
        jd.diagnose(problem, {"s": [5] * 6})
