"""Seeded property tests: the low-rank updates against recomputation."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoe as jd
from jaxdoe.core.factoring import invert
from jaxdoe.core.replicates import Partition, Replication, Span
from jaxdoe.criteria.compound import as_compound
from jaxdoe.driver.setup import coordinate_setup
from jaxdoe.driver.objectives import Goal, standard_draws
from jaxdoe.driver.options import Options
from jaxdoe.driver.task import Task
from jaxdoe.exchange.fits import build_fits
from jaxdoe.exchange.inverse import RunsInverse
from jaxdoe.exchange.sweep import sweep
from jaxdoe.exchange.updates import Change, apply_change, carry_squares, forms_square, forms_times, leaving, preview
from jaxdoe.exchange.walk import Heat, start_walk
from tests import plain
from tests.helpers import jit_quickly

NAMES = ["DP", "A", "LP", "LoF_DP", "LoF_LP", "MSE_D_point", "MSE_L", "I", "G", "Bayes_D"]
BLOCKED = jd.Problem(jd.cube(3, 4), 21, potential="cubic", blocks=[6, 7, 8], tau2=np.linspace(0.2, 2, 10))
WIDE = jd.Problem(jd.cube(4, 4), 12, "linear", "cubic", blocks=2, tau2=0.5)  # q is 30, so the fit is kept over the runs

NESTED = jd.Problem(
    jd.cube(3, 4),
    29,
    potential="cubic",
    covariates={"age": np.sqrt(np.arange(29) % 3)},
    strata={"plot": jd.Stratum(7, factors=["x1"], variance_ratio=2), "part": jd.Stratum(14, factors=["x2"])},
)
CROSSED = jd.Problem(
    jd.cube(4, 4),
    20,
    "linear",
    "cubic",
    tau2=0.5,
    strata={"day": jd.Stratum(5, factors=["x1"]), "oven": jd.Stratum(4, crossed_with="day", variance_ratio=np.inf)},
)


def task_for(problem, names, **options):
    return Task([Goal(problem, as_compound(dict.fromkeys(names, 1)))], Options(**options))


def table_of(task, design):
    return task.problem.decode(task.setup.points(design)).join(task.problem.places.table)


def assert_trees_close(first, second):
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-7), first, second)


@pytest.mark.parametrize("problem", [BLOCKED, WIDE], ids=["blocked", "wide"])
def test_any_change_of_rank_one_updates_every_fit(problem):
    matrix = jd.criteria.LoF_LP(PP=np.eye(problem.model.n_potential) + 0.3)
    objective, n, k = task_for(problem, [*NAMES, "MSE_D", matrix]).objectives[0], problem.runs, len(problem.factors)

    @jit_quickly
    def updated_and_rebuilt(objective, points, runs, others):
        rows, (old, new, probe) = objective.rows(points), objective.rows(others)
        fits, step = build_fits(objective, rows, jnp.arange(n)), new - old
        left = leaving(objective, fits, runs, runs @ rows)
        after = preview(
            objective, fits, left, Change(old, new, forms_square(objective, fits, step), fits.totals.repeats)
        )
        carried = carry_squares(
            forms_square(objective, fits, probe), probe, forms_times(objective, fits, step), left, after
        )
        rebuilt = build_fits(objective, rows + runs[:, None] * step, jnp.arange(n))
        return (apply_change(objective, fits, left, step, after), carried), (
            rebuilt,
            forms_square(objective, rebuilt, probe),
        )

    for seed in range(20):
        rng = np.random.default_rng(seed)
        runs = np.zeros(n)
        runs[rng.choice(n, 3, replace=False)] = [[1, 0, 0], [1, 1, 1], [1, -1, 0]][seed % 3]  # one, a group, a swap
        with jax.enable_x64(True):
            updated, rebuilt = updated_and_rebuilt(
                objective, rng.uniform(-1, 1, (n, k)), runs, rng.uniform(-1, 1, (3, k))
            )
        assert isinstance(updated[0].full, RunsInverse) == (problem is WIDE)
        assert_trees_close(updated, rebuilt)


@pytest.mark.parametrize("problem", [NESTED, CROSSED], ids=["nested", "crossed and wide"])
def test_a_change_of_several_runs_updates_every_fit(problem):
    matrix = jd.criteria.LP(W=np.eye(problem.model.n_primary) + 0.3)
    objective, n, k = task_for(problem, [*NAMES, "MSE_D", matrix]).objectives[0], problem.runs, len(problem.factors)

    @jit_quickly
    def updated_and_rebuilt(objective, points, runs, others):
        rows, new = objective.rows(points), objective.rows(others) * runs.sum(axis=1, keepdims=True)
        fits, old = build_fits(objective, rows, jnp.arange(n)), runs @ rows
        left = leaving(objective, fits, runs, old)
        change = Change(old, new, forms_square(objective, fits, new - old), fits.totals.repeats)
        updated = apply_change(objective, fits, left, new - old, preview(objective, fits, left, change))
        return updated, build_fits(objective, rows + runs.T @ (new - old), jnp.arange(n))

    for seed in range(10):
        rng = np.random.default_rng(seed)
        runs = np.eye(n)[rng.choice(n, 4, replace=False)] * (np.arange(4) <= seed % 4)[:, None]  # some are padding
        with jax.enable_x64(True):
            assert_trees_close(
                *updated_and_rebuilt(objective, rng.uniform(-1, 1, (n, k)), runs, rng.uniform(-1, 1, (4, k)))
            )


@pytest.mark.parametrize(
    ("problem", "method"),
    [(BLOCKED, "point"), (WIDE, "coordinate"), (CROSSED, "point")],
    ids=["point", "coordinate", "strata"],
)
def test_a_hot_sweep_ends_with_the_score_of_its_design(problem, method):
    task = task_for(problem, NAMES, method=method, variance_cap=float("inf"))
    assert task.rules.swap_partners

    @jit_quickly
    def swept(rules, objective, design, key):
        heat = Heat(jnp.array(0.02), jnp.array(0.5), jnp.array(True))
        return sweep(rules, objective, start_walk(rules, objective, design), heat, key)

    design = task.setup.random_designs(problem, 1, np.random.default_rng(0))[0]
    for seed in range(10):
        with jax.enable_x64(True):
            padded = np.resize(design, (task.places, *design.shape[1:]))
            walk = jax.device_get(swept(task.rules, task.padded[0], padded, jax.random.key(seed)))
        design = walk.design[: problem.runs]
        assert walk.moves > 0
        pure_error = task.objectives[0].replication.pure_error(walk.fits.totals.repeats)
        assert pure_error == jd.design_matrices(problem, table_of(task, design)).pure_error
        if min(pure_error) > 0 or seed > 2:
            exact = task.scores(task.goals[0], task.values(problem, design[None]))[0]
            assert walk.score == pytest.approx(exact, abs=1e-7)


MIXED = {f"c{i}": jd.Categorical(["p", "q", "r"]) for i in range(10)} | jd.cube(6, 4)


@pytest.mark.parametrize(
    "problem",
    [
        jd.Problem(jd.cube(14), 130, blocks=2),
        jd.Problem(MIXED, 50, " + ".join([*MIXED, "c0:x1", "x2:x3:x4", "x5^3"]), blocks=3),
    ],
    ids=["quadratic", "mixed"],
)
def test_the_columns_that_a_step_touches_give_the_whole_product(problem):
    task = task_for(problem, ["DP"], method="coordinate")
    move, objective = task.rules.move, task.objectives[0]
    assert move.touched is not None

    @jit_quickly
    def squares(move, objective, design, run):
        fits = build_fits(objective, objective.rows(move.points(design)), move.treatments(design))
        moves = (move, replace(move, touched=None))
        return [each.options(objective, fits, None, design, run, run).squares for each in moves]

    for run, design in enumerate(task.setup.random_designs(problem, 5, np.random.default_rng(0))):
        with jax.enable_x64(True):
            assert_trees_close(*squares(move, objective, design, run))


def test_every_column_counts_as_touched_where_a_step_moves_several_factors_or_columns_are_mixed():
    for problem in [
        jd.Problem(jd.cube(10), 20, "linear", region=jd.Sphere()),
        jd.Problem(jd.mixture(list("abcdefghij")), 20, "linear"),
        jd.Problem(jd.cube(10), 20, "linear", orthonormalize=True),
    ]:
        assert coordinate_setup(problem).move.touched is None


@pytest.mark.parametrize("kind", [Partition, Span])
def test_repeats_from_the_graph_or_by_elimination_are_those_from_the_rank(kind):
    n = 12
    columns = np.eye(6)[np.arange(n) % 6]
    if kind is Span:
        columns = np.column_stack([np.eye(3)[np.arange(n) % 3], np.arange(n) // 6, np.arange(n) % 5 / 2])

    @jit_quickly
    def kept_up(treatments, moved):
        return Replication((kind(columns),), ()).repeats(treatments)[0], kind(columns).partners(treatments, moved)

    def by_rank(treatments):
        return n - np.linalg.matrix_rank(np.hstack([columns, plain.indicators(treatments)]))

    for seed in range(150):
        treatments = np.random.default_rng(seed).integers(8, size=n)
        moved = (treatments == treatments[0]) if seed % 2 else np.arange(n) == 0
        d, partners = jax.device_get(kept_up(treatments, moved))
        assert d == by_rank(treatments)
        for treatment in range(8):
            gain = partners[treatments == treatment].any()
            assert by_rank(np.where(moved, treatment, treatments)) == by_rank(np.where(moved, -1, treatments)) + gain


@pytest.mark.parametrize("size", [5, 150])
def test_the_sweep_operator_inverts_a_bordered_matrix(size):
    rng = np.random.default_rng(0)
    root, border = rng.normal(size=(size, size)), rng.normal(size=(size, 3))
    matrix = np.block([[np.eye(size) + root @ root.T, border], [border.T, np.zeros((3, 3))]])
    with jax.enable_x64(True):
        assert_trees_close(jax.jit(invert)(matrix), (np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]))


def test_draws_are_whitened():
    draws = standard_draws(10, 32, seed=0)
    np.testing.assert_allclose(draws @ draws.T / 32, np.eye(10), atol=1e-12)
    assert np.sum(standard_draws(100, 32, seed=0) ** 2) / 32 == pytest.approx(100)


def test_a_basis_of_the_searchs_own_changes_no_score(monkeypatch):
    monkeypatch.setattr("jaxdoe.problem.averages.WORST_CONDITION", 0)
    task = task_for(NESTED.replace(), [*NAMES, "IP"], variance_cap=float("inf"))  # a copy has nothing cached
    assert task.objectives[0].basis is not None
    design = task.setup.random_designs(NESTED, 1, np.random.default_rng(2))[0]  # of full rank
    design[15:] = design[1:15]  # for pure error in every stratum
    with jax.enable_x64(True):
        score = jit_quickly(start_walk)(task.rules, task.padded[0], design).score
    assert score == pytest.approx(task.scores(task.goals[0], task.values(NESTED, design[None]))[0], abs=1e-7)
