"""M as a sum of G'V⁻¹G over units, and the criteria for one question, against plain NumPy and brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxdoe as jd
from jaxdoe.criteria import DP, C, D, T
from jaxdoe.support.runtime.compiling import run
from tests.helpers import (
    ABSORPTION,
    BETWEEN_SUBJECTS,
    KINETICS,
    WARFARIN,
    chain_at,
    concentration,
    population,
    sampled,
    slopes_of,
    task_of,
)

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.filterwarnings("ignore")]
TWO = jd.Nonlinear({"A": "exp(-k1 * t)", "B": "k1 / (k1 - k2) * (exp(-k2 * t) - exp(-k1 * t))"})
QUADRATIC = jd.Problem({"x": jd.Continuous(-1, 1)}, 8, jd.Nonlinear("a + b*x + c*x**2"), prior={"a": 1, "b": 1, "c": 2})
SETS = {"factors": {"price": jd.Continuous(1, 3), "brand": ["x", "y", "z"]}, "primary": "linear", "family": "choice"}


def d_of(information):
    return np.linalg.det(information) ** (-1 / len(information))


def _score(objective, points):
    return objective.score(points, objective.pure_error(points))


def assert_searched_as_reported(problem, table, criterion, rel=1e-6):
    """At a single guess, the search's own score is the log of the value."""
    task = task_of(problem, criterion, variance_cap=1e30)
    score = run(_score, (), (task.objectives[0], task.padded(problem.code(table).points[None])[0]), quick=True)
    assert np.exp(score) == pytest.approx(jd.Design.from_table(problem, table, criterion).value, rel=rel)


def test_popeds_warfarin_design_has_its_determinant():
    table = sampled(32, [0.5, 1, 2, 6, 24, 36, 72, 120])
    assert jd.evaluate(population(KINETICS, 32, 8), table)["D"] ** -7 == pytest.approx(5.996147e18, rel=1e-6)


def test_subjects_of_unequal_sizes_add_up_their_information():
    sizes, rng = [1, 3, 4, 2, 5], np.random.default_rng(0)
    problem = population(ABSORPTION, 5, 3)
    problem = problem.replace(strata={"subject": jd.Stratum(sizes=sizes, factors=["dose"], random=BETWEEN_SUBJECTS)})
    table = pd.DataFrame({"subject": np.arange(5).repeat(sizes), "dose": 70, "t": rng.uniform(1, 60, 15)})
    guess, information = np.array(list(WARFARIN.values())), np.zeros((7, 7))
    for _, own in table.groupby("subject"):
        rows = slopes_of(lambda *each, own=own: concentration(70, own["t"].to_numpy(), *each), guess)
        parts = [np.outer(each, each) for each in (rows * guess).T]
        parts.append(np.diag(0.01 * concentration(70, own["t"].to_numpy(), *guess) ** 2))
        inverse = np.linalg.inv(np.tensordot([*BETWEEN_SUBJECTS.values(), 1], parts, 1))
        information[:3, :3] += rows.T @ inverse @ rows
        information[3:, 3:] += [[np.trace(inverse @ a @ inverse @ b) / 2 for a in parts] for b in parts]

    covariance, some = np.linalg.inv(information), D(terms=["CL", "var(CL)"])
    values = jd.evaluate(problem, table, some)
    assert (values["D"], values["A"]) == pytest.approx((d_of(information), np.trace(covariance) / 7))
    assert values[some.label] == pytest.approx((covariance[0, 0] * covariance[3, 3]) ** 0.5)
    assert_searched_as_reported(problem, table, {"D": 1, some: 1, C("CL / V"): 1})
    assert_searched_as_reported(problem, table, "I", rel=0.01)  # a search averages over fewer points
    relative = jd.diagnose(problem, table).coefficients["relative standard error %"]
    expected = 100 * np.sqrt(np.diagonal(covariance)) / [*guess, *BETWEEN_SUBJECTS.values(), 1]
    assert relative[[*WARFARIN, "var(CL)", "var(V)", "var(ka)", "dispersion"]].tolist() == pytest.approx(expected)


