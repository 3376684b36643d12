"""Designs and weights for a prior, against the textbooks and brute force."""

import itertools
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxdoe as jd
from jaxdoe import cli
from tests.helpers import SAMPLES

pytestmark = pytest.mark.usefixtures("unoptimised")
ENZYME = jd.Problem({"s": jd.Continuous(0, 10)}, 4, jd.Nonlinear("V * s / (K + s)"), prior={"V": 1, "K": 2})
LOGIT = jd.Problem({"x": jd.Continuous(-1, 1)}, 4, "linear", family="binomial", prior={"intercept": 1, "x": 4})


def test_a_logit_is_run_where_its_predictor_is_plus_and_minus_1_5434():
    assert (1 + 4 * jd.search(LOGIT, "D").table["x"]).tolist() == pytest.approx([-1.5434] * 2 + [1.5434] * 2, abs=1e-3)


def test_each_michaelis_menten_design_of_a_batch_is_the_textbooks():
    constants = [0.1, 2, 30]
    designs = jd.search_many([ENZYME.replace(prior={"V": 1, "K": each}) for each in constants], "D")
    for k, design in zip(constants, designs, strict=True):
        assert design.table["s"].tolist() == pytest.approx([10 * k / (2 * k + 10)] * 2 + [10, 10], rel=1e-3)
    with pytest.raises(jd.DesignError, match="Problem 2 differs from the first in: runs"):
        jd.search_many([ENZYME, ENZYME.replace(runs=6)], "D")


def test_the_compartment_model_gets_the_times_of_atkinson_and_others_1993():
    curve, prior = jd.Nonlinear("c * (exp(-a * t) - exp(-b * t))"), {"a": 0.05884, "b": 4.298, "c": 21.8}
    weights = jd.approximate(jd.Problem({"t": jd.Continuous(0, 48)}, 6, curve, prior=prior), "D")
    assert weights.table["t"].tolist() == pytest.approx([0.2288, 1.3886, 18.417], rel=3e-4)
    assert weights.table["weight"].tolist() == pytest.approx([1 / 3] * 3, abs=1e-4)
    assert weights.guaranteed_efficiency() > 99.99
    assert weights.rounded().value == pytest.approx(weights.value)
    assert jd.plots.equivalence(weights).lines[0].get_ydata().max() == pytest.approx(1, abs=1e-4)


def test_the_quadratic_on_a_square_gets_the_textbook_weights():
    weights = jd.approximate(jd.Problem(jd.cube(2), 13), "D")
    by_distance = weights.table.groupby(weights.table[["x1", "x2"]].abs().sum(axis=1))["weight"]
    assert [*by_distance.min(), *by_distance.max()] == pytest.approx([0.0962, 0.0802, 0.1458] * 2, abs=1e-4)
    assert weights.rounded().value == pytest.approx(jd.search(weights.problem, "D").value)
    named = jd.approximate(jd.Problem({"weight": [1, 2]}, 4, "linear"), "D")
    assert named.table.to_dict("list") == {"weight": [1, 2], "design weight": pytest.approx([0.5, 0.5])}
    with pytest.raises(jd.DesignError, match="not for DP"):
        jd.approximate(weights.problem, "DP")


def test_on_listed_levels_the_search_finds_the_best_of_all_designs_and_the_files_keep_it(tmp_path):
    draws = pd.DataFrame({"intercept": [0, 1, -1, 0.5], "x": [1, 3, 2, 6]})
    draws.to_csv(tmp_path / "draws.csv", index=False)
    (tmp_path / "problem.toml").write_text(
        'runs = 5\nprimary = "linear"\nfamily = "binomial"\nprior = "draws.csv"\ncriterion = "DP"\n'
        "[factors]\nx = [-1, -0.5, 0, 0.5, 1]\n"
    )

    def plain_value(x):
        rows, chances = np.array([np.ones(5), x]), special.expit(draws.to_numpy() @ [np.ones(5), x])
        determinants = np.linalg.det(rows * (chances * (1 - chances))[:, None] @ rows.T)
        return np.exp(-np.log(determinants).mean() / 2) * stats.f.ppf(0.95, 2, 5 - len(set(x)))

    every = itertools.combinations_with_replacement(np.linspace(-1, 1, 5), 5)
    best = min(plain_value(each) for each in every if 1 < len(set(each)) < 5)
    spec = jd.read_spec(tmp_path / "problem.toml")
    design = jd.search(spec.problem, spec.criterion, checkpoint=tmp_path / "search.ckpt")
    assert design.value == pytest.approx(best)
    assert jd.search(spec.problem, spec.criterion, checkpoint=tmp_path / "search.ckpt").table.equals(design.table)
    design.save(tmp_path / "design.json")
    loaded = jd.load(tmp_path / "design.json")
    assert jd.evaluate(loaded.problem, loaded.table, "DP")["DP"] == pytest.approx(best)


