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


def test_a_guarantee_holds_between_the_levels():
    """A quartic's best settings are the ends, 0 and ±√(3/7)."""
    problem = jd.Problem(jd.cube(1, 5), 5, "x1 + x1^2 + x1^3 + x1^4")
    even, best = (jd.Design.from_table(problem, {"x1": [-1, -at, 0, at, 1]}, "D") for at in (0.5, (3 / 7) ** 0.5))
    assert even.guaranteed_efficiency() == pytest.approx(100 * best.value / even.value, abs=0.05)
    assert jd.bound(problem, "D") == pytest.approx(even.value)
    assert 0.999 * best.value < jd.bound(problem.replace(factors=jd.cube(1, 5, step=0)), "D") <= best.value


def test_without_replicates_the_bound_is_that_of_distinct_rows():
    """For a line, the best rows of a symmetric list are the outermost."""
    rows = np.linspace(-1, 1, 4001) ** 9
    problem = jd.Problem(jd.cube(1), 200, "linear", candidates={"x1": rows[np.abs(rows) > 1e-3]}, replicates=False)
    design = jd.Design.from_table(problem, {"x1": np.append(rows[:100], rows[-100:])}, "D")
    assert design.guaranteed_efficiency() > 99.9 and jd.bound(problem, "D") <= design.value


@pytest.mark.parametrize("name", ["D", "A", "L", "I"])
def test_the_cubes_symmetry_gives_the_bound_of_its_whole_grid(name):
    for problem in (
        jd.Problem(jd.cube(3), 20, center_points=5),
        jd.Problem(jd.cube(2) | {"m": ["a", "b"]}, 9, "interactions"),
    ):
        assert jd.bound(problem, name) == pytest.approx(jd.bound(problem, name, iterations=3000), rel=1e-6)


def test_forty_factors_have_the_bound_of_kiefers_moments():
    """Farrell, Kiefer and Walbran (1967) give the best means u of x² and v of x²y²."""
    k, n, p = 40, 1000, 860
    root = (4 * k**2 + 12 * k + 17) ** 0.5
    u = (k + 3) / (4 * (k + 1) * (k + 2) ** 2) * (2 * k**2 + 3 * k + 7 + (k - 1) * root)
    v = (k + 3) / (8 * (k + 1) * (k + 2) ** 3) * (4 * k**3 + 8 * k**2 + 11 * k - 5 + (2 * k**2 + k + 3) * root)
    logdet = k * np.log(u) + k * (k - 1) / 2 * np.log(v) + (k - 1) * np.log(u - v) + np.log(u + (k - 1) * v - k * u**2)
    assert jd.bound(jd.Problem(jd.cube(k), n), "D") == pytest.approx(np.exp(-logdet / p) / n, rel=1e-6)
