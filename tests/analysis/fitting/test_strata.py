"""REML and Kenward-Roger, against published analyses, plain NumPy and simulation.

The ceramic pipes and the pastry dough are data of the R package daewr, by John Lawson. The rice is Gomez and Gomez's
(1984) strip-plot, as the R package agridat gives it with its F values. The other expected values come from an
independent computation with whole matrices, which the package mixedlm confirms for the pipes.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdoe as jd
from tests import plain
from tests.helpers import ROOT

RICE = pd.read_csv(ROOT / "experiments" / "examples" / "rice.csv")
PIPES, PASTRY = (pd.read_csv(ROOT / "tests" / "data" / f"{name}.csv") for name in ("pipes", "pastry"))
PIPE_PROBLEM = jd.Problem(dict.fromkeys("ABPQ", (-1, 0, 1)), 48, strata={"WP": jd.Stratum(12, factors=["A", "B"])})
PASTRY_PROBLEM = jd.Problem(jd.cube(3), 28, strata={"Block": jd.Stratum(7)})

pytestmark = pytest.mark.filterwarnings("ignore:At most 2 df")


@pytest.mark.parametrize(
    ("problem", "table", "error", "variances", "term", "row"),
    [
        (PIPE_PROBLEM, PIPES, "residual", [1.417646, 0.0756341], "A", [4.557917, 0.4893115, 5]),
        (PIPE_PROBLEM, PIPES, "pure error", [0.5262563, 0.09355], "A", [4.557917, 0.302667, 2]),
        (PASTRY_PROBLEM, PASTRY, "residual", [0.9702589, 0.09695327], "x1:x2", [-0.1843707, 0.08820399, 12.16851]),
        (PASTRY_PROBLEM, PASTRY, "auto", [0.978252, 0.07205701], "x1:x2", [-0.1857897, 0.07610877, 7.099022]),
    ],
)
def test_the_pipes_and_the_pastry(problem, table, error, variances, term, row):
    analysis = jd.analyze(problem, table, error=error)
    assert list(analysis.variance_components.values()) == pytest.approx(variances, rel=1e-6)
    assert analysis.coefficients.loc[term, ["estimate", "standard error", "df"]].tolist() == pytest.approx(
        row, rel=1e-6
    )
    assert analysis.terms.loc[term, "p"] == pytest.approx(analysis.coefficients.loc[term, "p"])
    lack_of_fit = [10, 6.96174, 1.129057, 0.4499369] if table is PIPES else [5, 7.770702, 1.695912, 0.2437556]
    assert analysis.anova.loc["lack of fit"].tolist() == pytest.approx(lack_of_fit, rel=1e-6)
    center = analysis.predict({name: [0] for name in problem.factors})[["estimate", "lower"]]
    assert center.iloc[0].tolist() == pytest.approx(analysis.coefficients.loc["intercept", center.columns].tolist())


def test_the_rice_strip_plot():
    table = RICE.assign(rows=RICE["rep"] + RICE["gen"], columns=RICE["rep"] + RICE["nitro"].astype(str))
    strata = {
        name: jd.Stratum(labels=table[name], factors=own)
        for name, own in {"rep": [], "rows": "gen", "columns": "nitro"}.items()
    }
    factors = {name: jd.Categorical(table[name].unique()) for name in ("gen", "nitro")}
    analysis = jd.analyze(jd.Problem(factors, 54, "gen*nitro", strata=strata), table, "yield")
    assert list(analysis.variance_components.values()) == pytest.approx([154785.45, 360205.35, 55346.852, 411645.86])
    np.testing.assert_allclose(
        analysis.terms[["df", "error df", "F"]], [[5, 10, 7.652839], [2, 4, 34.069], [10, 20, 5.800612]], 1e-6
    )


def test_crossed_strata_with_missing_responses_agree_with_plain_numpy():
    strata = {"day": jd.Stratum(8, factors=["x1"]), "oven": jd.Stratum(4, crossed_with="day")}
    problem, at_zero = jd.Problem(jd.cube(2), 32, "linear", strata=strata), 0
    for seed in range(8):
        rng, table = np.random.default_rng(seed), problem.unit_columns.table.copy()
        table["x1"], table["x2"] = table["day"] % 2 * 2 - 1, rng.uniform(-1, 1, 32)
        table["y"] = rng.normal(size=9)[table["day"]] + 0.3 * rng.normal(size=5)[table["oven"]] + rng.normal(size=32)
        table.loc[rng.choice(32, 5, replace=False), "y"] = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            analysis, known = jd.analyze(problem, table), table.dropna()
        x, units = (
            np.column_stack([np.ones(27), known[["x1", "x2"]]]),
            [plain.indicators(known[name]) for name in strata],
        )
        expected = plain.reml(known["y"].to_numpy(), x, units)
        assert list(analysis.variance_components.values()) == pytest.approx(expected, abs=1e-5)
        w = np.linalg.inv(expected[2] * np.eye(27) + sum(v * z @ z.T for v, z in zip(expected, units, strict=False)))
        np.testing.assert_allclose(
            analysis.coefficients["estimate"], np.linalg.solve(x.T @ w @ x, x.T @ w @ known["y"]), atol=1e-5
        )
        is_said = "'oven' is estimated at zero" in repr(analysis) and "at zero" in str(caught[-1].message)
        assert is_said == (expected[1] < 1e-9)
        at_zero += is_said
    assert 0 < at_zero < 8


def test_plots_that_their_terms_use_up_leave_the_other_terms_their_tests():
    problem = jd.Problem(jd.cube(2), 12, "x1 + x1^2 + x2", strata={"plot": jd.Stratum(3, factors=["x1"])})
    table = problem.unit_columns.table.assign(
        x1=np.repeat([-1, 0, 1], 4), x2=[-1, 1] * 6, y=np.random.default_rng(0).normal(size=12)
    )
    with pytest.warns(UserWarning, match="use up all the units of 'plot'"):
        analysis = jd.analyze(problem, table)
    assert np.isnan(analysis.variance_components["plot"])
    assert analysis.terms["p"].isna().tolist() == [True, False, True]
    blocked = jd.analyze(
        jd.Problem({"x2": [-1, 1]}, 12, "linear", blocks=3), table.assign(block=table["plot"]), error="residual"
    )
    assert jd.analyze(problem, table, error="residual").terms.loc["x2"].tolist() == pytest.approx(
        blocked.terms.loc["x2"].tolist()
    )


def test_pure_error_is_refused_where_a_stratum_has_none_and_the_residual_stands_in():
    table = PIPES[PIPES["WP"] <= 10].query("A != 0 or B != 0 or P != 0 or Q != 0 or WP == 10")
    assert jd.evaluate(PIPE_PROBLEM, table)["pure_error_df[WP]"] == 0
    assert jd.analyze(PIPE_PROBLEM, table).error.source == "residual"
    with pytest.raises(jd.DesignError, match="no pure error in the stratum 'WP'"):
        jd.analyze(PIPE_PROBLEM, table, error="pure error")


def test_covariates_are_fitted_as_in_statsmodels():
    import statsmodels.formula.api as smf

    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.uniform(20, 60, 20), "site": list("aabbc") * 4, "x1": rng.choice([-1, 0, 1], 20)})
    problem, table["y"] = jd.Problem(jd.cube(1), 20, covariates=table[["age", "site"]]), rng.normal(size=20)
    ours = jd.analyze(problem, table, error="residual").coefficients
    theirs = smf.ols("y ~ x1 + I(x1**2) + center(age) + C(site, Sum)", table).fit()
    names = ["Intercept", "x1", "I(x1 ** 2)"]
    np.testing.assert_allclose(ours[["estimate", "standard error"]].T, [theirs.params[names], theirs.bse[names]])


@pytest.mark.filterwarnings("ignore:The variance of")
def test_the_power_of_a_diagnosis_is_that_of_the_analysis_in_simulation():
    problem = jd.Problem(
        jd.cube(2), 26, "interactions", strata={"plot": jd.Stratum(8, factors=["x1"], variance_ratio=2)}
    )
    rng, table = np.random.default_rng(0), problem.unit_columns.table
    table = table.assign(x1=table["plot"] % 2 * 2 - 1, x2=rng.choice([-1, 1], 26))
    diagnosis, draws = jd.diagnose(problem, table, effect=0.7), 250
    assert diagnosis.power["stratum"].tolist() == ["plot", "run", "run"]
    assert diagnosis.degrees_of_freedom["pure error[plot]"] == jd.evaluate(problem, table)["pure_error_df[plot]"]
    noise = (2**0.5 * rng.normal(size=9)[table["plot"]] + rng.normal(size=26) for _ in range(draws))
    tests = [jd.analyze(problem, table.assign(y=0.7 * (table["x1"] + table["x2"]) + each)).terms["p"] for each in noise]
    for count, chance in zip(
        (np.array(tests) < 0.05).sum(axis=0), [*diagnosis.power["pure error"][:2], 0.05], strict=True
    ):
        assert stats.binomtest(count, draws, chance).pvalue > 0.01

    tenfold = problem.replace(strata={"plot": jd.Stratum(8, factors=["x1"], variance_ratio=20)})
    row = diagnosis.variance_ratios.set_index("variance ratio").loc[20]
    assert row["D"] == pytest.approx(jd.evaluate(tenfold, table)["D"])
    assert row["power from residual"] == pytest.approx(jd.diagnose(tenfold, table, effect=0.7).power["residual"].min())


def test_a_response_that_is_copied_within_each_plot_is_noticed():
    problem = jd.Problem({"a": [0, 1, 2], "c": [0, 1]}, 24, "linear", strata={"plot": jd.Stratum(6, factors=["a"])})
    plots = np.arange(24) // 4
    table = {"plot": plots, "a": plots % 3, "c": np.arange(24) % 2, "y": np.array([1, 2, 5, 3, 4, 9])[plots]}
    with pytest.warns(UserWarning, match="Were values copied"):
        jd.analyze(problem, table)


@pytest.mark.filterwarnings("ignore")
def test_power_on_two_df_of_pure_error_is_that_of_the_analysis():
    problem = jd.Problem(jd.cube(3), 20, "interactions", strata={"plot": jd.Stratum(8, factors=["x1"])})
    rng, table, draws = np.random.default_rng(3), problem.unit_columns.table, 100
    table = table.assign(x1=table["plot"] % 3 - 1, x2=rng.integers(-1, 2, 20), x3=rng.integers(-1, 2, 20))
    diagnosis = jd.diagnose(problem, table, effect=1.5)
    assert diagnosis.degrees_of_freedom["pure error"] == 2
    noise = rng.normal(size=(draws, 9))[:, table["plot"]] + rng.normal(size=(draws, 20))
    found = [
        jd.analyze(problem, table.assign(y=1.5 * table["x1"] + each)).terms.loc["x1", "p"] < 0.05 for each in noise
    ]
    assert stats.binomtest(sum(found), draws, diagnosis.power.loc["x1", "pure error"]).pvalue > 0.01
