"""Two-level fractions, against the catalogue of Chen, Sun and Wu (1993) and against their definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import circulant

import jaxdoe as jd
from tests.helpers import verdict_of

pytestmark = pytest.mark.usefixtures("unoptimised")

# For each number of runs, from the fewest factors that make a fraction: the words of lengths 3, 4 and 5.
CATALOGUE = {
    8: "0 1 0, 2 1 0, 4 3 0, 7 7 0",
    16: "0 0 1, 0 3 0, 0 7 0, 0 14 0, 4 14 8, 8 18 16, 12 26 28, 16 39 48, 22 55 72, 28 77 112, 35 105 168",
    32: "0 0 0, 0 1 2, 0 3 4, 0 6 8, 0 10 16, 0 25 0, 0 38 0, 0 55 0, 0 77 0, 0 105 0, 0 140 0, 8 140 112, "
    "16 148 224, 24 164 344, 32 188 480",
    64: "0 0 0, 0 0 2, 0 1 4, 0 2 8, 0 4 14, 0 6 24, 0 14 28, 0 22 40, 0 30 60, 0 43 81, 0 59 108, 0 78 144, "
    "0 100 192, 0 125 256",
}


def linear(k, runs, **more):
    return jd.Problem(jd.cube(k, 2), runs, "linear", **more)


def counted(runs, length):
    """Xu and Wu's definition: the squared means of all the products of so many columns."""
    runs = np.asarray(runs, float)
    return sum(runs[:, each].prod(axis=1).mean() ** 2 for each in itertools.combinations(range(runs.shape[1]), length))


@pytest.mark.parametrize("runs", CATALOGUE)
def test_fractions_have_the_published_word_lengths(runs):
    for k, words in enumerate(CATALOGUE[runs].split(", "), runs.bit_length()):
        table = jd.fractional_factorial(linear(k, runs))
        assert [counted(table, length) for length in range(1, 6)] == [0, 0, *map(int, words.split())]


def test_the_diagnosis_of_a_plackett_burman_design_has_xu_and_wus_pattern():
    runs = np.vstack([circulant([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1]), -np.ones(11)])[:, :6]
    diagnosis = jd.diagnose(linear(6, 12), runs)
    assert diagnosis.word_lengths == pytest.approx({length: counted(runs, length) for length in range(1, 7)})
    assert (diagnosis.resolution, diagnosis.alias_chains, diagnosis.generators) == (3, [], [])
    assert "no regular fraction" in verdict_of(diagnosis)


def test_generators_and_chains_hold_in_the_runs_with_their_signs_and_beside_center_points():
    problem = jd.Problem(jd.cube(5), 10, "linear", center_points=2)
    table = jd.fractional_factorial(problem).eval("x4 = -x4").sample(frac=1, random_state=0)
    diagnosis = jd.diagnose(problem, table)
    assert len(diagnosis.generators) == 2
    assert all(table.eval(each.replace("=", "==").replace(":", "*")).all() for each in diagnosis.generators)

    terms, corners = [*table, *map(":".join, itertools.combinations(table, 2))], table.query("x1 != 0")
    for first, second in itertools.combinations(terms, 2):
        is_aliased = abs(corners.eval(f"{first}:{second}".replace(":", "*")).mean()) == 1
        assert is_aliased == any({first, second} <= set(chain) for chain in diagnosis.alias_chains)


def test_as_many_runs_as_settings_give_the_full_factorial_and_blocks_take_its_longest_word():
    problem = jd.Problem({"a": [2, 8], "b": ["p", "q"], "c": jd.Continuous(0, 1)}, 8, "interactions", blocks=2)
    table = jd.fractional_factorial(problem)
    assert len(table.drop(columns="block").drop_duplicates()) == 8
    assert jd.evaluate(problem, table)["D"] == pytest.approx(1 / 8)
    assert jd.diagnose(problem, table).resolution == np.inf


def test_the_factors_are_arranged_for_the_models_interactions():
    problem = jd.Problem(jd.cube(6, 2), 16, "x1*x2 + x3*x4 + x5*x6 + x1:x3 + x2:x5")
    assert jd.evaluate(problem, jd.fractional_factorial(problem))["D"] == pytest.approx(1 / 16)


@pytest.mark.parametrize(
    ("k", "runs", "resolution", "words"), [(5, 16, 5, 1), (4, 8, 4, 1), (7, 32, 4, 1), (8, 16, 4, 14)]
)
def test_of_designs_that_tie_a_search_returns_the_least_aberration(k, runs, resolution, words):
    design = jd.search(linear(k, runs), "D", seed=k)
    assert [counted(design.table, length) for length in range(1, resolution + 1)] == [0] * (resolution - 1) + [words]


def test_a_foldover_frees_what_it_should_and_keeps_the_responses():
    problem = linear(7, 8)
    first, both = jd.fractional_factorial(problem).assign(y=range(8)), problem.replace(runs=16, blocks=2)
    folded = jd.foldover(problem, first)
    assert folded["block"].tolist() == [1] * 8 + [2] * 8
    assert folded["y"].dropna().tolist() == list(range(8))
    assert jd.diagnose(both, folded).resolution == 4
    chains = jd.diagnose(both, jd.foldover(problem, first, ["x4"])).alias_chains
    assert not any("x4" in term for chain in chains for term in chain)


