"""The grid keeps the user's region, however thin it is."""

import itertools

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from jax.extend.core import jaxprs_in_params
from scipy.optimize import linprog

import jaxdoe as jd
from jaxdoe.engine.setup.setup import coordinate_setup
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.intervals import may_be_feasible
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.sampling import region_sample
from tests import plain

NARROW = [0.124, 0.064, 0.374, 0.374]
ADDITIVES = [f"a{number}" for number in range(8)]


def holds(points, wanted):
    return all(np.abs(points - each).max(axis=1).min() < 1e-9 for each in wanted)


@pytest.mark.parametrize("seed", range(12))
def test_a_mixture_reaches_every_vertex_and_the_middle_of_every_edge(seed):
    rng = np.random.default_rng(seed)
    m = int(rng.integers(3, 6))
    lower = rng.uniform(0, 0.6 / m, m).round(3)
    factors = jd.mixture(list("abcde"[:m]), step=[None, 0.05][seed % 2], lower=lower, upper=rng.uniform(0.4, 0.9, m))
    space = jd.Problem(factors, 20, "linear").design_region
    low, high = np.array([(each.low, each.high) for each in factors.values()]).T
    wanted = []
    for (i, j), corner in itertools.product(
        itertools.combinations(range(m), 2), itertools.product(*zip(low, high, strict=True))
    ):
        left = 1 - sum(corner) + corner[i] + corner[j]
        ends = max(low[i], left - high[j]), min(high[i], left - low[j])
        for amount in (*ends, sum(ends) / 2) if ends[0] <= ends[1] else ():
            wanted.append(np.array(corner))
            wanted[-1][[i, j]] = amount, left - amount
    assert wanted
    assert holds(space.candidates, wanted)
    drawn = space._draw(500, rng, 0)
    for points in (space.candidates, space.grid.points(drawn[space.feasible(drawn)])):
        assert np.allclose(points.sum(axis=1), 1)
        assert ((points >= low - 1e-9) & (points <= high + 1e-9)).all()


@pytest.mark.parametrize("method", ["point", "coordinate"])
def test_a_narrow_mixture_gets_the_simplex_lattice_of_its_pseudo_components(method):
    """For the quadratic in ten runs that is D-optimal (Kiefer, 1961)."""
    problem = jd.Problem(jd.mixture(list("abcd"), step=0.01, lower=NARROW), 10)
    lattice = [NARROW + 0.032 * (a + b) for a, b in itertools.combinations_with_replacement(np.eye(4), 2)]
    design = jd.search(problem, "D", method=method, starts=16)
    assert design.value == pytest.approx(jd.evaluate(problem, np.array(lattice))["D"])


def test_the_default_step_follows_the_ranges():
    assert jd.Problem(jd.mixture(list("abc"), lower=0.05), 9).design_region.candidates.min() == pytest.approx(0.05)
    trace = jd.Problem(jd.mixture(list("abc"), upper={"c": 0.05}), 9).design_region.candidates[:, 2]
    assert holds(trace[:, None], [0, 0.025, 0.05])
    assert [jd.mixture(list("abc"), total)["a"].step for total in (1, 100)] == [0.1, 10]


def additives(constraints):
    factors = jd.mixture(["base", *ADDITIVES], 100, 1, lower={"base": 50}, upper={"base": 80})
    return jd.Problem(factors, 20, "linear", constraints=constraints)


def test_a_few_blends_in_a_huge_grid_are_all_found():
    assert len(additives([f"{name} == 0 or 20 <= {name} <= 30" for name in ADDITIVES]).design_region.candidates) == 1936
    pool = additives(lambda run: all(run[name] == 0 or 20 <= run[name] <= 30 for name in ADDITIVES)).pool
    assert len(pool) > 500


def test_comparisons_can_be_counted():
    factors = {name: [0, 1, 2] for name in "abc"}
    assert len(jd.Problem(factors, 9, "linear", constraints="(a > 0) + (b > 0) + (c > 0) <= 2").pool) == 27 - 8


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("A + B + C == 10", "grid is too coarse.*jd.mixture"),
        ("A > 1.2 and A < 1.4", "No point of the grid.*more levels"),
        ("A < 1.4", "grid is too coarse.*more levels"),
        ("A > 4 and A < 3", "region is empty"),
        ("A + B + C >= 20", "region is empty"),
    ],
)
def test_a_refusal_blames_the_grid_only_where_it_is_the_cause(constraint, message):
    factors = {"A": jd.Continuous(1, 7), "B": jd.Continuous(2, 9), "C": jd.Continuous(0.5, 3.3)}
    with pytest.raises(jd.DesignError, match=message):
        jd.search(jd.Problem(factors, 12, "linear", constraints=constraint), "D")


