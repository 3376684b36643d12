"""Searches that fill the space, against known optima, brute force and recomputation."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import jaxdoe as jd
from jaxdoe.engine.pairs.objective import changes_of
from tests.helpers import task_of, verdict_of

pytestmark = pytest.mark.usefixtures("unoptimised")
NAMES = ["MaxPro", "Maximin", "Discrepancy"]
UNIT = {name: jd.Continuous(0, 1) for name in "abc"}
SQUARE = {name: UNIT[name] for name in "ab"}


def is_latin(column):
    return np.allclose(np.sort(column), (np.arange(len(column)) + 0.5) / len(column))


def test_the_update_for_one_setting_is_that_of_recomputation():
    fixed = {"a": [0.11], "b": [0.52], "oil": ["x"], "n": [2]}
    problem = jd.Problem(SQUARE | {"oil": list("xyz"), "n": [1, 2, 4]}, 8, None, fixed=fixed)
    objective = task_of(problem, {"MaxPro": 1, "Discrepancy": 2}).objectives[0]
    rng = np.random.default_rng(0)
    points, others = (
        np.column_stack([rng.uniform(-1, 1, (8, 2)), rng.integers(3, size=8), rng.choice([-1, 1], 8)]) for _ in "12"
    )

    def changes_in(factor):
        tables, axis = objective.tables(points[1:], points), jax.tree.map(lambda each: each[factor], objective.axes)
        old, new = objective.scaled(points)[:, factor], objective.scaled(others)[1:, factor]
        after = [
            table.with_settings(each, (old[1:], old), (new, old), axis)
            for each, table in zip(objective.criteria, tables, strict=True)
        ]
        slopes = objective.slopes(jax.numpy.asarray(points), tables)
        return [
            changes_of(*([each] for each in own), tables[0].are_others)
            for own in zip(slopes, tables, after, strict=True)
        ]

    before = jd.evaluate(problem, problem.decode(points))
    for factor in (0, 2, 3):
        with jax.enable_x64(True):
            of_discrepancy, of_maxpro = np.array(changes_in(factor))
        for run in range(1, 8):
            moved = points.copy()
            moved[run, factor] = others[run, factor]
            now = jd.evaluate(problem, problem.decode(moved))
            assert of_discrepancy[run - 1] == pytest.approx(2 / 3 * (now["Discrepancy"] / before["Discrepancy"] - 1))
            assert of_maxpro[run - 1] == pytest.approx(((now["MaxPro"] / before["MaxPro"]) ** 4 - 1) / 4 / 3, abs=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_a_small_latin_hypercube_is_the_best_of_all(name):
    levels = (np.arange(7) + 0.5) / 7

    def value(order):
        unit = np.column_stack([levels, levels[list(order)]])
        products = pdist(unit[:, :1]) * pdist(unit[:, 1:])
        return {"Maximin": 1 / pdist(unit).min(), "MaxPro": np.mean(products**-2.0) ** 0.5}.get(
            name
        ) or qmc.discrepancy(unit)

    design = jd.search(jd.Problem(SQUARE, 7, None, latin=True), name)
    assert is_latin(design.table["a"]) and is_latin(design.table["b"])
    assert design.value == pytest.approx(min(map(value, itertools.permutations(range(7)))))


def test_ten_blends_form_the_triangular_array():
    table = jd.search(jd.Problem(jd.mixture(list("abc")), 10, None), "Maximin").table
    assert set(map(tuple, (3 * table.to_numpy()).round(2))) == {
        each for each in itertools.product(range(4), repeat=3) if sum(each) == 3
    }


def test_a_latin_hypercube_keeps_to_constraints_and_balances_its_labels():
    factors = UNIT | {"c": jd.Continuous(1, 100, scale="log"), "oil": list("xyz")}
    problem = jd.Problem(factors, 14, None, latin=True, constraints=["a + b <= 1.2", "oil != 'x' or a < 0.5"])
    table = jd.search(problem, "MaxPro", sweeps=20).table
    assert is_latin(table["a"]) and is_latin(table["b"]) and is_latin(np.log10(table["c"]) / 2)
    assert sorted(table["oil"].value_counts()) == [4, 5, 5]
    assert (table.eval("a + b") <= 1.2).all() and table.query("oil == 'x'")["a"].max() < 0.5
    with pytest.raises(jd.DesignError, match="No Latin hypercube was found"):
        jd.search(problem.replace(constraints="a + b <= 0.9"), "MaxPro")


def test_an_extension_takes_the_parts_that_the_fixed_runs_leave():
    first = pd.DataFrame({"a": [0.12, 0.55, 0.93], "b": [0.41, 0.95, 0.02]})
    table = jd.search(jd.Problem(SQUARE, 10, None, latin=True, fixed=first), "Maximin", sweeps=20).table
    assert table[["a", "b"]][:3].equals(first)
    assert all(sorted((10 * table[name]).astype(int)) == list(range(10)) for name in "ab")


def test_candidates_are_chosen_as_brute_force_would():
    candidates = np.random.default_rng(3).random((18, 3))
    design = jd.search(jd.Problem(UNIT, 5, None, candidates=pd.DataFrame(candidates, columns=list("abc"))), "Maximin")
    assert 1 / design.value == pytest.approx(max(pdist(each).min() for each in itertools.combinations(candidates, 5)))


def test_a_compound_fills_the_space_fits_a_quadratic_and_has_pure_error():
    problem, compound = jd.Problem(jd.cube(2), 16), {"Discrepancy": 1, "DP": 2}
    design, plain = jd.search(problem, compound, sweeps=60), jd.search(problem, "DP")
    assert design.criteria["pure_error_df"] >= 3 and design.criteria["lack_of_fit_df"] >= 1
    assert design.value < jd.Design.from_table(problem, plain, compound).value
    assert "Replicates count once in Discrepancy" in str(design)


def test_a_latin_hypercube_for_a_model_is_the_best_of_all():
    problem = jd.Problem(jd.cube(2), 6, "interactions", latin=True)
    levels = (2 * np.arange(6) + 1) / 6 - 1
    rows = (np.column_stack([np.ones(6), levels, each, levels * each]) for each in itertools.permutations(levels))
    assert jd.search(problem, "D").value == pytest.approx(min((np.linalg.det(x.T @ x) / 6) ** (-1 / 3) for x in rows))


def test_a_front_of_two_criteria_is_that_of_enumeration():
    problem, levels = jd.Problem(SQUARE, 7, None, latin=True), (np.arange(7) + 0.5) / 7
    designs = (np.column_stack([levels, each]) for each in itertools.permutations(levels))
    values = {(round(1 / pdist(each).min(), 8), round(qmc.discrepancy(each), 8)) for each in designs}
    front = {
        own for own in values if not any(other != own and other[0] <= own[0] and other[1] <= own[1] for other in values)
    }
    found = jd.pareto(problem, ["Maximin", "Discrepancy"], searches=8).table[["Maximin", "Discrepancy"]]
    assert set(map(tuple, found.round(8).to_numpy())) == front


def test_a_search_resumes_from_its_checkpoint_and_never_loses_to_its_start(tmp_path):
    problem, options = jd.Problem(SQUARE, 7, None, latin=True), {"sweeps": 1, "starts": 1}
    first = jd.search(problem, "MaxPro", checkpoint=tmp_path / "saved", **options)
    assert jd.search(problem, "MaxPro", checkpoint=tmp_path / "saved", **options).table.equals(first.table)
    best = jd.search(problem, "MaxPro")
    assert jd.search(problem, "MaxPro", start=best, **options).value == pytest.approx(best.value)
    with pytest.raises(jd.DesignError, match="no Latin hypercube in 'b'"):
        jd.search(problem, "MaxPro", start=best.table.assign(b=best.table["b"] ** 2))


def test_the_diagnosis_finds_the_known_gap_and_the_worst_projection():
    corners = pd.DataFrame(list(itertools.product([0, 1], repeat=3)), columns=list("abc"))
    diagnosis = jd.diagnose(jd.Problem(UNIT, 8, None), corners)
    assert (diagnosis.least_distance, diagnosis.largest_gap) == (1, pytest.approx(0.75**0.5, abs=1e-3))

    levels = (np.arange(12) + 0.5) / 12
    diagnosis = jd.diagnose(jd.Problem(UNIT, 12, None), {"a": levels, "b": levels[np.arange(12) * 5 % 12], "c": levels})
    assert diagnosis.worst_projection == ("a", "c") and "the worst pair is a and c" in verdict_of(diagnosis)
    assert diagnosis.projections["largest gap"][0] == pytest.approx(np.hypot(11, 13) / 24)
    assert jd.plots.spacing(diagnosis)[1].collections[0].get_offsets().data == pytest.approx(
        np.column_stack([levels] * 2)
    )


def test_a_descent_that_ends_on_a_limit_is_within_it():
    design = jd.search(jd.Problem(jd.cube(2), 12), "Discrepancy", at_most={"DP": 2}, sweeps=5, starts=2)
    assert design.criteria["DP"] <= 2 + 1e-9


def test_distinct_runs_alone_are_refused_since_nothing_holds_them_apart():
    with pytest.raises(jd.DesignError, match="replicates=False"):
        jd.search(jd.Problem(jd.cube(2), 8, None), jd.criteria.MaxPro(distinct=True))