@pytest.mark.filterwarnings("error:.*break the constraints")
def test_a_search_over_a_prior_keeps_to_labels_mixtures_constraints_blocks_and_fixed_runs():
    factors = {**jd.mixture(["a", "b", "c"]), "heat": jd.Continuous(20, 80), "salt": ["K", "Na"]}
    fixed = {"a": [0.2], "b": [0.3], "c": [0.5], "heat": [41.0], "salt": ["K"], "block": [1]}
    problem = jd.Problem(
        factors,
        12,
        "a + b + c + heat + salt",
        blocks=2,
        constraints="heat * a <= 50",
        fixed=fixed,
        family="poisson",
        prior={"intercept": 1, "heat": stats.uniform(1, 2)},
        prior_draws=8,
    )
    table = jd.search(problem, "DP", sweeps=8).table
    assert table[["a", "b", "c"]].sum(axis=1).tolist() == pytest.approx([1] * 12)
    assert (table["heat"] * table["a"]).max() == pytest.approx(50)
    assert table["block"].value_counts().tolist() == [6, 6]
    assert len(table.merge(pd.DataFrame(fixed))) >= 1
    assert jd.diagnose(problem, table).degrees_of_freedom["pure error"] >= 3


def test_the_command_line_goes_from_a_curve_in_a_file_to_its_weights(tmp_path, monkeypatch, capsys):
    (tmp_path / "enzyme.toml").write_text(
        'runs = 4\nprimary = { nonlinear = "V * s / (K + s)" }\ncriterion = "D"\n'
        '[factors]\ns = { low = 0.1, high = 10, scale = "log" }\n[prior]\nV = 1\nK = 2\n'
    )
    monkeypatch.setattr(sys, "argv", ["jaxdoe", "approximate", str(tmp_path / "enzyme.toml")])
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    assert "1.429" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("uniform = [1, 3]", stats.uniform(1, 2)),
        ("normal = [2, 0.1]", stats.norm(2, 0.1)),
        ("lognormal = [1, 0.5]", stats.lognorm(0.5, scale=np.e)),
    ],
)
def test_a_problem_file_names_its_distributions(written, expected, tmp_path):
    (tmp_path / "problem.toml").write_text(
        f'runs = 4\nprimary = "linear"\nfamily = "poisson"\n[factors]\nx = [0, 1]\n[prior]\nx = {{ {written} }}\n'
    )
    belief = jd.read_spec(tmp_path / "problem.toml").problem.prior["x"]
    assert belief.ppf([0.1, 0.9]) == pytest.approx(expected.ppf([0.1, 0.9]))


def saturation(x, theta):
    return theta["V"] * x["s"] / (theta["K"] + x["s"])


@pytest.mark.parametrize("mean", ["V * s / (K + s)", saturation])
def test_a_saved_design_for_a_curve_opens_again(mean, tmp_path):
    problem = jd.Problem({"s": jd.Continuous(0, 10)}, 6, jd.Nonlinear(mean), prior={"V": 1, "K": 2})
    (design := jd.Design.from_table(problem, {"s": [1, 1, 5, 5, 10, 10]}, "D")).save(tmp_path / "design.json")
    loaded = jd.load(tmp_path / "design.json")
    assert loaded.table.equals(design.table) and loaded.value == design.value and repr(loaded) == repr(design)
    if isinstance(mean, str):
        assert jd.evaluate(loaded.problem, loaded) == pytest.approx(design.criteria)


