"""Designs for screening, and the runs that follow it."""

import itertools
import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from experiments.studies.screening import settling
from tests.helpers import value_of


def q_b(points, terms, main, interaction, square):
    """Straight from the formula. A term is the positions of its factors."""
    terms = [(), *terms]
    columns = [1.5 * points[:, t[0]] ** 2 - 1 if len(set(t)) < len(t) else points[:, t].prod(axis=1) for t in terms]
    a, total = np.array(columns) @ np.array(columns).T, 0
    for i, j in itertools.product(range(1, len(terms)), range(len(terms))):
        both = [each for each in {terms[i], terms[j]} if len(each) == 2]
        chance = main ** len({*terms[i], *terms[j]}) * np.prod([square if u == v else interaction for u, v in both])
        total += chance * a[i, j] ** 2 / a[i, i] ** 2 / a[j, j]
    return total


def test_qb_is_its_formula_and_has_its_slope():
    problem, criterion = jd.Problem(jd.cube(3), 9, "linear", "quadratic"), jd.criteria.QB(0.6, 0.3, 0.8)
    points = np.random.default_rng(0).uniform(-1, 1, (9, 3))
    terms = [(0,), (1,), (2,), *itertools.combinations_with_replacement(range(3), 2)]
    assert value_of(problem, points, criterion) == pytest.approx(q_b(points, terms, 0.6, 0.3, 0.8))
    step = 1e-6 * np.eye(1, 27).reshape(9, 3)
    slope = (q_b(points + step, terms, 0.6, 0.3, 0.8) - q_b(points - step, terms, 0.6, 0.3, 0.8)) / 2e-6
    with jax.enable_x64(True):
        assert jax.jit(jax.grad(jd.objective(problem, criterion)))(points)[0, 0] == pytest.approx(slope, rel=1e-5)
    with pytest.raises(jd.DesignError, match="QB is not defined for blocks"):
        jd.search(problem.replace(blocks=2), criterion)


def test_under_qb_the_squares_of_any_three_factors_can_be_estimated():
    points = jd.search(jd.Problem(jd.cube(6), 15, "linear", "quadratic"), "QB", starts=8, sweeps=30).table.to_numpy()
    for three in itertools.combinations(range(6), 3):
        assert np.linalg.matrix_rank(np.column_stack([np.ones(15), points, points[:, three] ** 2])) == 10


def test_a_definitive_screening_design_with_labels_and_extra_runs_has_unbiased_main_effects():
    problem = jd.Problem(jd.cube(5) | {"kind": ["a", "b"]}, 18, "linear", "quadratic")
    table = jd.definitive_screening(problem, extra_runs=4)
    assert len(table) == 18
    assert jd.diagnose(problem, table).alias.abs().max(axis=None) < 1e-12


def test_a_follow_up_settles_an_aliased_pair():
    shares = pd.DataFrame([settling(np.random.default_rng(seed)) for seed in range(2)]).mean()
    assert shares["follow_up"] >= 0.75
    assert shares["follow_up"] > shares["random"]


def test_a_follow_up_lists_the_runs_made_first_and_says_what_it_dropped_and_moved(tmp_path):
    problem = jd.Problem({name: jd.Continuous(10, 20, 3) for name in "abcd"}, 13, "linear", "quadratic")
    sheet = jd.definitive_screening(problem).eval("y = 2 * a - (b - 14) ** 2 / 2 + index % 3 / 2")
    analysis = jd.select(problem, sheet).best
    design = jd.follow_up(analysis, runs=6, goal="max", move=True, starts=4, sweeps=10)
    design.save(tmp_path / "next.json")
    again, notes = jd.load(tmp_path / "next.json").run_sheet(), " ".join(design.notes)
    pd.testing.assert_frame_equal(again[:13][list(sheet)], sheet, check_dtype=False)
    assert again["block"].tolist() == [1] * 13 + [2] * 6
    assert again["y"][13:].isna().all()
    assert (again[["c", "d"]][13:] == 15).all(axis=None)
    assert "held at: c = 15, d = 15" in notes
    assert again["a"].max() == 25
    assert "moved, to a from 15 to 25" in notes
    with pytest.raises(jd.DesignError, match=r"at least \d+ new runs"):
        jd.follow_up(analysis, runs=1, goal="max")


