"""Windows, robust settings and confirmation runs, against closed forms and simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxdoe as jd
from tests.helpers import verdict_of

pytestmark = pytest.mark.usefixtures("unoptimised")
GRID = pd.DataFrame(list(itertools.product([-1, 0, 1], repeat=2)) * 3, columns=["x1", "x2"])
PLANE = jd.Problem(jd.cube(2), 27, "linear")
ROOT = np.linalg.cholesky([[1, -0.7], [-0.7, 1]])


def analyses(problem, runs, seed=0, noise=0.2, **truths):
    rng = np.random.default_rng(seed)
    table = runs.assign(**{name: runs.eval(each) + noise * rng.normal(size=len(runs)) for name, each in truths.items()})
    return [jd.analyze(problem, table, name, error="residual") for name in truths]


def test_one_responses_chance_is_that_of_its_prediction_interval():
    (analysis,) = analyses(PLANE, GRID, y="3 + x1 - x2")
    known = sm.OLS(analysis.responses, sm.add_constant(GRID)).fit().get_prediction([[1, 0.3, -0.8]])
    found = jd.window({"y": (analysis, *known.conf_int(obs=True, alpha=0.2)[0])}, 0.5)
    assert found.chance({"x1": [0.3], "x2": [-0.8]}).iloc[0].tolist() == pytest.approx([0.8, 0.8])


@pytest.mark.parametrize("plot_sd", [0, 1], ids=["correlated", "split plot"])
def test_runs_at_the_edge_meet_their_limits_as_often_as_it_says(plot_sd):
    rng, shares = np.random.default_rng(0), []
    runs = pd.DataFrame({"x1": np.repeat([-1, 1] * 6, 3), "x2": [-1, 0, 1] * 12, "plot": np.arange(36) // 3})
    problem = jd.Problem(jd.cube(2), 36, "linear", strata={"plot": jd.Stratum(12, factors=["x1"])} if plot_sd else None)
    spread, line = np.hypot(1, plot_sd), pd.DataFrame({"x1": np.linspace(-1, 1, 41), "x2": 0.5})
    for _ in range(60):
        noise = (rng.normal(size=(36, 2)) + plot_sd * rng.normal(size=(12, 2))[runs["plot"]]) @ ROOT.T / spread
        table = runs.assign(u=2 * runs["x1"] + noise[:, 0], v=2 * runs["x1"] + runs["x2"] + noise[:, 1])
        u, v = (jd.analyze(problem, table, name, error="residual") for name in "uv")
        chances = jd.window({"u": (u, None, 1.5), "v": (v, -9, 2)}, 0.8, hold={"x1": -1, "x2": -1}).chance(line)["all"]
        edge = np.interp(-0.8, -chances, line["x1"])
        new = rng.normal(size=(2000, 2)) @ ROOT.T + [2 * edge, 2 * edge + 0.5]
        shares.append(np.mean((new < [1.5, 2]).all(axis=1)))
    assert np.mean(shares) == pytest.approx(0.8, abs=0.03)


def test_correlated_responses_are_joined_as_normal_ones_are():
    runs, rng = pd.concat([GRID] * 40), np.random.default_rng(0)
    noise = rng.normal(size=(len(runs), 2)) @ ROOT.T
    table = runs.assign(u=noise[:, 0], v=noise[:, 1])
    u, v = (jd.analyze(PLANE.replace(runs=len(runs)), table, name, error="residual") for name in "uv")
    found = jd.window({"u": (u, None, 0.5), "v": (v, None, 0.5)}, 0.2).chance({"x1": [0], "x2": [0]})
    known = stats.multivariate_normal(noise.mean(axis=0), np.cov(noise.T)).cdf([0.5, 0.5])
    assert found["all"][0] == pytest.approx(known, abs=0.003)
    assert found["all"][0] < found["u"][0] * found["v"][0] - 0.05


@pytest.mark.parametrize("limit", [-0.4, 0, 0.3, 0.6])
def test_a_factor_that_does_not_matter_keeps_its_whole_range(limit):
    (analysis,) = analyses(PLANE.replace(primary="x1"), GRID, noise=0.1, y="x1")
    ranges = jd.window({"y": (analysis, None, limit)}).ranges
    assert ranges.loc["x2"].tolist() == [-1, 1]
    assert ranges.loc["x1", "lower"] == -1


@pytest.mark.parametrize("noise", [1e-7, 1e-3])
def test_the_ranges_and_the_share_of_a_triangle_are_as_geometry_has_them(noise):
    (analysis,) = analyses(PLANE, GRID, noise=noise, y="x1 + 2 * x2")
    found = jd.window({"y": (analysis, None, -1)})
    np.testing.assert_allclose(found.ranges, [[-1, 0], [-1, -0.5]], atol=0.01)
    assert found.share == pytest.approx(0.25, abs=0.005)
    assert found.best["all"][0] > 0.999


@pytest.mark.parametrize("variation", [None, {"x1": 0.1}])
def test_the_ranges_hold_throughout_and_keep_to_a_constraint_and_to_the_best_label(variation):
    factors = {**jd.cube(2), "speed": [1, 2, 4], "tin": ["p", "q"]}
    problem = jd.Problem(factors, 60, constraints=["x1 + x2 <= 0.6"])
    runs = problem.decode(np.random.default_rng(0).choice(problem.pool, 60))
    u, v = analyses(problem, runs, u="x1**2 + x2**2 + (tin == 'p')", v="x1 + speed / 4")
    found = jd.window({"u": (u, None, 1), "v": (v, 0, None)}, variation=variation)
    ranges = found.ranges
    assert ranges.loc["tin"].tolist() == ["q", "q"]
    speeds = [each for each in (1, 2, 4) if ranges.loc["speed", "lower"] <= each <= ranges.loc["speed", "upper"]]
    inside = itertools.product(*(np.linspace(*ranges.loc[name], 9) for name in ("x1", "x2")), speeds, ["q"])
    inside = pd.DataFrame(inside, columns=list(factors))
    assert (inside["x1"] + inside["x2"]).max() <= 0.6 + 1e-6
    assert 0.9 - 1e-4 <= found.chance(inside)["all"].min() <= 0.91


def test_every_blend_within_a_mixtures_ranges_is_in_its_window():
    problem = jd.Problem(jd.mixture(["a", "b", "c"]), 30)
    runs = problem.decode(np.resize(problem.pool, (30, 3)))
    (analysis,) = analyses(problem, runs, noise=0.05, y="a + 4 * a * b + 2 * b * c")
    found = jd.window({"y": (analysis, 1, None)})
    blends = pd.DataFrame(np.random.default_rng(0).dirichlet([1] * 3, 4000), columns=list("abc"))
    chances, is_inside = (
        found.chance(blends)["all"],
        (blends.ge(found.ranges["lower"]) & blends.le(found.ranges["upper"])).all(axis=1),
    )
    assert is_inside.mean() > found.share / 3
    assert chances[is_inside].min() >= 0.9 - 1e-3
    assert found.share == pytest.approx(np.mean(chances >= 0.9), abs=0.025)
    assert found.best[list("abc")].sum(axis=1)[0] == pytest.approx(1)


def test_without_a_window_it_names_the_limit_that_is_to_blame():
    u, v = analyses(PLANE, GRID, u="x1", v="x2")
    with pytest.warns(UserWarning, match="no window"):
        found = jd.window({"u": (u, -0.5, 0.5), "v": (v, 1.1, 5)})
    assert (found.exists, found.share, found.blame, len(found.ranges)) == (False, 0, ("v", "lower"), 0)
    assert "lower limit of v, 1.1, is most to blame" in verdict_of(found)


def test_a_limit_that_is_always_met_is_never_to_blame():
    w, u, v = analyses(PLANE, GRID, w="5 + x1", u="x1", v="x2")
    with pytest.warns(UserWarning, match="dropping any one limit would not help.*within limits: u, v"):
        assert jd.window({"w": (w, 0, None), "u": (u, 5, 6), "v": (v, 50, 60)}).blame == ("v", "lower")


def test_the_verdict_names_the_part_of_the_region_that_it_is_of():
    (u,) = analyses(PLANE, GRID, u="x1")
    found = jd.window({"u": (u, None, 0.9)}, limits={"x1": (None, 0)}, hold={"x2": 0.5})
    assert "in about 100% of the region with x2 = 0.5, x1 at most 0." in verdict_of(found)


def test_the_ranges_take_the_listed_levels_that_leave_most_room():
    runs = pd.DataFrame({"a": [0, 5, 10] * 8, "n": np.repeat([1, 2, 4, 8], 6)})
    problem = jd.Problem({"a": jd.Continuous(0, 10), "n": [1, 2, 4, 8]}, 24, "linear")
    (y,) = analyses(problem, runs, y="a + n")
    ranges = jd.window({"y": (y, 6, 12)}).ranges
    assert ranges.loc["n", "upper"] > ranges.loc["n", "lower"]
    assert np.ptp(ranges.loc["a"]) > 2.5


def test_with_an_exposure_the_limits_are_on_the_rate_of_a_typical_run():
    runs = pd.DataFrame({"x1": [-1, 1] * 300, "hours": 1000})
    runs["y"] = np.random.default_rng(0).poisson(40 * 2.0 ** runs["x1"])
    analysis = jd.analyze(jd.Problem(jd.cube(1), 600, "linear", family="poisson"), runs, exposure="hours")
    found = jd.window({"y": (analysis, None, 0.045)})
    assert found.chance({"x1": [0]})["all"][0] == pytest.approx(stats.poisson.cdf(45, 40), abs=0.03)
    assert "on its rate, in one run with hours = 1000" in verdict_of(found)
    with pytest.warns(UserWarning, match="do not use: hours"):
        found.chance({"x1": [0], "hours": [5]})


def test_a_varying_factor_widens_a_run_by_its_slope():
    (analysis,) = analyses(PLANE, GRID, noise=1e-4, y="3 * x1")
    found = jd.window({"y": (analysis, None, 0.6)}, variation={"x1": 0.2})
    assert found.chance({"x1": [0], "x2": [0]})["all"][0] == pytest.approx(stats.norm.cdf(1), abs=0.005)


@pytest.mark.parametrize(
    "options", [{"transform": "log"}, {"transform": -1}, {"family": "poisson"}, {"family": "gamma"}]
)
def test_with_many_runs_the_chance_is_that_of_the_true_distribution(options):
    truths = {"log": stats.lognorm(0.3, scale=6), "poisson": stats.poisson(6), "gamma": stats.gamma(9, scale=6 / 9)}
    kind, count = next(iter(options.values())), 900
    values = truths.get(kind, stats.norm(1 / 6, 0.03)).ppf((np.arange(count) + 0.5) / count) ** (
        -1 if kind == -1 else 1
    )
    problem = jd.Problem({"x": [0, 1]}, 2 * count, "linear", family=options.get("family", "normal"))
    analysis = jd.analyze(
        problem, {"x": np.repeat([0, 1], count), "y": np.tile(values, 2)}, transform=options.get("transform")
    )
    found = jd.window({"y": (analysis, 4, 8)}, 0.5).chance({"x": [0]})
    assert found["y"][0] == pytest.approx(np.mean((values >= 4) & (values <= 8)), abs=0.005)


def test_a_robust_optimum_is_the_closed_form_for_one_noise_factor():
    """The mean is 10 + 2x, and z transmits the variance (1 + 3x)² σ²."""
    problem = jd.Problem({"x1": jd.Continuous(-1, 1), "x2": jd.Continuous(-1, 1)}, 27, "interactions")
    (analysis,), sigma = analyses(problem, GRID, noise=1e-6, y="10 + 2 * x1 + x2 + 3 * x1 * x2"), 0.5
    found = analysis.optimum(11, hold={"x2": 0}, variation={"x2": sigma}).iloc[0]
    best = (2 - 3 * sigma**2) / (4 + 9 * sigma**2)
    assert [found["x1"], found["transmitted sd"]] == pytest.approx([best, sigma * (1 + 3 * best)], abs=1e-4)


def test_a_robust_maximum_is_that_of_the_mean_in_use():
    problem, runs = jd.Problem(jd.cube(1, 5), 20, "cubic"), pd.DataFrame({"x1": np.linspace(-1, 1, 20)})
    (analysis,) = analyses(problem, runs, noise=1e-6, y="1.5 * x1 - x1**3")
    best = optimize.brentq(lambda x: 1.5 - 3 * x**2 - 3 * 0.3**2, 0, 1)
    assert analysis.optimum("max", variation={"x1": 0.3})["x1"][0] == pytest.approx(best, abs=1e-4)


def test_confirmation_runs_get_the_prediction_interval_of_their_mean():
    (analysis,) = analyses(PLANE, GRID, y="3 + x1 - x2")
    found = analysis.confirm({"x1": [0.5, 0, 0.5, 0.5], "x2": [0.5, 0, 0.5, 0.5], "y": [3.1, 5, 2.9, 3.0]})
    known = sm.OLS(analysis.responses, sm.add_constant(GRID)).fit()
    mean = known.get_prediction([[1, 0.5, 0.5], [1, 0, 0]])
    half = stats.t.ppf(0.975, 24) * np.sqrt(mean.se_mean**2 + known.scale / np.array([3, 1]))
    np.testing.assert_allclose(found[["lower", "upper"]].T, [mean.predicted_mean - half, mean.predicted_mean + half])
    assert found["agrees"].tolist() == [True, False]


def test_confirmation_runs_have_their_own_trials_in_the_column_that_the_fit_took():
    problem = jd.Problem({"g": ["a", "b"]}, 4, "linear", family="binomial", prior={"intercept": 0})
    analysis = jd.analyze(problem, {"g": list("aabb"), "y": [5, 7, 14, 16], "n": [20] * 4}, trials="n")
    for made, share in (({"n": [50]}, 0.3), ({"Trials": [30]}, 0.5), ({}, 0.75)):
        assert analysis.confirm({"g": ["a"], "y": [15], **made})["observed"].tolist() == [share]


def test_a_confirmation_in_blocks_says_that_it_is_for_the_average_one():
    (analysis,) = analyses(PLANE.replace(blocks=3), GRID.assign(block=np.repeat([1, 2, 3], 9)), y="x1")
    with pytest.warns(UserWarning, match="average block"):
        analysis.confirm({"x1": [0], "x2": [0], "block": [2], "y": [0]})


def test_bad_input_is_refused_by_name():
    (u,) = analyses(PLANE, GRID, u="x1")
    (other,) = analyses(jd.Problem(jd.cube(1), 27, "linear"), GRID, v="x1")
    (shuffled,) = analyses(PLANE, GRID[::-1].reset_index(drop=True), v="x1")
    refusals = {
        "wrong order": lambda: jd.window({"u": (u, 1, 0)}),
        "factors": lambda: jd.window({"u": (u, 0, 1), "v": (other, 0, 1)}),
        "different runs": lambda: jd.window({"u": (u, 0, 1), "v": (shuffled, 0, 1)}),
        "neither a lower nor an upper": lambda: jd.window({"u": (u, None, None)}),
        "chance": lambda: jd.window({"u": (u, 0, 1)}, 90),
        "Unknown factor in variation": lambda: jd.window({"u": (u, 0, 1)}, variation={"x3": 1}),
        "cannot be negative": lambda: u.optimum("max", variation={"x1": -1}),
    }
    for message, call in refusals.items():
        with pytest.raises(jd.DesignError, match=message):
            call()