def logit_information(rows, draws, units=None, ratio=0):
    """At each draw, by the textbook's formula with V = 1/w + ratio ZZ'."""
    chances = special.expit(draws @ rows.T)
    shared = 0 if units is None else ratio * np.equal.outer(units, units)
    return rows.T @ np.linalg.inv(np.eye(len(rows)) / (chances * (1 - chances))[:, None] + shared) @ rows


@pytest.mark.parametrize("as_candidates", [False, True])
def test_hard_factors_with_a_prior_reach_the_best_of_all_split_plots(as_candidates):
    draws, levels = pd.DataFrame({"intercept": [0, 1, -0.5], "oven": [1, 2, 0.5], "x": [2, 3, 1]}), [-1, 0, 1]
    points = [each for each in itertools.product(levels, levels) if each != (1, -1) or not as_candidates]
    problem = jd.Problem(
        {"oven": levels, "x": levels},
        6,
        "linear",
        family="binomial",
        prior=draws,
        candidates=pd.DataFrame(points, columns=["oven", "x"]) if as_candidates else None,
        strata={"plot": jd.Stratum(3, factors=["oven"], variance_ratio=2)},
    )

    def plain_value(runs):
        information = logit_information(np.insert(runs, 0, 1, axis=1), draws.to_numpy(), np.arange(6) // 2, 2)
        return np.exp(-np.log(np.maximum(np.linalg.det(information), 1e-300)).mean() / 3)

    plots = [pair for pair in itertools.combinations_with_replacement(points, 2) if pair[0][0] == pair[1][0]]
    best = min(plain_value(np.vstack(each)) for each in itertools.combinations_with_replacement(plots, 3))
    design = jd.search(problem, "D")
    assert design.value == pytest.approx(best) == plain_value(design.table[["oven", "x"]].to_numpy())
    with pytest.raises(jd.DesignError, match="DP rests on pure error"):
        jd.search(problem, "DP")


def test_between_the_levels_a_unit_keeps_one_setting_and_a_fixed_run_holds_its_unit():
    problem = jd.Problem(
        {"oven": jd.Continuous(-1, 1), "x": jd.Continuous(-1, 1)},
        9,
        "linear",
        family="binomial",
        prior={"oven": 4, "x": 1},
        constraints="oven + x <= 1.2",
        fixed={"oven": [0.123], "x": [None]},
        strata={"plot": jd.Stratum(3, factors=["oven"])},
    )
    with pytest.warns(UserWarning, match="empty"):
        table = (design := jd.search(problem, "D")).table
    assert (table.groupby("plot")["oven"].nunique() == 1).all() and (table["oven"] == 0.123).sum() == 3
    assert (table["oven"] + table["x"]).max() <= 1.2 + 1e-9
    assert jd.refine(design).value == pytest.approx(design.value, rel=1e-5)


def test_a_search_over_a_prior_fills_the_empty_cells_of_fixed_runs():
    factors, curve = {"s": jd.Continuous(0, 10), "lot": ["a", "b"]}, jd.Nonlinear("V * s / (K + s)")
    problem = jd.Problem(factors, 2, curve, prior={"V": 1, "K": 2}, fixed={"s": [None, 10], "lot": ["b", "a"]})
    with pytest.warns(UserWarning, match="empty"):
        table = jd.search(problem, "D").table
    assert table["lot"].tolist() == ["b", "a"] and table["s"].tolist() == pytest.approx([10 / 7, 10], rel=1e-5)


def test_no_run_copies_a_fixed_one_to_a_level_that_is_not_listed():
    problem = ENZYME.replace(factors={"s": [0.1, 5, 10]}, fixed={"s": [1.4]})
    assert jd.search(problem, "D").table["s"].tolist() == [1.4, 10, 10, 10]  # another 1.4 would be better


def test_refine_takes_a_design_for_a_curve_to_the_textbooks():
    refined = jd.refine(jd.Design.from_table(ENZYME, {"s": [4, 4, 7, 7]}, "D"))
    assert sorted(refined.table["s"]) == pytest.approx([10 / 7] * 2 + [10] * 2, rel=1e-3)


def test_a_local_design_of_one_more_run_compiles_nothing(compilations):
    jd.search(ENZYME.replace(runs=6), "DP")
    compilations.clear()
    assert jd.search(ENZYME.replace(runs=7), "DP").criteria["pure_error_df"] == 5
    assert jd.search(ENZYME.replace(runs=8, fixed={"s": [3, 4, 5, 6]}), "DP").table["s"].max() == 10
    assert compilations == []


@pytest.mark.parametrize("name", ["checkpoint_v3_prior.ckpt", "checkpoint_v3_prior_cut.ckpt"])
def test_a_search_over_a_prior_goes_on_from_a_released_checkpoint(name, tmp_path):
    path = shutil.copy(SAMPLES / name, tmp_path)
    design = jd.search(ENZYME, "D", checkpoint=path)
    assert design.table["s"].tolist() == pytest.approx([10 / 7] * 2 + [10] * 2, rel=1e-4)
    assert jd.search(ENZYME, "D", checkpoint=path).table.equals(design.table)


COUNTS = {"primary": "linear", "family": "poisson", "prior": {"intercept": 1, "a": 1, "b": 0.7}}


def test_large_units_on_a_curved_constraint_are_rounded_to_the_step():
    problem = jd.Problem(
        {name: jd.Continuous(0, 10, step=0.01) for name in "abc"},
        24,
        "a + b*c + b^2 + c^2",
        family="poisson",
        prior={"a": 0.5, "b": 0.5, "c": 0.5},
        strata={"plot": jd.Stratum(2, factors=["a"])},
        constraints="a + (b - 5)^2 + (c - 5)^2 <= 24",
    )
    table = jd.search(problem, "D", starts=1, sweeps=8).table
    assert table.round(2).equals(table) and table.eval("a + (b - 5)**2 + (c - 5)**2").max() <= 24 + 1e-9


@pytest.mark.filterwarnings("ignore:.*empty")
def test_a_filled_cell_keeps_to_its_step():
    problem = ENZYME.replace(factors={"s": jd.Continuous(0, 10, step=0.01), "t": [0, 1]}, runs=2)
    table = jd.search(problem.replace(fixed={"t": [0, 1], "s": [None, None]}), "D").table
    assert sorted(table["s"]) == [1.43, 10]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("changes", [{}, {"candidates": {"a": [0, 0, 10, 10], "b": [0, 10, 0, 10]}}])
def test_a_fixed_run_holds_its_own_unit_at_an_unlisted_setting_and_no_other(changes):
    strata, fixed = {"plot": jd.Stratum(4, factors=["a"])}, {"plot": [1], "a": [4], "b": [4]}
    table = jd.search(
        jd.Problem({"a": [0, 10], "b": [0, 10]}, 8, strata=strata, fixed=fixed, **COUNTS, **changes), "D"
    ).table
    assert table["a"][:2].tolist() == [4, 4] and set(table["a"][2:]) | set(table["b"][1:]) == {0, 10}


@pytest.mark.filterwarnings("ignore:.*empty")
@pytest.mark.parametrize("model", [COUNTS, {"primary": "linear"}])
def test_without_replicates_no_filled_run_repeats_another(model):
    fixed = {"a": [10] * 3, "b": [None] * 3}
    problem = jd.Problem({"a": [0, 5, 10], "b": [0, 5, 10]}, 6, replicates=False, fixed=fixed, **model)
    assert not jd.search(problem, "D").table.duplicated(["a", "b"]).any()
    with pytest.raises(jd.DesignError, match="no run repeats another"):
        jd.search(problem.replace(fixed={"a": [10] * 4, "b": [None] * 4}), "D")


def test_what_a_prior_cannot_do_is_refused_before_any_work():
    with pytest.raises(jd.DesignError, match="Use search, with start"):
        jd.refine(jd.Design.from_table(ENZYME.replace(replicates=False), {"s": [1, 3, 5, 9]}, "D"))
