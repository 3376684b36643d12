import io
import itertools
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.support.runtime import compiling
from tests import plain
from tests.helpers import COMPOUND, random_table, small_problem, value_of

ROWS = [COMPOUND, {"DP": 3, "LoF_DP": 1}, {"LoF_DP": 1, "MSE_D_point": 1}]


@pytest.fixture(scope="module")
def sweep():
    """With so little effort, the searches miss their optima, and the rows must lend each other designs."""
    return jd.sweep(small_problem(), ROWS, tau2=[1, "1/q"], starts=1, sweeps=1)


def test_no_row_is_beaten_by_another_rows_design(sweep):
    offered = sweep.designs + [design for optima in sweep.optima for design in optima.values()]
    for design, other in itertools.product(offered, repeat=2):
        assert design.value <= value_of(design.problem, other.table, design.criterion) * (1 + 1e-9)


def test_the_table_has_the_papers_shape(sweep):
    assert sweep.table["tau2"].tolist() == [1] * 3 + [0.25] * 3
    assert sweep.table["DP weight"].tolist() == pytest.approx([1 / 3, 0.75, 0] * 2)
    for row, design in zip(sweep.table.to_dict("records"), sweep.designs, strict=True):
        assert row["pure_error_df"] + row["lack_of_fit_df"] == 6
        for label, optimum in sweep.optima[row["tau2"] != 1].items():
            assert row[f"{label} efficiency %"] == pytest.approx(100 * optimum.value / design.criteria[label])
            assert row[f"{label} efficiency %"] <= 100


def test_exports(sweep):
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(sweep.to_csv())), sweep.table)
    assert [line.count("|") for line in sweep.to_markdown().splitlines()] == [sweep.table.shape[1] + 1] * 8
    assert r"LoF\_DP efficiency \% &" in sweep.to_latex()


@pytest.mark.usefixtures("always_compiled", "unoptimised")
def test_a_sweep_compiles_its_search_once(compilations):
    compiling.program.cache_clear()
    jd.sweep(small_problem(runs=11), ROWS, tau2=[1, 0.1], starts=1, sweeps=1)
    assert sum("in_jax" in name for name in compilations) == 1


@pytest.fixture(scope="module")
def front():
    return jd.pareto(
        jd.Problem(jd.cube(1, 7), 7, potential="cubic"), ["DP", "LoF_DP", "MSE_L"], searches=200, sweeps=20
    )


def test_the_front_is_that_of_brute_force_with_designs_that_no_weighting_finds(front):
    designs = (each for each in itertools.combinations_with_replacement(np.linspace(-1, 1, 7), 7) if len(set(each)) > 2)
    values = pd.DataFrame(plain.criteria(np.array(each)[:, None], [1] * 7, 7) for each in designs)
    logs = np.unique(np.log(values[front.labels].to_numpy()).round(8), axis=0)
    expected = np.array([each for each in logs if (logs <= each).all(axis=1).sum() == 1])
    np.testing.assert_allclose(
        np.unique(np.log(front.table[front.labels].to_numpy()).round(8), axis=0), expected, atol=1e-7
    )
    assert len(front.designs) == len(expected)
    finite = expected[np.isfinite(expected).all(axis=1)]
    weights = np.random.default_rng(0).dirichlet([0.5] * 3, 100_000)
    assert len(set((weights @ finite.T).argmin(axis=1))) < len(finite)


def test_a_small_front_is_whole_however_little_is_searched(front):
    again = jd.pareto(front.designs[0].problem, front.labels, searches=1, starts=1, sweeps=1)
    np.testing.assert_allclose(again.table[front.labels], front.table[front.labels])


