"""A model keeps the terms that the runs can show, and says what its coefficients and its tests rest on."""

import io
import itertools
from contextlib import redirect_stdout

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from tests.helpers import small_problem

TWO_LEVELS = jd.Problem({"Time": [80, 90], "Temp": [170, 180]}, 13)
FACTORIAL = pd.DataFrame(itertools.product([-1, 1], repeat=4), columns=list("ABCD"))
SCREENING = jd.Problem({name: [-1, 1] for name in "ABCD"}, 16, "linear", "interactions")


def test_the_analysis_of_a_central_composite_keeps_its_squares():
    table = jd.central_composite(TWO_LEVELS, axial=2**0.5)
    table["y"] = 3 * ((table["Time"] - 85) / 5) ** 2 + np.r_[np.zeros(8), -2:3] / 10
    assert jd.analyze(TWO_LEVELS, table).coefficients.loc["Time^2", "estimate"] == pytest.approx(3)
    assert "Temp^2" in jd.diagnose(TWO_LEVELS, table).power.index
    assert "Temp^2" in TWO_LEVELS.replace(fixed=table[:9]).primary_terms
    with pytest.warns(UserWarning, match=r"leave out Time\^2, Temp\^2"):
        jd.evaluate(TWO_LEVELS, table)


def test_squares_that_cannot_be_told_apart_are_named():
    table = jd.central_composite(TWO_LEVELS).drop(range(4, 8)).assign(y=np.arange(9.0) ** 2)
    analysis = jd.analyze(TWO_LEVELS, table)
    assert analysis.coefficients.index.tolist() == ["intercept", "Time", "Temp", "Time:Temp"]
    for result in (analysis, jd.diagnose(TWO_LEVELS, table), jd.Design.from_table(TWO_LEVELS, table, "D")):
        assert "too few levels to show them: Time^2, Temp^2" in " ".join(str(result).split())


def test_center_points_make_curvature_a_potential_term():
    with pytest.warns(UserWarning, match="not listed: Time = 85, Temp = 175"):
        problem = TWO_LEVELS.replace(primary="interactions", potential="cubic", center_points=3)
    assert problem.potential_terms == ["Time^2", "Temp^2"]


def test_variances_by_term_keep_the_terms_that_they_are_for():
    assert jd.Problem(jd.cube(2, 2), 9, "linear", "quadratic", tau2=[2], center_points=1).potential_terms == ["x1:x2"]


def test_a_function_is_taken_out_of_a_potential_preset(tmp_path):
    problem = jd.Problem(jd.cube(2), 9, lambda x: jnp.array([x[0], x[1], x[0] * x[1]]), "quadratic")
    assert problem.potential_terms == ["x1^2", "x2^2"]
    assert problem.replace(potential="x1 + x1^3").potential_terms == ["x1^3"]
    jd.Design.from_table(problem, problem.pool, "D").save(tmp_path / "design.json")
    assert len(jd.load(tmp_path / "design.json").table) == 9


@pytest.mark.parametrize(
    ("formula", "terms"), [(". - c", "a b"), ("y ~ .^2", "a b c a:b a:c b:c"), ("(.)^2 - a:(b + c)", "a b c b:c")]
)
def test_a_dot_is_all_the_factors(formula, terms):
    assert jd.Problem({name: [0, 1, 2] for name in "abc"}, 9, formula).primary_terms == terms.split()


@pytest.mark.parametrize("start", ["-1 + ", "0 + "])
def test_only_a_mixture_may_leave_out_the_intercept(start):
    with pytest.raises(jd.DesignError, match="intercept is always fitted"):
        small_problem(primary=start + "x1 + x2")
    assert len(jd.Problem(jd.mixture(list("abc")), 9, start + "a + b + c").primary_terms) == 2


@pytest.mark.parametrize("arguments", [{"primary": "x1 + " * 3000 + "?"}, {"constraints": "x1 + " * 3000 + "z < 1"}])
def test_an_error_does_not_quote_a_long_text_whole(arguments):
    with pytest.raises(jd.DesignError) as raised:
        small_problem(**arguments)
    assert len(str(raised.value)) < 300


