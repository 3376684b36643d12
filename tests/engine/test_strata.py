"""Searching, allotting and refining with strata and covariates."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.criteria.compound import as_compound
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.search import search_goals
from tests import plain
from tests.helpers import value_of

pytestmark = pytest.mark.usefixtures("unoptimised")
QUICK = {"starts": 16, "sweeps": 40}


def d_values(x, units, fixed, ratio=1.0):
    """For a stack of model matrices, in plain NumPy."""
    z = plain.indicators(units)
    w = np.linalg.inv(np.eye(len(z)) + ratio * z @ z.T)
    projector = w - w @ fixed @ np.linalg.solve(fixed.T @ w @ fixed, fixed.T @ w)
    return np.maximum(np.linalg.det(x.mT @ projector @ x), 1e-300) ** (-1 / x.shape[-1])


def holds_hard_factors(problem, table):
    return all(
        (table.groupby(name)[list(each.factors)].nunique() == 1).all().all() for name, each in problem.strata.items()
    )


@pytest.mark.parametrize("method", ["point", "coordinate"])
def test_a_split_plot_search_finds_the_optimum_of_enumeration(method):
    problem = jd.Problem(
        jd.cube(2), 8, strata={"plot": jd.Stratum(sizes=[3, 2, 2, 1], factors=["x1"], variance_ratio=2)}
    )
    units, levels = np.repeat(np.arange(4), [3, 2, 2, 1]), np.array(list(itertools.product([-1.0, 0, 1], repeat=12)))
    a, b = levels[:, units], levels[:, 4:]
    best = d_values(np.stack([a, b, a * a, b * b, a * b], axis=2), units, np.ones((8, 1)), 2).min()
    design = jd.search(problem, "D", method=method, **QUICK)
    assert design.value == pytest.approx(best)
    assert holds_hard_factors(problem, design.table)


def test_a_search_for_pure_error_in_two_strata_finds_the_optimum_and_the_whole_front():
    problem = jd.Problem(jd.cube(2, 2), 8, "linear", strata={"plot": jd.Stratum(4, factors=["x1"])})
    pairs = list(itertools.product([-1, 1], itertools.combinations_with_replacement([-1, 1], 2)))
    tables = (
        pd.DataFrame([(plot, a, b) for plot, (a, own) in enumerate(plots) for b in own], columns=["plot", "x1", "x2"])
        for plots in itertools.combinations_with_replacement(pairs, 4)
    )
    values = pd.DataFrame([jd.evaluate(problem, table) for table in tables])
    front = jd.pareto(problem, ["DP", "LP"], searches=1, **QUICK)
    assert front.table[["DP", "LP"]].min().tolist() == pytest.approx(values[["DP", "LP"]].min().tolist())
    assert front.table["pure_error_df[plot]"].min() > 0
    swept = jd.sweep(problem, ["DP", "LP"], **QUICK)
    assert swept.table["value"].tolist() == pytest.approx(values[["DP", "LP"]].min().tolist())


def test_every_start_reaches_full_rank_with_no_plot_to_spare():
    problem = jd.Problem(jd.cube(4), 30, strata={"plot": jd.Stratum(10, factors=["x1", "x2", "x3"])})
    outcome = search_goals([Goal(problem, as_compound("D"))], Options(starts=16, sweeps=10, precision="float64"))
    assert np.isfinite(
        outcome.task.judge.variances(outcome.task.judge.values(problem, outcome.finalists[0].designs))
    ).all()


def test_uneven_plots_with_a_constraint_keep_their_value_in_the_run_sheet(tmp_path):
    factors = {name: jd.Continuous(-1, 1, 3) for name in "ABCDE"}
    strata = {"plot": jd.Stratum(4, factors=["A", "B"])}
    problem = jd.Problem(factors, 31, "linear", constraints="D + E <= 1", strata=strata)
    design = jd.search(problem, "D", **QUICK)
    assert design.table["plot"].value_counts(sort=False).tolist() == [8, 8, 8, 7]
    assert (design.table["D"] + design.table["E"]).max() <= 1
    design.save(tmp_path / "runs.xlsx")
    assert jd.evaluate(problem, tmp_path / "runs.xlsx")["D"] == pytest.approx(design.value, rel=1e-12)


@pytest.mark.parametrize("method", ["point", "coordinate"])
def test_a_fixed_run_holds_its_unit_even_off_the_grid(method):
    factors = {"oven": [200, 220, 240], "tin": ["a", "b"]} | jd.mixture(["x", "y", "z"], step=0.5)
    problem = jd.Problem(
        factors,
        16,
        "oven + tin + x + y + z",
        strata={
            "load": jd.Stratum(4, factors=["oven"]),
            "batch": jd.Stratum(4, crossed_with="load", factors=["x", "y"]),
        },
        fixed={"load": [2], "batch": [3], "oven": 213, "tin": "b", "x": 0.5, "y": 0.5, "z": 0},
        constraints="not (oven == 240 and z == 1 and tin == 'a')",
    )
    table = jd.search(problem, "D", method=method, **QUICK).table
    assert holds_hard_factors(problem, table)
    assert table.loc[table["fixed"], ["load", "batch", "tin"]].to_numpy().tolist() == [[2, 3, "b"]]
    assert table.groupby("load")["oven"].first().isin([200, 240]).tolist() == [True, False, True, True]
    assert table.query("load == 2")["oven"].tolist() == [213] * 4
    assert table.query("load == 2")["tin"].nunique() == 2
    assert table.query("oven == 240 and z == 1 and tin == 'a'").empty


def test_refinement_moves_a_units_hard_factor_as_one():
    problem = jd.Problem(jd.cube(2), 12, constraints="x1 + x2 <= 1.2", strata={"plot": jd.Stratum(4, factors=["x1"])})
    table = {
        "plot": np.arange(12) // 3,
        "x1": np.repeat([-1, 0, 1, -1], 3),
        "x2": [-1, 0, 1] * 2 + [-1, 0, 0, -1, 1, 0],
    }
    design = jd.Design.from_table(problem, table, "DP")
    for refined in (jd.refine(design, restarts=2), jd.refine(design, restarts=2, step=0.1)):
        assert refined.value < 0.99 * design.value
        assert not refined.table["x1"].isin([-1, 0, 1]).all()
        assert holds_hard_factors(problem, refined.table)
        assert (refined.table["x1"] + refined.table["x2"]).max() <= 1.2 + 1e-9
        assert refined.criteria["pure_error_df[plot]"] == design.criteria["pure_error_df[plot]"] == 1


def test_assign_finds_the_best_order_for_covariates_and_keeps_every_cell():
    ages = np.array([21, 25, 34, 38, 45, 52, 67.5])
    problem = jd.Problem({"dose": [0, 1, 2]}, 7, covariates={"who": list("abcdefg"), "age": ages})
    table = pd.DataFrame({"dose": [0, 0, 1 / 3, 1, 1, 2, 2], "vial": list("tuvwxyz")})
    orders = np.array(list(itertools.permutations(table["dose"] - 1)))
    best = d_values(np.stack([orders, orders**2], axis=2), np.zeros(7), np.column_stack([np.ones(7), ages]), 0).min()
    design = jd.assign(problem, table, "D", **QUICK)
    assert design.value == pytest.approx(best)
    assert design.table.sort_values("vial")["dose"].tolist() == table["dose"].tolist()
    assert design.table["age"].tolist() == design.run_sheet()["age"].tolist() == ages.tolist()


def test_assign_blocks_a_factorial_orthogonally_with_its_hard_factor_held():
    problem = jd.Problem(jd.cube(4, 2), 16, "interactions", blocks=2, strata={"plot": jd.Stratum(4, factors=["x1"])})
    table = pd.DataFrame(itertools.product([-1, 1], repeat=4), columns=list(problem.factors))
    textbook = table.assign(block=table["x2"] * table["x3"] * table["x4"]).eval("plot = 2 * block + x1")
    design = jd.assign(problem, table, "D", **QUICK)
    assert design.value == pytest.approx(value_of(problem, textbook, "D"))
    assert sorted(design.table[table.columns].to_numpy().tolist()) == table.to_numpy().tolist()
    table.loc[0, "x1"] = 1
    with pytest.raises(jd.DesignError, match="each unit has one setting of: x1"):
        jd.assign(problem, table, "D")
    with pytest.raises(jd.DesignError, match="The table has 15 runs, and the problem 16"):
        jd.assign(problem, table[1:], "D")


def test_each_problem_of_a_batch_has_its_own_cap():
    plots = [{"plot": jd.Stratum(4, factors=["x1"], variance_ratio=ratio)} for ratio in (0.1, 1000)]
    problems = [jd.Problem(jd.cube(2), 8, "linear", "quadratic", strata=each) for each in plots]
    alone = [jd.search(each, "LoF_D", starts=4).search.variance_cap for each in problems]
    assert [each.search.variance_cap for each in jd.search_many(problems, "LoF_D", starts=4)] == alone
    assert alone[1] > 100 * alone[0]