def test_picking_from_a_front(front):
    table = front.table.filter(like="%").set_axis(front.labels, axis=1)
    assert front.pick() is front.designs[table.min(axis=1).idxmax()]
    assert front.pick({"DP": 2, "MSE_L": 1}) is front.designs[(table["DP"] ** 2 * table["MSE_L"]).idxmax()]
    assert front.pick("LoF_DP", floors={"DP": 90}) is front.designs[table.query("DP >= 90")["LoF_DP"].idxmax()]
    with pytest.raises(jd.DesignError, match="Lower one"):
        front.pick(floors={"DP": 100, "LoF_DP": 100})


def test_classical_designs_side_by_side():
    problem = jd.Problem({name: [10, 20, 30] for name in "abc"}, 17, potential="cubic")
    composite, behnken = jd.central_composite(problem), jd.box_behnken(problem)
    assert (composite != 20).sum(axis=1).value_counts().to_dict() == {3: 8, 1: 6, 0: 3}
    assert (behnken != 20).sum(axis=1).value_counts().to_dict() == {2: 12, 0: 5}
    assert jd.central_composite(problem, axial=1.5, center_points=1)["a"].max() == 35
    comparison = jd.compare(problem, {"composite": composite, "Box": behnken}, {"DP": 1, "MSE_D": 1})
    assert comparison["pure_error_df"].tolist() == [2, 4]
    ratio = jd.evaluate(problem, composite)["D"] / jd.evaluate(problem, behnken)["D"]
    assert comparison["D efficiency %"].tolist() == pytest.approx([100, 100 * ratio])


def test_plots_draw_their_data_on_the_given_axes(sweep, front):
    design = jd.search(small_problem(), COMPOUND, starts=16, sweeps=10)
    _, axes = plt.subplots(4)
    assert jd.plots.efficiencies(sweep, ax=axes[0]) is axes[0]
    assert axes[0].lines[0].get_xdata().tolist() == sweep.table["DP efficiency %"].tolist()
    assert len(jd.plots.pareto(front, ax=axes[1]).collections[0].get_offsets()) == len(front.designs)
    assert jd.plots.progress(design, ax=axes[2]).lines[0].get_ydata()[-1] == pytest.approx(design.value)
    jd.plots.sensitivity(
        design.problem, {"found": design, "random": random_table(design.problem, 0)}, "MSE_D", [0.1, 1], axes[3]
    )
    assert axes[3].lines[0].get_ydata().tolist() == pytest.approx([100, 100])
    plt.close("all")


def test_plots_of_a_design_show_blocks_and_replicates():
    problem = jd.Problem({"$a_{$": [0, 1], "b": [0, 1], "c": ["P", "Q"]}, 8, "linear", blocks=2)
    table = {
        "block": [1] * 4 + [2] * 4,
        "$a_{$": [0, 0, 0, 1, 1, 0, 1, 0],
        "b": [0, 0, 0, 1, 0, 1, 1, 0],
        "c": list("PPPQPQPQ"),
    }
    design = jd.Design.from_table(problem, table, "D")
    for ax in (jd.plots.design(design), jd.plots.design_3d(design), jd.plots.design_pairs(design)[0, 0]):
        ax.figure.canvas.draw()  # a name must not be read as mathematics
        assert [text.get_text().strip() for text in ax.texts] == ["3"]
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["block 1", "block 2"]
    plt.close("all")


def test_ctrl_c_between_rounds_keeps_the_front_so_far(monkeypatch):
    monkeypatch.setattr("jaxdoe.planning.pareto._open_boxes", mock.Mock(side_effect=KeyboardInterrupt))
    front = jd.pareto(small_problem(), list(COMPOUND), starts=1, sweeps=1)
    assert front.designs
    assert "interrupted" in str(front)


def test_a_front_resumes_from_its_checkpoints_with_more_starts(tmp_path):
    options = {"searches": 8, "sweeps": 1, "checkpoint": tmp_path / "front.ckpt"}
    few, more = (jd.pareto(small_problem(), list(COMPOUND), starts=starts, **options) for starts in (1, 4))
    assert len(list(tmp_path.iterdir())) > 1
    assert more.table["DP"].min() <= few.table["DP"].min() * (1 + 1e-9)
