"""Networks: against plain matrices, enumeration and simulation."""

import itertools

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import jaxdoe as jd
from experiments.studies.spillover import biases
from tests import plain
from tests.helpers import SAMPLES

EDGES = [(1, 2), (1, 3), (1, 4), (2, 3), (4, 5), (5, 6), (6, 7), (7, 8), (8, 5), (9, 2), (10, 9), (3, 10)]
OFFER, MODEL, BRIEF = {"offer": ["a", "b"]}, "offer + neighbours(offer)", {"starts": 16, "sweeps": 20}
TABLE = pd.DataFrame({"offer": list("abbaabbbaab")})


def adjacency(weights=1.0, directed=False):
    """Row `to`, column `from`. Unit 11 has no edge."""
    matrix, (sources, targets) = np.zeros((11, 11)), np.transpose(EDGES) - 1
    matrix[targets, sources] = weights
    return matrix if directed else matrix + matrix.T


def on(edges, directed=False, **more):
    return jd.Problem(OFFER, 11, MODEL, network=jd.Network(edges, directed), **more)


@pytest.mark.parametrize("directed", [False, True])
def test_the_search_finds_the_least_variances_of_all_allotments(directed):
    weights, blocks = np.linspace(0.5, 2, len(EDGES)), np.eye(2)[[0] * 6 + [1] * 5]
    problem, a = on(np.column_stack([EDGES, weights]), directed, blocks=2), adjacency(weights, directed)
    units = np.column_stack([blocks, a.sum(axis=1)])
    signs = np.array(list(itertools.product([-1, 1], repeat=11)))
    columns = (np.eye(11) - units @ np.linalg.pinv(units)) @ np.stack([signs, signs @ a.T], axis=2)
    information = columns.mT @ columns
    covariances = np.linalg.inv(information[np.linalg.det(information) > 1e-6])
    for index, term in enumerate(["offer", "neighbours(offer)"]):
        design = jd.search(problem, jd.criteria.L(W={term: 1}), **BRIEF)
        assert design.value == pytest.approx(covariances[:, index, index].min())
        assert design.table["unit"].tolist() == list(range(1, 12))


def test_feared_spillover_has_the_papers_formulas_and_makes_fewer_replicates():
    problem = jd.Problem(OFFER, 11, "offer", "neighbours(offer)", tau2=0.5, network=jd.Network(EDGES))
    values, x = jd.evaluate(problem, TABLE), np.where(TABLE["offer"] == "b", 1.0, -1.0)
    received, centered = adjacency() @ x, x - x.mean()
    alias = centered @ received / (centered @ centered)
    assert values["MSE_L"] == pytest.approx(1 / (centered @ centered) + 0.5 * alias**2)
    assert values["pure_error_df"] == plain.pure_error_df(np.column_stack([x, received]), np.zeros(11))


def test_a_design_that_fears_spillover_has_less_bias_than_a_random_allotment():
    found = biases(30, trials=200, **BRIEF)
    assert found["MSE_L"]["bias"] < found["random"]["bias"] / 3


def test_every_way_to_give_the_edges_is_one_network(tmp_path):
    names, weights = list("ABCDEFGHIJK"), np.linspace(0.5, 2, len(EDGES))
    rows, matrix = (
        [(*edge, weight) for edge, weight in zip(EDGES, weights.tolist(), strict=True)],
        adjacency(weights, True).T,
    )
    named = pd.DataFrame(
        [(names[a - 1], names[b - 1].lower(), w) for a, b, w in rows], columns=["Source", "Target", "Weight"]
    )
    named.to_csv(tmp_path / "edges.csv", sep=";", decimal=",", index=False)
    problems = [
        on(rows, True),
        on(matrix, True),
        on(sparse.csr_array(matrix), True),
        on(pd.DataFrame(matrix, names, names), True),
        on(nx.from_numpy_array(matrix, create_using=nx.DiGraph)),
        on(tmp_path / "edges.csv", True, covariates={"name": names}),
    ]
    x = np.where(TABLE["offer"] == "b", 1.0, -1.0)
    for problem in problems:
        np.testing.assert_allclose(jd.design_matrices(problem, TABLE).primary[:, 1], matrix.T @ x)
        (design := jd.Design.from_table(problem, TABLE, "D")).save(tmp_path / "design.json")
        assert jd.evaluate(jd.load(tmp_path / "design.json").problem, TABLE) == pytest.approx(design.criteria)


