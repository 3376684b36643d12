"""A call sees a user's function as it is now."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoe as jd

pytestmark = pytest.mark.usefixtures("unoptimised")
LINE, RUNS = jd.Problem(jd.cube(1), 4, "linear"), {"x1": [-1, -1, 1, 1]}
TARGET = 4.0


def off_target(design):
    return 1 + (design.information[0, 0] - TARGET) ** 2


@dataclass
class Scaled:
    scales: np.ndarray

    def __call__(self, design):
        return jnp.sum(self.scales / design.information[0])


class Mix(jd.criteria.Criterion):
    def __init__(self, share):
        self.share = share

    def log_value(self, summary):
        return jnp.log(summary.variance + self.share)


def test_search_evaluate_and_refine_follow_a_global(monkeypatch, tmp_path):
    first = jd.search(LINE, off_target, starts=4, checkpoint=tmp_path / "saved")
    assert jd.search(LINE, off_target, starts=4, checkpoint=tmp_path / "saved").value == first.value
    assert (first.table["x1"].tolist(), first.value) == (RUNS["x1"], pytest.approx(1))
    monkeypatch.setitem(globals(), "TARGET", 2.0)
    assert jd.evaluate(LINE, first, off_target)["off_target"] == pytest.approx(5)
    assert 4 * jd.search(LINE, off_target, starts=4).table["x1"].var(ddof=0) == pytest.approx(2)
    with pytest.raises(jd.DesignError, match="now gives other values"):
        jd.search(LINE, off_target, starts=4, checkpoint=tmp_path / "saved")
    refined = jd.refine(first, restarts=1, steps=60)
    assert (refined.refined_from, 4 * refined.table["x1"].var(ddof=0)) == pytest.approx((5, 2), abs=1e-2)


def test_closures_attributes_and_arrays_that_change_in_place_are_seen():
    box, scaled, mix = [1.0], Scaled(np.ones(50)), Mix(1.0)
    criteria = {jd.criteria.from_summary(lambda summary: box[0] * summary.variance, "boxed"): 1}
    for number in (1.0, 3.0):
        box[0] = scaled.scales[25] = mix.share = number
        assert jd.evaluate(LINE, RUNS, criteria)["boxed"] == pytest.approx(number / 4)
        assert jd.evaluate(LINE, RUNS, scaled)["Scaled"] == pytest.approx((49 + number) / 4)
        assert jd.evaluate(LINE, RUNS, mix)["Mix"] == pytest.approx(1 / 4 + number)


def test_instances_of_a_subclass_differ_by_their_attributes_and_are_guarded_as_functions_are():
    values = jd.evaluate(LINE, RUNS, {Mix(0.0): 1, Mix(1.0): 1})
    assert (values["Mix"], values["Mix 2"]) == pytest.approx((0.25, 1.25))
    assert Mix(1.0) == Mix(1.0) and Mix(1.0).is_custom


def test_a_model_a_curve_and_a_constraint_follow_their_closure_and_a_fit_keeps_its_own():
    box, table = [1.0], {"x1": [-1, -1, 1, 1], "y": [0, 1, 4, 5]}
    model = jd.Problem(jd.cube(1), 4, lambda point: box[0] * point)
    curve = jd.Nonlinear(lambda run, theta: theta["a"] * box[0] * run["x1"])
    same_curve = jd.Problem(jd.cube(1), 4, curve, prior={"a": 1})
    bounded = jd.Problem({"x1": [0, 1, 2, 3]}, 2, "linear", constraints=lambda run: run["x1"] <= box[0])
    analysis = jd.analyze(model, table)
    for scale in (1.0, 2.0):
        box[0] = scale
        for problem in (model, same_curve, jd.Problem(jd.cube(1), 4, jd.Nonlinear(curve.mean), prior={"a": 1})):
            assert jd.evaluate(problem, RUNS)["D"] == pytest.approx(1 / (4 * scale**2))
        assert jd.evaluate(model, RUNS, "I")["I"] == pytest.approx(1 / 4 + 1 / 12)
        assert jd.search(bounded, "D").table["x1"].tolist() == [0, scale]
        assert analysis.predict({"x1": [1]})["estimate"][0] == pytest.approx(4.5)
