"""The two pages, in a real browser."""

import re

import numpy as np
import pytest

import jaxdoe as jd

NAME = "<script>alert(1)</script> $a"
CUT_CELLS = """[...document.querySelectorAll("table")]
    .filter(table => table.querySelector("th:last-child").textContent == "p")
    .flatMap(table => [...table.querySelectorAll("td")])
    .filter(cell => cell.getBoundingClientRect().right > innerWidth || getComputedStyle(cell).position == "sticky")
    .map(cell => cell.textContent)"""
BROKEN_NUMBERS = """[...document.querySelectorAll("h2")]
  .filter(title => title.textContent == "Equation").flatMap(title => {
    const walker = document.createTreeWalker(title.nextSibling, NodeFilter.SHOW_TEXT), broken = [];
    while (walker.nextNode()) for (const found of walker.currentNode.data.matchAll(/([-+] )?[0-9][-0-9.e]+/g)) {
        const range = new Range();
        range.setStart(walker.currentNode, found.index);
        range.setEnd(walker.currentNode, found.index + found[0].length);
        if (range.getClientRects().length > 1) broken.push(found[0]);
    }
    return broken;
})"""


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder, factors = (
        tmp_path_factory.mktemp("pages"),
        {NAME: jd.Continuous(0, 10), "b": jd.Continuous(100, 200), "tin": ["<i>", "q"]},
    )
    problem = jd.Problem(
        factors, 30, potential="cubic", strata={"<b>day": jd.Stratum(10)}, covariates={"age": np.arange(30) % 7}
    )
    rng = np.random.default_rng(0)
    table = problem.decode(problem.pool[rng.integers(50, size=30)]).join(problem.unit_columns.table)
    table["y"] = (
        3 * rng.normal(size=11)[table["<b>day"]]
        - (table[NAME] - 6) ** 2
        - (table["b"] / 10 - 14) ** 2
        + rng.normal(size=30)
    )
    jd.report(problem, table, folder / "report.html")
    jd.analyze(problem, table, goal="max", error="residual").save(folder / "analysis.html")
    return folder


@pytest.mark.parametrize("name", ["report", "analysis"])
def test_a_page_loads_with_no_error_and_no_request_and_opens_with_its_verdict(browser, pages, name):
    page, events = browser.new_page(offline=True), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: events.append(happened))
    page.on("request", lambda request: request.url.startswith("data:") or events.append(request.url))
    page.goto(address := (pages / f"{name}.html").as_uri())
    assert events == [address]
    assert page.locator("h2").first.inner_text() == "Verdict"
    assert page.locator("section").first.locator("table").count() == page.locator("i, b").count() == 0
    assert page.locator("script").count() == (name == "analysis")  # the profiler's
    assert NAME in page.inner_text("body")
    assert page.evaluate("document.images.length >= 3 && [...document.images].every(each => each.naturalWidth > 0)")
    for width in (375, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(CUT_CELLS) == page.evaluate(BROKEN_NUMBERS) == []


def test_a_report_has_the_weights_of_the_designs_own_criterion(tmp_path):
    problem = jd.Problem(jd.cube(1), 4, "linear")
    jd.report(
        problem, jd.Design.from_table(problem, {"x1": [-1, -1, 1, 1]}, {"DP": 3, "A": 1}), path := tmp_path / "a.html"
    )
    weights = re.findall(
        r"<td>(\w+)</td>\s*<td>[\d.]+</td>\s*<td>([\d.]+)</td>\s*</tr>", path.read_text("utf-8").split("Criteria")[-1]
    )
    assert dict(weights) == {"A": "0.25", "DP": "0.75"}


def test_a_label_that_begins_with_an_underscore_stays_in_the_legend():
    problem = jd.Problem(jd.cube(1), 4, "linear")
    axes = jd.plots.design_space(jd.diagnose(problem, {"x1": [-1, -1, 1, 1]}), label="_old")
    assert [each.get_text().strip() for each in axes.get_legend().get_texts()] == ["_old"]