def test_the_samples_of_a_problem_file_and_a_saved_design_hold_their_network():
    spec, design = jd.read_spec(SAMPLES / "problem_v1_network.toml"), jd.load(SAMPLES / "design_v3_network.json")
    assert jd.evaluate(spec.problem, design, design.criterion) == pytest.approx(design.criteria)
    assert jd.evaluate(design.problem, design, design.criterion) == pytest.approx(design.criteria)


def test_the_analysis_is_least_squares_in_any_order_and_a_lost_run_still_reaches_its_neighbours(tmp_path):
    ages, a, x = np.arange(11.0) ** 1.5, adjacency(), np.where(TABLE["offer"] == "b", 1.0, -1.0)
    problem, y = on(EDGES, covariates={"age": ages}), np.random.default_rng(0).normal(x + a @ x)
    y[0] = np.nan
    sheet = TABLE.assign(unit=range(1, 12), age=ages, y=y).sample(frac=1, random_state=0)
    analysis = jd.analyze(problem, sheet, error="residual", goal="max")
    others = np.column_stack([ages, a.sum(axis=1)])
    fit = sm.OLS(y, np.column_stack([np.ones(11), x, a @ x, others - others[1:].mean(axis=0)]), missing="drop").fit()
    np.testing.assert_allclose(analysis.coefficients[["estimate", "p"]].T, [fit.params[:3], fit.pvalues[:3]])
    assert analysis.covariate_coefficients["estimate"].item() == pytest.approx(fit.params[3])
    everyone = fit.params[:3] @ [1, 1, others[1:, 1].mean()]
    assert analysis.predict({"offer": ["b"]})["estimate"].item() == pytest.approx(everyone)
    assert analysis.equation.sum() == pytest.approx(everyone)
    assert "treating every unit alike" in " ".join(analysis.verdict())
    jd.report(problem, sheet, tmp_path / "report.html")
    assert 'alt="network"' in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(jd.DesignError, match="these units have no row: 1\\."):
        jd.analyze(problem, sheet.dropna())


def test_fixed_runs_and_complete_replicates_keep_their_units():
    line = jd.Network([(unit, unit + 1) for unit in range(1, 12)])
    more = {"strata": {"rep": jd.Stratum(4, complete=True)}, "fixed": {"unit": [5], "seed": ["w"]}}
    problem = jd.Problem({"seed": list("uvw")}, 12, "seed + neighbours(seed)", network=line, **more)
    design = jd.search(problem, "A", **BRIEF)
    assert design.table["seed"][4] == "w"
    assert (pd.crosstab(design.table["rep"], design.table["seed"]) == 1).all(axis=None)
    assert design.value == pytest.approx(jd.evaluate(problem, design.run_sheet())["A"])


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([(0, 1), (1, 2)], "row 1, column 'from': there is no unit 0"),
        ([("Ann", "Bob")], "list them in covariates="),
        ([(1, 2), (3, 4), (2, 1)], "repeats that of row 1.*directed=True"),
        ([(1, 2), (3, 3)], "cannot be its own neighbour"),
        ([(1, 2, -1)], "weight must be above 0"),
        ([], "no edges"),
        (np.triu(adjacency()), "not symmetric"),
        (np.eye(12)[::-1], "12 units, and the problem 11"),
        (1 - np.eye(11), "follows from its own treatment"),
    ],
)
def test_a_fault_in_the_edges_is_named(edges, message):
    with pytest.raises(jd.DesignError, match=message):
        on(edges)


