"""What is printed of a design or an analysis goes only as far as the runs support it."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdoe as jd

pytestmark = pytest.mark.usefixtures("unoptimised")
CUBE = pd.DataFrame(itertools.product([-1, 1], repeat=3), columns=["x1", "x2", "x3"])
CENTERS = pd.DataFrame(0, range(4), CUBE.columns)
TWICE = pd.concat([CUBE, CUBE], ignore_index=True)
NOISE = np.repeat([0.5, -0.5], 8)  # orthogonal to every term


def said(analysis):
    return " ".join(analysis.verdict())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("centers", [0, 3])
def test_measured_settings_about_a_level_bring_no_squares(centers):
    factors = {"temp": jd.Continuous(150, 200, levels=2), "time": jd.Continuous(10, 30, levels=2)}
    planned = np.array([[150, 10], [150, 30], [200, 10], [200, 30]] * 3 + [[175, 20]] * centers)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(planned + rng.normal(0, [1, 0.3], planned.shape), columns=list(factors))
        analysis = jd.analyze(jd.Problem(factors, len(table)), table.assign(y=rng.normal(size=len(table))))
        assert list(analysis.terms.index) == ["temp", "time", "temp:time"]


def test_numbered_labels_stay_labels_through_changes_and_files(tmp_path):
    litters = [1, 1, 2, 2, 3, 3, 4, 4]
    responses = np.array([20.1, 21.9, 30.2, 32.3, 29.7, 31.5, 19.8, 22.1])
    table = pd.DataFrame({"litter": litters, "feed": list("ABABABAB"), "y": responses})
    problem = jd.Problem({"feed": ["A", "B"]}, 8, "linear", covariates=table[["litter"]].astype("category"))
    jd.Design.from_table(problem, table, "D").save(tmp_path / "design.json")
    paired = stats.ttest_rel(responses[::2], responses[1::2]).pvalue
    for each in (problem, problem.replace(center_points=0), jd.load(tmp_path / "design.json").problem.replace(runs=8)):
        assert jd.analyze(each, table).terms.loc["feed", "p"] == pytest.approx(paired)
    with pytest.warns(UserWarning, match="'litter' is read as an amount.*category"):
        problem.replace(covariates={"litter": litters})


def test_covariates_have_the_estimates_and_predictions_of_least_squares():
    rng = np.random.default_rng(0)
    known = pd.DataFrame({"age": rng.uniform(20, 70, 16), "site": list("pqr") * 5 + ["p"]})
    table = pd.concat([TWICE, known], axis=1).assign(y=known["age"] / 10 + TWICE["x1"] + rng.normal(size=16))
    x = np.column_stack([np.ones(16), TWICE, known["age"], known["site"] == "q", known["site"] == "r"])
    estimates, squares = np.linalg.lstsq(x, table["y"])[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 9)
    f = (np.linalg.lstsq(x[:, :5], table["y"])[1] - squares) / 2 / (squares / 9)

    analysis = jd.analyze(jd.Problem(jd.cube(3), 16, "linear", covariates=known), table, error="residual")
    found = analysis.covariate_coefficients.loc[["age", "site[q]", "site[r]"]]
    np.testing.assert_allclose(found[["estimate", "standard error"]].T, [estimates[4:], errors[4:]])
    assert analysis.covariate_terms.loc["site", "p"] == pytest.approx(stats.f.sf(f[0], 2, 9))
    assert "site[r]" in str(analysis)
    np.testing.assert_allclose(analysis.predict(table)["estimate"], x @ estimates)
    np.testing.assert_allclose(analysis.predict(TWICE)["estimate"], x[:, :4] @ analysis.estimates)
    with pytest.raises(jd.DesignError, match="'z' is not one of: p, q, r"):
        analysis.predict(table.assign(site="z"))


def test_a_covariate_that_holds_the_blocks_is_allowed_for_and_gets_no_estimate():
    known = pd.DataFrame({"pen": np.repeat(list("pqrs"), 4)})
    table = pd.concat([TWICE, known], axis=1).assign(block=np.repeat([1, 2], 8), y=np.arange(16.0) ** 2 % 7)
    analysis = jd.analyze(jd.Problem(jd.cube(3), 16, "x2 + x3", blocks=2, covariates=known), table)
    assert "cannot be told from other units': pen" in " ".join(str(analysis).split())
    with pytest.warns(UserWarning, match="averaged over pen"):
        analysis.predict(table)


def test_a_formula_without_a_lower_term_says_where_its_origin_lies():
    factors = {"rate": [0, 15, 30], "source": ["a", "b"]}
    with pytest.warns(UserWarning, match="source to have no effect at rate = 15"):
        jd.Problem(factors, 12, "rate + rate:source")
    with warnings.catch_warnings(action="error"):
        jd.Problem(factors, 12, "rate * source + rate^2")
        jd.Problem(jd.cube(2), 12, "x1 + x1:x2")


def test_a_corner_far_from_the_runs_comes_with_a_caution_and_a_nearer_answer():
    problem = jd.Problem({f"x{j}": jd.Continuous(-2, 2) for j in range(1, 5)}, 30)
    runs = jd.central_composite(jd.Problem(jd.cube(4), 30), axial=2)
    analysis = jd.analyze(problem, runs.assign(y=50 + runs.sum(axis=1) + np.arange(30) % 2 / 10), goal="max")
    with pytest.warns(UserWarning, match="extrapolation"):
        assert analysis.optimum("max").iloc[0, :4].tolist() == pytest.approx([2] * 4)
    with pytest.warns(UserWarning, match="Row 2 of the settings .* extrapolation"):
        analysis.predict(pd.DataFrame([[0] * 4, [2] * 4], columns=runs.columns))
    with warnings.catch_warnings(action="error"):
        analysis.predict(runs)
    nearer = re.search(r"Within the region of the runs, the best is about (.*?)\. Expect", said(analysis))[1]
    # The design is rotatable, so its region is the ball of radius 2, and a plane's best point in it is (1, 1, 1, 1).
    assert [float(each) for each in re.findall(r"= ([-\d.]+)", nearer)] == pytest.approx([1] * 4, abs=0.1)
    assert "beyond the range" not in said(analysis)


def test_settings_are_ordered_only_for_factors_that_show_an_effect():
    problem = jd.Problem(jd.cube(3), 16, "x2 + x3")
    analysis = jd.analyze(problem, TWICE.assign(y=10 + 3 * TWICE["x3"] + 0.01 * TWICE["x2"] + NOISE), goal="max")
    assert "set x3 = 1. Expect" in said(analysis)
    assert "no clear effect of: x2." in said(analysis)
    assert "says nothing of: x1." in said(analysis)
    assert "beyond the range of: x3." in said(analysis)
    assert "e-1" not in said(analysis)
    axes = jd.plots.contour(analysis)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x2", "x3")

    inert = jd.analyze(problem, TWICE.assign(y=10 + 0.01 * TWICE["x2"] + NOISE), goal="max")
    assert "no grounds for choosing" in said(inert)
    assert "Expect" not in str(inert)
    assert "best settings could move" not in str(inert)


def test_a_loss_beyond_the_responses_range_is_not_stated_as_a_number():
    problem = jd.Problem(jd.cube(3), 16, "linear", "quadratic", tau2=1e4)
    assert "do not show where" in said(jd.analyze(problem, TWICE.assign(y=3 * TWICE["x1"] + NOISE), goal="max"))


@pytest.mark.parametrize(
    ("responses", "goal", "caution"),
    [
        (np.exp(2 * TWICE.sum(axis=1) + NOISE / 10), "min", "No response is negative"),
        (1.0 * (TWICE.sum(axis=1) > 0).mask(TWICE.index == 1, True), "max", "Every response is 0 or 1"),
    ],
)
def test_a_prediction_that_cannot_be_gets_a_caution(responses, goal, caution):
    analysis = jd.analyze(jd.Problem(jd.cube(3), 16, "linear"), TWICE.assign(y=responses), goal=goal)
    assert caution in said(analysis)
    with pytest.warns(UserWarning, match=caution):
        analysis.optimum(goal)


@pytest.mark.parametrize("error", ["auto", "residual"])
def test_center_runs_give_the_textbooks_curvature_test_and_lack_of_fit_keeps_its_own(error):
    table = pd.concat([CUBE, CENTERS]).assign(y=[39, 41, 40, 44, 38, 43, 41, 42, 43.1, 42.4, 43.9, 42.8])
    corners, centers = table["y"][:8], table["y"][8:]
    f = 8 * 4 * (corners.mean() - centers.mean()) ** 2 / 12 / centers.var()
    analysis = jd.analyze(jd.Problem(jd.cube(3), 12, "linear"), table, error=error)
    assert analysis.anova.loc["curvature", ["df", "F", "p"]].tolist() == pytest.approx([1, f, stats.f.sf(f, 1, 3)])
    assert "show curvature" in said(analysis)
    lack_of_fit = analysis.anova.loc["lack of fit"]
    assert lack_of_fit["p"] == pytest.approx(stats.f.sf(lack_of_fit["mean square"] / centers.var(), 5, 3))


def test_the_design_the_diagnosis_and_the_analysis_all_name_complete_aliasing():
    problem, table = jd.Problem(jd.cube(3), 12, "linear", "quadratic"), pd.concat([CUBE, CENTERS])
    analysis = jd.analyze(problem, table.assign(y=np.arange(12.0) ** 2))
    for result in (jd.Design.from_table(problem, table, "D"), jd.diagnose(problem, table), analysis):
        assert "aliased groups: x1^2, x2^2, x3^2." in " ".join(str(result).split())
    assert "aliased with the fitted ones, so no test can show them: x1^2" in said(jd.diagnose(problem, TWICE))
    assert "aliased" not in said(jd.diagnose(problem, jd.box_behnken(problem.replace(runs=13))))


def test_a_diagnosis_with_no_primary_terms_prints_no_empty_table():
    text = str(jd.diagnose(jd.Problem(jd.cube(4, 2), 8, "1", "linear"), CUBE.assign(x4=-CUBE["x1"])))
    assert "Empty" not in text
    assert "groups: x1, x4." in " ".join(text.split())


@pytest.mark.parametrize("judge", [jd.evaluate, jd.diagnose, lambda problem, table: jd.compare(problem, {"a": table})])
def test_whatever_judges_a_table_tells_of_its_blocks_and_its_forbidden_runs(judge):
    problem = jd.Problem(jd.cube(3), 16, "linear")
    with pytest.warns(UserWarning, match="2 blocks and the problem 1"):
        judge(problem, TWICE.assign(block=TWICE["x1"] * TWICE["x2"]))
    with pytest.warns(UserWarning, match="rows break the constraints: 7, 8\\."):
        judge(problem.replace(constraints="x1 + x2 <= 1"), CUBE)
    with pytest.warns(UserWarning, match="rows lie outside the region: 5, 6, 7, 8\\."):
        judge(problem, CUBE.assign(x1=CUBE["x1"].replace(1, 2)))
    with warnings.catch_warnings(action="error"):
        judge(problem.replace(constraints="x1 + x2 <= 1", fixed=CUBE[6:]), CUBE)


def test_fewer_and_larger_plots_than_were_planned_get_a_warning():
    problem = jd.Problem(jd.cube(3), 16, "linear", strata={"plot": jd.Stratum(8, factors=["x1"])})
    with pytest.warns(UserWarning, match="'plot' has 4 labels, and the problem has 8"):
        jd.diagnose(problem, TWICE.assign(plot=np.arange(16) // 2 % 4))


def test_a_classical_design_over_the_budget_says_so():
    with pytest.warns(UserWarning, match="43 runs, and the problem 32"):
        assert len(jd.central_composite(jd.Problem(jd.cube(5), 32))) == 43


def test_a_lone_extra_column_of_numbers_is_the_response():
    problem, table = jd.Problem(jd.cube(3), 16, "Linear"), TWICE.assign(run=range(16), note="ok", strength=NOISE)
    assert jd.analyze(problem, table).response == "strength"
    with pytest.raises(jd.DesignError, match="no column 'y'"):
        jd.analyze(problem, table.assign(cost=NOISE))


def test_a_formula_may_begin_with_a_preset():
    terms = jd.Problem(jd.cube(3), 16, "quadratic").primary_terms
    terms.remove("x1:x2")
    assert jd.Problem(jd.cube(3), 16, "Quadratic - x2:x1").primary_terms == terms
    assert jd.Problem({"linear": [0, 1], "b": [0, 1], "c": [0, 1]}, 8, "linear + b").primary_terms == ["linear", "b"]


def test_huge_counts_are_refused_before_any_work():
    analysis = jd.analyze(jd.Problem(jd.cube(3), 16, "linear"), TWICE.assign(y=TWICE["x1"] + NOISE))
    with pytest.raises(jd.DesignError, match="draws can be at most"):
        analysis.optimum_spread(draws=10**9)
    with pytest.raises(jd.DesignError, match="strata can be at most"):
        jd.Problem(jd.cube(2), 400, strata={f"s{j}": jd.Stratum(2) for j in range(200)})


def test_a_notebook_is_told_not_to_typeset_names():
    problem, table = jd.Problem({"$ in": [0, 1], "$ out": [0, 1]}, 4, "linear"), [[0, 0], [0, 1], [1, 0], [1, 1]]
    for result in (jd.Design.from_table(problem, table, "D"), jd.diagnose(problem, table)):
        assert re.match(r'<\w+ class="tex2jax_ignore mathjax_ignore">', result._repr_html_())


def test_a_product_with_a_covariate_has_the_estimates_of_least_squares():
    rng = np.random.default_rng(1)
    known = pd.DataFrame({"age": rng.uniform(20, 70, 16), "site": list("pqr") * 5 + ["p"]})
    table = pd.concat([TWICE, known], axis=1)
    table["y"] = 9 + table["x1"] * (1 + known["age"] / 10) + rng.normal(size=16)

    def columns(runs):
        age, site = runs["age"] - known["age"].mean(), (runs[["site"]].to_numpy() == ["q", "r"]) - 1 / 3
        x1, x2 = runs["x1"], runs["x2"]
        return np.column_stack([np.ones(len(runs)), x1, x2, age, site, x1 * age, x2.to_numpy()[:, None] * site])

    x = columns(table)
    estimates, squares = np.linalg.lstsq(x, table["y"])[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 7)
    problem = jd.Problem(jd.cube(3), 16, "x1 * age + x2 * site", covariates=known)
    analysis = jd.analyze(problem, table, error="residual")
    found = pd.concat([analysis.coefficients, analysis.covariate_coefficients])
    assert found.index[-3:].tolist() == ["x1:age", "x2:site[q]", "x2:site[r]"]
    assert found["estimate"].to_numpy() == pytest.approx(estimates)
    assert found["standard error"].to_numpy() == pytest.approx(errors)
    assert analysis.predict(table)["estimate"].to_numpy() == pytest.approx(x @ estimates)
    assert re.search("these matter: .*x1:age.*average unit", said(analysis))
    assert "ignore x1:age, x2:site" in repr(jd.Design.from_table(problem, table, "D"))


def test_squares_that_would_rest_on_the_scatter_about_two_levels_are_refused():
    problem = jd.Problem({"temp": jd.Continuous(150, 200)}, 8)
    with pytest.raises(jd.DesignError, match="only scatter about 2 levels"):
        jd.analyze(problem, {"temp": [149, 150, 151, 150.5, 199, 200, 201, 200.2], "y": NOISE[4:12] + range(8)})
    close = jd.analyze(problem, {"temp": [196, 196, 198, 198, 198, 200, 200, 200], "y": NOISE[4:12] + range(8)})
    assert "temp^2" in close.terms.index


@pytest.mark.filterwarnings("ignore")
def test_rounding_makes_no_term_of_an_exact_surface():
    verdict = said(jd.analyze(jd.Problem(jd.cube(3), 16, "interactions"), TWICE.eval("y = 5 + 3 * x1"), goal="max"))
    assert "fits every value of y exactly" in verdict
    assert "Those that are not 0: x1." in verdict
    assert "set x1 = 1." in verdict
    assert "beyond the range of: x1." in verdict


def test_a_prediction_beyond_a_covariates_range_or_above_every_proportion_gets_a_warning():
    problem = jd.Problem(jd.cube(3), 16, "linear", covariates={"age": np.arange(20, 36) ** 1.1})
    table = TWICE.assign(age=problem.covariates["age"]).eval("y = 0.5 + 0.5 * (x1 + x2 + x3 > 0) - 0.3 * (x1 < 0)")
    analysis, middle = jd.analyze(problem, table.assign(y=table["y"] - (NOISE > 0) / 50)), dict.fromkeys(CUBE, (0,))
    with pytest.warns(UserWarning, match="extrapolation: age"):
        analysis.predict(middle | {"age": [500]})
    with pytest.warns(UserWarning, match="If it is a proportion"):
        analysis.optimum("max")


def test_a_response_with_a_unit_is_not_passed_over_for_another_column():
    problem, table = jd.Problem(jd.cube(3), 16, "linear"), TWICE.assign(day=[1, 2] * 8)
    with pytest.raises(jd.DesignError, match="no column 'y'"):
        jd.analyze(problem, table.assign(mass=[f"{each} g" for each in range(16)]))
    with pytest.warns(UserWarning, match="'day' is taken as the response, and not: result"):
        jd.analyze(problem, table.assign(result="pass", day=range(16)))
    with pytest.warns(UserWarning, match="read as fractions"):
        assert jd.analyze(problem, TWICE.assign(purity=[f"{each}%" for each in range(16)])).response == "purity"


def test_group_numbers_that_are_typed_as_text_are_labels():
    litters, y = {"litter": list("11223344")}, [20.1, 21.9, 30.2, 32.3, 29.7, 31.5, 19.8, 22.1]
    problem = jd.Problem({"feed": ["A", "B"]}, 8, "linear", covariates=litters)
    assert jd.analyze(problem, litters | {"feed": list("ABABABAB"), "y": y}).terms.loc["feed", "p"] < 0.001


@pytest.mark.filterwarnings("ignore")
def test_a_term_without_a_test_is_not_said_to_have_no_effect():
    strata = {"plot": jd.Stratum(3, factors=["a"])}
    runs = pd.DataFrame({"plot": np.repeat([1, 2, 3], 4), "a": np.repeat([0, 1, 2], 4), "b": [0, 1] * 6})
    runs["y"] = 30 * runs["a"] + 5 * runs["b"] + np.random.default_rng(0).normal(0, 0.1, 12)
    problem = jd.Problem({"a": [0, 1, 2], "b": [0, 1]}, 12, "a + a^2 + b", strata=strata)
    verdict = " ".join(jd.analyze(problem, runs, goal="max").verdict())
    assert "no test, and may matter all the same: a, a^2." in verdict and "no clear effect" not in verdict


@pytest.mark.parametrize(("limit", "is_broken"), [("a <= 2 * b", True), ("a <= 7", False)])
def test_rounded_settings_that_break_a_constraint_are_said_to(limit, is_broken):
    factors = {"a": jd.Continuous(0, 10), "b": jd.Continuous(0, 10)}
    runs = pd.DataFrame({"a": [0, 0, 5, 6] * 2, "b": [0, 10, 5, 3] * 2})
    runs["y"] = 2 * runs["a"] + runs["b"] + np.repeat([-0.01, 0.01], 4)
    analysis = jd.analyze(jd.Problem(factors, 8, "linear", constraints=["a + b <= 10", limit]), runs, goal="max")
    assert ("just miss a constraint" in " ".join(analysis.verdict())) == is_broken


def test_a_missed_target_is_shown_with_the_digits_that_differ():
    runs = {"x": [0, 0, 1, 1], "y": [10000, 10000.02, 10002, 10002.02]}
    analysis = jd.analyze(jd.Problem({"x": jd.Continuous(0, 1)}, 4, "linear"), runs, goal=10003)
    assert "The target 10003 cannot be hit: the nearest y in the region is 10002.01." in " ".join(analysis.verdict())


@pytest.mark.parametrize(
    "litters",
    [[1, 1, 2, 2, 4, 4, 5, 5], ["101", "101", "205", "205", "7", "7", "9", "9"], [1, 1, 1, 2, 2, 3, 3, 4]],
)
def test_numbers_that_could_name_groups_are_never_a_slope_without_a_word(litters):
    with pytest.warns(UserWarning, match="'litter' is read as an amount"):
        jd.Problem({"feed": ["A", "B"]}, 8, "linear", covariates={"litter": litters})


@pytest.mark.parametrize("other_effect", [0, 3])
def test_a_factor_that_acts_through_a_covariate_is_not_called_inert(other_effect):
    table = TWICE.assign(sex=np.where(TWICE["x3"] > 0, "M", "F"))
    table["y"] = table.eval("5 * x1 * x3") + other_effect * table["x2"] + np.repeat([-0.2, 0.2], 8)
    problem = jd.Problem(jd.cube(2), 16, "x1 * sex + x2", covariates=table[["sex"]])
    verdict = said(jd.analyze(problem, table, goal="max"))
    assert "give predict its covariates" in verdict and "show no clear effect of: x1" not in verdict


def test_a_column_that_is_still_empty_is_named_when_another_is_taken_as_the_response():
    with pytest.warns(UserWarning, match="'Sample' is taken as the response, and not: Yield"):
        jd.analyze(jd.Problem(jd.cube(3), 16, "linear"), TWICE.assign(Sample=NOISE[:16], Yield=None))


def test_the_verdict_says_when_the_blocks_explain_most():
    table = TWICE.assign(block=np.repeat([1, 2], 8))
    problem, sentence = jd.Problem(jd.cube(3), 16, "linear", blocks=2), "The blocks alone explain most of that."
    assert sentence in said(jd.analyze(problem, table.assign(y=20 * table["block"] + np.arange(16) % 3)))
    assert sentence not in said(jd.analyze(problem, table.assign(y=20 * table["x1"] + NOISE[:16])))


def test_curvature_in_a_lone_factor_takes_no_axial_runs():
    table = {"x": [0, 0, 5, 5, 10, 10], "y": [1, 1.2, 9, 9.3, 3, 3.1]}
    assert "These runs can fit it" in said(jd.analyze(jd.Problem({"x": [0, 5, 10]}, 6, "linear"), table))


def test_a_plain_number_among_percentages_and_a_run_with_units_are_refused():
    problem, runs = jd.Problem(jd.cube(2), 4, "linear"), {"x1": [-1, -1, 1, 1], "x2": [-1, 1, -1, 1]}
    with pytest.raises(jd.DesignError, match=r"row 3.*66 stands among percentages"):
        jd.analyze(problem, runs | {"y": ["50%", "55%", "66", "61%"]})
    with pytest.raises(jd.DesignError, match=r"row 1.*without units"):
        jd.analyze(problem, {"x1": ["-1 C", -1, 1, 1], "x2": ["-1 h", 1, -1, 1], "y": ["50 g", 55, 66, 61]})


def test_settings_keep_the_digits_that_tell_them_apart():
    problem = jd.Problem({"nm": jd.Continuous(1550.10, 1550.11, 3)}, 6)
    design = jd.search(problem, "D")
    peak = jd.analyze(problem, design.table.assign(y=[1, 1.1, 5, 5.1, 1, 1.1])).stationary_point()
    for result in (design, jd.approximate(problem), peak):
        assert "1550.105" in str(result)
    assert jd.plots.design(design).get_ylabel() == "runs"


def test_the_best_candidate_is_named_and_a_factor_may_be_called_y():
    items = pd.DataFrame({"name": list("ABC"), "y": [103.3, 263.2, 263.44]})
    problem = jd.Problem({"y": jd.Continuous(100, 300)}, 6, "linear", candidates=items)
    runs = pd.concat([items] * 2).assign(film=lambda table: table["y"] + np.arange(6) / 10)
    assert "set y = 263.44. Among the candidates, that has name = C." in said(jd.analyze(problem, runs, goal="max"))


def test_no_stationary_point_is_shown_along_a_factor_that_has_no_square():
    runs = pd.DataFrame({"x": [-1, 0, 1] * 4, "T": [100, 200] * 6})
    runs["y"] = runs.eval("T / 100 - 2 * x**2") + np.random.default_rng(0).normal(0, 0.1, 12)
    assert "stationary" not in str(jd.analyze(jd.Problem({"x": [-1, 0, 1], "T": [100, 200]}, 12), runs))


def test_the_settings_that_a_verdict_gives_for_a_target_still_hit_it():
    runs = {"a": [0, 0, 10, 10], "y": [0.09, 0.11, 20.09, 20.11]}
    analysis = jd.analyze(jd.Problem({"a": jd.Continuous(0, 10)}, 4, "linear"), runs, goal=8)
    assert "set a = 3.95." in " ".join(analysis.verdict())
