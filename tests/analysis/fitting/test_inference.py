import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.outliers_influence import variance_inflation_factor

import jaxdoe as jd
from tests import plain
from tests.helpers import random_table

PROBLEM = jd.Problem(jd.cube(2, 4), 20, potential="cubic", blocks=[8, 12], tau2=4)
FORMULA = "y ~ C(block, Sum) + x1 + x2 + I(x1**2) + I(x2**2) + I(x1*x2)"
TABLE = random_table(PROBLEM, 0, replicates=7)
TABLE["y"] = TABLE.eval("3 + block + 2*x1 - x2**2 + x1**3") + np.random.default_rng(0).normal(size=20)


def fits(table):
    table = table.assign(treatment=table.groupby(["x1", "x2"]).ngroup())
    return [smf.ols(each, table).fit() for each in ("y ~ C(block)", FORMULA, "y ~ C(block) + C(treatment)")]


def test_the_analysis_agrees_with_statsmodels():
    blocks, model, full = fits(TABLE)
    analysis, kept = jd.analyze(PROBLEM, TABLE), [0, 2, 3, 4, 5, 6]
    errors = model.bse.iloc[kept].to_numpy() * np.sqrt(full.scale / model.scale)
    np.testing.assert_allclose(analysis.coefficients["estimate"], model.params.iloc[kept])
    np.testing.assert_allclose(
        analysis.coefficients["upper"], model.params.iloc[kept] + stats.t.ppf(0.975, full.df_resid) * errors
    )
    squares = [blocks.ess, blocks.ssr - model.ssr, model.ssr, model.ssr - full.ssr, full.ssr, model.centered_tss]
    np.testing.assert_allclose(analysis.anova["sum of squares"], squares)
    lack_of_fit = anova_lm(model, full).iloc[1]
    np.testing.assert_allclose(
        analysis.anova.loc["lack of fit", ["df", "F", "p"]], lack_of_fit[["df_diff", "F", "Pr(>F)"]]
    )


def test_predictions_are_in_natural_units_and_missing_responses_are_reported():
    table = random_table(PROBLEM, 1, replicates=0).assign(y=TABLE["y"], run=range(101, 121))
    table.loc[4, "y"] = np.nan
    natural = jd.Problem({"x1": jd.Continuous(100, 200), "x2": jd.Continuous(0, 2)}, 20, blocks=[8, 12])
    analysis = jd.analyze(natural, table.assign(x1=150 + 50 * table["x1"], x2=1 + table["x2"]))
    assert (analysis.left_out, analysis.error.source) == (["run 105"], "residual")
    assert "only if the model is right" in " ".join(str(analysis).split())
    expected = smf.ols(FORMULA, table).fit().get_prediction([[1, 0, 0.5, -1, 0.25, 1, -0.5]], transform=False)
    predicted = analysis.predict({"x1": [175], "x2": [0]})
    np.testing.assert_allclose(predicted[["lower", "upper"]], expected.conf_int())


def test_the_posterior_is_that_of_the_joint_ridge_fit():
    analysis, design = jd.analyze(PROBLEM, TABLE), jd.design_matrices(PROBLEM, TABLE)
    x = np.hstack([design.blocks, design.primary, design.potential])
    covariance = np.linalg.inv(x.T @ x + np.diag([0] * 7 + [1 / 4] * 4))
    np.testing.assert_allclose(analysis.posterior.table["estimate"], (covariance @ x.T @ TABLE["y"])[7:])
    np.testing.assert_allclose(analysis.posterior.precision, np.linalg.inv(covariance[7:, 7:]))


def test_the_credible_region_covers_coefficients_from_the_prior():
    rng, potential = np.random.default_rng(1), jd.design_matrices(PROBLEM, TABLE).potential
    truths = rng.normal(size=(300, 4)) * 2
    analyses = (
        jd.analyze(PROBLEM, TABLE.assign(y=potential @ each + rng.normal(size=20)), alpha=0.3) for each in truths
    )
    covered = [analysis.posterior.contains(truth) for analysis, truth in zip(analyses, truths, strict=True)]
    assert np.mean(covered) == pytest.approx(0.7, abs=0.08)  # three standard errors