def test_a_star_whose_leaves_all_have_one_neighbour_cannot_show_two_kinds_of_spillover():
    with pytest.raises(jd.DesignError, match="too few of its units differ"):
        jd.Problem({"offer": list("abc")}, 11, MODEL, network=jd.Network(nx.star_graph(10)))


def test_neighbours_is_a_function_only_before_a_bracket_and_what_it_cannot_do_is_refused():
    problem = jd.Problem({"neighbours": [0, 1]}, 11, "neighbours + neighbours(neighbours)", network=jd.Network(EDGES))
    assert problem.primary_terms == ["neighbours", "neighbours(neighbours)"]
    with pytest.raises(jd.DesignError, match="needs to know who the neighbours are"):
        jd.Problem(OFFER, 11, MODEL)
    with pytest.raises(jd.DesignError, match="can only be added"):
        on(EDGES).replace(primary="offer * neighbours(offer)")
    for refused in (jd.bound, jd.approximate, jd.exchanges):
        with pytest.raises(jd.DesignError, match="A model with neighbours"):
            refused(on(EDGES), "D")


@pytest.mark.parametrize("names", [[17, 12, 15, 11, 18, 13, 16, 14, 3, 99, 20], range(101, 112), list("qwertyuiopa")])
def test_the_units_of_a_named_matrix_are_its_rows_in_their_order(names):
    matrix, x = pd.DataFrame(adjacency(), names, names), np.where(TABLE["offer"] == "b", 1.0, -1.0)
    for given in (matrix, matrix.iloc[:, ::-1]):
        np.testing.assert_allclose(jd.design_matrices(on(given), TABLE).primary[:, 1], adjacency() @ x)
        assert jd.search(on(given), "D", starts=1, sweeps=1).table["unit"].tolist() == list(names)


def test_covariates_reach_their_own_units_or_the_user_is_told():
    names, ages = [f"n{each}" for each in range(11)], np.arange(11.0) ** 1.5
    named = on(pd.DataFrame(adjacency(), names, names), covariates=pd.DataFrame({"age": ages}, names)[::-1])
    table = jd.search(named, "D", starts=1, sweeps=1).table.set_index("unit")
    assert table.loc[names, "age"].tolist() == pytest.approx(ages)
    numbered = pd.DataFrame({"unit": range(1, 12), "age": ages})[::-1]
    with pytest.raises(jd.DesignError, match="numbers the network's units"):
        on(EDGES, covariates=numbered.reset_index(drop=True))
    with pytest.warns(UserWarning, match="sort the rows by it"):
        on(EDGES, covariates=numbered.reset_index(drop=True).rename(columns={"unit": "id"}))
    with pytest.warns(UserWarning, match="not by their index"):
        on(EDGES, covariates=numbered.set_index("unit"))


def test_the_sheet_of_a_table_says_which_unit_gets_what():
    assert jd.Design.from_table(on(EDGES), TABLE, "D").run_sheet()["unit"].tolist() == list(range(1, 12))


def test_numbers_beside_the_edges_are_not_dropped_without_a_word():
    with pytest.warns(UserWarning, match="not read: weights"):
        jd.Network({"from": [1, 2], "to": [2, 3], "weights": [1, 5]})


CHAIN = jd.Network([(unit, unit + 1) for unit in range(1, 8)] + [(1, 4), (2, 7)])


