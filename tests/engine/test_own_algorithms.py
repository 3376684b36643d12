"""What people who study algorithms use: start= and jd.exchanges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoe as jd
from tests.helpers import COMPOUND, jit_quickly, small_problem, value_of

pytestmark = pytest.mark.usefixtures("unoptimised")
POSITIONS = np.array([0, 3, 5, 12, 15, 0, 6, 9, 1, 3, 15, 14])


def total_variance(design):
    return jnp.trace(jnp.linalg.inv(design.information))


def recomputed(problem, criterion, candidates, positions):
    values = np.empty((len(positions), len(candidates)))
    for run, candidate in np.ndindex(values.shape):
        table = candidates.iloc[np.where(np.arange(len(positions)) == run, candidate, positions)]
        values[run, candidate] = value_of(
            problem, table.reset_index(drop=True).join(problem.unit_columns.table), criterion
        )
    return values


@pytest.mark.parametrize(
    ("changes", "criterion", "is_wide"),
    [
        ({"blocks": 2, "center_points": 1}, COMPOUND, True),
        ({}, {"LP": 1, "MSE_L": 1, "I": 1}, False),
        ({}, {"G": 1, total_variance: 1}, True),
    ],
    ids=["blocks", "traces in float32", "a maximum and a function"],
)
def test_every_exchange_has_the_value_of_evaluate(changes, criterion, is_wide):
    problem = small_problem(**changes)
    exchanges = jd.exchanges(problem, criterion)
    with jax.enable_x64(is_wide):
        values = np.asarray(jit_quickly(jax.vmap(exchanges))(POSITIONS[None]))[0]
    assert values.dtype == (np.float64 if is_wide else np.float32)
    expected = recomputed(problem, criterion, exchanges.candidates, POSITIONS)
    np.testing.assert_allclose(values, expected, rtol=1e-6 if is_wide else 1e-4)


@pytest.mark.parametrize("positions", [[0, 1, 3], [0, 0, 3], [2, 2, 2]], ids=["saturated", "singular", "of rank 1"])
def test_a_singular_result_is_infinite(positions):
    problem = jd.Problem(jd.cube(1, 4), 3)
    exchanges = jd.exchanges(problem, "D")
    expected = recomputed(problem, "D", exchanges.candidates, np.array(positions))
    assert np.isinf(expected).any()
    np.testing.assert_allclose(jit_quickly(exchanges)(np.array(positions)), expected, rtol=0.01)


def test_positions_that_are_no_design_are_refused():
    exchanges = jd.exchanges(small_problem(), "D")
    with pytest.raises(jd.DesignError, match="12 runs"):
        exchanges(POSITIONS[:5])
    with pytest.raises(jd.DesignError, match="enable_x64"):
        jd.exchanges(small_problem(blocks=2), "DP")(POSITIONS)
    assert np.isnan(jit_quickly(exchanges)(POSITIONS + 1)).all()


def test_a_search_ends_no_worse_than_its_start_even_off_the_grid():
    problem = jd.Problem(jd.cube(2), 6)
    between = [(-1, -1), (1, -1), (-1, 1), (-0.1315, -0.1315), (1, 0.3944), (0.3944, 1)]  # of Box and Draper (1971)
    design = jd.search(problem, "D", start=between)
    assert design.value == pytest.approx(jd.evaluate(problem, between)["D"])
    assert design.value < jd.search(problem, "D").value
    assert "The given start gave" in str(design)


def test_a_start_is_improved_and_may_have_its_rows_in_any_order():
    problem = jd.Problem(jd.cube(4), 24, center_points=1, blocks=2)
    best = jd.search(problem, "I")
    spoilt = best.run_sheet()
    free = np.flatnonzero(spoilt[list(problem.factors)].any(axis=1))[0]
    spoilt.loc[free, "x1"] = 0 if spoilt.loc[free, "x1"] else 1
    brief = {"starts": 1, "sweeps": 1, "anneal": False}
    design = jd.search(problem, "I", start=spoilt[::-1], **brief)
    assert design.value <= best.value * (1 + 1e-9) < jd.search(problem, "I", **brief).value
    assert design.search.start == "given design"


def test_a_search_over_a_prior_takes_a_start():
    problem = jd.Problem({"s": jd.Continuous(0, 10)}, 2, jd.Nonlinear("V * s / (K + s)"), prior={"V": 1, "K": 2})
    design = jd.search(problem, "D", start={"s": [10 / 7, 10]}, starts=1, sweeps=1)
    assert design.value <= jd.evaluate(problem, {"s": [10 / 7, 10]})["D"] * (1 + 1e-9)


@pytest.mark.parametrize(
    ("changes", "start", "reason"),
    [
        ({}, [0, 10], "has 2 runs"),
        ({}, [0, 4, 10], "Run 2 of start has a setting that 'x' does not take"),
        ({"constraints": "x < 7"}, [0, 5, 10], "Run 3 of start breaks a constraint"),
        ({"center_points": 1}, [0, 0, 10], "lacks some"),
        ({"replicates": False}, [0, 0, 10], "repeats another"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_start_that_the_search_could_not_return_is_refused(changes, start, reason):
    with pytest.raises(jd.DesignError, match=reason):
        jd.search(jd.Problem({"x": [0, 5, 10]}, 3, "linear", **changes), "D", start={"x": start})
