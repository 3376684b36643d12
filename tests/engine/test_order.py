"""Runs whose order or place matters: against enumeration, plain NumPy and statsmodels."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import jaxdoe as jd
from jaxdoe.criteria import Cost
from tests.helpers import SAMPLES, run_in_process

pytestmark = pytest.mark.usefixtures("unoptimised")
CORNERS = np.array(list(itertools.product([-1.0, 1], repeat=2)))
EVERY = CORNERS[np.array(list(itertools.product(range(4), repeat=7)))]
COST = Cost({"x1": 3, "x2": 1}, run=1)


def ar1(rho, n):
    return rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


def q_of(covariance, fixed):
    inverse = np.linalg.inv(covariance)
    return inverse - inverse @ fixed @ np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse)


def d_of(designs, q):
    rows = np.concatenate([designs, designs.prod(axis=-1, keepdims=True)], axis=-1)
    return np.linalg.det(rows.mT @ q @ rows).clip(1e-30) ** (-1 / 3)


def costs_of(designs):
    return designs.shape[-2] + (np.diff(designs, axis=-2) != 0).sum(axis=-2) @ [3, 1]


def ordered(**changes):
    return jd.Problem(jd.cube(2, 2), 7, "interactions", ordered=True, **changes)


def test_criteria_keep_their_formulas_with_blocks_and_strata():
    rng, strata = np.random.default_rng(0), {"day": jd.Stratum(6, variance_ratio=0.7)}
    own = 0.3 * np.cov(rng.normal(size=(12, 30))) + 0.1 * np.eye(12)
    problem = jd.Problem(jd.cube(2), 12, "linear", "x1^2", tau2=2, blocks=2, strata=strata, covariance=own)
    x = rng.uniform(-1, 1, (12, 2))
    table = problem.unit_columns.table.assign(x1=x[:, 0], x2=x[:, 1])
    days, blocks = (pd.get_dummies(table[name]).to_numpy(float) for name in ("day", "block"))
    covariance = own + 0.7 * days @ days.T
    q, whole = q_of(covariance, blocks), np.hstack([blocks, x])
    information = x.T @ q @ x
    alias = np.linalg.solve(information, x.T @ q @ x[:, 0] ** 2)
    of_all = np.linalg.inv(whole.T @ np.linalg.solve(covariance, whole))
    expected = {
        "D": np.linalg.det(information) ** -0.5,
        "MSE_L": (np.trace(np.linalg.inv(information)) + 2 * alias @ alias) / 2,
        "I": of_all[:2, :2].mean() + np.trace(of_all[2:, 2:]) / 3,
    }
    for given in (table, table.assign(run=range(1, 13)).sample(frac=1, random_state=0)):
        values = jd.evaluate(problem, given, "I")
        assert {name: values[name] for name in expected} == pytest.approx(expected)


def test_a_field_has_the_kronecker_product():
    assert jd.AR1(0.6, -0.3, shape=(3, 4)).between(range(12)) == pytest.approx(np.kron(ar1(0.6, 3), ar1(-0.3, 4)))


@pytest.mark.parametrize("rho", [0.7, -0.5])
def test_a_search_reaches_the_optimum_of_enumeration_and_keeps_its_order(rho):
    design, q = jd.search(ordered(covariance=jd.AR1(rho)), "D"), q_of(ar1(rho, 7), np.ones((7, 1)))
    sheet = design.run_sheet(seed=3)
    assert d_of(sheet[["x1", "x2"]].to_numpy(), q) == pytest.approx(d_of(EVERY, q).min()) == design.value
    changed = sheet[["x1", "x2"]].diff() != 0
    assert sheet["change"].tolist() == [", ".join(changed.columns[row]) for row in changed.to_numpy()]


def test_a_budget_gives_the_optimum_of_enumeration_and_the_whole_front():
    problem = ordered(covariates={"time": range(7)}, covariance=jd.AR1(0.3))
    values, costs = d_of(EVERY, q_of(ar1(0.3, 7), np.column_stack([np.ones(7), range(7)]))), costs_of(EVERY)
    for budget in (13, 16):
        design = jd.search(problem, "D", at_most={COST: budget})
        assert design.value == pytest.approx(values[costs <= budget].min())
        assert costs_of(design.table[["x1", "x2"]].to_numpy()) == design.criteria["Cost"] <= budget
    with pytest.raises(jd.DesignError, match="nearest has Cost = 12, against a limit of 11"):
        jd.search(problem, "D", at_most={COST: 11})

    best = {cost: round(values[costs <= cost].min(), 9) for cost in range(costs.max(), 11, -1)}
    front = jd.pareto(problem, ["D", COST], sweeps=60).table
    assert dict(zip(front["D"].round(9), front["Cost"], strict=True)) == {value: cost for cost, value in best.items()}


def test_a_limit_holds_in_a_search_a_sweep_a_front_and_a_refinement():
    problem, limit = jd.Problem(jd.cube(1, 5), 7), {"I": 0.335}
    designs = np.array(list(itertools.combinations_with_replacement(np.linspace(-1, 1, 5), 7)))
    rows = designs[..., None] ** np.arange(3)
    grams = (grams := rows.mT @ rows)[np.linalg.det(grams) > 1e-9]
    moments = np.array([[1, 0, 1 / 3], [0, 1 / 3, 0], [1 / 3, 0, 1 / 5]])
    d, i = (np.linalg.det(grams) / 7) ** -0.5, np.trace(np.linalg.solve(grams, moments), axis1=1, axis2=2)
    design = jd.search(problem, "D", at_most=limit)
    assert design.value == pytest.approx(d[i <= 0.335].min())
    others = [jd.refine(design, restarts=0), *jd.sweep(problem, ["D", "A"], at_most=limit).designs]
    assert all(each.criteria["I"] <= 0.335 for each in others + jd.pareto(problem, ["D", "A"], at_most=limit).designs)
    start = {"x1": designs[np.linalg.det(rows.mT @ rows).argmax()]}
    assert jd.search(problem, "D", at_most=limit, start=start).criteria["I"] <= 0.335


def test_assign_finds_the_best_order_of_given_runs():
    runs, q = CORNERS[[0, 0, 1, 2, 2, 3, 3]], q_of(ar1(0.6, 7), np.ones((7, 1)))
    orders, table = runs[np.array(list(itertools.permutations(range(7))))], pd.DataFrame(runs, columns=["x1", "x2"])
    problem = ordered(covariance=jd.AR1(0.6))
    assert jd.assign(problem, table, "D").value == pytest.approx(d_of(orders, q).min())
    design = jd.assign(problem, table.assign(name=list("abcdefg")), "D", at_most={COST: 14})
    assert design.value == pytest.approx(d_of(orders[costs_of(orders) <= 14], q).min())
    assert design.table.sort_values("name")[["x1", "x2"]].to_numpy().tolist() == runs.tolist()


@pytest.mark.parametrize("fixed", [None, {"run": [4], "x1": [1], "x2": [-1]}])
def test_an_own_criterion_of_the_order_has_it_kept_or_is_refused(fixed):
    q = q_of(ar1(0.8, 7), np.ones((7, 1)))

    def in_time(design):
        return jnp.linalg.det(design.primary.T @ q @ design.primary) ** (-1 / 3)

    design = jd.search(ordered(fixed=fixed), in_time)
    allowed = EVERY if fixed is None else EVERY[(EVERY[:, 3] == [1, -1]).all(axis=1)]
    assert d_of(design.run_sheet()[["x1", "x2"]].to_numpy(), q) == pytest.approx(d_of(allowed, q).min()) == design.value
    assert design.fixed.tolist() == [fixed is not None and run == 3 for run in range(7)]
    with pytest.raises(jd.DesignError, match=r"in_time depends on the order .* ordered=True"):
        jd.search(ordered().replace(ordered=False), in_time)


def test_a_field_beats_random_layouts_and_has_a_map():
    names, rng = [f"v{number}" for number in range(12)], np.random.default_rng(0)
    strata = {"rep": jd.Stratum(2, complete=True, variance_ratio=np.inf)}
    problem = jd.Problem({"entry": names}, 24, "linear", strata=strata, covariance=jd.AR1(0.6, 0.4, shape=(4, 6)))
    design = jd.search(problem, "A")
    layouts = (design.table.assign(entry=np.ravel([rng.permutation(names) for _ in "12"])) for _ in range(100))
    assert design.value < min(jd.evaluate(problem, each)["A"] for each in layouts)
    sheet = design.run_sheet()
    assert design.map.equals(sheet.pivot(index="row", columns="column", values="entry").astype(design.map.dtypes))
    assert [text.get_text() for text in jd.plots.field(design).texts] == design.table["entry"].tolist()
    assert jd.analyze(problem, sheet.assign(height=rng.normal(size=24))).response == "height"


def responses_in_time(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.choice([-1.0, 0, 1], (24, 2)), columns=["x1", "x2"])
    noise = np.linalg.cholesky(2 * ar1(0.6, 24)) @ rng.normal(size=24)
    return table.assign(run=range(1, 25), y=5 + 2 * table["x1"] + noise)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("covariance", [jd.AR1(0.6), 2 * ar1(0.6, 24)])
def test_the_fit_is_statsmodels_and_a_lost_run_keeps_its_place(covariance):
    table, kept = responses_in_time(0), np.delete(np.arange(24), [3, 10])
    problem = jd.Problem(jd.cube(2), 24, "linear", covariance=covariance)
    y, sigma = table["y"].to_numpy()[kept], ar1(0.6, 24)[np.ix_(kept, kept)]
    peer = sm.GLS(y, sm.add_constant(table[["x1", "x2"]].to_numpy()[kept]), sigma).fit()
    full = sm.GLS(y, pd.get_dummies(table.eval("x1 + 3 * x2")).to_numpy(float)[kept], sigma).fit()
    with_gaps = table.assign(y=table["y"].where(table.index.isin(kept)))
    for sheet in (with_gaps, with_gaps.drop(columns="run"), table.iloc[kept].sort_values("y")):
        analysis = jd.analyze(problem, sheet, error="residual")
        found = analysis.coefficients[["estimate", "standard error", "p"]].to_numpy().T
        assert found == pytest.approx(np.array([peer.params, peer.bse, peer.pvalues]))
        assert (analysis.anova["F"]["model"], analysis.r_squared) == pytest.approx((peer.fvalue, peer.rsquared))
        assert analysis.anova["p"]["lack of fit"] == pytest.approx(full.compare_f_test(peer)[1])
    errors = jd.diagnose(problem.replace(covariance=jd.AR1(0.6)), table.iloc[kept]).coefficients["standard error"]
    assert errors.tolist() == pytest.approx(peer.bse[1:] / peer.scale**0.5)


@pytest.mark.filterwarnings("ignore")
def test_a_stratum_beside_a_covariance_has_the_variances_of_reml():
    table, days = responses_in_time(1).assign(day=np.arange(24) // 4), np.eye(6).repeat(4, axis=0)
    table["y"] += days @ np.random.default_rng(2).normal(0, 3, 6)
    x, y = sm.add_constant(table[["x1", "x2"]].to_numpy()), table["y"].to_numpy()

    def deviance(logs):
        covariance = np.exp(logs[0]) * days @ days.T + np.exp(logs[1]) * ar1(0.6, 24)
        logdets = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(covariance, x))[1]
        return logdets + y @ q_of(covariance, x) @ y

    problem = jd.Problem(jd.cube(2), 24, "linear", strata={"day": jd.Stratum(6)}, covariance=jd.AR1(0.6))
    variances = np.exp(optimize.minimize(deviance, [0, 0]).x)
    analysis = jd.analyze(problem, table, error="residual")
    assert list(analysis.variance_components.values()) == pytest.approx(variances, rel=1e-4)
    peer = sm.GLS(y, x, variances[0] * days @ days.T + variances[1] * ar1(0.6, 24)).fit()
    assert analysis.estimates == pytest.approx(peer.params, rel=1e-4)


def test_the_sample_with_an_order_and_a_budget_is_the_design_of_its_problem_file(tmp_path, capsys):
    saved, paths = jd.load(SAMPLES / "design_v6_ordered.json"), [str(tmp_path / name) for name in ("a.json", "a.xlsx")]
    assert (saved.problem.covariance, saved.search.at_most) == (jd.AR1(0.3), {"Cost": 16})
    assert jd.evaluate(saved.problem, saved, saved.criterion) == pytest.approx(saved.criteria)
    for spec in ("problem_v1_ordered.toml", "design_v6_ordered.json"):
        assert run_in_process("search", str(SAMPLES / spec), "-o", paths[0], "-o", paths[1]) == 0
        assert jd.load(paths[0]).value == pytest.approx(saved.value)
    capsys.readouterr()
    assert run_in_process("evaluate", paths[0], paths[1], "--json") == 0
    assert json.loads(capsys.readouterr().out)["criteria"] == pytest.approx(jd.load(paths[0]).criteria)


def test_no_model_and_a_matrix_go_through_files_and_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [
        'runs = 7\nprimary = "none"\nlatin = true\n[factors]',
        *(f"{name} = {{ low = 0, high = 1 }}" for name in "ab"),
    ]
    (tmp_path / "box.toml").write_text("\n".join([*lines, "[criterion]\nMaxPro = 1"]))
    assert run_in_process("search", "box.toml", "-o", "box.json", "-o", "box.csv") == 0
    assert (jd.load("box.json").problem.primary, jd.load("box.json").problem.latin) == (None, True)
    assert run_in_process("report", "box.toml", "box.csv") == 0
    assert "largest gap" in (tmp_path / "report.html").read_text("utf-8")

    design = jd.search(ordered(covariance=ar1(0.7, 7)), "D")
    design.save("matrix.json")
    assert jd.evaluate(jd.load("matrix.json").problem, design) == pytest.approx(design.criteria)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ordered(covariance=np.eye(6)), "size 6 by 6, and 7 runs"),
        (lambda: ordered(covariance=np.ones((7, 7))), "not positive definite"),
        (lambda: ordered(covariance=np.tri(7)), "symmetric"),
        (lambda: ordered(covariance="AR1"), "is a matrix"),
        (lambda: ordered(covariance=jd.AR1(0.5, 0.5, shape=(2, 4))), "has 8 plots, and there are 7"),
        (lambda: jd.AR1(1), "positive definite"),
        (lambda: jd.AR1(0.5, 0.5), "and a shape"),
        (lambda: ordered(covariance=jd.AR1(0.5), family="poisson"), "no covariance="),
        (lambda: jd.evaluate(ordered(covariance=np.eye(7)), {"x1": [1] * 6, "x2": [1] * 6}), "Keep a row for each"),
        (lambda: jd.evaluate(ordered(), {"run": [1, 2.5], "x1": [1, 1], "x2": [1, 1]}), "must be a whole number"),
        (
            lambda: jd.evaluate(
                ordered(covariance=jd.AR1(0.5)), pd.DataFrame(EVERY[27], columns=["x1", "x2"]).assign(run=2)
            ),
            "both run 2",
        ),
        (lambda: jd.search(ordered(), "D").map, "Only a field"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(jd.DesignError, match=message):
        call()


def test_the_cheapest_design_still_fits_the_model_and_keeps_to_a_limit_on_it():
    values, costs = d_of(EVERY, q_of(np.eye(7), np.ones((7, 1)))), costs_of(EVERY)
    assert jd.search(ordered(), COST).value == costs[values < 1e3].min()
    limit = 1.001 * values.min()
    assert jd.search(ordered(), COST, at_most={"D": limit}).value == costs[values < limit].min()


def test_a_worst_case_leaves_a_cost_in_its_own_units():
    prior, times = pd.DataFrame({"k": [0.5, 2]}), [0.5, 1, 4]
    problem = jd.Problem(
        {"t": jd.Continuous(0.1, 5)}, 3, jd.Nonlinear("exp(-k*t)"), prior=prior, over_prior="worst", ordered=True
    )
    assert jd.evaluate(problem, {"t": times}, Cost(run="1 + t"))["Cost"] == pytest.approx(3 + sum(times))


def test_a_plot_keeps_its_place_by_its_row_and_column_or_by_an_index_of_runs():
    field = jd.Problem({"v": list("ABCD")}, 12, "linear", covariance=jd.AR1(0.7, 0.5, shape=(3, 4)))
    sheet = jd.Design.from_table(field, {"v": list("ABCDCDABBADC")}, "A").run_sheet()
    expected, shuffled = jd.evaluate(field, sheet, "A"), sheet.sort_values("v")
    for table in (shuffled.drop(columns="run"), shuffled.set_index("run")[["v"]]):
        assert jd.evaluate(field, table, "A") == pytest.approx(expected)
    with pytest.raises(jd.DesignError, match="of the field is run"):
        jd.evaluate(field, shuffled.assign(run=range(1, 13)), "A")
    assert field.replace(fixed={"row": [2], "column": [3], "v": ["D"]}).pinning.order[0] == 6


def test_two_rows_cannot_be_one_run():
    with pytest.raises(jd.DesignError, match="both run 1"):
        jd.evaluate(ordered(), pd.DataFrame(EVERY[77], columns=["x1", "x2"]).assign(run=[1, 2, 3, 4, 1, 2, 3]), COST)


def test_the_command_evaluate_says_which_limit_the_runs_break(tmp_path, capsys):
    text = 'runs = 4\nprimary = "linear"\nordered = true\n[factors]\na = [0, 1]\n[at_most]\n'
    (tmp_path / "p.toml").write_text(text + "Cost = {limit = 8, run = 1, change = {a = 3}}")
    (tmp_path / "runs.csv").write_text("a\n0\n1\n0\n1\n")
    assert run_in_process("evaluate", tmp_path / "p.toml", tmp_path / "runs.csv") == 0
    assert "Cost is 13, which breaks its limit of 8." in capsys.readouterr().out
