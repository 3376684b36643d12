"""Each structure has the property that defines it."""

import itertools
from collections import Counter

import numpy as np
import pytest

import jaxdoe as jd
from jaxdoe.engine.starts.brief import brief_of
from jaxdoe.engine.starts.generators import (
    arrays,
    codes,
    foldover,
    hadamard,
    incomplete_blocks,
    mixed_arrays,
    rotational,
    saturated,
    screening,
    supersaturated,
    symmetry,
)
from jaxdoe.support.finite_fields import field, prime_of
from jaxdoe.support.hadamard import conference_recipe, hadamard_recipe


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
    assert [core.points.shape for core in found] == [(48 + 2, 45), (52, 45)]
    assert has_strength(found[0].points[:48], 2)
    assert has_strength(found[1].points, 2)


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


@pytest.mark.parametrize(
    ("runs", "labels"),
    [
        (18, [2] + [3] * 7),
        (36, [2] * 11 + [3] * 12),
        (48, [4] * 12 + [2] * 11),
        (50, [5] * 10 + [10]),
        (54, [2] + [3] * 25),
        (72, [6] * 3 + [2] * 2),
        (162, [9] * 19),
    ],
)
def test_arrays_from_difference_schemes_have_strength_two(runs, labels):
    factors = {f"x{i}": [f"level {j}" for j in range(count)] for i, count in enumerate(labels)}
    (core,) = cores(mixed_arrays, factors, runs, "linear")
    assert [len(set(column)) for column in core.points.T] == labels
    assert has_strength(core.points, 2)


@pytest.mark.parametrize("n", [18, 26, 38, 62, 66])
def test_two_circulants_meet_the_bound_of_ehlich_and_wojtas(n):
    (core,) = cores(saturated, jd.cube(n - 1, 2), n, "linear")
    logdet = np.linalg.slogdet(np.column_stack([np.ones(n), core.points]))[1]
    assert logdet == pytest.approx(np.log((2 * n - 2) * float(n - 2) ** (n / 2 - 1)))


@pytest.mark.parametrize(
    ("n", "kind", "determinant"),
    [(17, "pair of circulants", 5 * 16**8), (37, "bordered Hadamard matrix", 36**18 * (1 + 36**1.5 / 36))],
    ids=["the greatest of order 17", "the greatest excess of order 36"],
)
def test_a_border_gives_a_large_determinant_of_odd_order(n, kind, determinant):
    found = {each.kind: each.points for each in cores(saturated, jd.cube(n - 1, 2), n, "linear", effort=0.2)}
    assert abs(np.linalg.det(np.column_stack([np.ones(n), found[kind]]))) == pytest.approx(determinant)


@pytest.mark.parametrize(("runs", "k", "largest"), [(12, 22, 4), (12, 66, 4), (14, 26, 6), (16, 45, 8), (24, 46, 8)])
def test_a_supersaturated_design_has_balanced_columns_that_spread_evenly(runs, k, largest):
    designs = [each.points for each in cores(supersaturated, jd.cube(k, 2), runs, "1", "linear", effort=0.3)]
    even = [each for each in designs if np.allclose(each @ each.T, k / (runs - 1) * (runs * np.eye(runs) - 1))]
    assert min(np.abs(np.triu(each.T @ each, 1)).max() for each in even) <= largest


def meetings(kind, labels, blocks, size, generator=incomplete_blocks, **more):
    """Of the last core of that kind: each pair's, and the blocks."""
    factors = {"t": [f"t{each}" for each in range(labels)]}
    found = cores(generator, factors, blocks * size, "linear", blocks=blocks, effort=0.5, **more)
    members = [each for each in found if each.kind == kind][-1].points.astype(int).reshape(blocks, size)
    incidence = np.eye(labels)[members].sum(axis=1)
    return set((incidence.T @ incidence)[np.triu_indices(labels, 1)]), members


@pytest.mark.parametrize(
    ("kind", "labels", "blocks", "size", "times"),
    [
        ("finite geometry", 31, 31, 6, 1),
        ("finite geometry", 40, 40, 13, 4),
        ("finite geometry", 19, 19, 10, 5),
        ("lattice", 16, 20, 4, 1),
        ("cyclic design", 37, 37, 9, 2),
        ("cyclic design", 13, 26, 3, 1),
    ],
)
def test_every_pair_meets_equally_often_in_a_balanced_design(kind, labels, blocks, size, times):
    assert meetings(kind, labels, blocks, size)[0] == {times}


@pytest.mark.parametrize(
    ("kind", "labels", "size"), [("lattice", 100, 10), ("lattice", 20, 4), ("cyclic design", 28, 4)]
)
def test_a_lattice_or_an_alpha_design_has_complete_replicates_and_no_pair_twice(kind, labels, size):
    times, members = meetings(kind, labels, 3 * labels // size, size, strata={"rep": jd.Stratum(3, complete=True)})
    assert times == {0, 1}
    assert (np.sort(members.reshape(3, -1)) == np.arange(labels)).all()


@pytest.mark.parametrize(("labels", "size", "replicates", "times"), [(15, 3, 7, 1), (12, 4, 11, 3), (28, 4, 9, 1)])
def test_a_rotational_design_is_balanced_and_has_complete_replicates(labels, size, replicates, times):
    found, members = meetings("rotational design", labels, replicates * labels // size, size, rotational)
    assert found == {times}
    assert (np.sort(members.reshape(replicates, -1)) == np.arange(labels)).all()


@pytest.mark.parametrize("runs", [24, 40])
def test_one_factor_of_four_labels_leaves_room_for_all_the_others(runs):
    table = jd.search(jd.Problem({"q": list("abcd")} | jd.cube(runs - 4, 2), runs, "linear"), "D").table
    codes = [column.factorize()[0] for _, column in table.items()]
    for first, second in itertools.combinations(codes, 2):
        counts = np.bincount(2 * first + second)
        assert len(counts) == 2 * (first.max() + 1) and np.ptp(counts) == 0
