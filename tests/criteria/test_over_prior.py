"""Criteria over a prior, against their definitions in plain NumPy. Bad priors and curves are refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxdoe as jd
from tests.helpers import random_table

pytestmark = pytest.mark.usefixtures("unoptimised")
DRAWS = pd.DataFrame({"intercept": [0.3, -0.5, 1.0], "x1": [1.0, 2.0, 0.5], "x2": [-1.0, 0.2, -2.0]})
WEIGHTS = {
    ("binomial", "logit"): lambda eta: special.expit(eta) * special.expit(-eta),
    ("binomial", "probit"): lambda eta: stats.norm.pdf(eta) ** 2 / stats.norm.cdf(eta) / stats.norm.sf(eta),
    ("poisson", "log"): np.exp,
    ("gamma", "log"): np.ones_like,
}
MICHAELIS_MENTEN = jd.Nonlinear("V * s / (K + s)")


def plain_values(table, parameters, weight, tau2, pure_error_df):
    x1, x2, block = (table[name].to_numpy() for name in ("x1", "x2", "block"))
    primary, potential = np.column_stack([x1**0, x1, x2]), np.column_stack([x1 * x2, x1**2, x2**2])
    roots = np.sqrt(weight(primary @ parameters))[:, None]
    blocks = roots * np.where(block == 1, 1.0, -1.0)[:, None]
    rest = np.eye(len(table)) - blocks @ np.linalg.pinv(blocks)
    rows, further = rest @ (roots * primary), rest @ (roots * potential)
    inverse = np.linalg.inv(rows.T @ rows)
    alias = inverse @ rows.T @ further
    posterior = further.T @ further - further.T @ rows @ alias + np.eye(3) / tau2
    d = np.linalg.det(inverse) ** (1 / 3)
    return {
        "D": d,
        "A": np.trace(inverse) / 3,
        "DP": d * stats.f.ppf(0.95, 3, pure_error_df),
        "LoF_DP": np.linalg.det(posterior) ** (-1 / 3) * stats.f.ppf(0.95, 3, pure_error_df),
        "MSE_D_point": np.linalg.det(inverse + tau2 * np.outer(alias.sum(1), alias.sum(1))) ** (1 / 3),
    }


@pytest.mark.parametrize(("family", "link"), WEIGHTS)
def test_a_value_is_the_geometric_mean_over_the_draws_of_the_papers_formula(family, link):
    problem = jd.Problem(
        jd.cube(2), 14, "linear", "quadratic", blocks=2, tau2=0.5, family=family, link=link, prior=DRAWS
    )
    table = random_table(problem, seed=0)
    treatments = pd.get_dummies(table["x1"]).assign(block=table["block"]).to_numpy(float)
    df = 14 - np.linalg.matrix_rank(treatments)
    plain = pd.DataFrame([plain_values(table, each, WEIGHTS[family, link], 0.5, df) for each in DRAWS.to_numpy()])
    values = jd.evaluate(problem, table, dict.fromkeys(plain, 1))
    assert [values[name] for name in plain] == pytest.approx(np.exp(np.log(plain).mean()).tolist())


def test_a_curve_is_the_same_as_text_and_as_a_function_and_gains_no_intercept():
    def mean(run, parameters):
        return parameters["V"] * run["s"] / (parameters["K"] + run["s"]) + (run["salt"] == "B") * parameters["b"]

    factors, prior = {"s": jd.Continuous(0, 10), "salt": ["A", "B"]}, {"V": 3, "K": 2, "b": 1}
    table = pd.DataFrame({"s": [1, 10, 4, 0], "salt": ["A", "A", "B", "B"]})
    s = table["s"].to_numpy()
    rows = np.column_stack([s / (2 + s), -3 * s / (2 + s) ** 2, [0, 0, 1, 1]])
    for curve in (mean, "V * s / (K + s) + (salt == 'B') * b"):
        problem = jd.Problem(factors, 4, jd.Nonlinear(curve), prior=prior)
        assert jd.evaluate(problem, table, "D")["D"] == pytest.approx(np.linalg.det(rows.T @ rows) ** (-1 / 3))


def test_prediction_criteria_take_the_variance_of_the_mean():
    problem = jd.Problem({"x": jd.Continuous(-1, 1)}, 4, "linear", family="poisson", prior={"intercept": 1, "x": 2})
    x, everywhere = np.array([-1, 0, 0.5, 1]), np.linspace(-1, 1, 20001)
    rows, slopes = (np.exp(power * (1 + 2 * at)) * np.array([at**0, at]) for power, at in ((0.5, x), (1, everywhere)))
    variances = np.sum(slopes * np.linalg.solve(rows @ rows.T, slopes), axis=0)
    values = jd.evaluate(problem, {"x": x}, {"I": 1, "G": 1})
    assert [values["I"], values["G"]] == pytest.approx([variances.mean(), variances.max()], rel=0.005)


@pytest.mark.parametrize("more", [{}, {"family": "binomial", "prior": DRAWS}], ids=["linear", "logistic"])
def test_the_objective_has_the_value_of_evaluate_and_its_slope(more):
    problem, criterion = jd.Problem(jd.cube(2), 10, "linear", "quadratic", blocks=2, **more), {"D": 2, "MSE_L": 1}
    table = random_table(problem, seed=1)
    runs, change = table[["x1", "x2"]].to_numpy(), np.random.default_rng(0).normal(size=(10, 2))
    with jax.enable_x64(True):
        batch = jnp.array([runs, runs + 1e-6 * change, runs - 1e-6 * change])
        values, slopes = map(np.array, jax.jit(jax.vmap(jax.value_and_grad(jd.objective(problem, criterion))))(batch))
    assert values[0] == pytest.approx(jd.Design.from_table(problem, table, criterion).value)
    assert np.sum(slopes[0] * change) == pytest.approx((values[1] - values[2]) / 2e-6, rel=1e-5)


def test_a_logarithmic_factor_is_a_plain_one_in_its_logarithm():
    problem = jd.Problem({"dose": jd.Continuous(1, 100, scale="log")}, 6)
    assert jd.search(problem, "D").table["dose"].tolist() == pytest.approx([1, 1, 10, 10, 100, 100])
    doses = np.array([1, 2, 5, 20, 50, 100])
    analysis = jd.analyze(problem, {"dose": doses, "y": 5 - np.log(doses / 30) ** 2 + [0, 1e-6, 0, 0, 0, 0]})
    assert analysis.optimum("max")["dose"][0] == pytest.approx(30, rel=1e-3)
    with pytest.raises(jd.DesignError, match="above 0"):
        jd.Continuous(0, 100, scale="log")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": {"V": 1}}, "no prior: K"),
        ({"prior": {"V": 1, "K": 2, "Km": 2}}, "no parameter.*Km"),
        ({"prior": {"V": 1, "K": "2 or 3"}}, "prior of 'K' must be a number"),
        ({"prior": {"V": 1, "K": stats.norm(2, -1)}}, "no proper distribution"),
        ({"primary": jd.Nonlinear("V * log(s) + K")}, "not finite at s = 0"),
        ({"primary": jd.Nonlinear("V * K * s")}, "'K' cannot be told from V"),
        ({"primary": jd.Nonlinear("__import__('os').getcwd()")}, "curve"),
        ({"family": "poisson", "link": "identity", "prior": {"V": -1, "K": 2}}, "not positive"),
        ({"family": "binomal"}, "binomial"),
        ({"primary": "linear"}, "prior"),
        ({"runs": 1}, "at least 2 runs"),
    ],
)
def test_a_model_that_cannot_work_is_refused_before_the_search(changes, message):
    given = {"factors": {"s": jd.Continuous(0, 10)}, "runs": 6, "primary": MICHAELIS_MENTEN, "prior": {"V": 1, "K": 2}}
    with pytest.raises(jd.DesignError, match=message):
        jd.search(jd.Problem(**given | changes), "D")
