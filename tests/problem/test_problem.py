import math

import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.problem.region.constraints import Constraints
from tests.helpers import small_problem

ABC = {name: [0, 1, 2, 3] for name in "abc"}


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("a + a^2", "a a^2"),
        ("~ 1 + b + I(b**2) + I(a^2 * b)", "b b^2 a^2:b"),
        ("(a + b + c)**2 - a:c", "a b c a:b b:c"),
        ("(a + b)^2", "a b a:b"),
        ("a*b*c", "a b c a:b a:c b:c a:b:c"),
        ("c:(a + b) + a^2:b + b:a", "a:b a:c b:c a^2:b"),
        ("(a:b)^2", "a^2:b^2"),
    ],
)
def test_formulas(formula, terms):
    assert jd.Problem(ABC, 20, formula).primary_terms == terms.split()


def test_any_text_names_a_factor():
    factors = {name: [1, 2, 3] for name in ("flow rate", "flow", "C", "I", "temp (°C)", "a-b", "2")}
    problem = jd.Problem(factors, 20, "flow rate*C + `flow` + I(I**2) + I + temp (°C)^2 + a-b + `2`")
    assert problem.primary_terms == ["flow rate", "flow", "C", "I", "a-b", "2", "I^2", "temp (°C)^2", "flow rate:C"]


def test_presets_leave_out_powers_that_the_levels_cannot_show():
    assert jd.Problem(jd.cube(5), 40, potential="cubic").model.n_potential == 30
    problem = jd.Problem(jd.cube(3, 5), 36, potential="cubic", tau2="1/q")
    assert problem.prior_variances.tolist() == [0.1] * 10
    assert jd.Problem({"a": [0, 1], "b": [0, 1, 2]}, 9).primary_terms == ["a", "b", "b^2", "a:b"]


def test_text_is_never_executed(tmp_path):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    for arguments in ({"primary": f"a + I({code})"}, {"constraints": [f"a < {code}"]}):
        with pytest.raises(jd.DesignError):
            jd.Problem(ABC, 20, **arguments)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("a + b <= 0.3", lambda a, b, kind: round(a + b, 9) <= 0.3),
        ("a + b < 0.3", lambda a, b, kind: round(a + b, 9) < 0.3),
        ("0.1 <= a - b/2 <= 0.4", lambda a, b, kind: 0.1 <= round(a - b / 2, 9) <= 0.4),
        ("not (kind == 'A' and a > 0.2)", lambda a, b, kind: not (kind == "A" and a > 0.2)),
        ("kind in ('B', 'NA') or -a**2 > -0.05", lambda a, b, kind: kind != "A" or a < 0.25),
        ("kind not in ['A'] or abs(a - b) != 0.1", lambda a, b, kind: kind != "A" or round(abs(a - b), 9) != 0.1),
        ("sqrt(a^2 + b^2) <= 0.5", lambda a, b, kind: round(a * a + b * b, 9) <= 0.25),
        (lambda run: run["a"] != 0.3 or run["kind"] == "B", lambda a, b, kind: a != 0.3 or kind == "B"),
    ],
)
def test_constraints_pick_the_points_that_python_would(constraint, holds):
    levels, labels = [0, 0.1, 0.2, 0.3, 0.4, 0.5], ["A", "B", "NA"]
    problem = jd.Problem({"a": levels, "b": levels, "kind": labels}, 9, "linear", constraints=[constraint])
    found = {(levels[a], levels[b], labels[kind]) for a, b, kind in problem.design_region.listed_indices}
    assert found == {(a, b, kind) for a in levels for b in levels for kind in labels if holds(a, b, kind)}


def test_a_mixture_lists_and_samples_exactly_its_blends():
    factors = jd.mixture(list("abcd"), total=100, step=5, lower=[10, 0, 0, 20], upper={"b": 30})
    space = jd.Problem(factors, 12).design_region
    steps = range(0, 101, 5)
    blends = {(a, b, c, 100 - a - b - c) for a in steps[2:] for b in steps[:7] for c in steps if a + b + c <= 80}
    assert set(map(tuple, (100 * space.candidates).round())) == blends
    assert (
        set(map(tuple, (100 * space.grid.points(space._draw(20_000, np.random.default_rng(0), 0))).round())) == blends
    )