def test_the_half_normal_plot_of_box_hunter_and_hunters_half_fraction_has_every_contrast():
    runs = pd.DataFrame(itertools.product([-1, 1], repeat=4), columns=list("DCBA")).eval("E = A * B * C * D")
    runs["y"] = [56, 53, 63, 65, 53, 55, 67, 61, 69, 45, 78, 93, 49, 60, 95, 82]
    analysis = jd.analyze(jd.Problem({name: [-1, 1] for name in "ABCDE"}, 16, "linear"), runs, error="residual")
    heights = {text.get_text(): text.xy[1] for text in jd.plots.half_normal(analysis).texts}
    assert len(heights) == 15
    effects = {name: heights[name] / 2 for name in ("B", "D", "E", "B:D", "D:E")}
    assert effects == pytest.approx({"B": 20.5, "D": 12.25, "E": 6.25, "B:D": 10.75, "D:E": 9.5})

    eight = runs.query("A * B * D == -1").drop(columns="E")
    smaller = jd.analyze(jd.Problem({name: [-1, 1] for name in "ABCD"}, 8, "linear"), eight, error="residual")
    assert "A - B:D" in [text.get_text() for text in jd.plots.half_normal(smaller).texts]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.fractional_factorial(linear(5, 12)), "power of two.*Take 8 or 16"),
        (lambda: jd.fractional_factorial(linear(3, 16, blocks=3)), "blocks"),
        (lambda: jd.fractional_factorial(jd.Problem({"a": list("pqr")}, 8)), "more than two labels"),
        (lambda: jd.foldover(linear(2, 4), jd.fractional_factorial(linear(2, 4)), ["x3"]), "Unknown factor"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(jd.DesignError, match=message):
        call()


def lost_to_blocks(table, length):
    """By brute force: the products of so many factors that are constant in each block, but not in all runs."""
    products = (table[list(each)].prod(axis=1) for each in itertools.combinations(table.columns.drop("block"), length))
    return sum(each.nunique() == 2 and each.groupby(table["block"]).nunique().max() == 1 for each in products)


@pytest.mark.parametrize(("k", "blocks"), [(4, 4), (5, 4), (5, 8), (6, 4), (6, 8)])
def test_the_blocks_of_a_factorial_lose_as_little_as_any_choice_of_words(k, blocks):
    def lengths(words):
        span = [0]
        for word in words:
            span += [each ^ word for each in span]
        return np.bincount(np.bitwise_count(span[1:]), minlength=k + 1).tolist()

    least = min(map(lengths, itertools.combinations(range(1, 2**k), blocks.bit_length() - 1)))
    table = jd.fractional_factorial(linear(k, 2**k, blocks=blocks))
    assert [lost_to_blocks(table, length) for length in range(1, k + 1)] == least[1:]


@pytest.mark.parametrize(
    ("k", "model", "blocks"), [(7, "interactions", 16), *((4, f"x1 + x2 + x3 + x4 + x{j}:x4", 4) for j in (1, 2, 3))]
)
def test_the_blocks_spare_the_models_interactions(k, model, blocks):
    problem = jd.Problem(jd.cube(k, 2), 2**k, model, blocks=blocks)
    assert jd.evaluate(problem, jd.fractional_factorial(problem))["D"] == pytest.approx(2.0**-k)


def test_a_large_factorial_goes_into_pairs_of_mirror_images():
    table = jd.fractional_factorial(linear(9, 512, blocks=256))
    assert not table.groupby("block").sum().to_numpy().any()


def test_the_diagnosis_names_what_the_blocks_confound():
    problem = linear(3, 8, blocks=2)
    runs = pd.DataFrame(itertools.product([-1, 1], repeat=3), columns=list(problem.factors))
    for product in ("x1:x2", "x1:x2:x3"):
        blocked = runs.assign(block=(runs[product.split(":")].prod(axis=1) > 0) + 1)
        assert f"with the blocks, and cannot be estimated: {product}." in verdict_of(jd.diagnose(problem, blocked))


@pytest.mark.parametrize("constraint", ["x1 + x2 + x3 + x4 + x5 <= 4", "x1 + x2 + x3 + x4 + x5 >= -4"])
def test_a_constraint_picks_the_half_that_keeps_to_it(constraint):
    problem = linear(5, 16, constraints=[constraint])
    for table in (jd.fractional_factorial(problem), jd.search(problem).table):
        assert table.eval(constraint).all()
        assert jd.diagnose(problem, table).resolution == 5


def test_a_foldover_that_frees_nothing_says_so():
    with pytest.warns(UserWarning, match="only repeat the runs"):
        jd.foldover(linear(4, 8), jd.fractional_factorial(linear(4, 8)))


def test_center_points_do_not_hide_a_labels_alias():
    problem = jd.Problem(jd.cube(2) | {"c": ["u", "v"]}, 8, "linear", center_points=4)
    runs = jd.fractional_factorial(problem).eval("y = 5 * x1 * x2 + index % 3 / 10")
    assert "c[v] with x1:x2" in verdict_of(jd.analyze(problem, runs))
