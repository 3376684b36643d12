"""The page of an analysis: its findings, then the figures, then the tables."""

import html
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import pandas as pd

from jaxdoe import plots
from jaxdoe.analysis.analyze import Analysis, analysis_of
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.process.window import Window, declared_window
from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.analysis.verdict.labels import labels_that_matter
from jaxdoe.designs.display import Section, rough
from jaxdoe.errors import DesignError, listing
from jaxdoe.plots.estimates import MOST_EFFECTS
from jaxdoe.plots.levels import clear_interactions
from jaxdoe.plots.pages.page import SUFFIXES, picture, write_page
from jaxdoe.plots.pages.profiler import profiler_html
from jaxdoe.problem.region.points import Points, code_table
from jaxdoe.support.tables.writing import check_writable


def analysis_html(
    fitted: Fitted, best: Points | None, findings: list[Section], tables: list[Section], profiler: str = ""
) -> str:
    image = picture(plots.residuals, fitted, (7.5, 2.8)) if fitted.fit.residual_df else ""
    residuals = Section("Residuals", "What the model misses in each run.", rough(fitted.residuals, 4)).as_html(image)
    parts = [*(each.as_html() for each in findings), profiler, *_figures(fitted, best)]
    parts += [each.as_html() for each in tables]
    return "\n".join([*parts, residuals])


def save_analysis(path: str | os.PathLike[str], analysis: Analysis, found: Window | None = None) -> None:
    """With a window, which is by default that of any limits that its problem declares."""
    check_writable(path, SUFFIXES)
    best, findings, tables = analysis.page_parts()
    with suppress(DesignError), warnings.catch_warnings(action="ignore"):  # the page itself says if there is none
        found = found or declared_window(analysis, **analysis._scope)
    findings += [] if found is None else found.sections()
    buttons = {"Best settings": best, "Safest settings": None if found is None else found.best_point}
    scope = Scope(analysis.problem.design_region, **analysis._scope)
    profiler = profiler_html({analysis.response: analysis}, found, buttons, scope)
    write_page(path, f"Analysis of {analysis.response}", analysis_html(analysis, best, findings, tables, profiler))


def save_responses(
    path: str | os.PathLike[str],
    fits: Mapping[str, Fitted],
    found: Window | None,
    findings: list[Section],
    scope: Scope,
    optimum: pd.DataFrame | None = None,
) -> None:
    """What holds for them all comes first, and then each one's own analysis."""
    check_writable(path, SUFFIXES)
    factors, parts = next(iter(fits.values())).problem.factors, [each.as_html() for each in findings]
    buttons = {
        "Safest settings": None if found is None else found.best_point,
        "Best for the goals": None if optimum is None else code_table(optimum, factors),
    }
    parts.append(profiler_html(fits, found, buttons, scope))
    if found is not None:
        with suppress(DesignError):  # it takes two numeric factors
            text = (
                "A line marks where a response's mean meets its limit. Other factors are held at the safest settings."
            )
            parts.append(
                Section("The window in two factors", text, None).as_html(picture(plots.window, found, (7.5, 5.2)))
            )

    best = next((each for each in buttons.values() if each is not None), None)
    for name, fitted in fits.items():
        analysis = analysis_of(fitted, None)
        _, (_, *findings), tables = analysis.page_parts()
        verdict = Section("Verdict", "\n".join(analysis.verdict_on_the_fit()), None)
        parts += [
            f'<h1 class="response">{html.escape(name)}</h1>',
            analysis_html(analysis, best, [verdict, *findings], tables),
        ]
    write_page(path, f"Analysis of {listing(fits, 6)}", "\n".join(parts))


def _figures(fitted: Fitted, best: Points | None) -> list[str]:
    at = None if best is None else fitted.problem.decode(best).iloc[0].to_dict()
    held, figures = "the best settings" if at else "the middle of the region", []

    def add(title: str, text: str, image: str) -> None:
        figures.append(Section(title, text, None).as_html(image))

    with suppress(DesignError):  # a contour takes two numeric factors
        text = f"Dots are runs, and any grey part is not feasible. Other factors are held at {held}."
        add("The fitted surface", text, picture(partial(plots.contour, at=at), fitted, (6.4, 5), "contour"))
    size = (7.5, 0.4 + 2.3 * -(-len(fitted.problem.factors) * max(len(fitted.outputs), 1) // 3))
    mean = "utility" if fitted.problem.family == "choice" else "mean response"
    text = f"The {mean} with its interval as one factor moves from {held}, which a red line marks."
    if fitted.problem.design_region.in_mixture.any():
        text += " As a component moves, the others keep their proportions. Grey parts are not feasible."
    add("Profiles", text, picture(partial(plots.profiles, at=at), fitted, size, "profiles"))
    if fitted.mean.curve is None and (count := len(fitted.problem.primary_columns)):
        size = (6.4, 1.2 + 0.24 * min(count, MOST_EFFECTS))
        add("Effects", "The coded coefficients with their intervals.", picture(plots.effects, fitted, size))
    for means in labels_that_matter(fitted):
        text, size = "Labels that share a letter do not differ.", (7.5, 3.6)
        add(f"Means by {means.name}", text, picture(partial(plots.means, factor=means.name), fitted, size, "means"))
    if clear_interactions(fitted):
        text = (
            "The clearest interaction. Lines that are not parallel show that one factor's effect depends on the other."
        )
        add("Interaction", text, picture(plots.interactions, fitted, (6.4, 4)))
    if fitted.fit.residual_df:
        text = "The nearer the runs lie to the line, the better the model fits them."
        add("Observed against fitted", text, picture(plots.observed_against_fitted, fitted, (4.8, 4.4)))
    if fitted.has_use_for_lenth:
        text = "Terms that are only noise lie along the line."
        add("Half-normal plot", text, picture(plots.half_normal, fitted, (6.4, 4.4)))
    return figures