def test_power_agrees_with_simulation():
    diagnosis, design, draws = jd.diagnose(PROBLEM, TABLE, effect=1.5), jd.design_matrices(PROBLEM, TABLE), 40_000
    rng, x = np.random.default_rng(0), np.hstack([design.blocks, design.primary])
    full = np.hstack([design.blocks, plain.indicators(TABLE[["x1", "x2"]])])
    d = 20 - np.linalg.matrix_rank(full)

    def squares(columns, y):
        return np.sum((y - columns @ np.linalg.pinv(columns, rcond=1e-10) @ y) ** 2, axis=0)

    def rejected(smaller, larger, df, error, error_df, mean):
        y = mean + rng.normal(size=(20, draws))
        ratio = (squares(smaller, y) - squares(larger, y)) / df / (squares(error, y) / error_df)
        return pytest.approx(np.mean(ratio > stats.f.ppf(0.95, df, error_df)), abs=0.01)

    for index, term in enumerate(PROBLEM.primary_terms):
        without, mean = np.delete(x, 2 + index, axis=1), 1.5 * design.primary[:, [index]]
        assert diagnosis.power.loc[term, "pure error"] == rejected(without, x, 1, full, d, mean)
        assert diagnosis.power.loc[term, "residual"] == rejected(without, x, 1, x, 13, mean)
    assert diagnosis.lack_of_fit_power == rejected(
        x, full, 13 - d, full, d, design.potential @ rng.normal(0, 2, (4, draws))
    )
    assert diagnosis.potential_power["power"].iloc[2] == rejected(
        x, full, 13 - d, full, d, 1.5 * design.potential[:, [2]]
    )


def test_precision_and_aliasing():
    diagnosis, design = jd.diagnose(PROBLEM, TABLE), jd.design_matrices(PROBLEM, TABLE)
    model, centered = fits(TABLE)[1], design.centered(design.primary)
    np.testing.assert_allclose(diagnosis.coefficients["standard error"], model.bse.iloc[2:] / model.scale**0.5)
    inflation = [variance_inflation_factor(np.column_stack([np.ones(20), centered]), j + 1) for j in range(5)]
    np.testing.assert_allclose(diagnosis.coefficients["variance inflation"], inflation)
    np.testing.assert_allclose(diagnosis.alias, np.linalg.lstsq(centered, design.potential)[0])
    np.testing.assert_allclose(diagnosis.correlations.iloc[:5, :5], np.corrcoef(centered.T))


def test_the_fraction_of_design_space_of_a_line():
    """With half the runs at each end, the variance is (1 + x²) / n, and |x| is the fraction."""
    diagnosis = jd.diagnose(jd.Problem(jd.cube(1), 4, "linear"), {"x1": [-1, -1, 1, 1]})
    np.testing.assert_allclose(
        diagnosis.design_space["variance"], (1 + diagnosis.design_space["fraction"] ** 2) / 4, rtol=1e-3
    )


def test_the_report_stands_alone_and_escapes_names(tmp_path):
    name = "<script>alert(1)</script>"
    problem = jd.Problem({name: [-1, 0, 1], "kind": ["<i>", "B", "C"]}, 12, "linear", "quadratic")
    jd.report(problem, pd.DataFrame({name: [-1, 0, 1, 1] * 3, "kind": ["<i>", "B", "C"] * 4}), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert not re.search("<script|<i>|https?:", page)
    assert re.findall(r'src="(\w+):', page) == ["data"] * 3


@pytest.mark.parametrize(
    ("table", "response", "message"),
    [
        (TABLE, "yield", "no column 'yield'"),
        (TABLE.assign(y=7.0), "y", "'y' is constant"),
        (TABLE, "x1", "cannot be the response"),
        (TABLE.assign(y=None), "y", "is empty"),
        (TABLE.assign(y=[1.0] * 3 + [None] * 17), "y", "cannot estimate the term"),
        (TABLE.assign(y=["1"] * 19 + ["<0.5"]), "y", "row 20, column 'y'"),
    ],
)
def test_bad_data(table, response, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.analyze(PROBLEM, table, response)


def test_blocks_that_are_confounded_with_the_model_get_no_test():
    table = pd.DataFrame({"block": [1] * 4 + [2] * 4, "x": [-1, -1, -1, 1, -1, 1, 1, 1]})
    table["y"] = 10 * table["x"] + np.random.default_rng(0).normal(size=8)
    anova = jd.analyze(jd.Problem({"x": [-1, 1]}, 8, "linear", blocks=2), table).anova
    assert anova["p"].dropna().index.tolist() == ["model"]


@pytest.mark.parametrize(
    ("problem", "table", "message"),
    [
        (PROBLEM.replace(blocks=None), TABLE, "has 2 blocks and the problem 1"),
        (PROBLEM, TABLE.assign(block=[22, *TABLE["block"][1:]]), "has 3 blocks and the problem 2"),
        (PROBLEM, TABLE.assign(y=TABLE["x1"] ** 3), "pure error is 0"),
    ],
    ids=range(3),
)
def test_a_suspect_sheet_gets_a_warning(problem, table, message):
    with pytest.warns(UserWarning, match=message):
        jd.analyze(problem, table)


def test_a_factor_may_be_called_intercept():
    table = {"intercept": [0, 0, 1, 1], "y": [1, 2, 5, 6]}
    coefficients = jd.analyze(jd.Problem({"intercept": [0, 1]}, 4), table).to_dict()["coefficients"]
    assert [each["estimate"] for each in coefficients.values()] == pytest.approx([3.5, 2])
