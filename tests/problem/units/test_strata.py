"""Stating strata and covariates, scoring designs with them, and their run sheets."""

import json
import math

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from tests import plain
from tests.helpers import SAMPLES

RUNS = np.arange(36)
LAYOUTS = {
    "uneven split-plot": {"plot": (RUNS * 7 // 36, [0], 2.0)},
    "split-split-plot": {"plot": (RUNS // 6, [0], 0.5), "part": (RUNS // 3, [1], 3.0)},
    "strip-plot": {"row": (RUNS // 6, [0], 1.0), "column": (RUNS % 6, [1], 10.0)},
    "staggered": {"first": (RUNS // 6, [0], 1.0), "second": ((RUNS + 3) // 6, [1], 1.0)},
    "fixed columns": {"day": (RUNS // 4, [0], 1.0), "period": (RUNS % 4, [], math.inf)},
    "random blocks": {"day": (RUNS // 4, [], 0.0)},
}
EXTRA = dict.fromkeys(["Bayes_DP", "LoF_L", "I", "G"], 1)


def stated(layout, **changes):
    strata = {
        name: jd.Stratum(labels=labels, factors=[f"x{j + 1}" for j in factors], variance_ratio=ratio)
        for name, (labels, factors, ratio) in layout.items()
    }
    return jd.Problem(jd.cube(3), 36, potential="cubic", strata=strata, **changes)


def random_runs(problem, layout, seed):
    """Of full rank, and on so few levels that most strata have pure error."""
    rng = np.random.default_rng(seed)
    while True:
        points = rng.integers(-1, 2, (36, 3)).astype(float)
        for labels, factors, _ in layout.values():
            points[:, factors] = points[np.unique(labels, return_index=True)[1][labels]][:, factors]
        table = pd.DataFrame(points, columns=list(problem.factors)).join(problem.unit_columns.table)
        if math.isfinite(jd.evaluate(problem, table, EXTRA)["D"]):
            return points, table


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_criteria_are_those_of_plain_numpy(name):
    layout, age, sex = LAYOUTS[name], np.sqrt(RUNS % 5), np.where(RUNS % 7 < 3, "f", "m")
    has_covariates = name == "uneven split-plot"
    problem = stated(layout, tau2=0.5, covariates={"age": age, "sex": sex} if has_covariates else None)
    fixed = np.column_stack([age, plain.indicators(sex)]) if has_covariates else np.ones((36, 1))
    finite = 0
    for seed in range(4):
        points, table = random_runs(problem, layout, seed)
        values, expected = jd.evaluate(problem, table, EXTRA), plain.stratified(points, layout, fixed, 0.5)
        assert {label: values[label] for label in expected} == pytest.approx(expected, rel=1e-8)
        assert jd.evaluate(problem, table.sample(frac=1, random_state=seed), EXTRA) == pytest.approx(values, rel=1e-8)
        finite += math.isfinite(values["DP"])
    assert finite


def test_prediction_variances_are_those_of_generalised_least_squares():
    layout, age = LAYOUTS["uneven split-plot"], np.sqrt(RUNS % 5)
    problem = stated(layout, covariates={"age": age, "sex": np.where(RUNS % 7 < 3, "f", "m")})
    points, table = random_runs(problem, layout, 0)
    terms = sorted(plain.monomials(3, (1, 2), 2), key=lambda term: (len(term), len(set(term))))  # as in the moments
    z = plain.indicators(layout["plot"][0])
    x = np.column_stack([np.ones(36), plain.columns(points, terms), age - age.mean(), np.where(RUNS % 7 < 3, 1, -1)])
    covariance = np.linalg.inv(x.T @ np.linalg.solve(np.eye(36) + 2 * z @ z.T, x))[:10, :10]
    grid = np.column_stack([np.ones(27), plain.columns(problem.pool, terms)])
    values = jd.evaluate(problem, table, EXTRA)
    assert values["G"] == pytest.approx(np.sum(grid @ covariance * grid, axis=1).max())
    assert values["I"] == pytest.approx(np.trace(problem.moments @ covariance))


def test_an_infinite_ratio_gives_the_blocked_criteria_and_a_large_one_nears_them():
    _, table = random_runs(stated({}), {}, 0)
    blocked = jd.evaluate(stated({}, blocks=9), table.assign(block=RUNS // 4), EXTRA)
    for ratio, tolerance in ((math.inf, 1e-9), (1e7, 1e-5)):
        values = jd.evaluate(stated({"block": (RUNS // 4, [], ratio)}), table.assign(block=RUNS // 4), EXTRA)
        shared = [label for label in blocked if math.isinf(ratio) or label not in ("I", "G", "lack_of_fit_df")]
        assert [values[each] for each in shared] == pytest.approx([blocked[each] for each in shared], rel=tolerance)


def test_a_users_criterion_sees_the_strata_and_the_view_unpacks_as_five_fields():
    problem = stated(layout := LAYOUTS["split-split-plot"])
    _, table = random_runs(problem, layout, 1)
    view = jd.design_matrices(problem, table)
    primary, _, _, pure_error, _ = view
    values = jd.evaluate(problem, table, EXTRA)
    assert np.linalg.det(primary.T @ view.centered(primary)) ** (-1 / 9) == pytest.approx(values["D"])
    assert pure_error == values["pure_error_df"]
    with jax.enable_x64(True):
        doubled = jax.jit(lambda view: view._replace(primary=2 * view.primary).information)(view)
    np.testing.assert_allclose(doubled, 4 * view.information, atol=1e-12)


def test_a_model_that_is_a_function_has_its_terms_in_the_same_strata():
    def quadratic(x):
        return jax.numpy.array(
            [x[0], x[1], x[2], x[0] ** 2, x[1] ** 2, x[2] ** 2, x[0] * x[1], x[0] * x[2], x[1] * x[2]]
        )

    problem = stated(LAYOUTS["split-split-plot"])
    assert problem.replace(primary=quadratic).models.term_strata == problem.models.term_strata
    assert problem.models.term_strata.counts("primary") == [4, 2, 3]


def test_counts_give_even_nested_and_crossed_units():
    strata = {"part": jd.Stratum(8), "plot": jd.Stratum(4), "half": jd.Stratum(3, crossed_with="plot")}
    table = jd.Problem(jd.cube(1), 30, strata=strata).unit_columns.table
    assert table["plot"].value_counts(sort=False).tolist() == [8, 8, 7, 7]
    assert table["part"].value_counts(sort=False).tolist() == [4, 4, 4, 4, 4, 3, 4, 3]
    assert table["half"].tolist()[8:23] == [1, 1, 1, 2, 2, 2, 3, 3, 1, 1, 1, 2, 2, 3, 3]


def test_nested_units_may_be_numbered_afresh_within_each_parent():
    problem = stated(layout := LAYOUTS["split-split-plot"])
    _, table = random_runs(problem, layout, 1)
    with pytest.warns(UserWarning, match="'part' recurs in another 'plot'"):
        renumbered = jd.evaluate(problem, table.assign(part=table["part"] % 2), EXTRA)
    assert renumbered == pytest.approx(jd.evaluate(problem, table, EXTRA))


def plot(count=6, **options):
    return {"plot": jd.Stratum(count, **{"factors": ["x1"]} | options)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"strata": plot(5, factors=["x1", "x2"])}, "'plot' has 5 units, too few for the 5 terms.*at least 6"),
        (lambda: {"strata": plot(4), "blocks": [6, 6, 12]}, "'plot' has 4 units, too few.*at least 5"),
        (lambda: {"strata": plot(variance_ratio=math.inf)}, "'plot' are fixed effects"),
        (lambda: {"strata": plot(None, labels=[1, 2, 3])}, "'plot': it has 3 labels for 24 runs"),
        (lambda: {"strata": plot(None, sizes=[4, 4, 4])}, "'plot': its sizes add up to 12"),
        (lambda: {"strata": plot(None, labels=["a", "A", "b"] * 8)}, "'a' and 'A' apart"),
        (lambda: {"strata": plot(None, labels=[1, None] * 12)}, "run 2 has None"),
        (lambda: {"strata": plot() | {"part": jd.Stratum(12, factors="x1")}}, "'x1' is set in more.*plot, part"),
        (lambda: {"strata": plot(factors=["x11"])}, "'plot': Unknown factor 'x11'. Did you mean 'x1'"),
        (lambda: {"strata": plot() | {"day": jd.Stratum(6)}}, "'day' has the same units as 'plot'"),
        (lambda: {"strata": plot(24)}, "24 units for 24 runs"),
        (lambda: {"strata": plot(30)}, "30 units for 24 runs"),
        (lambda: {"strata": plot(2, crossed_with="dya") | {"day": jd.Stratum(6)}}, "Did you mean 'day'"),
        (lambda: {"strata": plot(3, crossed_with="plot")}, "circle"),
        (lambda: {"strata": plot(variance_ratio=-1)}, "variance_ratio must lie between 0"),
        (lambda: {"strata": plot(6, sizes=[12, 12])}, "exactly one of"),
        (lambda: {"strata": {"X1": jd.Stratum(4)}}, "already has the column 'x1'"),
        (lambda: {"strata": {"plot": 4}}, "maps each name to a jd.Stratum"),
        (
            lambda: {"strata": plot(), "fixed": {"plot": 1, "x1": [-1, 1], "x2": 0, "x3": 0}},
            "Fixed run 2 .*'x1' vary within plot 1",
        ),
        (lambda: {"strata": plot(), "fixed": {"plot": [7], "x1": 0, "x2": 0, "x3": 0}}, "no place .*plot = 7"),
        (lambda: {"covariates": {"age": [*range(23), None], "id": range(24)}}, "row 24, column 'age'.*has a gap"),
        (lambda: {"covariates": {"age": [*range(23), None]}}, "row 24, column 'age'.*has a gap"),
        (lambda: {"covariates": {"age": [*range(23), "31 kg"]}}, "'31 kg' is not a number"),
        (lambda: {"covariates": {"age": range(20)}}, "20 rows, and there are 24 runs"),
        (lambda: {"covariates": {"site": ["a"] * 12 + ["b"] * 12}, "blocks": 2}, "'site'.*the blocks already explain"),
        (lambda: {"covariates": {"kg": range(24), "g": range(0, 24000, 1000)}}, "'g'.*covariates before it"),
        (lambda: {"covariates": {"age": [30] * 24}}, "'age'.*never varies"),
        (lambda: {"covariates": np.arange(48).reshape(24, 2)}, "Give the columns names"),
    ],
)
def test_bad_units_are_refused_by_name(changes, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.Problem(jd.cube(3), 24, **changes())


def test_pure_error_takes_one_more_unit():
    with pytest.raises(jd.DesignError, match=r"'plot' has 4 units.*and for the pure error of DP.*at least 5"):
        jd.search(jd.Problem(jd.cube(3), 24, strata=plot(4), blocks=2), "DP")


def test_a_table_is_refused_if_a_hard_factor_varies_within_a_unit_or_the_units_are_missing():
    problem = stated(layout := LAYOUTS["uneven split-plot"])
    _, table = random_runs(problem, layout, 0)
    with pytest.raises(jd.DesignError, match="no column 'plot'"):
        jd.evaluate(problem, table.drop(columns="plot"))
    table.loc[7, "x1"] = 0.5
    with pytest.raises(jd.DesignError, match=r"row 8, column 'x1'.*varies within plot 1: row 7"):
        jd.evaluate(problem, table)


@pytest.mark.parametrize("name", ["split-split-plot", "strip-plot", "staggered"])
def test_the_run_sheet_keeps_units_together_and_says_what_to_reset(name, tmp_path):
    problem = stated(layout := LAYOUTS[name])
    design = jd.Design.from_table(problem, random_runs(problem, layout, 0)[1], EXTRA)
    (outer, inner), sheets = layout, [design.run_sheet(seed) for seed in range(20)]
    for sheet in sheets:
        is_new = sheet[[outer, inner]].diff().ne(0)
        assert is_new.sum().tolist() == [6, 36 if name == "strip-plot" else sheet[inner].nunique()]
        assert sheet["reset"].str.contains("x1").tolist() == is_new[outer].tolist()
        assert sheet["reset"].str.contains("x2").tolist() == is_new[inner].tolist()
    assert len({tuple(sheet["x3"]) for sheet in sheets}) == 20
    firsts = {(sheet[outer][0], sheet[inner][0]) for sheet in sheets}
    assert len(firsts) == 1 if name == "staggered" else len(firsts) > 6
    design.save(tmp_path / "runs.csv")
    assert jd.evaluate(problem, tmp_path / "runs.csv", EXTRA) == pytest.approx(design.criteria)


def test_a_problem_file_and_a_saved_design_keep_strata_and_covariates(tmp_path):
    problem = jd.read_spec(SAMPLES / "problem_v1_strata.toml").problem
    assert problem.strata == {
        "oven load": jd.Stratum(4, factors=["temp"], variance_ratio=2),
        "shelf": jd.Stratum(3, crossed_with="oven load", variance_ratio=math.inf),
    }
    loaded = jd.load(SAMPLES / "design_v2_strata.json")
    loaded.save(tmp_path / "again.json")
    original = json.loads((SAMPLES / "design_v2_strata.json").read_text())
    migrated = {
        "format_version": 6,
        "corners": None,
        "search": original["search"] | {"runner_up": None, "kept_to_levels": False},
    }
    assert json.loads((tmp_path / "again.json").read_text()) == original | migrated
    assert loaded.problem.strata == problem.strata
    pd.testing.assert_frame_equal(loaded.problem.covariates, problem.covariates)
    assert jd.evaluate(loaded.problem, loaded) == jd.evaluate(problem, loaded) == pytest.approx(loaded.criteria)
    assert loaded.run_sheet(1)["loaf"].tolist() == problem.covariates["loaf"].tolist()
    assert "only names the units: loaf" in repr(loaded)


@pytest.mark.parametrize(
    "cells",
    [pd.date_range("2024-01-01", periods=4), ["1 kg", "2 kg", "4 kg", "7 kg"], [f"Jan {day}" for day in "1234"]],
)
def test_dates_and_amounts_are_not_taken_for_names_in_silence(cells):
    with pytest.warns(UserWarning, match="'when' .* is not fitted"):
        jd.Problem({"x": [0, 1]}, 4, "linear", covariates={"when": cells})


def test_fixed_runs_go_to_the_first_unit_that_has_their_hard_settings():
    fixed, strata = {"a": [1, 3, 1], "c": [0, 1, 1]}, {"plot": jd.Stratum(4, factors=["a"])}
    problem = jd.Problem({"a": [1, 2, 3], "c": [0, 1]}, 12, "linear", fixed=fixed, strata=strata)
    assert problem.pinning.order[:3].tolist() == [0, 3, 1]
