"""Priors as users give them, and as files keep them."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdoe as jd
from jaxdoe.problem.models.beliefs import checked_belief, quantiles_of
from tests.helpers import SAMPLES

CURVE = {"factors": {"s": jd.Continuous(0, 10)}, "runs": 2, "primary": jd.Nonlinear("V * s / (K + s)")}
DRAWS, SHARES = pd.DataFrame({"V": [1, 1.1, 0.9, 1.2], "K": [2, 2.5, 3, 1.5]}), np.linspace(0.001, 0.999, 9)


def problem_with(belief):
    return jd.Problem(jd.cube(1), 2, "linear", family="binomial", prior={"x1": belief})


@pytest.mark.parametrize(
    "belief",
    [
        stats.truncnorm(0, np.inf),
        stats.truncnorm(a=-np.inf, b=1, loc=2),
        stats.t(np.inf),
        stats.poisson_binom([0.2, 0.7]),
        stats.Normal(mu=1, sigma=2),
        stats.Uniform(a=1, b=2),
        stats.exp(stats.Normal()),
    ],
    ids=lambda each: getattr(getattr(each, "dist", None), "name", type(each).__name__),
)
def test_a_saved_prior_opens_whole_and_so_does_one_with_null_for_infinity(belief, tmp_path):
    design = jd.Design.from_table(problem_with(belief), {"x1": [-1, 1]}, "D")
    design.save(path := tmp_path / "design.json")
    text = path.read_text("utf-8")
    assert "null" not in json.dumps(json.loads(text)["problem"]["prior"])
    (old := tmp_path / "old.json").write_text(text.replace('"inf"', "null").replace('"-inf"', "null"), "utf-8")
    for loaded in map(jd.load, (path, old)):
        assert jd.evaluate(loaded.problem, loaded)["D"] == design.value
        expected = belief.icdf(SHARES) if hasattr(belief, "icdf") else belief.ppf(SHARES)
        assert quantiles_of(loaded.problem.prior["x1"], SHARES) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["design_v3_truncated.json", "design_v5.json"])
def test_the_samples_with_a_truncated_prior_keep_their_values(name):
    design = jd.load(SAMPLES / name)
    assert design.problem.prior["x1"].support() == (0, np.inf)
    assert jd.evaluate(design.problem, design)["D"] == pytest.approx(design.value)


@pytest.mark.parametrize("belief", [stats.foldnorm(2), stats.betabinom(30, 2, 3)], ids=["foldnorm", "betabinom"])
def test_a_distribution_with_no_formula_for_its_quantiles_is_not_solved_draw_by_draw(belief, monkeypatch):
    expected, asked, ppf = belief.ppf(SHARES), [], belief.ppf
    monkeypatch.setattr(belief, "ppf", lambda shares: asked.append(np.size(shares)) or ppf(shares))
    problem_with(belief)
    assert sum(asked) < 50
    assert quantiles_of(belief, SHARES) == pytest.approx(expected, rel=1e-5)


def test_a_table_may_have_other_columns_and_another_case():
    table = DRAWS.rename(columns=str.lower).assign(chain=1, draw=range(4), Remarks=["ok", None, None, "redo"])
    with pytest.warns(UserWarning, match="not read: chain, draw, Remarks"):
        pd.testing.assert_frame_equal(jd.Problem(**CURVE, prior=table).prior, DRAWS)
        function = jd.Nonlinear(lambda run, theta: theta["V"] * run["s"] / (theta["K"] + run["s"]))
        assert jd.Problem(**CURVE | {"primary": function}, prior=table).primary_terms == ["v", "k"]
    with pytest.raises(jd.DesignError, match="Did you mean 'x1'"):  # which would otherwise be 0
        jd.Problem(jd.cube(1), 2, "linear", family="binomial", prior={"intercept": [0, 1, 2], "x11": [1, 2, 3]})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (DRAWS.agg(["mean", "std"]), "some are called: mean, std"),
        (DRAWS.assign(what=["a", "b", "c", "Total"]), "some are called: Total"),
        (pd.concat([DRAWS, DRAWS.sum().to_frame().T]), "the sum of the others"),
        (DRAWS[:2].set_axis(["mu", "sigma"]), "some are called: mu, sigma"),
        (DRAWS[:3].set_axis(["2.5%", "50%", "97.5%"]), "some are called: 2.5%, 50%"),
        (DRAWS[["V", "K", "K"]], "two columns 'K'"),
        (DRAWS.assign(**{"K.1": 1.0}), "two columns 'K'"),
    ],
)
def test_what_is_no_draw_is_refused(table, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.Problem(**CURVE, prior=table)


def test_scenarios_are_draws_and_so_is_one_number_that_happens_to_be_a_sum():
    assert len(jd.Problem(**CURVE, prior=DRAWS[:3].set_axis(["low", "mid", "high"])).prior) == 3
    with pytest.warns(UserWarning, match="It counts as a draw"):
        decay = CURVE | {"primary": jd.Nonlinear("exp(-k * s)")}
        assert len(jd.Problem(**decay, prior=pd.DataFrame({"k": [0.1, 0.2, 0.3, 0.6]})).prior) == 4


def test_an_array_with_no_axes_is_a_number_and_a_vast_number_is_refused():
    assert checked_belief("K", jnp.asarray(2.0)) == 2
    problem = jd.Problem(
        {"x": jd.Continuous(np.array(0), jnp.asarray(1.0)), "z": jnp.arange(3)}, np.array(9), tau2=jnp.ones(())
    )
    assert (problem.runs, len(problem.primary_terms)) == (9, 5)
    for arguments in (
        {"runs": 10**400},
        {"tau2": 10**400},
        {"blocks": 10**5000},
        {"fixed": {"x": [10**400], "z": [0]}},
    ):
        with pytest.raises(jd.DesignError):
            problem.replace(**arguments)
    with pytest.raises(jd.DesignError, match="a number of over 300 digits"):
        problem.replace(runs=10**400)
    with pytest.raises(jd.DesignError, match="limit is 10,000"):
        jd.Nonlinear("+".join(["a * s"] * 5000))
