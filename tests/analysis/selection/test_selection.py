"""Selection, transformations and paths of ascent, on published data and against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import jaxdoe as jd
from experiments.studies.screening import selection_rates
from jaxdoe.analysis.selection import exploration
from tests.helpers import EXPERIMENTS, ROOT

DATA = ROOT / "tests" / "data"
FATIGUE = EXPERIMENTS / "examples" / "fatigue.csv"


def two_level(names, runs, potential="interactions", **more):
    return jd.Problem({name: [-1, 1] for name in names}, runs, "linear", potential, **more)


def test_the_reactor_has_the_probabilities_of_box_and_meyer_1993():
    found = jd.select(two_level("ABCDE", 12, "special cubic"), DATA / "reactor.csv", by="factors", tau2=2.56)
    assert found.factors["probability"].tolist() == pytest.approx([0.011, 0.964, 0.009, 0.899, 0.577], abs=6e-4)


def test_the_castings_of_hunter_hodi_and_eagar_1982_show_f_and_its_product_with_g(tmp_path):
    problem = two_level("ABCDEFG", 12)
    found = jd.select(problem, FATIGUE, "life")
    assert found.best.problem.primary_terms == ["F", "F:G"]
    assert found.best.r_squared == pytest.approx(0.8925, abs=1e-4)
    assert "too narrow" in " ".join(found.best.verdict())
    assert "The likeliest model has: F, F:G. Use jd.select" in " ".join(jd.analyze(problem, FATIGUE).verdict())
    found.save(tmp_path / "page.html")
    assert 'alt="selection"' in (tmp_path / "page.html").read_text("utf-8")


def test_the_decolorization_of_fidaleo_and_others_2016_shows_only_published_terms():
    problem = jd.Problem({name: [-1, 0, 1] for name in "ABCDEFGHI"}, 21, "linear", "quadratic")
    found = jd.select(problem, DATA / "decolorization.csv").terms["probability"]
    assert found[["G", "H"]].min() > 0.9
    assert found.drop([*"ABCDGH", "A:C"]).max() < 0.5


def test_the_wool_of_box_and_cox_1964_calls_for_a_logarithm_and_then_has_a_positive_life():
    problem = jd.Problem({name: [-1, 0, 1] for name in "ABC"}, 27, "linear")
    raw, logged = (jd.analyze(problem, DATA / "wool.csv", transform=each) for each in (None, "log"))
    power = raw.box_cox()
    assert (power.power, power.lower, power.upper) == pytest.approx((-0.05915, -0.1825, 0.0646), abs=1e-4)
    assert 'try transform="log"' in " ".join(raw.verdict())
    assert "transform" not in " ".join(logged.verdict())
    table = pd.read_csv(DATA / "wool.csv")
    slopes = np.linalg.lstsq(np.column_stack([np.ones(27), table[list("ABC")]]), np.log(table["y"]))[0]
    assert logged.optimum("min")["estimate"][0] == pytest.approx(np.exp(slopes @ [1, -1, 1, 1]))


def test_the_paths_of_ascent_are_those_of_lenths_rsm():
    factors = {"Time": jd.Continuous(80, 90), "Temp": jd.Continuous(170, 180)}
    first_block = pd.read_csv(DATA / "reaction.csv")[:7].drop(columns="block")
    step = jd.analyze(jd.Problem(factors, 7, "linear"), first_block, error="residual").ascent("max", [1])
    assert (step[list(factors)].iloc[0] - [85, 175]).tolist() == pytest.approx([5 * 0.8137335, 5 * 0.5812382])

    cake = jd.Problem({name: jd.Continuous(-1, 1) for name in "ABC"}, 24, blocks=3)
    ridge = jd.analyze(cake, DATA / "cake.csv").ascent("max", [0.5, 1, 2, 5])[list("ABC")]
    published = [[-0.227, -0.417, 0.156], [-0.235, -0.922, 0.307], [-0.126, -1.939, 0.473], [0.339, -4.961, 0.525]]
    np.testing.assert_allclose(ridge, published, atol=1e-3)


def test_a_path_keeps_to_the_constraints_and_to_a_mixtures_total():
    factors = jd.mixture(["a", "b", "c"]) | {"t": jd.Continuous(0, 2)}
    problem = jd.Problem(factors, 12, "linear", constraints="t <= 2.2")
    runs = problem.decode(problem.pool[np.random.default_rng(0).choice(len(problem.pool), 12, replace=False)])
    path = jd.analyze(problem, runs.eval("y = 3 * a + 9 * t + index % 3 / 10")).ascent("max", [0.5, 1.5])
    assert path[["a", "b", "c"]].sum(axis=1).tolist() == pytest.approx([1, 1])
    assert path["t"].iloc[-1] == pytest.approx(2.2)


@pytest.mark.parametrize("searches", [False, True], ids=["all models", "a search"])
def test_the_probabilities_are_those_of_enumeration_with_labels_blocks_and_strata(searches, monkeypatch):
    monkeypatch.setattr(exploration, "MOST_ENUMERATED", 0 if searches else 14)
    factors, rng = {"a": [-1, 0, 1], "b": [-1, 1], "c": list("uvw")}, np.random.default_rng(1)
    problem = jd.Problem(factors, 16, "linear", "quadratic", blocks=2, strata={"day": jd.Stratum(4, variance_ratio=2)})
    table = pd.DataFrame({name: rng.choice(levels, 16) for name, levels in factors.items()})
    table = table.join(problem.unit_columns.table).assign(y=lambda t: t["a"] * (1 + t["b"]) + rng.normal(size=16))

    design, days = jd.design_matrices(problem, table), np.eye(4)[table["day"] - 1]
    whiten = np.linalg.inv(np.linalg.cholesky(np.eye(16) + 2 * days @ days.T))
    columns, y = whiten @ np.hstack([design.primary, design.potential]), whiten @ table["y"]
    terms = [each.term for each in problem.primary_columns + problem.potential_columns]
    names = list(dict.fromkeys(terms))

    def log_posterior(active):
        x = np.hstack([whiten @ design.blocks, columns[:, np.isin(terms, active)]])
        t, likelihood, prior = x.shape[1] - 2, 0, 1
        for tau2 in (1, 4, 16):
            m = x.T @ x + np.diag([0, 0] + [1 / tau2] * t)
            squares = y @ y - y @ x @ np.linalg.solve(m, x.T @ y)
            likelihood += tau2 ** (-t / 2) * np.linalg.det(m) ** -0.5 * squares**-7
        for name in names:
            parents = ["a", "a"] if name == "a^2" else name.split(":")
            chance = 0.25 if name in factors else [0.001, 0.03, 0.25][sum(each in active for each in parents)]
            prior *= chance if name in active else 1 - chance
        return np.log(likelihood * prior)

    sets = np.array(list(itertools.product([False, True], repeat=len(names))))
    expected = softmax([log_posterior(list(itertools.compress(names, each))) for each in sets]) @ sets
    assert jd.select(problem, table).terms["probability"][names].tolist() == pytest.approx(expected, abs=1e-6)


def test_on_twelve_factors_in_25_runs_the_active_terms_are_named_and_few_others():
    """The study has 400 trials."""
    found, false, by_noise = selection_rates(6, np.random.default_rng(0))
    assert found >= 0.95
    assert false < 0.5
    assert by_noise <= 0.2


def test_what_cannot_be_selected_or_transformed_is_named():
    runs = {"x1": [-1, -1, 1, 1], "y": [0, 1, 2, 4]}
    with pytest.raises(jd.DesignError, match="nothing to choose from"):
        jd.select(jd.Problem(jd.cube(1), 4, "linear"), runs)
    with pytest.raises(jd.DesignError, match=r"row 1, column 'y'.*above 0"):
        jd.analyze(jd.Problem(jd.cube(1), 4, "linear"), runs, transform="log")
    with pytest.raises(jd.DesignError, match="at most 2,000 columns"):
        jd.select(jd.Problem(jd.cube(64, 2), 68, "linear", "interactions"), runs)


def test_a_factor_that_is_confounded_with_the_blocks_is_not_called_inert():
    table = pd.DataFrame(list(itertools.product([-1, 1], repeat=4)), columns=list("abcd"))
    table = table.assign(block=table["a"], y=10 * table["a"] + 2 * table["b"] + np.arange(16) % 3 / 5)
    problem = jd.Problem({name: [-1, 1] for name in "abcd"}, 16, "linear", "interactions", blocks=2)
    verdict = " ".join(jd.select(problem, table).verdict())
    assert "probably inert: c, d." in verdict and "the runs say nothing of them: a." in verdict
    assert "This prior expects" not in verdict
    assert "expects 5 active terms" in " ".join(jd.select(problem, table, heredity="none", chance=0.5).verdict())


@pytest.mark.parametrize(("numbers", "labels"), [(4, 2), (3, 3)])
def test_the_labels_of_a_definitive_screening_design_take_the_best_signs(numbers, labels):
    factors = jd.cube(numbers) | {f"c{j}": ["a", "b"] for j in range(labels)}
    signs = jd.definitive_screening(jd.Problem(factors, 14, "linear")).map(
        lambda cell: {"a": -1, "b": 1}.get(cell, cell)
    )
    half, determinants = signs.to_numpy(float)[::2], []
    np.testing.assert_array_equal(signs.to_numpy(float)[1::2], -half)
    rows = np.flatnonzero(half[:6, :numbers].all(axis=1))  # in which a label stands for the 0
    for choice in itertools.product([-1, 1], repeat=2 * labels):
        other = half.copy()
        other[rows, numbers + np.arange(labels)], other[6, numbers:] = choice[:labels], choice[labels:]
        determinants.append(np.linalg.det(other.T @ other))
    assert np.linalg.det(half.T @ half) == pytest.approx(max(determinants))


def test_the_products_of_a_bounded_mixture_are_found_and_noise_names_none():
    problem = jd.Problem(jd.mixture(list("pqr"), total=100, lower=[50, 25, 5], upper=[65, 40, 15]), 16)
    runs, rng = jd.search(problem, "D", starts=2).table, np.random.default_rng(0)
    bent = jd.select(problem, runs.assign(y=(runs["p"] - 50) * (runs["q"] - 25) / 20 + rng.normal(0, 0.1, 16)))
    assert bent.terms["probability"]["p:q"] > 0.9
    named = [jd.select(problem, runs.assign(y=rng.normal(size=16))).terms["probability"].max() > 0.8 for _ in range(30)]
    assert sum(named) <= 4


@pytest.mark.parametrize("potential", [None, "interactions"])
def test_one_large_effect_hides_no_clear_one(potential):
    table = pd.DataFrame(list(itertools.product([-1, 1], repeat=3)), columns=list("cba"))
    found = jd.select(
        two_level("abc", 8, potential), table.assign(y=[58.2, 137.9, 62.1, 141.8, 57.9, 138.1, 61.8, 142.2])
    )
    assert found.terms["probability"]["b"] > 0.99 and "probably inert: c." in " ".join(found.verdict())


def test_a_fraction_of_the_reactor_that_shows_little_clears_no_factor_and_is_worth_following_up():
    """Box and Meyer's eight runs. The whole factorial shows B, D and E."""
    table = (
        pd.DataFrame(list(itertools.product([-1, 1], repeat=3)), columns=list("CBA"))
        .eval("D = A * B")
        .eval("E = A * C")
    )
    found = jd.select(two_level("ABCDE", 8), table.assign(y=[44, 53, 70, 93, 66, 55, 54, 82]))
    assert found.factors["probability"]["D"] == pytest.approx(0.19, abs=0.005)
    assert "inert" not in " ".join(found.verdict())
    design = jd.follow_up(found, 8, starts=2)
    assert "D" in design.problem.primary_terms and "not worth making" not in " ".join(design.notes)
