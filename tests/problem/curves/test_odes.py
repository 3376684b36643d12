"""ODEs, and users' functions that run a solver, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxdoe as jd
from jaxdoe.problem.curves.table import CurveTable, axes_for
from tests.helpers import CHAIN, chain_at, run_python, slopes_of

TIME, RATES = {"t": jd.Continuous(0, 20)}, {"k1": 0.7, "k2": 0.2}
MIDDLE = jd.ODE(CHAIN.rates, CHAIN.start, {"B": "B"})


def solved(problem, table):
    (heights,), (slopes,) = problem.likelihood.mean.in_numpy(problem.code(table).points, problem.likelihood.draws(1))
    return heights, slopes


def by_odeint(run, parameters):
    from jax.experimental.ode import odeint

    def rates(y, t, k1, k2):
        return run["t"] * jnp.array([-k1 * y[0], k1 * y[0] - k2 * y[1]])

    return odeint(rates, jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0]), parameters["k1"], parameters["k2"])[1, 1]


def by_diffrax(adjoint):
    import diffrax

    def mean(run, parameters):
        term = diffrax.ODETerm(lambda t, y, k: jnp.array([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]))
        arguments = (
            term,
            diffrax.Tsit5(),
            0.0,
            run["t"],
            0.1,
            jnp.array([1.0, 0.0]),
            (parameters["k1"], parameters["k2"]),
        )
        options = {"stepsize_controller": diffrax.PIDController(1e-8, 1e-10), "adjoint": getattr(diffrax, adjoint)()}
        return diffrax.diffeqsolve(*arguments, **options).ys[0, 1]

    return mean


@pytest.mark.parametrize("model", ["text", "odeint", "RecursiveCheckpointAdjoint", "ForwardMode"])
def test_the_middle_product_is_best_sampled_at_box_and_lucas_times(model):
    function = by_odeint if model == "odeint" else by_diffrax(model)
    problem = jd.Problem(TIME, 2, MIDDLE if model == "text" else jd.Nonlinear(function), prior=RATES)
    design = jd.search(problem, "D")
    assert design.table["t"].tolist() == pytest.approx([1.229, 6.858], abs=1e-3)
    rows = slopes_of(lambda *k: chain_at(design.table["t"].to_numpy(), *k)[:, 1], [0.7, 0.2])
    assert design.value == pytest.approx(np.linalg.det(rows.T @ rows) ** -0.5, rel=1e-6)


def test_an_ode_with_a_closed_form_gives_that_forms_design():
    factors = {"t": jd.Continuous(0, 10), "heat": jd.Continuous(0, 1)}
    prior = {"k": stats.lognorm(0.3), "E": stats.uniform(1, 1), "A0": 2}
    models = jd.ODE({"A": "-k * exp(E * heat) * A"}, {"A": "A0"}), jd.Nonlinear("A0 * exp(-k * exp(E * heat) * t)")
    ode, closed = (
        jd.search(jd.Problem(factors, 3, each, prior=prior, prior_draws=16), "D", sweeps=8) for each in models
    )
    assert jd.evaluate(closed.problem, ode)["D"] == pytest.approx(closed.value, rel=1e-4)
    assert ode.value == pytest.approx(closed.value, rel=2e-3)  # over other draws
    later = (each.table.query("t > 0.01").sort_values("heat").to_numpy() for each in (ode, closed))
    assert next(later) == pytest.approx(next(later), abs=5e-3)


def test_rates_may_be_a_function_and_many_times_share_their_solves():
    def rates(t, state, run, parameters):
        return {"B": parameters["k1"] * state["A"] - parameters["k2"] * state["B"], "A": -parameters["k1"] * state["A"]}

    times = np.random.default_rng(0).permutation(np.linspace(0, 20, 101))
    heights, slopes = solved(jd.Problem(TIME, 2, jd.ODE(rates, CHAIN.start), prior=RATES), {"t": times})
    assert heights == pytest.approx(chain_at(times, 0.7, 0.2).ravel(), abs=1e-7)
    assert slopes == pytest.approx(slopes_of(lambda *k: chain_at(times, *k), [0.7, 0.2]), abs=1e-6)


def test_robertsons_stiff_reaction_agrees_with_scipy():
    texts = {"A": "-a * A + c * B * C", "B": "a * A - c * B * C - b * B**2", "C": "b * B**2"}
    model, times = jd.ODE(texts, {"A": 1, "B": 0, "C": 0}), np.array([0.01, 1, 100, 1e4])
    problem = jd.Problem({"t": jd.Continuous(1e-3, 1e4, scale="log")}, 4, model, prior={"a": 0.04, "b": 3e7, "c": 1e4})

    def states(a):
        def rates(_, y):
            return [-a * y[0] + 1e4 * y[1] * y[2], a * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]

        return solve_ivp(rates, (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16).y.T.ravel()

    heights, slopes = solved(problem, {"t": times})
    assert heights == pytest.approx(states(0.04), rel=1e-4)
    assert slopes[:, 0] == pytest.approx((states(0.04001) - states(0.03999)) / 2e-5, rel=1e-3)


def test_a_brief_pulse_is_not_stepped_over_and_a_state_at_rest_has_its_slopes():
    model = jd.ODE({"A": "(15 < t < 15.01) * 100 - k * A", "B": "a - k * B"}, {"A": 0, "B": 1})
    heights, slopes = solved(jd.Problem(TIME, 2, model, prior={"k": 0.5, "a": 0.5}), {"t": [18]})
    assert heights == pytest.approx([200 * (np.exp(-0.5 * 2.99) - np.exp(-0.5 * 3)), 1], rel=1e-6)
    assert slopes[1] == pytest.approx(np.array([-2, 2]) * (1 - np.exp(-9)), rel=1e-6)


def test_a_table_follows_a_curve_that_swings_and_is_refused_where_it_would_be_vast():
    problem = jd.Problem(TIME, 2, jd.ODE({"x": "v", "v": "-w**2 * x"}, {"x": 1, "v": 0}), prior={"w": 2})
    curve, draws, ends = problem.likelihood.mean.curve, np.array([[2.0]]), np.array([[-1.0], [1.0]])
    table = CurveTable.of(curve, axes_for(curve, ends, np.array([True]), draws, 1), draws)
    points = np.random.default_rng(0).uniform(-1, 1, (50, 1))
    assert table.with_slopes(points)[0][::2, 0] == pytest.approx(np.cos(20 * (points[:, 0] + 1)), abs=1e-3)
    assert axes_for(curve, ends, np.array([True]), draws, 10**7) is None


def test_without_a_table_a_search_solves_as_it_goes(monkeypatch):
    monkeypatch.setattr("jaxdoe.problem.curves.table.MOST_NUMBERS", 0)
    design = jd.search(jd.Problem(TIME, 2, MIDDLE, prior=RATES), "D", starts=2, sweeps=4)
    assert design.table["t"].tolist() == pytest.approx([1.229, 6.858], abs=2e-3)


def test_only_an_ode_imports_the_solver():
    code = "import sys, jaxdoe as jd; jd.ODE; jd.Problem({'x': [0, 1]}, 2, jd.Nonlinear('a * x'), prior={'a': 1})"
    assert run_python("-c", f"{code}; print('diffrax' in sys.modules)").stdout.strip() == "False"


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: jd.ODE({"A": "-k * A"}, {"A": 1, "B": 0}), "no rate: B"),
        (lambda: jd.ODE({"A": "-k * A", "B": "A"}, {"A": 1}), "no start: B"),
        (lambda: jd.ODE("-k * A", {"A": 1}), "mapping from names"),
        (lambda: jd.Problem({"t": [-1, 1]}, 2, MIDDLE, prior=RATES), "negative time"),
        (lambda: jd.Problem({"hours": [1, 2]}, 2, MIDDLE, prior=RATES), "factor for its time"),
        (lambda: jd.Problem({"t": [1, 2], "A": [1, 2]}, 2, MIDDLE, prior=RATES), "both a state and a factor"),
        (lambda: jd.Problem(TIME, 2, jd.ODE({"A": "-k * A"}, {"A": "t"}), prior={"k": 1}), "start of 'A'"),
        (lambda: jd.Problem(TIME, 2, jd.ODE({"A": "(t > k) * A"}, {"A": 1}), prior={"k": 1}), "switches"),
        (lambda: jd.Problem(TIME, 2, jd.ODE({"A": "__import__('os')"}, {"A": 1}), prior={}), "is no function"),
        (lambda: jd.Problem(TIME, 2, jd.ODE(lambda t, y, run, p: 1 / 0, {"A": 1}), prior={"k": 1}), "rates failed"),
        (lambda: jd.evaluate(jd.Problem(TIME, 2, MIDDLE, prior=RATES), {"t": [-1, 2]}), "t = -1"),
        (
            lambda: jd.Problem(TIME, 2, jd.ODE({"A": "k * A**2"}, {"A": 1}), prior={"k": stats.uniform(0.01, 0.05)}),
            "solver fails or runs out of steps.*k = 0.05",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_bad_ode_is_refused_by_name(state, message):
    with pytest.raises(jd.DesignError, match=message):
        state()