@pytest.mark.parametrize(
    "text",
    [
        "a*b - a/b > 1",
        "a**2 + abs(b) < 0.5",
        "not (sqrt(a) > 0.5 or log(b) < -1)",
        "(a > 0) + (b > 0) == 1",
        "a**b > 2 and exp(a) != 1",
        "a**3 <= -b**-2",
    ],
)
def test_a_box_that_holds_a_feasible_point_is_never_ruled_out(text):
    constraints = Constraints.of((text,), dict.fromkeys("ab", jd.Continuous(-2, 2)))
    low, inside, high = np.sort(np.random.default_rng(0).integers(-4, 5, (3, 5000, 2)) / 4, axis=0)
    possible = may_be_feasible(constraints, low, high)
    assert possible[constraints(inside)].all()
    assert not possible.all()


@pytest.mark.parametrize("seed", range(8))
def test_a_mixture_reaches_the_vertices_of_its_linear_constraints(seed):
    """A linear program ends at a vertex."""
    rng, names = np.random.default_rng(seed), list("abcde"[: 3 + seed % 3])
    weights = rng.integers(-3, 4, (3, len(names)))
    limits = (weights.mean(axis=1) + rng.uniform(0.05, 0.3, 3)).round(3)
    constraints = [
        " + ".join(f"{weight}*{name}" for weight, name in zip(row, names, strict=True)) + f" <= {limit}"
        for row, limit in zip(weights, limits, strict=True)
    ]
    factors = jd.mixture(names, lower=0.05, upper=0.6) | {"oven": ["gas", "wood"]}
    space = jd.Problem(factors, 20, "linear", constraints=" and ".join(constraints)).design_region
    blends = space.candidates[space.candidates[:, -1] == 1, :-1]
    assert np.allclose(blends.sum(axis=1), 1)
    assert (blends @ weights.T <= limits + 1e-9).all()
    for direction in rng.normal(size=(20, len(names))):
        assert holds(blends, [linprog(direction, weights, limits, np.ones((1, len(names))), [1], (0.05, 0.6)).x])


def test_a_triangle_that_constraints_cut_out_gets_its_simplex_lattice():
    problem = jd.Problem(jd.mixture(list("abc")), 6, constraints=["a + b <= 0.37", "a >= 0.05"])
    vertices = np.array([[0.05, 0, 0.95], [0.37, 0, 0.63], [0.05, 0.32, 0.63]])
    lattice = [(a + b) / 2 for a, b in itertools.combinations_with_replacement(vertices, 2)]
    assert jd.search(problem, "D", starts=16).value == pytest.approx(jd.evaluate(problem, np.array(lattice))["D"])
    with pytest.warns(UserWarning, match="keeps to the grid"):
        coordinate_setup(problem)
    between_levels = problem.replace(constraints="0.02 <= c <= 0.07").design_region.candidates[:, 2]
    assert np.unique(between_levels.round(9)).tolist() == [0.02, 0.045, 0.07]


def test_trace_components_cost_no_search_value_or_interval_its_digits():
    """Neither the D-optimal design nor the value of I depends on the coding, and pseudo-components are well scaled."""
    lower, upper = np.array([90, 0.01, 0.001, 1]), np.array([99, 0.05, 0.004, 9])
    problem = jd.Problem(jd.mixture(list("abcd"), 100, lower=lower, upper=upper), 10)

    def scaled_rows(points):
        pseudo = (100 * points[:, 1:] - lower[1:]) / (upper - lower)[1:]
        return np.column_stack([np.ones(len(points)), plain.columns(pseudo, plain.monomials(3, (1, 2), 2))])

    design = jd.search(problem, "D", starts=16)
    rows, candidates = scaled_rows(design.table.to_numpy() / 100), scaled_rows(problem.design_region.candidates)
    assert np.abs(candidates @ np.linalg.inv(rows)).max() < 1 + 1e-6  # by Cramer's rule, no exchange gains
    assert design.search.starts_at_best >= 1
    mean_variance = np.mean(
        np.sum((scaled_rows(region_sample(problem.design_region)) @ np.linalg.inv(rows)) ** 2, axis=1)
    )
    for each in (problem, problem.replace(orthonormalize=True)):
        assert jd.evaluate(each, design.table, "I")["I"] == pytest.approx(mean_variance, rel=1e-5)
    assert 0.5 * mean_variance < jd.bound(problem, "I", iterations=100) < mean_variance

    runs = problem.decode(problem.pool[::20]).assign(y=np.random.default_rng(0).normal(size=len(problem.pool[::20])))
    analysis, peer = jd.analyze(problem, runs), sm.OLS(runs["y"], scaled_rows(problem.pool[::20])).fit()
    assert analysis.error.df == peer.df_resid
    np.testing.assert_allclose(
        analysis.predict(design.table)["upper"], peer.get_prediction(rows).conf_int()[:, 1], atol=1e-5
    )


def test_no_rounding_can_reach_the_condition_of_the_projections_loop():
    """Under `vmap` it is computed twice. If one copy says "go on" and the other "stay", the loop never ends."""

    def conditions(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "while":
                yield equation.params["cond_jaxpr"]
            for inner in jaxprs_in_params(equation.params):
                yield from conditions(inner)

    projection = Projection.of(jd.Problem(jd.cube(2), 9, "linear", constraints="x1 + x2 <= 0.5").design_region)
    (condition,) = conditions(jax.make_jaxpr(projection.__call__)(np.ones((3, 2))).jaxpr)
    assert not condition.eqns
