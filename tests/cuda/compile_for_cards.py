"""The real programs, through XLA's CUDA compiler: `make test-cuda`. The file's name keeps it out of `make test`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import SingleDeviceSharding
from scipy import stats

import jaxdoe as jd
from experiments.benchmarks.launches import (
    CARDS,
    PROBLEMS,
    absent_device,
    compiled_for,
    counts_in,
    launches_in_a_row,
    planned_for,
)
from tests.helpers import CHAIN, COMPOUND, KINETICS, WARFARIN, population

# Commit 9405fc2 launched so many on a T4.
MOST_LAUNCHES = {
    "10 factors, DP": 456_480,
    "the paper's example": 29_784,
    "a split plot": 14_838,
    "the compound, 20 factors": 307_582,
}
# Each of these takes its whole batch in one call.
BATCHED_CALLS = {
    "__cublas$gemm",
    "__cublas$lt$matmul",
    "__cublas$triangularSolve",
    "__gpu$TopK",
    "cu_lu_pivots_to_permutation",
    "cusolver_getrf_ffi",
}


def assert_suits_a_gpu(task, compiled):
    assert compiled.counts.waiting_loops == 0
    assert compiled.counts.library_calls <= BATCHED_CALLS
    assert compiled.memory <= task.plan.chunk_bytes


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_default_search_makes_few_launches_and_never_waits_for_the_host(name, card):
    task = planned_for(card, *PROBLEMS[name])
    compiled = compiled_for(card, task)
    assert_suits_a_gpu(task, compiled)
    assert 0 < launches_in_a_row(card, task, compiled) <= MOST_LAUNCHES[name]
    assert task.plan.chunk_bytes <= 3 * compiled.memory


@pytest.mark.parametrize(
    ("method", "precision", "card"), [("point", "float32", "T4"), ("coordinate", "float64", "A100")]
)
def test_every_kind_of_criterion_and_of_move_compiles(method, precision, card):
    strata = {"plot": jd.Stratum(9, factors=["x1"])}
    problem = jd.Problem(jd.cube(4), 36, potential="cubic", blocks=3, strata=strata, constraints="x2 + x3 < 2")
    names = ["DP", "LoF_LP", "LoF_DP", "MSE_D", "MSE_L", "G", "GD", lambda design: jnp.linalg.norm(design.primary)]
    task = planned_for(card, problem, dict.fromkeys(names, 1), method=method, precision=precision)
    assert_suits_a_gpu(task, compiled_for(card, task))


@pytest.mark.parametrize(("card", "strata"), [("T4", None), ("A100", {"rep": jd.Stratum(20, complete=True)})])
def test_a_search_on_a_network_never_waits_for_the_host(card, strata):
    ring = jd.Network([(unit, unit % 60 + 1) for unit in range(1, 61)])
    problem = jd.Problem({"seed": list("uvw")}, 60, "seed + neighbours(seed)", network=ring, strata=strata)
    task = planned_for(card, problem, "DP")
    assert_suits_a_gpu(task, compiled_for(card, task))


@pytest.mark.parametrize("card", CARDS)
def test_a_search_over_a_prior_never_waits_for_the_host(card):
    factors, belief = {"dose": jd.Continuous(0, 10), "hours": jd.Continuous(1, 4)}, stats.uniform(1, 2)
    if card == "T4":
        prior, more = {"dose": belief}, {"family": "binomial", "blocks": 2, "constraints": "dose * hours <= 30"}
        problem, names = jd.Problem(factors, 16, "linear", "quadratic", prior=prior, **more), COMPOUND
    else:
        curve = jd.Nonlinear("V * dose / (K + dose) * exp(-rate * hours)")
        problem, names = jd.Problem(factors, 12, curve, prior={"V": 1, "K": belief, "rate": 0.3}), {"D": 1, "I": 1}
    task = planned_for(card, problem, names)
    assert_suits_a_gpu(task, compiled_for(card, task))


@pytest.mark.parametrize(
    ("card", "problem", "names"),
    [
        ("T4", jd.Problem(jd.cube(10), 100, None, latin=True), "MaxPro"),
        ("A100", jd.Problem(jd.cube(20), 1000, None, latin=True), "Discrepancy"),
        (
            "T4",
            jd.Problem(jd.mixture(list("abc")) | {"oil": list("xy")}, 20, None, constraints="a < 0.7"),
            {"Maximin": 1, "MaxPro": 1},
        ),
        ("A100", jd.Problem(jd.cube(3), 20), {"Discrepancy": 1, "DP": 1}),
        ("T4", jd.Problem(jd.cube(4), 40, covariance=jd.AR1(0.5)), "D"),
        ("A100", jd.Problem(jd.cube(3), 16, ordered=True), {"D": 1, jd.criteria.Cost({"x1": 3}, run="2 + x2"): 1}),
    ],
    ids=["latin", "large", "blends", "compound", "correlated", "cost"],
)
def test_filling_the_space_and_finding_an_order_never_wait_for_the_host(card, problem, names):
    task = planned_for(card, problem, names)
    assert_suits_a_gpu(task, compiled_for(card, task))


def test_the_count_sees_each_turn_of_a_loop_a_loop_that_waits_and_a_library_call():
    def counts_of(function):
        matrix = jax.ShapeDtypeStruct((8, 8), np.float32, sharding=SingleDeviceSharding(absent_device("T4")))
        return counts_in(jax.jit(function).lower(matrix).compile().as_text())

    def squared(times):
        return lambda matrix: jax.lax.scan(lambda each, _: (jnp.sin(each @ each), None), matrix, length=times)[0]

    assert counts_of(squared(200)).launches >= counts_of(squared(100)).launches + 100
    assert counts_of(lambda each: jax.lax.while_loop(lambda x: x.sum() > 1, jnp.sin, each)).waiting_loops == 1
    assert not counts_of(jnp.linalg.qr).library_calls <= BATCHED_CALLS


@pytest.mark.parametrize(
    ("name", "card"), [("a population as an ODE", "T4"), ("choices", "A100"), ("outputs", "T4"), ("a rival", "A100")]
)
def test_a_search_for_any_model_never_waits_for_the_host(name, card):
    absent_device(card)
    time, rates = {"t": jd.Continuous(0, 20)}, {"k1": stats.lognorm(0.3, scale=0.7), "k2": 0.2}
    if name == "a population as an ODE":
        problem, names = population(KINETICS, 32, 4, WARFARIN | {"ka": stats.lognorm(0.3)}), "D"
    elif name == "choices":
        factors, prior = {f"a{each}": list("xyz") for each in range(6)}, {"a0[y]": stats.norm(1, 1)}
        problem, names = jd.Problem(factors, 72, "linear", family="choice", blocks=24, prior=prior, opt_out="none"), "D"
    elif name == "outputs":
        problem = jd.Problem(time, 12, CHAIN, "t^2", prior=rates, over_prior="mean")
        names = {"DP": 1, "LoF_DP": 1, jd.criteria.C("k1 / k2"): 1, jd.criteria.D(terms="k1"): 1}
    else:
        problem = jd.Problem(time, 8, jd.Nonlinear("k1 * t / (k2 + t)"), prior=rates)
        names = jd.criteria.T(jd.Nonlinear("a * (1 - exp(-b * t))"), {"a": 1, "b": 1})
    task = planned_for(card, problem, names)
    assert_suits_a_gpu(task, compiled_for(card, task))