@pytest.mark.parametrize("method", ["point", "coordinate"])
def test_a_search_fills_the_empty_cells_of_fixed_runs_as_brute_force_would(method):
    problem = jd.Problem(jd.cube(2), 4, "linear", fixed={"x1": [0.5, None, 1], "x2": [None, 0, 1]})
    with pytest.warns(UserWarning, match="filled the empty cells of these fixed runs: 1, 2"):
        design = jd.search(problem, "D", method=method)
    choices = itertools.product([-1, 0, 1], repeat=4)
    best = max(np.linalg.det(4 * np.cov([[0.5, b, 1, c], [a, 0, 1, d]], bias=True)) for a, b, c, d in choices)
    assert design.value == pytest.approx(best**-0.5)
    assert (design.table["x1"][0], design.table["x2"][1]) == (0.5, 0)


def on_a_slope():
    runs = pd.DataFrame({"a": [0, 0, 10, 10, 5, 5] * 2, "b": [0, 10, 0, 10, 0, 10] * 2})
    problem = jd.Problem({"a": jd.Continuous(0, 10), "b": jd.Continuous(0, 10)}, 12, "linear")
    return problem, runs.assign(y=runs["a"] + runs["b"] + np.random.default_rng(0).normal(0, 0.3, 12))


@pytest.mark.parametrize("goal", ["max", 25])
def test_the_gain_of_a_move_is_counted_from_the_settings_that_have_been_tried(goal):
    notes = " ".join(jd.follow_up(jd.analyze(*on_a_slope()), 6, goal=goal, move=True, starts=2).notes)
    assert "moved, to a from 5 to 15, b from 5 to 15" in notes and "not worth making" not in notes


def test_a_range_that_ends_at_zero_is_not_said_to_move():
    notes = " ".join(jd.follow_up(jd.analyze(*on_a_slope()), 6, goal="min", move=True, starts=2).notes)
    assert "has moved" not in notes and "It stays, since no range crosses 0." in notes


def test_a_best_corner_that_no_plausible_surface_disputes_falls_short_by_nothing():
    problem, runs = on_a_slope()
    middle = pd.DataFrame({"a": [0, 5, 10], "b": 5, "y": [5.1, 9.8, 15.2]})  # they rule out a dip in b
    analysis = jd.analyze(problem.replace(runs=15), pd.concat([runs, middle], ignore_index=True))
    notes = " ".join(jd.follow_up(analysis, 6, goal="min", starts=2).notes)
    assert "about 0 short" in notes and "not worth making" in notes


def test_a_follow_up_keeps_long_numbers_and_columns_whose_names_it_takes():
    problem, runs = on_a_slope()
    own = {"barcode": [str(202601021030000001 + each) for each in range(12)], "fixed": "formalin", "reset": "no"}
    runs = runs.assign(block=np.repeat(["Mon", "Tue"], 6), **own)
    sheet = jd.follow_up(jd.analyze(problem.replace(blocks=2), runs), 6, goal="max", starts=2).run_sheet()[:12]
    assert sheet["barcode"].tolist() == own["barcode"]
    for name in ("block", "fixed", "reset"):
        assert sheet[f"earlier {name}"].tolist() == runs[name].tolist()


def test_no_range_crosses_zero_from_below_and_listed_levels_are_said_to_stay():
    _, runs = on_a_slope()
    problem = jd.Problem({"a": jd.Continuous(-11, -1), "b": [0, 10]}, 12, "linear")
    design = jd.follow_up(jd.analyze(problem, runs.assign(a=runs["a"] - 11)), 6, goal="max", move=True, starts=2)
    notes = " ".join(design.notes)
    assert "to a from -10 to 0" in notes and "range of: b. It stays, since the levels are listed" in notes


