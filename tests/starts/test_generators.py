"""Each structure has the property that defines it."""

import itertools
from collections import Counter

import numpy as np
import pytest

import jaxdoe as jd
from jaxdoe.starts.brief import brief_of
from jaxdoe.starts.fields import field, prime_of
from jaxdoe.starts.generators import arrays, codes, foldover, hadamard, screening, symmetry
from jaxdoe.starts.matrices import conference_recipe, hadamard_recipe


def cores(generator, *problem, effort=1.0, **options):
    brief = brief_of(jd.Problem(*problem, **options), False)._replace(effort=effort)
    return list(generator.propose(brief, np.random.default_rng(0)))


def products(points, degree, powers=False):
    choose = itertools.combinations_with_replacement if powers else itertools.combinations
    return np.column_stack([np.prod(each, axis=0) for each in choose(points.T, degree)])


def interaction_model(points):
    return products(np.column_stack([np.ones(len(points)), points]), 2)


def has_strength(points, strength):
    for columns in itertools.combinations(points.T, strength):
        counts = Counter(zip(*columns, strict=True))
        if len(set(counts.values())) > 1 or len(counts) < np.prod([len(set(each)) for each in columns]):
            return False
    return True


@pytest.mark.parametrize("order", [2, 3, 4, 7, 8, 9, 16, 25, 27])
def test_a_field_obeys_its_laws(order):
    numbers, (a, b, c) = field(order), np.indices((order,) * 3)
    add, times = numbers.add, numbers.multiply
    assert (times(a, add(b, c)) == add(times(a, b), times(a, c))).all()
    assert (add(add(a, b), b, sign=-1) == a).all()
    assert (np.sort(times(a, b)[1:, :, 0]) == np.arange(order)).all()
    assert [each for each in range(17) if prime_of(each)] == [2, 3, 4, 5, 7, 8, 9, 11, 13, 16]


def test_hadamard_matrices_are_orthogonal_and_exist_at_all_but_the_orders_that_paley_missed():
    recipes = {order: hadamard_recipe(order) for order in range(4, 201, 4)}
    assert [order for order, recipe in recipes.items() if recipe is None] == [92, 116, 156, 172, 184, 188]
    for matrix in (recipe() for recipe in recipes.values() if recipe):
        assert (np.abs(matrix) == 1).all()
        assert (matrix.T @ matrix == len(matrix) * np.eye(len(matrix))).all()


def test_conference_matrices_are_orthogonal_with_a_zero_diagonal():
    recipes = {order: conference_recipe(order) for order in range(2, 45, 2)}
    assert [order for order, recipe in recipes.items() if recipe is None] == [22, 34, 36]  # 22 and 34 have none
    for matrix in (recipe() for recipe in recipes.values() if recipe):
        assert (np.abs(matrix) == 1 - np.eye(len(matrix))).all()
        assert (matrix.T @ matrix == (len(matrix) - 1) * np.eye(len(matrix))).all()


def test_a_run_size_between_two_matrices_gets_both():
    found = cores(hadamard, jd.cube(45, 2), 50, primary="linear")
    assert [core.points.shape for core in found] == [(48, 45), (52, 45)]
    assert all(has_strength(core.points, 2) for core in found)


@pytest.mark.parametrize(
    ("labels", "runs"), [([4] * 5, 16), ([5] * 6, 25), ([3] * 10, 27), ([9] * 4, 81), ([4, 4, 2, 2, 2], 16)]
)
def test_arrays_for_labels_have_strength_two(labels, runs):
    factors = {f"x{index}": list("abcdefghi"[:count]) for index, count in enumerate(labels)}
    found = cores(arrays, factors, runs, primary="linear")
    assert any(len(core.points) == runs and has_strength(core.points, 2) for core in found)


@pytest.mark.parametrize(("k", "runs"), [(5, 16), (6, 32), (8, 64)])
def test_arrays_for_interactions_have_strength_four(k, runs):
    assert has_strength(cores(arrays, jd.cube(k, 2), runs, primary="interactions")[0].points, 4)


@pytest.mark.parametrize("k", [6, 9, 16])
def test_a_definitive_screening_design_has_clear_main_effects_and_sees_curvature(k):
    runs = 2 * (k + k % 2) + 1
    points = cores(screening, jd.cube(k), runs, primary="linear", potential="quadratic")[0].points
    assert (points.T @ points == (runs - 3) * np.eye(k)).all()
    assert not (points.T @ products(points, 2, powers=True)).any()
    assert np.linalg.matrix_rank(np.column_stack([np.ones(runs), points, points**2])) == 2 * k + 1


def test_a_foldover_has_a_zero_alias_matrix():
    found = cores(foldover, jd.cube(12, 2), 24, primary="linear", potential="interactions")
    assert has_strength(found[0].points, 3)
    assert not any((core.points.T @ products(core.points, 2)).any() for core in found)


@pytest.mark.parametrize(("size", "low"), [(16, 0b101), (32, 0b101), (32, 0b1)])
def test_the_shares_of_a_code_are_those_of_its_columns(size, low):
    columns = codes.code_columns(size, low, np.arange(size))
    assert (columns.T @ columns == size * np.eye(size)).all()
    triples = np.random.default_rng(0).integers(size, size=(3, 300, 1))
    squares = (columns[:, triples[..., 0]].prod(axis=1).T @ columns / size) ** 2
    expected = np.where(squares == 1, codes.WHOLE_SHARE, 4 * squares)
    assert (codes.product_shares(size, np.full((300, 1), low), *triples) == expected).all()


def test_a_code_holds_more_factors_than_any_regular_fraction():
    """The most in a regular fraction of resolution V with 128 runs is 11."""
    model = interaction_model(cores(codes, jd.cube(14, 2), 128, primary="interactions")[0].points)
    assert (model.T @ model == 128 * np.eye(105)).all()


def test_sign_symmetry_makes_most_terms_orthogonal_and_annealing_pays():
    short, unannealed = (
        next(iter(symmetry.propose(brief._replace(effort=0.1, goes_on=goes_on), np.random.default_rng(0)))).points
        for brief in [brief_of(jd.Problem(jd.cube(12, 2), 96, primary="interactions"), False)]
        for goes_on in (lambda: True, lambda: False)
    )
    information, before = (interaction_model(each).T @ interaction_model(each) for each in (short, unannealed))
    assert np.mean(information == 0) > 0.74  # four classes of about equal size
    assert np.exp(np.linalg.slogdet(information / 96)[1] / 78) > 0.75 > np.exp(np.linalg.slogdet(before / 96)[1] / 78)
