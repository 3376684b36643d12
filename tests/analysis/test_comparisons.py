"""Means and their comparisons, against SciPy and against R's emmeans 2.0.4 with lme4 and pbkrtest.

The rice data are Gomez and Gomez's (1984). Four varieties are kept, and some plots dropped to unbalance them.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxdoe as jd
from jaxdoe.analysis.comparisons.largest_t import LargestT
from jaxdoe.analysis.comparisons.means import letters_of
from tests.helpers import EXPERIMENTS, verdict_of

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.filterwarnings("ignore:.*problem has 36")]
VARIETIES = ["G1", "G2", "G3", "G4"]
RICE = pd.read_csv(EXPERIMENTS / "examples" / "rice.csv").drop([0, 7, 8, 20, 33, 47]).query("gen in @VARIETIES")
RICE = RICE.assign(block=RICE["rep"], plot=RICE["rep"] + RICE["gen"])
GROUPS = np.random.default_rng(0).normal(size=(4, 6)) + np.array([[0], [0.5], [2], [3]])


def one_way(values=GROUPS, **options):
    labels = list("pqrs")
    problem = jd.Problem({"seed": labels}, 24, family=options.pop("family", "normal"))
    return jd.analyze(problem, {"seed": np.repeat(labels, 6), "y": values.ravel()}, **options)


def numbers(table, *columns):
    return table[list(columns)].to_numpy(float).T


def test_balanced_comparisons_are_scipys():
    analysis, pairs, tukey = one_way(), np.triu_indices(4, 1), stats.tukey_hsd(*GROUPS)
    assert analysis.means("seed")["estimate"].tolist() == pytest.approx(GROUPS.mean(axis=1))
    found = numbers(analysis.comparisons("seed"), "estimate", "lower", "upper", "p")
    expected = [each[pairs] for each in (tukey.statistic, *tukey.confidence_interval(), tukey.pvalue)]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)

    dunnett, table = stats.dunnett(*GROUPS[[0, 2, 3]], control=GROUPS[1], rng=0), analysis.comparisons("seed", "q")
    assert (table["first"].tolist(), set(table["second"])) == (["p", "r", "s"], {"q"})
    np.testing.assert_allclose(numbers(table, "lower", "upper"), list(dunnett.confidence_interval()), atol=5e-3)
    np.testing.assert_allclose(table["p"], dunnett.pvalue, atol=1e-3)


@pytest.mark.parametrize(("levels", "df"), [(2, 1), (3, 2.5), (10, 7), (200, 400)])
def test_the_largest_t_of_all_pairs_is_the_studentized_range(levels, df):
    critical = LargestT.of_pairs(levels).critical(0.05, np.array([df], float))
    assert stats.studentized_range.sf(critical[0] * 2**0.5, levels, df) == pytest.approx(0.05, rel=1e-3)


def test_unbalanced_means_and_comparisons_are_those_of_emmeans():
    problem = jd.Problem({"gen": VARIETIES, "nitro": jd.Continuous(0, 120)}, 36, "gen*nitro + nitro^2", blocks=3)
    analysis = jd.analyze(problem, RICE, "yield", error="residual")
    means = [[5630.9644, 6302.5007, 6031.0435, 5687.3985], [4908.7821, 5612.1875, 5241.8865, 4979.9610]]
    np.testing.assert_allclose(numbers(analysis.means("gen"), "estimate", "lower"), means, rtol=1e-7)

    tukey = analysis.comparisons("gen")
    np.testing.assert_allclose(tukey["lower"], [-1793.206, -1610.390, -1222.148, -872.006, -472.688, -849.435], 1e-5)
    np.testing.assert_allclose(tukey["p"], [0.361806, 0.791797, 0.999081, 0.909165, 0.410313, 0.850754], atol=1e-5)
    dunnett = analysis.comparisons("gen", control="G1")  # whose figures emmeans simulates, to about 0.001
    np.testing.assert_allclose(dunnett["upper"], [1686.85, 1495.63, 1111.61], rtol=2e-3)
    np.testing.assert_allclose(dunnett["p"], [0.2477, 0.6775, 0.9981], atol=1e-3)


def test_a_split_plots_means_and_comparisons_are_those_of_emmeans():
    factors, strata = {"gen": VARIETIES, "nitro": ["0", "60", "120"]}, {"plot": jd.Stratum(12, factors=["gen"])}
    problem = jd.Problem(factors, 36, "gen*nitro", blocks=3, strata=strata)
    analysis = jd.analyze(problem, RICE, "yield", error="residual")
    means = [[5700.0677, 6286.4444, 5936.2188, 5607.1179], [4763.9102, 5348.9684, 4951.2915, 4668.4357]]
    np.testing.assert_allclose(numbers(analysis.means("gen"), "estimate", "lower"), means, rtol=1e-4)

    tukey = analysis.comparisons("gen")
    np.testing.assert_allclose(tukey["standard error"], [526.218, 558.586, 535.903, 543.952, 520.243, 553.823], 1e-4)
    np.testing.assert_allclose(tukey["upper"], [1298.09, 1687.34, 1968.88, 2279.77, 2577.32, 2250.46], rtol=1e-3)
    np.testing.assert_allclose(tukey["p"], [0.69631, 0.97250, 0.99793, 0.91373, 0.59646, 0.93019], atol=1e-4)
    np.testing.assert_allclose(analysis.comparisons("nitro")["p"], [1.3797e-4, 2.1946e-7, 3.3007e-4], rtol=1e-2)
    # emmeans rounds the df down for Dunnett's, from 5.4, 6.1 and 5.8.
    np.testing.assert_allclose(analysis.comparisons("gen", "G1")["p"], [0.5866, 0.9495, 0.9959], atol=5e-3)
    assert "120 (7520) is above 60 (5900), 0 (4230)" in verdict_of(analysis)


def test_means_of_a_transformed_response_are_on_its_own_scale_as_in_emmeans():
    problem = jd.Problem({"gen": VARIETIES, "nitro": ["0", "60", "120"]}, 36, "linear", blocks=3)
    analysis = jd.analyze(problem, RICE, "yield", error="residual", transform="log")
    means = [[5363.0480, 6154.0821, 5650.6868, 5389.4081], [6106.7160, 6893.8106, 6447.1426, 6085.2978]]
    np.testing.assert_allclose(numbers(analysis.means("gen"), "estimate", "upper"), means, rtol=1e-7)
    first = analysis.comparisons("gen").iloc[0]
    assert first["estimate"] == pytest.approx(5363.0480 - 6154.0821)
    assert first["p"] == pytest.approx(stats.studentized_range.sf(1.650186 * 2**0.5, 4, 23), rel=1e-4)


def test_a_familys_intervals_leave_out_zero_just_where_its_tests_say_so():
    counts = np.random.default_rng(1).poisson([[3], [4], [7], [12]], (4, 6))
    analysis = one_way(counts, family="poisson")
    table = analysis.comparisons("seed")
    assert analysis.means("seed")["estimate"].tolist() == pytest.approx(counts.mean(axis=1))
    assert ((table["lower"] * table["upper"] > 0) == (table["p"] < 0.05)).all()
    assert 0 < (table["p"] < 0.05).sum() < 6


@pytest.mark.parametrize("seed", range(5))
def test_two_levels_share_a_letter_just_if_they_do_not_differ(seed):
    rng = np.random.default_rng(seed)
    means, errors = rng.normal(size=12), rng.uniform(0.1, 1, 12)
    differs = np.abs(means[:, None] - means) > np.hypot(errors[:, None], errors)
    letters = letters_of(differs, means)
    for first, second in itertools.product(range(12), repeat=2):
        assert set(letters[first]).isdisjoint(letters[second]) == differs[first, second]


def test_counts_with_an_exposure_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"x1": np.tile([-1, 0, 1], 6), "hours": rng.uniform(0.5, 20, 18)})
    runs["y"] = rng.poisson(runs["hours"] * np.exp(0.3 + 0.6 * runs["x1"]))
    problem = jd.Problem(jd.cube(1), 18, "linear", family="poisson")
    analysis = jd.analyze(problem, runs, exposure="hours")
    known = sm.GLM(runs["y"], sm.add_constant(runs["x1"]), sm.families.Poisson(), exposure=runs["hours"]).fit()
    np.testing.assert_allclose(
        numbers(analysis.coefficients, "estimate", "standard error"), [known.params, known.bse], 1e-5
    )
    assert analysis.predict({"x1": [1]})["estimate"][0] == pytest.approx(np.exp(known.params.sum()))
    for hours in (0, -1):
        with pytest.raises(jd.DesignError, match="above 0"):
            jd.analyze(problem, runs.assign(hours=[hours, *runs["hours"][1:]]), exposure="hours")
    with pytest.raises(jd.DesignError, match="poisson"):
        jd.analyze(problem.replace(family="normal"), runs, exposure="hours")


def test_an_unknown_factor_or_control_is_named():
    with pytest.raises(jd.DesignError, match="Unknown factor 'sede'"):
        one_way().means("sede")
    with pytest.raises(jd.DesignError, match=r"Unknown control.*'z'"):
        one_way().comparisons("seed", control="z")