@pytest.mark.parametrize(("transform", "goal"), [("sqrt", "min"), (-1, "max")])
def test_the_path_of_a_plane_stays_straight_beyond_the_end_of_its_scale(transform, goal):
    problem, runs = on_a_slope()
    plane = 1 + runs["y"] + runs["a"]
    problem, runs = problem.replace(factors=dict.fromkeys("ab", jd.Continuous(-5, 5))), runs - 5  # so no amounts
    analysis = jd.analyze(problem, runs.assign(y=plane**2 if transform == "sqrt" else 1 / plane), transform=transform)
    offsets, slopes = analysis.ascent(goal, [1, 3, 5])[["a", "b"]] / 5, analysis.estimates[1:]
    np.testing.assert_allclose(offsets, -np.outer([1, 3, 5], slopes) / np.linalg.norm(slopes), atol=1e-4)


def test_a_path_says_when_a_factor_outside_the_model_may_hold_it_back():
    problem, runs = on_a_slope()
    with pytest.warns(UserWarning, match="stay at their middle: b"):
        jd.analyze(problem.replace(primary="a", constraints="a + b / 2 <= 12"), runs).ascent("max", [0, 0.5])


def test_more_runs_in_a_split_plot_are_expected_to_gain():
    problem = jd.Problem(jd.cube(2), 18, strata={"load": jd.Stratum(6, factors=["x1"])})
    problem = problem.replace(factors=dict.fromkeys(problem.factors, jd.Continuous(-1, 1)))
    runs = pd.DataFrame({"load": np.arange(18) // 3, "x1": np.arange(18) // 3 % 3 - 1, "x2": np.arange(18) % 3 - 1})
    runs["y"] = runs.eval("2 * x1 + x2 - 1.8 * (x1**2 + x2**2)") + np.random.default_rng(1).normal(0, 0.3, 18)
    note = jd.follow_up(jd.analyze(problem, runs), 9, goal="max", starts=2, sweeps=4).notes[1]
    now, after = map(float, re.findall(r"about (\d[\d.]*\d)", note))
    assert after < 0.9 * now


@pytest.mark.filterwarnings("ignore:At most 2 df", "ignore:The variance of")
def test_too_few_new_plots_get_the_least_number_of_runs_that_serves():
    problem = jd.Problem(jd.cube(3), 16, "linear", strata={"plot": jd.Stratum(8, factors=["x1", "x2"])})
    table = pd.DataFrame(list(itertools.product([-1, 1], repeat=3)) * 2, columns=list(problem.factors))
    table = table.assign(plot=np.arange(16) // 2).eval("y = 4 * x1 + 3 * x2 + x3 + index % 3 / 10")
    analysis = jd.analyze(problem, table, goal="max")
    with pytest.raises(jd.DesignError, match="at least 5 new runs, in 3 new units of 'plot'"):
        jd.follow_up(analysis, 4)
    assert np.isfinite(jd.follow_up(analysis, 5, starts=4).value)


def test_a_follow_up_takes_a_sphere_on_two_levels_and_a_backtick_and_sees_no_edge_inside_the_sphere():
    factors = {"a`b": jd.Continuous(-1, 1, 2), "c": jd.Continuous(-1, 1, 2)}
    corners = pd.DataFrame(list(itertools.product([-1, 1], repeat=2)) * 2, columns=list(factors))
    table = corners.assign(y=corners.sum(axis=1) + np.arange(8) % 3 / 10)
    design = jd.follow_up(jd.analyze(jd.Problem(factors, 8, "linear", region=jd.Sphere()), table), 6, goal="max")
    assert "a`b^2" in design.problem.primary_terms and np.isfinite(design.value)

    problem = jd.Problem(jd.cube(3), 18, region=jd.Sphere())
    table = jd.search(problem, "DP", starts=2).table.eval("y = -9 * ((x1 - 1.1)**2 + x2**2 + x3**2) + index % 3 / 10")
    assert "beyond" not in " ".join(jd.follow_up(jd.analyze(problem, table), 4, goal="max", starts=2).notes)


def test_a_curves_follow_up_adds_the_runs_that_are_best_for_d_under_its_draws():
    levels = [0.5, 1, 2, 4, 10]
    problem = jd.Problem({"s": levels}, 6, jd.Nonlinear("V * s / (K + s)"), prior={"V": 1, "K": 2})
    sheet = pd.DataFrame({"s": [2, 2, 4, 4, 10, 10], "y": [4.9, 5.2, 6.5, 6.8, 8.2, 8.4]})
    analysis = jd.analyze(problem, sheet)
    design = jd.follow_up(analysis, 3)
    v, k = analysis.draws().to_numpy().T[..., None]

    def plain_value(new):
        s = np.append(sheet["s"], new)
        rows = np.stack(np.broadcast_arrays(s / (k + s), -v * s / (k + s) ** 2, np.repeat([-1, 1], [6, 3])), axis=2)
        return np.exp(-np.mean(np.linalg.slogdet(rows.mT @ rows)[1] - np.log(9)) / 2)

    best = min(itertools.combinations_with_replacement(levels, 3), key=plain_value)
    assert design.table["s"].tolist() == [*sheet["s"], *best]
    assert design.value == pytest.approx(plain_value(best))
    with pytest.raises(jd.DesignError, match="move=True"):
        jd.follow_up(analysis, 3, goal="max", move=True)


def test_the_follow_up_of_counts_keeps_them_with_their_trials_and_looks_around_its_target():
    problem = jd.Problem({"dose": jd.Continuous(0, 8)}, 5, "linear", family="binomial")
    analysis = jd.analyze(problem, {"dose": [0, 2, 4, 6, 8], "y": [1, 4, 9, 16, 19]}, trials=20)
    design = jd.follow_up(analysis, 4, goal=0.5)
    sheet = design.run_sheet()
    assert sheet["y"][:5].tolist() == [1, 4, 9, 16, 19] and sheet["trials"][:5].tolist() == [20] * 5
    assert sheet["dose"][5:].mean() == pytest.approx(analysis.optimum(0.5)["dose"][0], abs=1)
    again = jd.analyze(design.problem, sheet.fillna({"y": 10, "trials": 20}))
    assert len(again.residuals) == 9


def test_a_follow_up_allows_for_the_covariates_of_the_old_runs_and_of_the_new():
    rng = np.random.default_rng(0)
    known = pd.DataFrame({"age": rng.uniform(20, 60, 12).round(), "site": list("ab") * 6, "name": list("ABCDEFGHIJKL")})
    problem = jd.Problem(jd.cube(2), 12, covariates=known)
    sheet = jd.search(problem, "D").table.eval("y = 9 - 4 * (x1 - 0.3) ** 2 - 3 * x2 ** 2 + age / 5 + index % 3 / 9")
    analysis, new = (
        jd.analyze(problem, sheet[::-1]),
        {"age": [25, 25, 55, 55], "site": list("abab"), "name": list("WXYZ")},
    )
    design = jd.follow_up(analysis, 4, goal="max", covariates=new)

    columns = ["name", "age", "site", "x1", "x2", "y"]
    made = design.run_sheet()[:12].sort_values("name")[columns]
    assert made.to_numpy().tolist() == sheet[columns].to_numpy().tolist()
    assert design.table[12:][list(new)].to_dict("list") == new
    with pytest.raises(jd.DesignError, match="age, site in covariates="):
        jd.follow_up(analysis, 4, goal="max")
    with pytest.raises(jd.DesignError, match="4 filled rows, and runs is 5"):
        jd.follow_up(analysis, 5, goal="max", covariates=new)