def plain_d(network, own, units=None):
    """Of the terms `own` and neighbours(their first), beside the degree and any random units."""
    edges, adjacency = np.array(network.edges)[:, :2].astype(int) - 1, np.zeros((len(own), len(own)))
    adjacency[*edges.T] = adjacency[*edges.T[::-1]] = 1
    rows = np.column_stack([np.ones(len(own)), adjacency.sum(axis=1), own, adjacency @ own[:, 0]])
    shared = 0 if units is None else np.equal.outer(units, units)
    information = rows.T @ np.linalg.inv(np.eye(len(own)) + shared) @ rows
    ratio = max(np.linalg.det(information) / np.linalg.det(information[:2, :2]), 1e-300)
    return ratio ** (-1 / (len(information) - 2))


@pytest.mark.parametrize("method", ["point", "coordinate"])
def test_hard_factors_on_a_network_reach_the_best_of_all_designs(method):
    strata, plots = {"plot": jd.Stratum(4, factors=["a"])}, np.arange(8) // 2
    problem = jd.Problem({"a": [-1, 1], "b": [-1, 1]}, 8, "a + b + neighbours(a)", network=CHAIN, strata=strata)
    every = (np.array(each) for each in itertools.product([-1, 1], repeat=12))
    best = min(plain_d(CHAIN, np.column_stack([each[plots], each[4:]]), plots) for each in every)
    design = jd.search(problem, "D", method=method)
    assert design.value == pytest.approx(best) == plain_d(CHAIN, design.table[["a", "b"]].to_numpy(), plots)
    assert (design.run_sheet().groupby("plot")["a"].nunique() == 1).all()


def test_objective_and_refine_follow_what_the_neighbours_receive():
    problem = jd.Problem({"a": jd.Continuous(-1, 1)}, 8, "a + neighbours(a)", network=CHAIN)
    settings = np.random.default_rng(0).uniform(-0.8, 0.8, (8, 1))
    with jax.enable_x64(True):
        assert jd.objective(problem, "D")(settings) == pytest.approx(plain_d(CHAIN, settings))
        twins = np.array([[1.0], [-1], [1], [1], [-1], [1], [-1], [-1]])
        assert jd.objective(problem, "DP")(twins) == pytest.approx(jd.evaluate(problem, {"a": twins[:, 0]})["DP"])

    shuffled = pd.DataFrame({"unit": range(1, 9), "a": settings[:, 0]}).iloc[[3, 0, 7, 1, 6, 2, 5, 4]]
    refined = jd.refine(jd.Design.from_table(problem, shuffled, "D"))
    on_levels = min(plain_d(CHAIN, np.array(each)[:, None]) for each in itertools.product([-1, 0, 1], repeat=8))
    assert refined.value == pytest.approx(plain_d(CHAIN, refined.table.sort_values("unit")[["a"]].to_numpy()))
    assert refined.value <= on_levels * (1 + 1e-9)
    stepped = jd.search(problem.replace(factors={"a": jd.Continuous(-1, 1, step=0.01)}), "D")
    assert stepped.value == pytest.approx(refined.value, rel=1e-4)


def test_select_finds_the_spillover_that_was_only_feared_and_its_best_is_that_models_analysis():
    rng, n = np.random.default_rng(1), 40
    edges = [(unit, unit % n + 1) for unit in range(1, n + 1)] + [(unit, unit + 9) for unit in range(1, 25, 2)]
    problem = jd.Problem(jd.cube(3, 2), n, "linear", "neighbours(x1 + x2 + x3)", network=jd.Network(edges))
    sheet = pd.DataFrame(rng.choice([-1, 1], (n, 3)), columns=list(problem.factors)).assign(unit=range(1, n + 1))
    received = jd.design_matrices(problem, sheet).potential[:, 1]
    sheet["y"] = 3 * sheet["x1"] + 2 * received + rng.normal(size=n)
    sheet.loc[5, "y"] = np.nan

    best = jd.select(problem, sheet.sample(frac=1, random_state=0)).best
    assert best.problem.primary_terms == ["x1", "neighbours(x2)"]
    alike = jd.analyze(problem.replace(primary="x1 + neighbours(x2)", potential=None), sheet)
    assert best.estimates == pytest.approx(alike.estimates)
