import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.criteria.compound import BUILT_IN, as_compound
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.engine.descent.off_grid import _ties, descent_of
from tests.helpers import COMPOUND, random_table, small_problem

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize(("runs", "best"), [(6, 0.4231), (8, 0.45615)])
def test_refinement_reaches_the_optima_of_borkowski_2003(runs, best):
    def efficiency(design):
        return (runs * design.value**-5) ** (1 / 6) / runs

    design = jd.search(jd.Problem(jd.cube(2), runs), "D")
    assert efficiency(design) < best <= efficiency(jd.refine(design))


def test_gradients_match_finite_differences_at_a_symmetric_design():
    problem = jd.Problem(jd.cube(2, 4), 18, potential="cubic")
    points = np.array([*itertools.product([-1, -0.4, 0.4, 1], repeat=2), (0, 0), (0, 0)])
    # G and those that fill the space have kinks just here, and QB has no cubic terms.
    smooth = set(BUILT_IN) - {"G", "QB", "Maximin", "MaxPro", "Discrepancy"}
    compound = as_compound(dict.fromkeys(smooth, 1))
    scorer = Scorer(problem, compound.criteria)
    design = jd.Design.from_table(problem, points, compound)
    descent = descent_of(design, scorer, _ties(design, np.ones(2, bool), True), np.inf)
    with jax.enable_x64(True):
        function = jax.jit(jax.value_and_grad(descent.score))
        steps = 1e-6 * np.eye(points.size).reshape(-1, *points.shape)
        differences = [(function(points + step)[0] - function(points - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(function(points)[1].ravel(), differences, atol=1e-7)


def test_a_batch_keeps_replicates_and_is_never_worse():
    problem = small_problem()
    designs = [jd.Design.from_table(problem, random_table(problem, seed), COMPOUND) for seed in range(3)]
    refined = jd.refine(designs, restarts=1)
    with pytest.warns(UserWarning, match="the input comes back"):
        rounded = jd.refine(refined, restarts=1, step=0.5)
    for before, after, again in zip(designs, refined, rounded, strict=True):
        assert again.value <= after.value < before.value
        assert after.criteria["pure_error_df"] == before.criteria["pure_error_df"]
        assert after.table.abs().max().max() <= 1


def test_fixed_runs_constraints_totals_and_steps_hold():
    factors = jd.mixture(list("abc"), 100, 20, lower=[20, 0, 0]) | {"t": jd.Continuous(0, 10, 3), "gear": [1, 2]}
    fixed = pd.DataFrame([[33.3, 33.3, 33.4, 1.234, 1]], columns=list(factors))
    problem = jd.Problem(factors, 14, "(a + b + c)**2 + t + t^2 + gear", fixed=fixed, constraints="b + 7*t <= 101")
    design = jd.search(problem, "D", starts=16, sweeps=30)
    for step in (None, 0.5):
        refined = jd.refine(design, step=step, restarts=4)
        table = refined.table
        assert refined.value < design.value
        assert table[:1].equals(design.table[:1])
        assert table["gear"].equals(design.table["gear"])
        np.testing.assert_allclose(table.eval("a + b + c"), 100)
        assert table.eval("a >= 20 and b >= 0 and c >= 0 and 0 <= t <= 10 and b + 7*t <= 101.0000001").all()
    assert (table[1:][list(factors)] % 0.5 == 0).all().all()


def test_points_slide_along_a_slanted_constraint():
    """On a triangle, the D-optimal design for a plane is its corners, and the grid has only one of them."""
    problem = jd.Problem(jd.cube(2, 5), 3, "linear", constraints="x1 + x2 <= -0.3")
    refined = jd.refine(jd.Design.from_table(problem, [(-1, -1), (-0.5, 0), (0, -0.5)], "D"), restarts=0)
    np.testing.assert_allclose(refined.table, [(-1, -1), (-1, 0.7), (0.7, -1)], atol=1e-4)


def test_listed_levels_do_not_move():
    design = jd.Design.from_table(jd.Problem({"x": [0, 1, 2]}, 3, "linear"), {"x": [0, 1, 1]}, "D")
    with pytest.warns(UserWarning, match="Nothing to refine"):
        assert jd.refine(design) is design


def test_rounding_claims_no_more_than_it_has_shown():
    factors = {name: jd.Continuous(0, 10) for name in "ab"}
    design = jd.search(jd.Problem(factors, 8, "linear", replicates=False), "D")
    with pytest.warns(UserWarning, match="A search on a grid with that step may still find one"):
        jd.refine(design, step=1)
    on_the_step = design.problem.replace(factors=dict.fromkeys(factors, jd.Continuous(0, 10, levels=11)))
    assert jd.search(on_the_step, "D").value < design.value


def test_the_gradients_of_the_filling_criteria_match_finite_differences_where_no_settings_tie():
    problem, points = jd.Problem(jd.cube(2), 6, None), np.random.default_rng(0).uniform(-1, 1, (6, 2))
    design = jd.Design.from_table(problem, points, dict.fromkeys(["Maximin", "MaxPro", "Discrepancy"], 1))
    descent = descent_of(
        design, Scorer(problem, design.criterion.criteria), _ties(design, np.ones(2, bool), True), np.inf
    )
    with jax.enable_x64(True):
        function = jax.jit(jax.value_and_grad(descent.score))
        steps = 1e-6 * np.eye(points.size).reshape(-1, *points.shape)
        differences = [(function(points + step)[0] - function(points - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(function(points)[1].ravel(), differences, atol=1e-6)
