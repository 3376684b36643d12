"""The textbook's fractions and blocks."""

import numpy as np
import pytest

import jaxdoe as jd


@pytest.mark.parametrize(
    ("build", "k", "blocks", "centers"),
    [
        (jd.central_composite, 5, [32], 6),
        (jd.central_composite, 3, [12, 8], 6),
        (jd.central_composite, 3, [8, 6, 6], 6),
        (jd.central_composite, 6, [20, 20, 14], 10),
        (jd.central_composite, 8, [90], 10),
        (jd.central_composite, 11, [160], 10),
        (jd.box_behnken, 4, [9, 9, 9], 3),
        (jd.box_behnken, 5, [23, 23], 6),
        (jd.box_behnken, 6, [27, 27], 6),
        (jd.box_behnken, 7, [31, 31], 6),
    ],
)
def test_a_fitted_design_has_the_problems_blocks_and_fits_a_quadratic(build, k, blocks, centers):
    problem = jd.Problem(jd.cube(k), sum(blocks), blocks=blocks)
    table = build(problem, fit_runs=True)
    labels = table["block"] if len(blocks) > 1 else np.ones(len(table))
    assert table.groupby(labels).size().tolist() == blocks
    assert (table[list(problem.factors)] == 0).all(axis=1).sum() == centers
    assert np.isfinite(jd.evaluate(problem, table)["D"])
    columns = jd.design_matrices(problem.replace(primary="interactions"), table).primary
    gram = columns.T @ columns
    assert np.allclose(gram, np.diag(np.diag(gram)))
    assert np.allclose(columns.T @ np.eye(len(blocks) + 1)[np.asarray(labels, int)], 0)


@pytest.mark.parametrize(
    ("build", "k", "blocks", "message"),
    [
        (jd.central_composite, 4, [20], "takes 24 runs, and a center point"),
        (jd.central_composite, 2, [6, 6, 6], "confounded"),
        (jd.box_behnken, 4, [14, 14], "is 1 or 3, and not 2"),
    ],
)
def test_a_design_that_cannot_fit_says_what_it_takes(build, k, blocks, message):
    with pytest.raises(jd.DesignError, match=message):
        build(jd.Problem(jd.cube(k), sum(blocks), blocks=blocks), fit_runs=True)


def test_box_behnken_designs_have_their_published_sizes():
    problems = [jd.Problem(jd.cube(k), 200, "linear") for k in (3, 4, 5, 6, 7, 9, 10, 11, 12)]
    sizes = [len(jd.box_behnken(problem, center_points=0)) for problem in problems]
    assert sizes == [12, 24, 40, 48, 56, 120, 160, 176, 192]