def test_a_supersaturated_design_reaches_its_bound(tmp_path):
    """Six runs have five contrasts. Ten columns at best share their squares equally among them, 12 to each."""
    problem = jd.Problem(jd.cube(10, 2), 6, "1", "linear")
    design = jd.search(problem, "Bayes_D", starts=16)
    assert design.value == pytest.approx(13 ** (-5 / 10))
    assert "Bayes_D" in repr(design)
    assert jd.refine(design, steps=2, restarts=1).value <= design.value
    jd.report(problem, design, tmp_path / "report.html")
    with pytest.raises(jd.DesignError, match="needs primary terms"):
        jd.search(problem, "D")


def test_the_posterior_test_holds_its_size_and_rejects_without_replicates():
    rng, product = np.random.default_rng(0), FACTORIAL["A"] * FACTORIAL["B"]

    def rejected(effect, count):
        tables = (FACTORIAL.assign(y=effect * product + rng.normal(size=16)) for _ in range(count))
        return np.mean([not jd.analyze(SCREENING, table, alpha=0.2).posterior.contains(0) for table in tables])

    assert rejected(0, 300) == pytest.approx(0.19, abs=0.07)  # the prior shrinks a little; three standard errors
    assert rejected(2, 30) > 0.9
    assert rejected(10_000, 5) == 1


def test_a_saturated_full_model_has_no_posterior_test():
    analysis = jd.analyze(SCREENING.replace(potential="A*B*C*D"), FACTORIAL.assign(y=np.arange(16.0) ** 3))
    with pytest.warns(UserWarning, match="no test"):
        analysis.posterior.contains(0)
    assert "no test" in " ".join(str(analysis).split())


def test_a_labels_coefficient_is_the_contrast_that_is_printed():
    problem, table = jd.Problem({"g": list("abc")}, 6, "linear"), {"g": list("aabbcc"), "y": [-1, 1, 0, 2, 4, 6]}
    analysis = jd.analyze(problem, table)
    assert analysis.coefficients["estimate"].tolist()[1:] == pytest.approx([0.4082 * 1, 0.4714 * 4.5], abs=1e-3)
    for text in (str(analysis), str(jd.diagnose(problem, table))):
        assert "0.4082 * (b - a)" in text
        assert "0.4714 * (c - mean of a, b)" in text


def test_an_accidental_tie_is_pointed_out_and_can_be_overruled():
    problem, table = jd.Problem({"x": [0, 9]}, 11, "linear"), {"x": [*range(10), 4], "y": np.sin(np.arange(11))}
    with pytest.warns(UserWarning, match='only 1 df of pure error.*error="residual" has 9 df'):
        jd.analyze(problem, table)
    assert jd.analyze(problem, table, error="residual").error.df == 9


def test_settings_that_differ_by_rounding_are_pointed_out():
    with pytest.warns(UserWarning, match="rows 2 and 3 do not count as replicates: 'x' is 0.33 in one and 0.333"):
        jd.evaluate(jd.Problem({"x": [0, 1]}, 4, "linear"), {"x": [0, 0.33, 0.333, 1]})


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_every_result_prints_on_a_narrow_console(encoding):
    problem = jd.Problem({"Δp": [0, 1, 2]}, 6, "linear", "quadratic")
    table = {"Δp": [0, 0, 1, 1, 2, 2], "y": [1, 2, 4, 3, 9, 7]}
    results = jd.diagnose(problem, table), jd.analyze(problem, table), jd.Design.from_table(problem, table, "D")
    with redirect_stdout(console := io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)):
        print(*results)
    assert b"1 times the noise" in console.buffer.getvalue()


def test_every_term_that_a_cubic_loses_is_named():
    problem = jd.Problem({"a": [0, 1], "b": [0, 1, 2], "g": ["p", "q"]}, 20, "cubic")
    assert problem.left_out_terms == ["a^2", "a^3", "b^3", "a^2:b", "a^2:g"]


def test_a_preset_in_a_formula_has_the_squares_that_the_levels_allow():
    problem = jd.Problem({"a": [0, 1], "b": [0, 1, 2], "c": [0, 1]}, 12, "quadratic - a:b - c^2")
    assert problem.primary_terms == ["a", "b", "c", "b^2", "a:c", "b:c"]
    assert problem.left_out_terms == ["a^2"]
    assert "a^2" in problem.replace(fixed={"a": [0.5], "b": [1], "c": [0]}).primary_terms
    with pytest.warns(UserWarning, match="The same holds for: a:b without a"):
        problem.replace(primary="a:b")
