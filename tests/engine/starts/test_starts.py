"""Structured starts within a search: they fit any problem, never do harm, and prove only what is true."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.criteria.compound import as_compound
from jaxdoe.designs.bounds.proofs import ideal_of
from jaxdoe.engine.driver.structured_starts import Proposer
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.task import Task
from tests.helpers import COMPOUND, small_problem


def random_problem(rng):
    k = int(rng.integers(3, 10))
    kinds = [[10, 20], [0, 5, 10], jd.Continuous(1, 9, levels=5), ["a", "b"], ["a", "b", "c"], [1, 2, 8]]
    factors = {"u": [0, 1, 2], "v": [0, 1, 2]} | {f"x{i}": kinds[rng.integers(len(kinds))] for i in range(k - 2)}
    options = {"primary": str(rng.choice(["linear", "interactions", "quadratic"]))}
    options["potential"] = "cubic" if rng.random() < 0.5 else None
    extra = rng.choice(["blocks", "center", "fixed", "constraint", "mixture", "distinct", "candidates"], 2, False)
    if "mixture" in extra:
        factors |= jd.mixture(["p", "q", "r"], step=0.25)
    if "constraint" in extra:
        options["constraints"] = ["u + v <= 3"]
    plain = jd.Problem(factors, 400, **options)
    points = rng.permutation(plain.pool)[:600]
    some = plain.decode(points)
    runs = 4 * ((len(plain.primary_columns) + int(rng.integers(12, 24))) // 4)
    changes = {
        "blocks": {"blocks": 4},
        "center": {"center_points": 1},
        "fixed": {"fixed": some[:3].assign(**{"block": 1} if "blocks" in extra else {})},
        "distinct": {"replicates": False} if len(some) > 2 * runs and "center" not in extra else {},
        "candidates": {"candidates": some} if "mixture" not in extra else {},
    }
    for name in extra:
        options |= changes.get(name, {})
    return jd.Problem(factors, runs, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(24))
def test_every_proposal_is_a_feasible_design(seed):
    problem = random_problem(np.random.default_rng(seed))
    criterion = "DP" if problem.replicates and seed % 2 else "D"
    method = "coordinate" if problem.candidates is None and seed % 3 else "auto"
    task = Task([Goal(problem, as_compound(criterion))], Options(seed=seed, method=method), effort=0.01)
    proposals, pinned = Proposer(task, lambda: True).of_round(0), problem.pinned.points
    for runs in (task.judge.runs(each.design) for each in proposals):
        assert len(runs.points) == problem.runs
        assert runs.points[: len(pinned)] == pytest.approx(pinned)
        free = problem.decode(runs.points)[len(pinned) :][list(problem.factors)]
        assert not problem.constraints or (free["u"] + free["v"] <= 3).all()
        assert "p" not in free or np.allclose(free[["p", "q", "r"]].sum(axis=1), 1)
        assert problem.candidates is None or len(free.merge(problem.candidates.drop_duplicates())) == len(free)
        assert problem.replicates or not free.duplicated().any()
    assert proposals or problem.primary != "linear"


@pytest.mark.parametrize("seed", range(6))
def test_proposals_never_make_a_result_worse(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    problem = small_problem(tau2=float(rng.uniform(0.1, 3)))
    criterion = {name: float(rng.uniform(0.1, 1)) for name in COMPOUND}
    value = jd.search(problem, criterion, seed=seed, starts=1, sweeps=1).value
    monkeypatch.setattr(Proposer, "job", lambda *_: None)
    assert value <= jd.search(problem, criterion, seed=seed, starts=1, sweeps=1).value * (1 + 1e-9)


@pytest.mark.parametrize(
    ("factors", "runs", "options", "criterion", "kind"),
    [
        ({f"x{i}": [100, 180] for i in range(27)}, 28, {}, "A", "Hadamard matrix"),
        ({name: list("abcde") for name in "uvwxyz"}, 25, {}, "D", "orthogonal array"),
        (jd.cube(12, 2), 16, {"blocks": 4}, "D", "Hadamard matrix"),
        (jd.cube(12, 2), 24, {"potential": "interactions"}, "MSE_L", "foldover of a Hadamard matrix"),
    ],
)
def test_a_proven_optimum_ends_the_search_before_the_exchange(factors, runs, options, criterion, kind):
    design = jd.search(jd.Problem(factors, runs, primary="linear", **options), criterion)
    assert (design.search.start, design.search.exchanges, design.search.status) == (kind, 0, "finished")
    assert "Proven optimal" in repr(design)
    assert design.guaranteed_efficiency() == 100
    for first, second in itertools.combinations(design.table, 2):
        assert pd.crosstab(design.table[first], design.table[second]).stack().nunique() == 1


@pytest.mark.parametrize("criterion", ["D", "A", "DP", "MSE_L"])
def test_no_design_beats_one_that_is_called_optimal(criterion):
    problem = jd.Problem(jd.cube(2, 2), 8, primary="linear", potential="interactions")
    corners, ideal = np.array(list(itertools.product([-1, 1], repeat=2))), ideal_of(problem, as_compound(criterion))
    tables = [
        pd.DataFrame(corners[list(rows)], columns=["x1", "x2"])
        for rows in itertools.combinations_with_replacement(range(4), 8)
    ]
    values = np.array([jd.evaluate(problem, table, "A")[criterion] for table in tables])
    is_met = np.array([ideal.is_met(problem.code(table)) for table in tables])
    assert is_met.sum() == (criterion != "DP")  # orthogonality leaves 4 df for pure error, and 3 points would leave 5
    assert values[is_met] == pytest.approx([values.min()] * is_met.sum())


def test_a_size_near_a_matrix_gains_from_it_under_a_criterion_of_the_users():
    @jd.criteria.from_summary
    def determinant(summary):
        return jnp.exp(-summary.logdet_information / summary.n_primary)

    problem = jd.Problem(jd.cube(45, 2), 50, primary="linear")
    design = jd.search(problem, determinant, starts=1, sweeps=10)
    assert design.search.start == "Hadamard matrix"
    assert not design.search.proven_optimal
    assert "A structured start (Hadamard matrix)" in repr(design)
    # Any two runs added to the matrix of 48 give at least this determinant.
    assert design.value < (48**46 * (1 + 46 / 48) * (1 + 46 / 94) / 50) ** (-1 / 45)
