"""Seeded property tests: the low-rank updates against recomputation."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jaxdoe as jd
from jaxdoe.engine.chain import in_jax, in_numpy, step
from jaxdoe.engine.contaminations import standard_draws
from jaxdoe.engine.driver.stages import Stages
from jaxdoe.engine.effort.pacing import on_panel
from jaxdoe.engine.jobs import JobId
from jaxdoe.engine.moves.carried import CarriedMove
from jaxdoe.engine.moves.choice import current_score, exact_scores, ranked_scores
from jaxdoe.engine.moves.offer import Randomness
from jaxdoe.engine.penalties import UNUSABLE
from jaxdoe.engine.setup.moves import is_sparse
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.fits import build_fits, updated_fits
from jaxdoe.engine.updates.inverse import RunsInverse, Shift
from jaxdoe.engine.updates.preview import preview
from jaxdoe.problem.units.pure_error import Replicates, Replication, Tally
from jaxdoe.support.arrays import marked
from jaxdoe.support.factoring import invert
from tests import plain
from tests.helpers import jit_quickly, task_of

FIRST = JobId(0, True, 0)
NAMES = ["DP", "A", "LP", "LoF_DP", "LoF_LP", "MSE_D_point", "MSE_L", "I", "G", "Bayes_D"]
RANKED_EXACTLY = [name for name in NAMES if name != "G"]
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
    jd.cube(4, 4) | {"x5": [-1, 1]},
    20,
    "linear",
    "cubic",
    tau2=0.5,
    strata={"day": jd.Stratum(5, factors=["x1"]), "oven": jd.Stratum(4, crossed_with="day", variance_ratio=np.inf)},
)
CORRELATED = BLOCKED.replace(covariance=jd.AR1(0.7), strata={"plot": jd.Stratum(9, factors=["x1"])}, blocks=None)
UNEQUAL = WIDE.replace(covariance=np.diag([0.2, 3, *[1] * 10]))  # most of whose eigenvalues are 1

# Few weights, so that there are replicates. One unit reaches nobody, and two reach the same units.
LINKS = [(unit, unit % 22 + 1, 1 + (unit % 7 == 0)) for unit in range(1, 23)] + [(23, 2, 1), (5, 24, 1), (6, 5, 1)]
ON_NETWORK = jd.Problem(
    {"a": [-1, 0, 1]},
    24,
    "a + neighbours(a)",
    "a^2 + neighbours(a^2)",
    blocks=2,
    network=jd.Network(LINKS, directed=True),
)
IN_REPLICATES = ON_NETWORK.replace(strata={"rep": jd.Stratum(4, complete=True)})
NETWORK_IN_PLOTS = ON_NETWORK.replace(
    factors={"a": [-1, 0, 1], "b": [-1, 1]},
    primary="a + b + neighbours(a + b)",
    blocks=None,
    strata={"plot": jd.Stratum(7, factors=["b"])},
)
WIDE_NETWORK = ON_NETWORK.replace(
    factors={"a": [-1, 1], "b": jd.Continuous(-1, 1, 21)},
    potential=" + ".join(f"b^{power} + a:b^{power}" for power in range(1, 20)),
)


def task_for(problem, names, **options):
    return task_of(problem, dict.fromkeys(names, 1), precision="float64", variance_cap=float("inf"), **options)


def table_of(task, design):
    return task.problem.decode(task.setup.points(design)).join(task.problem.unit_columns.table)


def assert_trees_close(first, second):
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-7), first, second)


def first_stretch(task, chains=2):
    """The engine, the chains and the draws that a search begins with."""
    task.plan, name = replace(task.plan, chains=chains, rounds=1), JobId(0, True, 0)
    return Stages(task, lambda: True).arguments(name, task.random_job(name))


def usable_designs(task):
    """Of full rank, and with pure error in every stratum."""
    engine, chains, draws = first_stretch(task)
    for _ in range(30):
        chains = in_numpy(engine, chains, draws)
        if chains.score.max() < UNUSABLE:
            return chains.design
    raise AssertionError("The chains found no usable design")


def draw_of(is_grouped=False):
    return Randomness(
        np.int32(0), np.array([3, 1, 2], np.int32), 0.2, np.array([is_grouped]), np.array([5]), np.array([np.inf])
    )


def offers(task, designs, is_grouped=False):
    """For each kind of move that a polish has: all that it offers for every run or unit."""
    engine = task.polishing(0)
    current = engine.afresh(designs)
    for move in (on_panel(each, each.places) for each in engine.moves):
        is_tabu = np.zeros((len(designs), move.slots(task.rules)), bool)
        yield current, move, move.offer(task.rules, current, is_tabu, draw_of(is_grouped))


def every_move(offer):
    """The two positions of each move that the first chain may make."""
    allowed = np.broadcast_to(offer.allowed, (1, *offer.shape))[0]
    return tuple(each[None] for each in np.nonzero(allowed))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a move that loses rank has no log
@pytest.mark.parametrize("is_grouped", [False, True], ids=["alone", "with replicates"])
@pytest.mark.parametrize(
    ("problem", "method", "moves"),
    [
        (BLOCKED, "point", ["point", "swap"]),
        (WIDE, "coordinate", ["coordinate", "copy", "swap"]),
        (NESTED, "point", ["point", "swap", "reset", "reset"]),
        (CROSSED, "coordinate", ["coordinate", "copy", "swap", "reset"]),
        (CORRELATED, "point", ["point", "swap", "reset"]),
        (UNEQUAL, "coordinate", ["coordinate", "copy", "swap"]),
        (ON_NETWORK, "point", ["relabel"]),
        (WIDE_NETWORK, "coordinate", ["relabel"]),
        (IN_REPLICATES, "point", ["networkswap"]),
        (NETWORK_IN_PLOTS, "point", ["relabel", "reset"]),
    ],
    ids=[
        "blocked",
        "wide",
        "nested",
        "crossed and wide",
        "AR1",
        "unequal",
        "network",
        "wide network",
        "network in replicates",
        "plots",
    ],
)
def test_every_exchange_has_the_score_of_recomputation(problem, method, moves, is_grouped):
    p, q = problem.model.n_primary, problem.model.n_potential
    weighted = [jd.criteria.LoF_LP(PP=np.eye(q) + 0.3), jd.criteria.LP(W=np.eye(p) + 0.3)]
    costly, cheap = (
        task_for(problem, [*each, *weighted], method=method) for each in ([*NAMES, "MSE_D"], RANKED_EXACTLY)
    )
    assert [type(each).__name__.removesuffix("Move").lower() for each in costly.polishing(0).moves] == moves
    designs = usable_designs(costly)[:1]
    for task in (costly, cheap):
        for current, move, offer in offers(task, designs, is_grouped):
            places, options = every_move(offer)
            neighbours = offer.pick(places, options).designs[0]
            rebuilt = task.search_scores(0, neighbours)
            scores, kernel = exact_scores(current, move, offer, places, options)
            usable = (rebuilt < UNUSABLE) & kernel.keeps_rank.ravel()
            assert usable.any()
            assert not np.any((rebuilt < np.median(rebuilt[usable])) & ~usable)
            np.testing.assert_allclose(scores.ravel()[usable], rebuilt[usable], atol=1e-6)
            assert np.all(scores.ravel()[(rebuilt >= UNUSABLE) & kernel.keeps_rank.ravel()] >= UNUSABLE)
            if task is cheap and not move.unit_runs:  # whose ranking only guesses the pure error
                ranked = ranked_scores(current, offer, "ranking")[0][0, places[0], options[0]]
                np.testing.assert_allclose(ranked[usable], rebuilt[usable], atol=1e-6)
            if task is cheap and problem.network:
                totals = preview(current, offer.changes, offer.repeats, "ranking")[0]
                after = build_fits(task.objectives[0], task.rules.indexing, neighbours[usable])
                ranked = totals.logdet_full[0, places[0], options[0]][usable]
                np.testing.assert_allclose(ranked, after.full.logdet.ravel(), atol=1e-6)
            if task is cheap:  # the reported MSE_D takes more draws than the search
                reported = task.judge.scores(task.goals[0], task.judge.values(problem, neighbours[usable][:2]))
                np.testing.assert_allclose(rebuilt[usable][:2], reported, atol=1e-6)


def test_a_gradient_ranks_the_moves_of_an_own_criterion_to_first_order():
    """For a trace of the inverse, the stand-in is the exact change in the value, over the value."""

    def total_variance(design):
        return jax.numpy.trace(jax.numpy.linalg.inv(design.information))

    task = task_for(BLOCKED, [total_variance], method="point")
    current, _, offer = next(offers(task, usable_designs(task)[:1]))
    places, options = every_move(offer)
    with np.errstate(all="ignore"):
        ranked = ranked_scores(current, offer, "ranking")[0][0, places[0], options[0]]
    rebuilt = task.search_scores(0, offer.pick(places, options).designs[0])
    now, near = current_score(current)[0], rebuilt < np.median(rebuilt)
    np.testing.assert_allclose(ranked[near] - now, np.expm1(rebuilt[near] - now), atol=1e-6)


@pytest.mark.parametrize("problem", [BLOCKED, WIDE, NESTED, CROSSED], ids=["blocked", "wide", "nested", "crossed"])
def test_any_change_of_rank_one_updates_every_fit(problem):
    task = task_for(problem, [*NAMES, "MSE_D"], method="coordinate")
    objective, indexing, n = task.objectives[0], task.rules.indexing, problem.runs
    rng, counts = np.random.default_rng(0), problem.design_region.grid.counts
    for trial in range(21):
        design = rng.integers(counts, size=(1, n, len(counts)))
        chosen, runs = rng.choice(n, 3, replace=False), np.zeros(n)
        runs[chosen] = [[1, 0, 0], [1, 1, 1], [1, -1, 0]][trial % 3]  # one, a group, a swap
        design[0, runs > 0] = design[0, chosen[0]]
        new, changed = design[0, chosen[1]] if trial % 3 == 2 else rng.integers(counts), design.copy()
        changed[0, runs > 0], changed[0, runs < 0] = new, design[0, chosen[0]]
        before, rebuilt = (build_fits(objective, indexing, each) for each in (design, changed))
        change = (rebuilt.rows - before.rows)[:, chosen[:1]]
        assert isinstance(rebuilt.full, RunsInverse) == (problem in (WIDE, CROSSED))
        assert_trees_close(
            updated_fits(
                objective, before, Shift(runs[None, None], change, runs[None, None] @ before.rows), rebuilt.repeats
            ),
            rebuilt,
        )


@pytest.mark.parametrize(
    ("problem", "method"),
    [(BLOCKED, "point"), (WIDE, "coordinate"), (CROSSED, "point")],
    ids=["point", "coordinate", "strata"],
)
@pytest.mark.usefixtures("unoptimised")
def test_a_stretch_ends_with_the_scores_of_its_designs_whether_it_is_compiled_or_not(problem, method):
    task = task_for(problem, NAMES, method=method)
    (engine, _, draws), compiled = first_stretch(task), jit_quickly(in_jax)
    chains = task.chains_from(FIRST, usable_designs(task))
    for _ in range(3):
        with jax.enable_x64(True):
            ends = in_numpy(engine, chains, draws), jax.device_get(compiled(engine, chains, draws))
        for end in ends:
            assert not np.array_equal(end.design, chains.design)
            exact = task.judge.scores(task.goals[0], task.judge.values(problem, end.design))
            np.testing.assert_allclose(end.score, exact, atol=1e-7)
        chains = ends[0]
    replication = task.objectives[0].replication
    for design in chains.design:
        pure_error = replication.pure_error(replication.repeats(task.rules.indexing.treatments(design)))
        assert pure_error == jd.design_matrices(problem, table_of(task, design)).pure_error


@pytest.mark.parametrize("problem", [ON_NETWORK, IN_REPLICATES], ids=["relabelling", "swapping"])
def test_a_compiled_stretch_on_a_network_ends_with_the_scores_of_its_designs(problem):
    task = task_for(problem, ["DP", "MSE_L"])
    engine, chains, draws = first_stretch(task)
    with jax.enable_x64(True):
        end = jax.device_get(jit_quickly(in_jax)(engine, chains, draws))
    assert not np.array_equal(end.design, chains.design)
    np.testing.assert_allclose(
        end.score, task.judge.scores(task.goals[0], task.judge.values(problem, end.design)), atol=1e-7
    )


def test_the_jitted_loop_makes_the_moves_that_numpy_makes():
    """Among candidates in general position no moves tie, so rounding chooses none."""
    candidates = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    task = task_for(jd.Problem(jd.cube(3), 18, potential="cubic", candidates=candidates), ["D", "I", "MSE_D"])
    engine, chains, draws = first_stretch(task, chains=4)
    draws = jax.tree.map(lambda each: each[:, :8], draws)  # later, two replicates could tie
    with jax.enable_x64(True):
        compiled = jax.device_get(jit_quickly(in_jax)(engine, chains, draws))
    end = in_numpy(engine, chains, draws)
    np.testing.assert_array_equal(np.sort(compiled.design[..., 0]), np.sort(end.design[..., 0]))
    assert_trees_close((compiled.score, compiled.best_score), (end.score, end.best_score))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (jd.Problem(jd.cube(4), 22), ["D", "I"]),
        (jd.Problem(jd.cube(3, 5), 26, "cubic", center_points=1, constraints="x1 + x2 < 1.2"), ["A"]),
        (jd.Problem({"c": list("pqr"), "d": [0, 1]} | jd.cube(2, 4), 30, blocks=3), ["DP", "LP", "I"]),
        (NESTED.replace(potential=None), ["D", "L"]),
    ],
    ids=["plain", "cubic and constrained", "labels, blocks and replicates", "nested"],
)
def test_carried_tables_keep_the_score_of_recomputation_for_every_exchange(problem, names):
    task = task_for(problem, names, method="coordinate")
    engine, chain = task.exploring(FIRST), task.chains_from(FIRST, usable_designs(task)[:1])
    move, rules, current = engine.moves[0], engine.rules, engine.afresh(chain.design)
    assert isinstance(move, CarriedMove)
    first, state = chain.design, (chain._replace(score=current_score(current)), move.begin(rules, current))
    for _ in range(12):
        state = step(engine, 0, state, draw_of())
    current = Current(engine.objective, engine.rules.indexing, state[1], state[0].design)
    offer = move.offer(rules, current, state[0].tabus[0] > 0, draw_of())
    options, runs = every_move(offer)
    neighbours = offer.pick(options, runs).designs[0]
    ranked, rebuilt = (
        ranked_scores(current, offer, "primary")[0][0, options[0], runs[0]],
        task.search_scores(0, neighbours),
    )
    assert (first != current.design).sum() >= 6
    assert problem.design_region.constraints(task.points(neighbours).reshape(-1, len(problem.factors))).all()
    # A move that lands on another run makes a replicate, which these tables do not count.
    distinct = np.array([len(np.unique(each, axis=0)) for each in neighbours])
    is_counted = (distinct == len(np.unique(first[0], axis=0))) | (not rules.groups)
    usable = rebuilt < UNUSABLE
    assert (usable & is_counted).sum() > 20
    np.testing.assert_allclose(ranked[usable & is_counted], rebuilt[usable & is_counted], atol=1e-6)
    assert np.all(ranked[usable] >= rebuilt[usable] - 1e-6)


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
    designs = task.setup.random_designs(problem, 2, np.random.default_rng(0))
    current, move, sparse = next(offers(task, designs))
    assert move.touched
    is_tabu = np.zeros((2, move.slots(task.rules)), bool)
    dense = replace(move, touched=()).offer(task.rules, current, is_tabu, draw_of())
    for few, whole in zip(*(each.changes.gram(current.fits.primary.form) for each in (sparse, dense)), strict=True):
        np.testing.assert_allclose(few, whole, rtol=1e-6, atol=1e-9 * np.abs(whole).max())


def test_every_column_counts_as_touched_where_a_step_moves_several_factors_or_columns_are_mixed():
    for problem in [
        jd.Problem(jd.cube(10), 20, "linear", region=jd.Sphere()),
        jd.Problem(jd.mixture(list("abcdefghij")), 20, "linear"),
        jd.Problem(jd.cube(10), 20, "linear", orthonormalize=True),
    ]:
        assert not is_sparse(task_for(problem, ["D"]).objectives[0], problem.design_region.grid)


@pytest.mark.parametrize("units", ["blocks", "crossed units and a covariate"])
def test_repeats_after_every_exchange_and_swap_are_those_from_the_rank(units):
    n = 12
    columns = np.eye(6)[np.arange(n) % 6]
    if units != "blocks":
        columns = np.column_stack([np.eye(3)[np.arange(n) % 3], np.arange(n) // 6, np.arange(n) % 5 / 2])

    def by_rank(treatments):
        return n - np.linalg.matrix_rank(np.hstack([columns, plain.indicators(treatments)]))

    for seed in range(150):
        treatments, is_grouped = np.random.default_rng(seed).integers(8, size=n), seed % 2 == 1
        (repeats,) = Replication((columns[:, 1:],), ()).repeats(treatments[None])
        tally, first = Tally(columns[:, 1:], Replicates(treatments[None]), repeats), np.array([0])
        assert tally.repeats == by_rank(treatments)
        moved = (treatments == treatments[0]) if is_grouped else np.arange(n) == 0
        without, joins = tally.after_exchange(first, np.array([[is_grouped]]))
        assert without == by_rank(np.where(moved, -1, treatments))
        for other in np.flatnonzero(treatments != treatments[0]):
            assert without + joins[0, 0, other] == by_rank(np.where(moved, treatments[other], treatments))
            swapped = treatments.copy()
            swapped[[0, other]] = treatments[[other, 0]]
            assert tally.after_swap(first)[0, 0, other] == by_rank(swapped)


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
    monkeypatch.setattr("jaxdoe.problem.models.moments.WORST_CONDITION", 0)
    task = task_for(NESTED.replace(), [*NAMES, "IP"])  # a copy has nothing cached
    assert task.objectives[0].basis is not None
    design = task.setup.random_designs(NESTED, 1, np.random.default_rng(2))[0]  # of full rank
    design[15:] = design[1:15]  # for pure error in every stratum
    score = task.search_scores(0, design[None])[0]
    assert score == pytest.approx(
        task.judge.scores(task.goals[0], task.judge.values(NESTED, design[None]))[0], abs=1e-7
    )


@pytest.mark.parametrize("size", [7, 5000])
def test_marks_are_the_same_in_numpy_and_in_jax(size):
    positions, counts = np.array([[0, 6, 6, 3]], np.int32), np.array([[[1, 0, 0, 1], [0, 0, 1, 0]]], bool)
    for marks in (marked(positions, size, counts)[0], marked(jax.numpy.asarray(positions[0]), size, counts[0])):
        assert np.argwhere(marks).tolist() == [[0, 0], [0, 3], [1, 6]]
