"""The profiler in a real browser, against `predict` and `window`."""

import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.filterwarnings("ignore::UserWarning")]
NAME = '"></section><script>alert(1)</script>'
FACTORS = {
    "temp": jd.Continuous(40, 80),
    "dose": jd.Continuous(1, 100, scale="log"),
    "speed": [1, 2, 5],
    "tin": ["<i>", "q"],
}
MOVES = {"temp": (71.5, 71.5), "dose": (0, 10), "speed": (1, 2), "tin": (1, "q")}  # a slider's value, and its setting
LINEAR = "temp + dose + speed + tin + temp^2 + temp:tin"


def runs_of(problem):
    runs = problem.decode(np.random.default_rng(0).choice(problem.pool, problem.runs)).join(problem.unit_columns.table)
    if "temp" in runs:
        runs["temp"] = np.repeat([40, 60, 80, 50] * 3, 4)
    return runs


def split_plot():
    problem = jd.Problem(
        FACTORS, 48, LINEAR, strata={"load": jd.Stratum(12, factors=["temp"])}, constraints=["temp + speed <= 84"]
    )
    runs, rng = runs_of(problem), np.random.default_rng(1)
    shared = rng.normal(size=48) + rng.normal(size=13)[runs["load"]]
    runs["u"] = runs["temp"] / 5 + np.log(runs["dose"]) + (runs["tin"] == "q") + shared
    runs["v"] = np.exp(runs["speed"] / 5 + 0.1 * shared + 0.1 * rng.normal(size=48))
    u, v = (
        jd.analyze(problem, runs, "u", error="residual"),
        jd.analyze(problem, runs, "v", error="residual", transform="log"),
    )
    return {NAME: (u, 15, 19), "v": (v, None, 1.7)}, {"temp": 2, "dose": 1}, MOVES


def families():
    runs, rng, limits = runs_of(jd.Problem(FACTORS, 48, LINEAR)), np.random.default_rng(1), {}
    means = (runs["temp"] / 20 + runs["speed"]).to_numpy()
    responses = {
        "poisson": (rng.poisson(means * rng.gamma(3, 1 / 3, 48)), 2, 7),
        "binomial": (rng.binomial(20, means / 12), 0.3, 0.6),
        "gamma": (rng.gamma(8, means / 8), 4, None),
    }
    for family, (values, *own) in responses.items():
        trials = 20 if family == "binomial" else None
        limits[family] = (
            jd.analyze(jd.Problem(FACTORS, 48, LINEAR, family=family), runs.assign(y=values), trials=trials),
            *own,
        )
    counts = runs.assign(hours=2.5, y=rng.poisson(2.5 * means))
    limits["rate"] = (jd.analyze(jd.Problem(FACTORS, 48, LINEAR, family="poisson"), counts, exposure="hours"), 3.5, 9)
    return limits, None, MOVES


def mixture():
    problem = jd.Problem(jd.mixture(["a", "b", "c"], total=100, lower=[10, 0, 20]), 48)
    runs = runs_of(problem)
    runs["y"] = 5 + runs["a"] * runs["b"] / 100 + np.random.default_rng(1).normal(size=48)
    return {"y": (jd.analyze(problem, runs, transform=0.5), 20.5, None)}, {"a": 3}, {"a": (80, 80), "b": (40, 40)}


def readout(page):
    rows = (row.locator("th, td").all_inner_texts() for row in page.locator(".readout tbody tr").all())
    return {name: [float(cell.removeprefix("over ").rstrip("%")) for cell in cells] for name, *cells in rows}


def assert_shows(page, limits, window, settings):
    chances, shown = window.chance(settings).iloc[0], readout(page)
    for name, (analysis, *_) in limits.items():
        assert shown[name][:3] == pytest.approx(
            analysis.predict(settings).loc[0, ["estimate", "lower", "upper"]].tolist(), rel=6e-4
        )
        assert shown[name][3] == pytest.approx(100 * chances[name], abs=0.101)
    assert float(page.get_by_role("status").inner_text().split()[-1].rstrip("%")) == pytest.approx(
        100 * chances["all"], abs=0.101
    )


@pytest.mark.parametrize("study", [split_plot, families, mixture])
def test_moving_the_sliders_gives_the_numbers_of_predict_and_window(browser, tmp_path, study):
    limits, variation, moves = study()
    window = jd.window(limits, 0.4, variation)
    window.save(path := tmp_path / "page.html")
    settings = pd.DataFrame([{name: setting for name, (_, setting) in moves.items()}])
    if study is mixture:  # a at its most leaves the others at their least, and b then takes its share from a
        settings = pd.DataFrame({"a": [40], "b": [40], "c": [20]})

    for width in (375, 1280):
        page, events = browser.new_page(offline=True, viewport={"width": width, "height": 800}), []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happened, events=events: events.append(happened))
        page.goto(path.as_uri())
        for name, (value, _) in moves.items():
            page.get_by_label(name, exact=True).fill(str(value))
        assert_shows(page, limits, window, settings)
        assert 0.02 < window.chance(settings)["all"][0] < 0.98  # so that the comparison can tell

        before = readout(page)
        page.get_by_label(next(iter(moves)), exact=True).press("ArrowLeft")
        assert readout(page) != before
        page.get_by_role("button", name="Safest settings").press("Enter")
        assert_shows(page, limits, window, window.best)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert (events, page.locator("script").count(), page.locator("i").count()) == ([], 1, 0)

    if study is split_plot:
        page.get_by_label("temp", exact=True).press("End")
        page.get_by_label("speed", exact=True).press("End")
        assert "outside the region" in page.get_by_role("status").inner_text()
        page = browser.new_page(offline=True, java_script_enabled=False)
        page.goto(path.as_uri())
        assert page.locator("#profiler").is_hidden()
        assert window.verdict()[0] in page.inner_text("body")


def test_a_page_keeps_to_hold_and_limits_and_leaves_a_phone_room_for_the_sliders(browser, tmp_path):
    names = [f"Tensile strength number {each} (MPa)" for each in range(8)]
    problem = jd.Problem(jd.mixture(list("abcd")), 48, "linear", responses={name: {"lower": 1} for name in names})
    runs, rng = runs_of(problem), np.random.default_rng(1)
    runs = runs.assign(**{name: 5 * runs["a"] + rng.normal(0, 0.1, 48) for name in names})
    scope = {"hold": {"d": 0.1}, "limits": {"a": (None, 0.5)}}
    jd.analyze(problem, runs, names[0], **scope).save(tmp_path / "one.html")
    jd.analyze_all(problem, runs, **scope).save(tmp_path / "all.html")
    for name in ("one.html", "all.html"):
        page = browser.new_page(offline=True, viewport={"width": 375, "height": 667})
        page.goto((tmp_path / name).as_uri())
        assert "of the region with d = 0.1, a at most 0.5" in page.inner_text("body")
        page.get_by_label("a", exact=True).fill("0.7")
        assert page.get_by_label("d", exact=True).get_attribute("aria-valuetext") == "0.1"
        assert "do not keep to" in page.get_by_role("status").inner_text()
        assert page.locator(".readout").bounding_box()["height"] < 667 / 2


def test_a_ternary_plot_of_four_components_has_a_pure_one_at_1():
    runs = dict(zip("abcd", np.eye(4), strict=True))
    ax = jd.plots.ternary(jd.Design.from_table(jd.Problem(jd.mixture(list("abcd")), 4, "linear"), runs, "D"))
    assert [text.get_text() for text in ax.texts].count("1") == 3
