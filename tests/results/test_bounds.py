import itertools

import numpy as np
import pytest

import jaxdoe as jd

NAMES = ["D", "A", "L", "I", "DP", "LP", "IP"]


@pytest.mark.parametrize(("k", "optimum"), [(2, 0.474594), (5, 0.506859)])
def test_the_bound_is_the_known_approximate_optimum(k, optimum):
    problem = jd.Problem(jd.cube(k), 30)
    p = problem.model.n_primary
    assert (30 * jd.bound(problem, "D") ** -p) ** (1 / (p + 1)) / 30 == pytest.approx(optimum, abs=1e-6)


def test_the_bound_is_tight_where_an_exact_design_is_optimal():
    """For a parabola, D wants a third of the runs at each level, and I wants half of them at the center."""
    problem = jd.Problem(jd.cube(1), 12)
    for name, counts in {"D": [4, 4, 4], "I": [3, 6, 3]}.items():
        design = jd.Design.from_table(problem, {"x1": np.repeat([-1, 0, 1], counts)}, name)
        assert design.guaranteed_efficiency() == pytest.approx(100, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_no_design_beats_a_bound_at_any_iteration(seed):
    rng = np.random.default_rng(seed)
    levels, blocks = [-1, *rng.uniform(-1, 1, 2), 1], [[6], [2, 4]][seed % 2]
    fixed = [1.3] * (seed % 3 == 0)  # outside the range, so better than any candidate
    problem = jd.Problem({"x": levels}, 6, blocks=blocks, fixed={"x": fixed} if fixed else None)
    sizes = [blocks[0] - len(fixed), *blocks[1:]]
    best = dict.fromkeys(NAMES, np.inf)
    for parts in itertools.product(*(itertools.combinations_with_replacement(levels, size) for size in sizes)):
        table = {"x": [*fixed, *itertools.chain(*parts)], "block": np.repeat(range(len(blocks)), blocks)}
        values = jd.evaluate(problem, table, dict.fromkeys(NAMES, 1))
        best = {name: min(best[name], values[name]) for name in NAMES}
    for name in NAMES:
        bounds = [jd.bound(problem, name, iterations) for iterations in (0, 1, 10, 1000)]
        assert 0 < bounds[0] < bounds[-1] <= best[name]
        assert bounds == sorted(bounds)


def test_a_criterion_without_a_bound_says_so():
    with pytest.raises(jd.DesignError, match="no valid bound for LoF_DP"):
        jd.bound(jd.Problem(jd.cube(2, 4), 12, potential="cubic"), {"DP": 1, "LoF_DP": 1})