def test_a_narrow_region_in_many_factors_is_found():
    factors = jd.cube(20)
    pool = jd.Problem(factors, 30, "linear", constraints=" + ".join(factors) + " <= -16").pool
    assert len(pool) > 100
    assert pool.sum(axis=1).max() == -16


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 5}, r'6 parameters.*at least 6 runs; you asked for 5.*primary="interactions" \(4 parameters\)'),
        ({"runs": 7.5}, "whole number"),
        ({"runs": 10**6}, "at most 5,000"),
        ({"factors": {"a": [0, 1]}, "primary": "a + a^2"}, r"a\^2 cannot be estimated: it takes 3 levels of 'a'"),
        ({"factors": jd.mixture(["a", "b"]) | jd.mixture(["c", "d"])}, "one mixture"),
        ({"blocks": [6, 5]}, "add up to 11, but there are 12"),
        ({"blocks": 4, "center_points": 4}, "Block 1 has 3 runs"),
        ({"center_points": 8}, "can estimate only 1 of them, so it takes at least 13"),
        ({"primary": "quadratc"}, "Did you mean 'quadratic'"),
        ({"primary": "x1 + x22"}, "Did you mean 'x2'"),
        ({"primary": "x1:x1"}, r"write x1\^2"),
        ({"primary": "x1 + x2 - 1"}, "intercept"),
        ({"primary": "x1^0.5"}, "whole number"),
        ({"primary": "(" * 500 + "x1"}, "nests"),
        ({"primary": "x1 +"}, "at the end"),
        ({"primary": lambda x: 1.0 if x[0] > 0 else 0.0}, "jax.numpy"),
        ({"tau2": 0}, "greater than 0"),
        ({"tau2": math.nan}, "finite"),
        ({"tau2": [1, 2]}, "4 potential terms"),
        ({"tau2": {"x1^3": 1}}, r"no variance for: x2\^3"),
        ({"factors": {"block": [0, 1]}}, "cannot name a factor"),
        ({"factors": {"a": [1]}}, "'a'.*held constant"),
        ({"factors": {"a": [1, 2, 2]}}, "listed twice"),
        ({"factors": {"a": [1, "B"]}}, "list of numbers, a list of labels"),
        ({"factors": jd.cube(100, 2), "runs": 5000}, "at most 2,000"),
        ({"constraints": ["x1 + x2"]}, "comparison"),
        ({"constraints": ["x1 = 1"]}, "=="),
        ({"constraints": ["x1 > 5"]}, "region is empty"),
        ({"constraints": [lambda run: run["x3"] > 0]}, "KeyError"),
        ({"constraints": ["x1 > 0"], "center_points": 1}, "center point breaks"),
        ({"fixed": {"x1": [0], "x2": [0], "block": [2]}}, "row 1, column 'block'"),
        ({"factors": jd.cube(2, 3), "potential": "x1^3", "orthonormalize": True}, r"x1\^3 cannot be orthonormalized"),
    ],
    ids=lambda value: str(value)[:30] if isinstance(value, str) else "",
)
def test_a_bad_problem_names_its_cause(changes, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.search(small_problem(**changes), "D")


@pytest.mark.parametrize(
    ("changes", "criterion", "options", "message"),
    [
        ({"runs": 6}, "DP", {}, "DP needs a replicate as well, so it takes at least 7 runs"),
        ({}, "lof_dp", {}, "Did you mean 'LoF_DP'"),
        ({}, {"D": 1, "A": -1}, {}, "negative"),
        ({}, {"D": math.nan}, {}, "finite"),
        ({}, {"D": 0}, {}, "positive weight"),
        ({}, {"DP": {"alfa": 0.1}}, {}, "Did you mean 'alpha'"),
        ({}, {"DP": {"alpha": 5}}, {}, "between 0 and 1"),
        ({}, {"L": {"W": [1, 2]}}, {}, "the model has 5"),
        ({}, {"L": {"W": [1, 1, 1, 1, -1]}}, {}, "not negative"),
        ({}, ["D", "A"], {}, "mapping"),
        ({"potential": None}, "MSE_D", {}, "needs potential terms"),
        ({"replicates": False}, "DP", {}, "Drop replicates=False"),
        ({}, "D", {"method": "coordinates"}, "Did you mean 'coordinate'"),
        ({}, "D", {"starts": 0}, "at least 1"),
        ({}, "D", {"seconds": -1}, "greater than 0"),
        ({}, "D", {"checkpoint": "no/such/folder/file"}, "Cannot write"),
    ],
)
def test_a_bad_search_fails_before_any_compiling(compilations, changes, criterion, options, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.search(small_problem(**changes), criterion, **options)
    assert compilations == []


@pytest.mark.parametrize(
    "primary", ["a + b + a:b", "a", "linear", "a + b + c + a:z + b:z", "a + b + c + z + a:z", "a + b + z*c + z*b"]
)
def test_a_mixtures_potential_columns_add_just_what_the_primary_ones_lack(primary):
    factors = jd.mixture(list("abc")) | {"z": [-1, 0, 1]}
    problem, whole = jd.Problem(factors, 30, primary, "cubic"), jd.Problem(factors, 30, "cubic")
    design = jd.design_matrices(problem, problem.decode(problem.pool))
    columns = np.hstack([design.blocks, design.primary, design.potential])
    assert np.linalg.matrix_rank(columns) == columns.shape[1] == 1 + len(whole.primary_terms)


def test_a_sampled_grid_shows_every_combination_of_labels():
    labels = [f"v{number}" for number in range(400)]
    assert len(jd.Problem({"variety": labels} | jd.cube(4), 500, "linear").primary_terms) == 403
    assert len(jd.Problem({"a": labels[:20], "b": labels[:20]} | jd.cube(4), 600, "a*b").primary_terms) == 399


@pytest.mark.parametrize(
    ("levels", "constraint", "count"),
    [
        ([0, 1000], "a*b*c*d >= 50", 1),
        ([0.1, 0.2], "(a + b - 0.3)/2 <= 0", 12),
        ([0.1, 0.2], "abs(a + b - 0.3) <= 0", 8),
        ([0.1, 0.55, 1], "sqrt(a - 0.1) <= 100", 81),
        ([0.1, 0.2], "(a + b - 0.3)**2 > 0", 8),
        ([-0.1, 0, 0.7], "a == 0", 27),
    ],
)
def test_constraints_allow_for_rounding_and_no_more(levels, constraint, count):
    space = jd.Problem(dict.fromkeys("abcd", levels), 5, "linear").design_region
    assert Constraints.of((constraint,), space.factors)(space.candidates).sum() == count


def test_center_points_take_the_labels_in_turn_across_blocks():
    problem = jd.Problem({"x": [0, 2], "kind": list("ABC")}, 12, "linear", blocks=3, center_points=1)
    assert problem.decode(problem.pinned.points).to_numpy().tolist() == [[1, "A"], [1, "B"], [1, "C"]]
    assert problem.pinned.blocks.tolist() == [0, 1, 2]
    with pytest.raises(jd.DesignError, match="center points are replicates"):
        problem.replace(center_points=2, replicates=False)


def test_more_runs_do_not_go_into_a_finished_block():
    assert small_problem(blocks=2).replace(runs=14).blocks == (7, 7)
    with pytest.raises(jd.DesignError, match="add up to 12"):
        small_problem(blocks=[6, 6], fixed={"x1": [0] * 6, "x2": range(6)}).replace(runs=14)


def test_a_matrix_that_is_too_large_is_refused():
    with pytest.raises(jd.DesignError, match="too large"):
        jd.Problem(jd.cube(30, 4), 600, "quadratic", "cubic", orthonormalize=True)


def test_a_term_with_labels_spans_a_column_for_each_label():
    factors = {"a": [0, 1], "c": list("uvw"), "d": list("pq")}
    assert jd.Problem(factors, 12, "c + a:c").primary_terms == ["a", "c[v]", "c[w]", "a:c[v]", "a:c[w]"]
    assert len(jd.Problem(factors, 12, "c:d").primary_terms) == 3 * 2 - 1


def test_a_preset_counts_the_levels_of_the_candidates():
    assert jd.Problem({"a": [0, 1]}, 4, candidates={"a": [0, 0.5, 1]}).primary_terms == ["a", "a^2"]


def test_a_series_is_read_by_its_names():
    assert jd.mixture(list("abc"), lower=pd.Series({"c": 0.5, "a": 0, "b": 0}))["c"].low == 0.5
    assert small_problem(tau2=pd.Series({"cubic": 1, "x1^3": 5})).prior_variances.tolist() == [5, 1, 1, 1]
    assert jd.criteria.L(W=pd.Series({"x2": 1})) == jd.criteria.L(W={"x2": 1})


def test_center_points_find_the_labels_that_are_allowed():
    factors = {"x": [0, 2], "c": list("AB"), "d": list("uv")}
    problem = jd.Problem(factors, 9, "x", center_points=2, constraints="c == 'A' and d == 'v' or x == 0")
    assert problem.decode(problem.pinned.points).to_numpy().tolist() == [[1, "A", "v"]] * 2


def test_a_label_with_a_thin_region_counts_in_averages():
    factors = {"dose": jd.Continuous(0, 10, 3), "k": ["drug", "placebo"]}
    problem = jd.Problem(factors, 8, "linear", constraints="k == 'drug' or dose == 0")
    assert problem.moments[0, 2] == pytest.approx(-0.5)  # one of the four candidates


def test_runs_in_coded_units_get_a_warning():
    with pytest.warns(UserWarning, match="natural units"):
        jd.design_matrices(jd.Problem({"temp": [150, 200]}, 2), {"temp": [-1, 1]})


@pytest.mark.parametrize(
    ("text", "in_tenths"),
    [
        ("a + b + c + d + e + f <= 0.6", lambda a, b, c, d, e, f: a + b + c + d + e + f <= 6),
        (
            "2*(a - b + 0.1) - c*3 + -2*d - (e - f - a) == 0",
            lambda a, b, c, d, e, f: 3 * a - 2 * b + 2 - 3 * c - 2 * d - e + f == 0,
        ),
        ("10*a*b + c + d + e + f + a + b > 0.9", lambda a, b, c, d, e, f: a * b + c + d + e + f + a + b > 9),
        ("sqrt(a + b + c - d - e - f) < 0.01", lambda a, b, c, d, e, f: a + b + c == d + e + f),
        ("a < 0.1 + 0.1 + 0.1 - 0.2 + 0.3 - 0.2", lambda a, *_: a < 2),
    ],
)
def test_a_long_sum_agrees_with_whole_numbers(text, in_tenths):
    tenths = np.indices([4] * 6).reshape(6, -1)
    constraints = Constraints.of((text,), dict.fromkeys("abcdef", jd.Continuous(0, 0.3)))
    np.testing.assert_array_equal(constraints(tenths.T / 1.5 - 1), in_tenths(*tenths))
