"""Each proof against every design of a small problem, and the choice among designs that tie."""

import itertools

import numpy as np
import pytest

import jaxdoe as jd
from jaxdoe.criteria.compound import as_compound
from jaxdoe.designs.bounds.proofs import ideal_of
from jaxdoe.engine.ties import TieBreaker
from tests.helpers import value_of


def signs(k):
    return np.array(list(itertools.product([-1.0, 1.0], repeat=k)))


def assert_only_the_best_is_proven(problem, criterion, designs, values, reason):
    """`values` are in any scale in which less is better. One design of each value is tried."""
    ideal, order = ideal_of(problem, as_compound(criterion)), np.unique(np.round(values, 9), return_index=True)[1]
    reasons = [ideal.reason_for(problem.runs_at(designs[each], np.arange(problem.runs))) for each in order]
    assert reason in reasons[0]
    assert set(reasons[1:]) == {None}


@pytest.mark.parametrize(("runs", "k", "name"), [(5, 4, "Barba"), (6, 4, "Ehlich"), (10, 3, "Ehlich"), (7, 3, "Galil")])
def test_a_bound_on_the_determinant_is_met_by_the_best_design_and_by_no_other(runs, k, name):
    designs = signs(k)[list(itertools.combinations_with_replacement(range(2**k), runs))]
    centered = designs - designs.mean(axis=1, keepdims=True)
    determinants = np.linalg.det(centered.mT @ centered).round(4)
    assert_only_the_best_is_proven(jd.Problem(jd.cube(k, 2), runs, "linear"), "D", designs, -determinants, name)


def test_equal_eigenvalues_are_met_by_the_best_supersaturated_design_and_by_no_other():
    designs = signs(4)[:8][list(itertools.combinations_with_replacement(range(8), 6))].mT
    centered = designs - designs.mean(axis=1, keepdims=True)
    values = -np.linalg.slogdet(np.eye(6) + centered.mT @ centered)[1]
    problem = jd.Problem(jd.cube(6, 2), 4, "1", "linear")
    assert_only_the_best_is_proven(problem, "Bayes_D", designs, values, "equal in every direction")


@pytest.mark.parametrize("is_complete", [False, True])
def test_balanced_blocks_and_lattices_are_the_best_of_all_block_designs(is_complete):
    if is_complete:
        orders = np.array([[0, 1, 2, 3, *each] for each in itertools.permutations(range(4))])
        more, reason = {"strata": {"rep": jd.Stratum(2, complete=True)}}, "bound for complete replicates"
    else:
        pairs = list(itertools.combinations_with_replacement(range(4), 2))
        orders = np.array(list(itertools.combinations_with_replacement(pairs, 6))).reshape(-1, 12)
        more, reason = {}, "labels are balanced"
    incidence = np.eye(4)[orders.reshape(len(orders), -1, 2)].sum(axis=2)
    information = incidence.sum(axis=1)[:, None] * np.eye(4) - incidence.mT @ incidence / 2
    variances = np.sum(1 / np.linalg.eigvalsh(information)[:, 1:].clip(1e-3), axis=1)
    problem = jd.Problem({"t": list("abcd")}, orders.shape[1], "linear", blocks=orders.shape[1] // 2, **more)
    assert_only_the_best_is_proven(problem, "A", orders[..., None].astype(float), variances, reason)


def test_no_bound_is_claimed_beyond_the_cube():
    far = jd.Problem(jd.cube(1, 2), 5, "linear", fixed={"x1": [3]})
    design = jd.search(far, "D")
    assert design.value < value_of(far.replace(fixed=None), {"x1": [-1, -1, 1, 1, 1]}, "D")
    assert not design.search.proven_optimal


@pytest.mark.parametrize(
    ("problem", "criterion"),
    [
        (jd.Problem(jd.cube(29, 2), 38, "linear"), "D"),
        (jd.Problem(jd.cube(12, 2), 17, "linear"), "D"),
        (jd.Problem({"t": [f"t{each}" for each in range(21)]}, 105, "linear", blocks=21), "A"),
        (jd.Problem(jd.cube(22, 2), 12, "1", "linear"), "Bayes_D"),
    ],
)
def test_a_search_stops_at_a_bound_before_any_exchange(problem, criterion):
    design = jd.search(problem, criterion)
    assert (design.search.proven_optimal, design.search.exchanges) == (True, 0)
    assert "Proven optimal: " in repr(design)


def test_of_designs_that_tie_the_least_correlated_is_taken_and_then_the_best_balanced():
    columns = jd.search(jd.Problem(jd.cube(33, 2), 12, "1", "linear"), "Bayes_D").table.to_numpy()
    assert np.abs(np.triu(columns.T @ columns, 1)).max() == 4

    ties, half = TieBreaker(jd.Problem({"a": [-1, 1], "b": list("uvw")}, 12, "linear")), [-1] * 6 + [1] * 6
    tangled, uneven, even = [0] * 4 + [1] * 4 + [2] * 4, [0, 0, 0, 0, 1, 2] * 2, [0, 1, 2] * 4
    designs = np.array([np.column_stack([half, each]) for each in (tangled, uneven, even)], float)
    assert (ties.preferred(designs), ties.preferred(designs[:2])) == (2, 1)
