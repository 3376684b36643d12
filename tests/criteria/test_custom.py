"""Users' own criteria and models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoe as jd
from tests.helpers import jit_quickly, random_table, small_problem

pytestmark = pytest.mark.usefixtures("unoptimised")


def my_dp(design):
    p = design.primary.shape[1]
    return jnp.exp(-jnp.linalg.slogdet(design.information)[1] / p) * design.f_quantile(p)


@jd.criteria.from_summary
def my_fast_dp(summary):
    p = summary.n_primary
    return jnp.exp(-summary.logdet_information / p + summary.log_f_quantile(p))


@pytest.mark.parametrize(("function", "method"), [(my_dp, "point"), (my_fast_dp, "coordinate")])
def test_dp_as_a_function_gives_the_same_values_and_the_same_optimum(function, method):
    problem = small_problem(blocks=[5, 7])
    design = jd.search(problem, function, method=method, starts=16, sweeps=30)
    assert design.value == pytest.approx(design.criteria["DP"])
    assert design.value == pytest.approx(jd.search(problem, "DP").value)


def test_a_function_works_in_sweep_pareto_and_refine_and_is_saved_by_name(tmp_path):
    def worst_direction(design):
        return 1 / jnp.linalg.eigvalsh(design.information)[0]

    problem, effort = small_problem(), {"starts": 16, "sweeps": 10}
    sweep = jd.sweep(problem, [{"D": 1, worst_direction: 1}], **effort)
    front = jd.pareto(problem, ["D", worst_direction], searches=6, **effort)
    assert front.table["worst_direction"].min() == pytest.approx(sweep.optima[0]["worst_direction"].value)
    design = jd.refine(sweep.designs[0], restarts=2, steps=60)
    assert design.value < sweep.designs[0].value

    design.save(tmp_path / "d.json")
    loaded = jd.load(tmp_path / "d.json")
    assert (loaded.value, loaded.criteria, str(loaded)) == (design.value, design.criteria, str(design))
    with pytest.raises(jd.DesignError, match="'worst_direction' was a function"):
        jd.refine(loaded)


def test_functions_with_one_name_stay_apart():
    def D(design):
        return jnp.sum(design.blocks)

    problem = small_problem()
    values = jd.evaluate(problem, random_table(problem, 0), {D: 1, (lambda design: 2.0): 1, (lambda design: 3.0): 1})
    assert (values["D 2"], values["<lambda>"], values["<lambda> 2"]) == (12, 2, 3)
    assert values["D"] != 12


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda design: np.linalg.det(design.information), "cannot trace"),
        (lambda design: 1.0 if design.pure_error_df > 0 else 2.0, "cannot trace"),
        (lambda design: jnp.diag(design.information), r"shape \(5,\)"),
        (lambda design: None, "one positive number"),
        (lambda design: -jnp.trace(design.information), "must be positive"),
    ],
    ids=range(5),
)
def test_a_bad_function_gets_a_clear_error(function, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.search(small_problem(), function)


def test_a_trigonometric_model_has_its_known_optimum(tmp_path):
    """Evenly spaced angles are D-optimal, with M = n I / 2."""

    def wave(point):
        return jnp.array([jnp.sin(jnp.pi * point[0]), jnp.cos(jnp.pi * point[0])])

    design = jd.search(jd.Problem({"hour": jd.Continuous(0, 24, 25)}, 6, wave, potential=lambda point: point[0]), "D")
    assert design.value == pytest.approx(1 / 3)
    design.save(tmp_path / "d.json")
    loaded = jd.load(tmp_path / "d.json")
    assert str(loaded) == str(design)
    with pytest.raises(jd.DesignError, match="had the function 'wave'"):
        jd.evaluate(loaded.problem, loaded.table)
    assert jd.evaluate(loaded.problem.replace(primary=wave, potential=None), loaded.table)["D"] == pytest.approx(1 / 3)


def mean_squared_product(design):
    """E(s²), of the columns with each other and with the intercept."""
    columns = jnp.column_stack([jnp.ones(len(design.primary)), design.primary])
    return jnp.mean(jnp.triu(columns.T @ columns, 1) ** 2)


def test_a_function_may_reach_zero_which_is_then_the_optimum(tmp_path):
    design = jd.search(jd.Problem(jd.cube(6, 2), 12, "linear"), mean_squared_product)
    np.testing.assert_array_equal(design.table.T @ design.table, 12 * np.eye(6))
    assert (design.value, design.search.proven_optimal) == (0, True)
    assert "nan" not in str(design)
    design.save(tmp_path / "d.json")
    assert jd.load(tmp_path / "d.json").value == jd.refine(design, restarts=1, steps=5).value == 0


def test_a_zero_in_a_compound_leaves_the_other_criteria_to_decide():
    problem = jd.Problem(jd.cube(3, 2), 8, "linear")
    design = jd.search(problem, {mean_squared_product: 1, "DP": 1})
    assert (design.value, design.criteria["pure_error_df"]) == (0, 4)  # a half fraction, twice
    table = jd.sweep(problem, [{mean_squared_product: 1, "DP": 1}]).table
    assert table.filter(like="efficiency").to_numpy().min() > 0
    front = jd.pareto(problem, [mean_squared_product, "DP"], searches=4)
    assert front.table.filter(like="efficiency").to_numpy().tolist() == [[100, 100]]


@pytest.mark.parametrize("method", ["point", "coordinate"])
def test_a_nan_rules_out_only_its_candidate(method):
    def needs_a_middle(design):
        middles = jnp.sum(design.primary[:, 0] == 0)
        return jnp.exp(-jnp.linalg.slogdet(design.information)[1]) * (1 + 0 * jnp.sqrt(middles - 3.0))

    design = jd.search(jd.Problem({"x": [-1, 0, 1]}, 7, "linear"), needs_a_middle, method=method)
    assert design.table["x"].tolist() == [-1, -1, 0, 0, 0, 1, 1]
    with pytest.raises(jd.DesignError, match="NaN"):
        jd.search(small_problem(), lambda design: jnp.sqrt(-jnp.trace(design.information)))


@pytest.mark.parametrize("seed", [0, 1])
def test_starts_that_agree_on_a_broad_optimum_do_not_hide_a_narrow_one(seed):
    def largest_variance(design):
        return jnp.max(jnp.diag(jnp.linalg.inv(design.information)))

    assert jd.search(jd.Problem(jd.cube(3), 14), {"D": 1, largest_variance: 1}, seed=seed).value < 0.25688


@pytest.mark.parametrize("name", ["D", "LP"])
def test_the_objective_of_a_singular_design_is_infinite(name):
    value = jd.objective(jd.Problem(jd.cube(2), 4, "linear", "quadratic"), name)
    on_a_line = np.array([0.1, 0.1, 0.3, 0.7])[:, None] * [1, 0.3] + [0, 0.1]
    assert jit_quickly(jax.vmap(value))(np.array([np.zeros((4, 2)), on_a_line])).tolist() == [np.inf, np.inf]