def test_a_random_slope_of_counts_has_its_variance_as_a_parameter():
    strata = {"site": jd.Stratum(3, random={"x1": 0.3})}
    problem = jd.Problem(jd.cube(1), 9, "linear", family="poisson", prior={"intercept": 1, "x1": 0.5}, strata=strata)
    x, information = np.random.default_rng(1).uniform(-1, 1, 9), np.zeros((3, 3))
    for own in x.reshape(3, 3):
        rows, inverse = np.vander(own, 2, True), np.linalg.inv(np.diag(np.exp(-1 - own / 2)) + 0.3 * np.outer(own, own))
        information[:2, :2] += rows.T @ inverse @ rows
        information[2, 2] += (own @ inverse @ own) ** 2 / 2
    assert jd.evaluate(problem, {"site": np.arange(9) // 3, "x1": x})["D"] == pytest.approx(d_of(information))


def test_each_output_has_its_own_variance_blocks_and_potential_terms():
    options = {"prior": {"k1": 0.7, "k2": 0.2}, "blocks": 2, "tau2": 0.5, "variance": {"A": 2, "B": "0.1 + mean * t"}}
    problem, t = jd.Problem({"t": jd.Continuous(0, 10)}, 8, TWO, "t^2", **options), np.array([1.0, 1, 3, 7, 1, 5, 5, 9])
    table = {"block": [1] * 4 + [2] * 4, "t": t}
    roots = np.column_stack([np.full(8, 2), 0.1 + chain_at(t, 0.7, 0.2)[:, 1] * t]).reshape(16, 1) ** -0.5
    units, potential = (roots * np.kron(each[:, None], np.eye(2)) for each in (np.repeat([1, -1], 4), (t / 5 - 1) ** 2))
    within = np.eye(16) - units @ np.linalg.pinv(units)
    rows, potential = within @ (roots * slopes_of(lambda *k: chain_at(t, *k), [0.7, 0.2])), within @ potential
    bias = potential.T @ rows @ np.linalg.pinv(rows) @ potential

    values = jd.evaluate(problem, table)
    assert (values["pure_error_df"], values["lack_of_fit_df"]) == (4, 8)
    assert values["DP"] == pytest.approx(d_of(rows.T @ rows) * stats.f.isf(0.05, 2, 4))
    assert values["LoF_DP"] == pytest.approx(
        d_of(potential.T @ potential - bias + 2 * np.eye(2)) * stats.f.isf(0.05, 2, 4)
    )
    assert values["MSE_D_point"] == pytest.approx(d_of(rows.T @ rows) * (1 + 0.5 * bias.sum()) ** 0.5)
    assert_searched_as_reported(problem, table, {"DP": 1, "LoF_LP": 1, "MSE_L": 1})


def test_a_constant_variance_only_scales_a_linear_models_criteria_and_a_growing_one_moves_its_runs():
    plain, table = jd.Problem(jd.cube(1), 6, blocks=2), {"block": [1, 1, 1, 2, 2, 2], "x1": [-1, 0, 1, -1, 1, 1]}
    asked = {"I": 1, "G": 1, C("intercept + x1"): 1}
    expected = {label: value * (1 if "df" in label else 4) for label, value in jd.evaluate(plain, table, asked).items()}
    assert jd.evaluate(plain.replace(variance=4), table, asked) == pytest.approx(expected)

    # Two runs of a line have M = w₁w₂ (x₁ - x₂)² / (w₁ + w₂), which is greatest where (x - 2) exp(x) = 2.
    design = jd.search(jd.Problem({"x": jd.Continuous(0, 10)}, 2, "linear", variance="exp(x)"), "D")
    assert design.table["x"].tolist() == pytest.approx([0, 2 + special.lambertw(2 / np.e**2).real], abs=1e-3)


def choice_information(problem, table, coefficients):
    rows, total = problem.model.primary(problem.code(table).points), 0
    for block in np.unique(table["block"]):
        own = rows[np.array(table["block"]) == block]
        if problem.opt_out:
            own = np.pad(own, ((0, 1), (0, 1)))
            own[-1, -1] = 1
        chances = special.softmax(own @ coefficients)
        total += own.T @ (np.diag(chances) - np.outer(chances, chances)) @ own
    return total


@pytest.mark.parametrize("opt_out", [None, "none"])
def test_choice_sets_of_unequal_sizes_have_the_usual_d_error(opt_out):
    prior = {"price": -1, "brand[y]": 0.5, "brand[z]": -0.2} | ({"none": 0.3} if opt_out else {})
    problem = jd.Problem(runs=9, blocks=[2, 3, 4], prior=prior, opt_out=opt_out, **SETS)
    table = {"block": [1, 1, 2, 2, 2, 3, 3, 3, 3], "price": np.linspace(1, 3, 9) ** 0.9, "brand": list("xyzxzyxyz")}
    assert jd.evaluate(problem, table)["D"] == pytest.approx(
        d_of(choice_information(problem, table, list(prior.values())))
    )
    assert_searched_as_reported(problem, table, {"D": 1, "A": 1})


def test_many_pairs_reach_the_best_of_all_and_the_sheet_keeps_each_set_together():
    factors, prior = {"a": [0, 1], "b": [0, 1]}, {"a": 0.8, "b": -0.3, "none": -1}
    problem = jd.Problem(factors, 20, "linear", family="choice", blocks=10, prior=prior, opt_out="none")
    pairs = [
        pd.DataFrame(each, columns=["a", "b"]) for each in itertools.combinations(itertools.product([0, 1], [0, 1]), 2)
    ]
    parts = np.array([choice_information(problem, each.assign(block=1), list(prior.values())) for each in pairs])
    best = np.linalg.det(parts[list(itertools.combinations_with_replacement(range(6), 10))].sum(axis=1)).max()

    design = jd.search(problem, "D")
    sheet = design.run_sheet()
    assert design.value == pytest.approx(best ** (-1 / 3))
    assert sheet["block"].tolist() == np.arange(1, 11).repeat(3).tolist()
    assert sheet["none"].tolist() == sheet["a"].isna().tolist() == [0, 0, 1] * 10
    assert jd.evaluate(problem, sheet)["D"] == pytest.approx(design.value)


def test_no_set_holds_an_alternative_twice_although_that_would_pay():
    options = {"family": "choice", "blocks": 2, "constraints": "x != 3"}
    design = jd.search(jd.Problem({"x": [0, 1, 2, 3, 4, 5]}, 8, "linear", **options), "D")
    assert design.table["x"].tolist() == [0, 1, 4, 5] * 2


def test_many_subjects_are_sampled_as_well_as_by_the_best_common_times():
    problem = population(ABSORPTION, 12, 4)
    design = jd.search(problem, "D", sweeps=12)
    common = (jd.evaluate(problem, sampled(12, [0.5, t, t, 120]))["D"] for t in np.arange(5, 10, 0.25))
    assert design.value <= min(common) * (1 + 1e-6)
    assert (design.table.groupby("subject")["dose"].nunique() == 1).all()


def test_a_quadratic_is_told_from_a_line_by_a_quarter_a_half_and_a_quarter():
    linear, square = jd.Problem({"x": np.linspace(-1, 1, 9)}, 8), D(terms=["x^2"])
    for problem, criterion in [(linear, square), (QUADRATIC, D(terms="c")), (QUADRATIC, T("linear"))]:
        design = jd.search(problem, criterion)
        assert design.table["x"].tolist() == pytest.approx([-1, -1, 0, 0, 0, 0, 1, 1], abs=1e-4)
        assert not design.search.proven_optimal
    assert design.value == pytest.approx(1 / 8)  # each run is missed by c / 2
    assert jd.approximate(linear, square).table.to_numpy() == pytest.approx(
        np.array([[-1, 0.25], [0, 0.5], [1, 0.25]]), abs=1e-4
    )
    assert jd.evaluate(linear, design, DP(terms="x^2"))["DP(terms=[x^2])"] == pytest.approx(stats.f.isf(0.05, 1, 5) / 2)


def test_a_curved_rival_misses_by_what_scipy_finds():
    from scipy.optimize import least_squares

    problem = jd.Problem(
        {"s": jd.Continuous(0, 10)}, 4, jd.Nonlinear("V * s / (K + s)"), prior={"V": 1, "K": 2}, variance="1 + s"
    )
    s, rival = np.array([0.5, 3, 3, 10]), T(jd.Nonlinear("a * (1 - exp(-b * s))"), {"a": 3, "b": 1})
    fit = least_squares(lambda k: (s / (2 + s) - k[0] * (1 - np.exp(-k[1] * s))) / (1 + s) ** 0.5, [1, 1], gtol=1e-14)
    assert jd.evaluate(problem, {"s": s}, rival)[rival.label] == pytest.approx(1 / (2 * fit.cost), rel=1e-6)


def test_c_optimal_designs_are_those_of_brute_force_even_where_they_are_singular():
    levels = np.array([0, 0.5, 1, 2, 4, 8])
    problem = jd.Problem({"t": levels}, 5, jd.Nonlinear("a * exp(-k * t)"), prior={"a": 2, "k": 0.5})
    rows = slopes_of(lambda a, k: a * np.exp(-k * levels), [2, 0.5])

    def least(gradient):
        designs = (rows[list(each)] for each in itertools.combinations_with_replacement(range(6), 5))
        weights = ((own, np.linalg.lstsq(own.T, gradient)[0]) for own in designs)
        return min(each @ each for own, each in weights if np.allclose(own.T @ each, gradient))

    assert jd.search(problem, C(lambda p: p["a"] / p["k"])).value == pytest.approx(least([2, -8]))
    start = jd.search(problem, C("a"))
    assert (start.value, start.criteria["D"]) == (pytest.approx(least([1, 0])), np.inf)
    slope = jd.search(jd.Problem(jd.cube(1), 6), C("x1"))
    assert (slope.value, slope.table["x1"].tolist()) == (pytest.approx(1 / 6), [-1] * 3 + [1] * 3)
    assert jd.evaluate(slope.problem, slope, C("x1^2"))["C(function=x1^2)"] == np.inf


@pytest.mark.parametrize("over_prior", ["mean", "worst"])
def test_the_mean_and_the_worst_case_are_those_of_brute_force(over_prior):
    levels, rates = np.array([0.25, 0.5, 1, 2, 4, 8]), np.array([0.15, 0.6, 3.0])
    prior = pd.DataFrame({"k": rates})
    problem = jd.Problem({"t": levels}, 4, jd.Nonlinear("exp(-k * t)"), prior=prior, over_prior=over_prior)
    information = (levels[:, None] * np.exp(-np.outer(levels, rates))) ** 2
    values = 1 / information[list(itertools.combinations_with_replacement(range(6), 4))].sum(axis=1)
    expected = values.mean(axis=1) if over_prior == "mean" else (values / values.min(axis=0)).max(axis=1)
    assert jd.search(problem, "D").value == pytest.approx(expected.min())


def test_a_users_criterion_sees_the_points_and_the_parameters():
    def off_target(design):
        return 1 + jnp.sum((jnp.abs(design.points) - design.parameters.get("b", 0) / 4) ** 2)

    line = QUADRATIC.replace(primary=jd.Nonlinear("a + b * x"), prior={"a": 1, "b": 2})
    assert jd.search(line, off_target, sweeps=4).table["x"].abs().tolist() == pytest.approx([0.5] * 8, abs=1e-3)
    linear = jd.Problem(jd.cube(1), 4, "linear")
    assert sorted(jd.search(linear, off_target).table["x1"].abs()) == [0, 0, 0, 1]
    with jax.enable_x64(True):
        assert jd.objective(linear, off_target)(np.array([[1.0], [0], [1], [-1]])) == pytest.approx(4)


def test_optimal_weights_take_a_users_function_of_m_and_several_outputs():
    def mean_variance(design):
        return jnp.trace(jnp.linalg.inv(design.information)) / len(design.information)

    two = jd.Problem({"t": jd.Continuous(0, 10)}, 4, TWO, prior={"k1": 0.7, "k2": 0.2})
    for problem in (jd.Problem(jd.cube(2), 12), two):
        own, known = jd.approximate(problem, mean_variance), jd.approximate(problem, "A")
        assert own.value == pytest.approx(known.value, rel=1e-4)
        assert min(own.guaranteed_efficiency(), known.guaranteed_efficiency()) > 99.9
    assert known.value <= jd.search(two, "A").value
    assert jd.approximate(jd.Problem(jd.cube(1), 6), C("x1")).value == pytest.approx(1 / 6, rel=1e-4)
    with pytest.raises(jd.DesignError, match="depends on M alone"):
        jd.approximate(two, lambda design: 1 / jnp.abs(design.primary).sum())


def choices(**changes):
    return jd.Problem(**SETS | {"runs": 8, "blocks": 4} | changes)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: QUADRATIC.replace(variance=-1), "variance must be greater than 0"),
        (lambda: QUADRATIC.replace(variance="x"), "variance is .* at x = .*above 0"),
        (lambda: QUADRATIC.replace(variance="a * mean"), "Unknown word 'a'"),
        (
            lambda: jd.Problem({"t": [0, 1]}, 2, TWO, prior={"k1": 1, "k2": 2}, variance="mean**2"),
            "of 'B' is 0 at t = 0",
        ),
        (lambda: jd.Problem({"t": [1, 2]}, 2, TWO, prior={"k1": 1, "k2": 2}, variance={"A": 1}), "no variance: B"),
        (lambda: jd.Problem(jd.cube(1), 4, variance="mean"), "cannot depend on `mean`"),
        (lambda: jd.Problem(jd.cube(1), 4, family="poisson", variance=2), "sets its own variance"),
        (lambda: QUADRATIC.replace(strata={"s": jd.Stratum(2, random={"d": 1})}), "random= is for no parameter"),
        (lambda: jd.Stratum(2, random={"a": -1}), "variance of 'a' must be greater"),
        (lambda: jd.Stratum(2, random={}), "random= maps"),
        (
            lambda: QUADRATIC.replace(strata={"s": jd.Stratum(4, random={"a": 1}), "d": jd.Stratum(2)}),
            "no other can be",
        ),
        (lambda: jd.search(population(ABSORPTION, 4, 4), "DP"), "DP rests on pure error"),
        (lambda: choices(blocks=8), "set of one"),
        (lambda: choices(blocks=None), "each block is a set"),
        (lambda: choices(runs=4, blocks=2), "only 2 comparisons"),
        (
            lambda: choices(primary=jd.Nonlinear("a + b * price"), prior={"a": 0, "b": 1}),
            "'a' is the same for all of a set",
        ),
        (lambda: choices(strata={"day": jd.Stratum(2, factors=["price"])}), "'price' is the same for all of a set"),
        (lambda: choices(factors={"a": [0, 1]}, blocks=2), "as many different alternatives"),
        (lambda: choices(opt_out="price"), "Two parameters"),
        (lambda: jd.search(choices(), "LP"), "LP rests on pure error"),
        (lambda: jd.search(choices(), "I"), "whole set"),
        (lambda: QUADRATIC.replace(opt_out="none"), 'opt_out is for family="choice"'),
        (lambda: QUADRATIC.replace(over_prior="median"), "Unknown over_prior"),
        (lambda: jd.search(QUADRATIC, D(terms=["d"])), "'d'"),
        (lambda: jd.criteria.MSE_D(terms=["a"]), "terms= is for D and DP"),
        (lambda: jd.bound(jd.Problem(jd.cube(1), 4), D(terms="x1")), "no valid bound"),
        (lambda: jd.search(QUADRATIC, C("a * d")), "Unknown parameter 'd'"),
        (lambda: jd.search(QUADRATIC, C("2")), "has no slope"),
        (lambda: jd.search(jd.Problem(jd.cube(1), 4), C("x1 / x1^2")), "must be linear"),
        (lambda: jd.search(jd.Problem(jd.cube(1), 4), T("linear")), "needs the true means"),
        (lambda: jd.search(QUADRATIC, T("quadratic")), "fits the true means exactly"),
        (lambda: T(jd.Nonlinear("k * x")), "takes a guess"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(state, message):
    with pytest.raises(jd.DesignError, match=message):
        state()
