"""From responses to settings: published analyses, exact surfaces, fine grids and simulation."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jaxdoe as jd
from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns
from tests.helpers import ROOT

REACTION = pd.read_csv(ROOT / "tests" / "data" / "reaction.csv")
TREAD = pd.read_csv(ROOT / "experiments" / "examples" / "tread.csv")
REACTOR = jd.Problem({"Time": jd.Continuous(80, 90), "Temp": jd.Continuous(170, 180)}, 14, blocks=2)
PLANE = {"a": jd.Continuous(0, 10), "b": jd.Continuous(100, 200)}

pytestmark = [pytest.mark.filterwarnings("ignore:The .* is 0"), pytest.mark.usefixtures("unoptimised")]


def exact(problem, surface, **options):
    runs = problem.decode(problem.pool[np.random.default_rng(0).permutation(len(problem.pool))[:80]])
    return jd.analyze(problem, runs.assign(y=surface(runs)), **options)


def by_equation(equation, runs):
    def value(name):
        if label := re.fullmatch(r"(\w+)\[(\w+)\]", name):
            return runs[label[1]] == label[2]
        return 1 if name == "intercept" else runs.eval(name.replace("^", "**"))

    return sum(
        each * np.prod([value(name) * np.ones(len(runs)) for name in term.split(":")], axis=0)
        for term, each in equation.items()
    )


def test_the_central_composite_of_myers_and_montgomery_as_lenth_2009_analyses_it():
    analysis = jd.analyze(REACTOR, REACTION, "Yield")
    point = analysis.stationary_point()
    assert point.settings == pytest.approx({"Time": 86.86148, "Temp": 176.67190}, abs=1e-5)
    assert point.eigenvalues == pytest.approx([-0.9233027, -1.3186949], abs=1e-7)
    assert (point.kind, point.is_inside, point.is_on_ridge) == ("maximum", True, False)
    assert analysis.optimum()[["Time", "Temp"]].iloc[0].to_dict() == pytest.approx(point.settings, abs=1e-5)
    assert round(analysis.r_squared, 4) == 0.9981


def test_the_yarn_mixture_of_cornell_2002():
    blends = {(2, 0, 0): [11.0, 12.4], (0, 2, 0): [8.8, 10.0], (0, 0, 2): [16.8, 16.0]}
    blends |= {(1, 1, 0): [15.0, 14.8, 16.1], (1, 0, 1): [17.7, 16.4, 16.6], (0, 1, 1): [10.0, 9.7, 11.8]}
    table = pd.DataFrame([(*np.divide(blend, 2), y) for blend, own in blends.items() for y in own], columns=[*"abcy"])
    analysis = jd.analyze(jd.Problem(jd.mixture([*"abc"]), 15), table)
    assert analysis.equation.to_dict() == pytest.approx(
        {"a": 11.7, "b": 9.4, "c": 16.4, "a:b": 19, "a:c": 11.4, "b:c": -9.6}
    )
    share = (11.7 - 16.4 + 11.4) / (2 * 11.4)
    assert analysis.optimum()[[*"abc"]].iloc[0].tolist() == pytest.approx([share, 0, 1 - share], abs=1e-6)
    assert sum(analysis.stationary_point().settings.values()) == pytest.approx(1)


def test_the_tire_tread_of_derringer_and_suich_1980():
    problem = jd.Problem(dict.fromkeys(TREAD.columns[:3], jd.Continuous(-1, 1)), 20, region=jd.Sphere(1.633))
    wanted = {
        "abrasion": jd.Desire("max", low=120, high=170),
        "modulus": jd.Desire("max", low=1000, high=1300),
        "elongation": jd.Desire(500, low=400, high=600),
        "hardness": jd.Desire(67.5, low=60, high=75),
    }
    best = jd.optimum({jd.analyze(problem, TREAD, name): each for name, each in wanted.items()}).iloc[0]
    assert best[list(problem.factors)].tolist() == pytest.approx([-0.05, 0.145, -0.868], abs=0.005)
    assert best[list(wanted)].tolist() == pytest.approx(
        [129.5, 1300, 465.7, 68.0], rel=2e-3
    )  # at their rounded settings
    assert best["desirability"] == pytest.approx(0.583, abs=5e-4)


def test_terms_shares_influence_and_intervals_are_those_of_statsmodels():
    problem = jd.Problem(PLANE | {"tin": [*"pqr"]}, 30, "a*tin + b + b^2", blocks=2)
    rng = np.random.default_rng(0)
    table = problem.decode(rng.permutation(problem.pool)[:30]).assign(
        block=[1, 2] * 15, y=rng.normal(size=30), run=range(30, 0, -1)
    )
    analysis = jd.analyze(problem, table)
    theirs = smf.ols("y ~ C(block, Sum) + I(a/5 - 1) * C(tin, Sum) + I(b/50 - 3) + I((b/50 - 3)**2)", table).fit()
    tests = theirs.wald_test_terms(scalar=True).table["statistic"].iloc[2:]
    assert sorted(analysis.terms["F"]) == pytest.approx(sorted(tests))
    assert analysis.terms.index.equals(jd.diagnose(problem, table).power.index)
    influence, ours = theirs.get_influence(), analysis.residuals[::-1]
    expected = [
        theirs.resid,
        influence.resid_studentized_internal,
        influence.hat_matrix_diag,
        influence.cooks_distance[0],
    ]
    np.testing.assert_allclose(ours[["residual", "studentized", "leverage", "Cook's distance"]].T, expected)
    shares = [theirs.rsquared, theirs.rsquared_adj, 1 - influence.ess_press / theirs.centered_tss]
    assert [analysis.r_squared, analysis.adjusted_r_squared, analysis.predicted_r_squared] == pytest.approx(shares)
    best = analysis.optimum().iloc[0]
    half = stats.t.isf(0.025, theirs.df_resid) * np.hypot(best["standard error"], theirs.scale**0.5)
    assert [best["run lower"], best["run upper"]] == pytest.approx([best["estimate"] - half, best["estimate"] + half])


def test_with_strata_cooks_distance_is_that_of_deletion_and_a_new_run_brings_new_units():
    table = pd.read_csv(ROOT / "tests" / "data" / "pastry.csv")
    analysis = jd.analyze(jd.Problem(jd.cube(3), 28, "linear", strata={"Block": jd.Stratum(7)}), table)
    x, y = np.column_stack([np.ones(28), table[["x1", "x2", "x3"]]]), table["y"].to_numpy()
    v = np.eye(28) + analysis.fit.ratios["Block"] * np.kron(np.eye(7), np.ones((4, 4)))

    def fitted(kept):
        weighted = np.linalg.solve(v[np.ix_(kept, kept)], x[kept])
        return np.linalg.solve(x[kept].T @ weighted, weighted.T @ y[kept])

    errors = y - x @ (whole := fitted(np.arange(28)))
    shifts = np.array([x @ (fitted(np.delete(np.arange(28), run)) - whole) for run in range(28)])
    expected = np.sum(shifts * np.linalg.solve(v, shifts.T).T, axis=1) / 4 / (errors @ np.linalg.solve(v, errors) / 24)
    np.testing.assert_allclose(analysis.residuals["Cook's distance"], expected)
    run = analysis.intervals(np.zeros((1, 3)), new=FurtherRuns())["standard error"][0]
    assert run**2 == pytest.approx(
        sum(analysis.variance_components.values()) + analysis.coefficients["standard error"].iloc[0] ** 2
    )


@pytest.mark.parametrize(
    "problem",
    [
        jd.Problem(PLANE | {"tin": [*"pqr"], "lid": [*"uv"]}, 40),
        jd.Problem(PLANE, 20, "a:b + a^3", orthonormalize=True),
        jd.Problem(jd.mixture([*"uvw"], total=100, lower=10), 20, "cubic"),
        jd.Problem(jd.mixture([*"uvw"], step=0.25) | PLANE, 30, "(u + v + w)^2 + (u + v + w):a + b"),
    ],
    ids=["labels", "not hierarchical", "cubic mixture", "mixture and process"],
)
def test_the_equation_in_natural_units_predicts_as_the_model_does(problem):
    analysis = exact(problem, lambda runs: np.random.default_rng(0).normal(size=len(runs)))
    runs = problem.decode(problem.pool[:: len(problem.pool) // 20])
    np.testing.assert_allclose(by_equation(analysis.equation, runs), analysis.predict(runs)["estimate"], atol=1e-9)
    assert ("intercept" in analysis.equation) == ("u" not in problem.factors)


@pytest.mark.parametrize(
    ("constraints", "goal", "expected"),
    [
        ((), "max", [7, 160]),
        ((), "min", [0, 100]),
        ("a + b/10 <= 20", "max", [5.5, 145]),
        (["a + b/10 <= 20", "a >= 6 or b < 101"], "max", [6, 140]),
        ("(a - 1)**2 + (b/10 - 8)**2 <= 25", "max", [4, 120]),
        (lambda run: run["a"] + run["b"] / 10 <= 20, "max", [5.5, 145]),
    ],
    ids=range(6),
)
def test_an_exact_surface_gives_its_known_optimum(constraints, goal, expected):
    problem = jd.Problem({"a": jd.Continuous(0, 10, 11), "b": jd.Continuous(100, 200, 11)}, 20, constraints=constraints)
    best = exact(problem, lambda runs: 50 - (runs["a"] - 7) ** 2 - (runs["b"] / 10 - 16) ** 2).optimum(goal)
    assert best[["a", "b"]].iloc[0].tolist() == pytest.approx(expected, rel=1e-3 if callable(constraints) else 1e-6)


def test_no_point_of_a_fine_feasible_grid_beats_the_optimum():
    factors = jd.mixture([*"uvw"], lower=[0.1, 0, 0], upper=[1, 0.7, 1]) | {
        "a": PLANE["a"],
        "n": [1, 2, 5],
        "tin": [*"pq"],
    }
    problem = jd.Problem(
        factors, 40, constraints=["a * u <= 6", "not (tin == 'p' and a > 4 and n == 5)", "v + a/20 >= 0.2"]
    )
    fine = problem.replace(
        factors=factors
        | jd.mixture([*"uvw"], step=0.025, lower=[0.1, 0, 0], upper=[1, 0.7, 1])
        | {"a": jd.Continuous(0, 10, 21)}
    )
    for seed in range(12):
        analysis = exact(problem, lambda runs: np.random.default_rng(seed).normal(size=len(runs)))  # noqa: B023
        heights = analysis.fit.rows(fine.design_region.candidates) @ analysis.estimates
        for goal, sign in (("max", 1), ("min", -1)):
            best = analysis.optimum(goal)
            assert sign * best["estimate"][0] >= (sign * heights).max() - 1e-9
            assert problem.design_region.constraints(problem.code(best).points).all()
            assert best["n"][0] in (1, 2, 5)
            assert best[[*"uvw"]].sum(axis=1)[0] == pytest.approx(1)


def test_a_target_is_hit_or_the_nearest_is_given():
    analysis = jd.analyze(REACTOR, REACTION, "Yield")
    assert analysis.optimum(81)["estimate"][0] == pytest.approx(81)
    with pytest.warns(UserWarning, match="target 90 cannot be hit"):
        assert analysis.optimum(90).iloc[0].tolist() == pytest.approx(analysis.optimum("max").iloc[0].tolist())
    with pytest.warns(UserWarning, match="miss: Yield"):
        best = jd.optimum({analysis: jd.Desire("max", low=90)})
    assert best[["Yield", "desirability"]].iloc[0].tolist() == pytest.approx([analysis.optimum()["estimate"][0], 0])


def test_a_stationary_point_says_when_it_is_outside_or_on_a_ridge():
    problem = jd.Problem(PLANE | {"tin": [*"pq"]}, 20)
    analysis = exact(
        problem, lambda runs: (runs["a"] - 4 - 8 * (runs["tin"] == "q")) ** 2 - 1e-4 * (runs["b"] - 120) ** 2
    )
    inside, outside = (analysis.stationary_point(at={"tin": each}) for each in "pq")
    assert outside.settings == pytest.approx({"a": 12, "b": 120})
    assert (inside.kind, inside.is_inside, outside.is_inside) == ("saddle", True, False)
    assert re.search("outside the region.*on a ridge", repr(outside))
    with pytest.raises(jd.DesignError, match="Each label of 'tin'"):
        analysis.stationary_point()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda own: own.optimum("biggest"), "Unknown goal 'biggest'"),
        (lambda own: jd.analyze(REACTOR, REACTION, "Yield", goal=float("nan")), "Unknown goal"),
        (
            lambda own: jd.analyze(REACTOR.replace(primary="interactions"), REACTION, "Yield").stationary_point(),
            "not quadratic",
        ),
        (
            lambda own: jd.optimum(
                {own: "max", jd.analyze(REACTOR.replace(constraints="Time < 89"), REACTION, "Yield"): 80}
            ),
            "differ, in their constraints",
        ),
        (lambda own: jd.optimum([own]), "mapping from analyses to goals"),
        (lambda own: jd.Desire(5, low=6, high=9), "any target between them"),
        (lambda own: jd.plots.contour(own, ["Time", "Tmp"]), "Did you mean 'Temp'"),
    ],
    ids=range(7),
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jd.DesignError, match=message):
        call(jd.analyze(REACTOR, REACTION, "Yield"))


def test_a_saturated_design_gets_lenths_margins():
    table = pd.DataFrame(itertools.product([-1, 1], repeat=3), columns=["x1", "x2", "x3"])
    effects = {"x1": 10, "x2": -0.2, "x3": 0.6, "x1:x2": 0.1, "x1:x3": -4, "x2:x3": 0.4, "x1:x2:x3": -0.3}
    table["y"] = by_equation(effects, table)
    analysis = jd.analyze(jd.Problem(jd.cube(3, 2), 8, "x1*x2*x3"), table)
    error = 1.5 * 0.3  # the median of the five sizes below 2.5 · 1.5 · 0.4
    assert analysis.lenth["estimate"].to_dict() == pytest.approx(effects)
    margins = [stats.t.ppf(level, 7 / 3) * error for level in (0.975, (1 + 0.95 ** (1 / 7)) / 2)]
    np.testing.assert_allclose(analysis.lenth[["margin", "simultaneous margin"]], [margins] * 7)
    assert (analysis.coefficients["upper"] - analysis.coefficients["estimate"]).tolist() == pytest.approx(
        margins[:1] * 8
    )
    assert "from the clearest: x1, x1:x3." in analysis.verdict()[1]
    assert [each.get_text() for each in jd.plots.half_normal(analysis).texts] == ["x1:x3", "x1"]
    assert analysis.optimum()["estimate"][0] == pytest.approx(table["y"].max())


def test_the_spread_covers_the_true_best_setting_under_contamination():
    problem = jd.Problem({"x": jd.Continuous(-1, 1)}, 12, potential="cubic", tau2=9)
    x, fine, rng = np.repeat([-1.0, 0, 1], 4), np.linspace(-1, 1, 2001), np.random.default_rng(0)
    covered, losses = [], []
    for _ in range(120):
        truth = np.polynomial.Polynomial([0, rng.normal(0, 3), -8, rng.normal(0, 3)])
        table, best = {"x": x, "y": truth(x) + rng.normal(size=12)}, fine[truth(fine).argmax()]
        spreads = [
            jd.analyze(each, table, alpha=0.1).optimum_spread(draws=200)
            for each in (problem, problem.replace(potential=None))[: 1 + (len(losses) < 30)]
        ]
        covered.append([each.table.loc["x", "lower"] <= best <= each.table.loc["x", "upper"] for each in spreads])
        losses.append([truth(best) - truth(spreads[0].table.loc["x", "fitted"]), spreads[0].expected_loss])
    assert stats.binomtest(sum(each[0] for each in covered), 120, 0.9).pvalue > 0.01
    assert np.mean([each[1] for each in covered[:30]]) < 0.6  # the noise alone explains too little
    assert 0.5 < np.divide(*np.mean(losses, axis=0)) < 2


def test_a_rising_ridge_has_no_stationary_point_and_a_level_one_has():
    problem = jd.Problem(PLANE, 12, "a + b + a^2")
    with pytest.raises(jd.DesignError, match="rises in a straight line with b,"):
        exact(problem, lambda runs: 3 * runs.b - (runs.a - 4) ** 2).stationary_point()
    assert exact(problem, lambda runs: -((runs.a - 4) ** 2)).stationary_point().settings["a"] == pytest.approx(4)


def test_a_target_out_of_reach_is_named_among_several_responses_too():
    problem, runs = jd.Problem({"x": jd.Continuous(0, 10)}, 4, "linear"), {"x": [0, 0, 10, 10]}
    gain, cost = (jd.analyze(problem, runs | {"y": each}) for each in ([1, 2, 8, 9], [3, 4, 6, 7]))
    with pytest.warns(UserWarning, match="100 cannot be hit: the nearest y in the region is 8.5"):
        jd.optimum({gain: 100, cost: "min"})
