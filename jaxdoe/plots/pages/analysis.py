"""The page of an analysis: its findings, then the figures, then the tables."""

from contextlib import suppress
from functools import partial

from jaxdoe import plots
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.designs.display import Section, rough
from jaxdoe.errors import DesignError
from jaxdoe.plots.estimates import MOST_EFFECTS
from jaxdoe.plots.pages.page import picture
from jaxdoe.problem.region.points import Points


def analysis_html(fitted: Fitted, best: Points | None, findings: list[Section], tables: list[Section]) -> str:
    image = picture(plots.residuals, fitted, (7.5, 2.8)) if fitted.fit.residual_df else ""
    residuals = Section("Residuals", "What the model misses in each run.", rough(fitted.residuals, 4)).as_html(image)
    parts = [each.as_html() for each in findings] + _figures(fitted, best) + [each.as_html() for each in tables]
    return "\n".join([*parts, residuals])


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
    if fitted.has_use_for_lenth:
        text = "Terms that are only noise lie along the line."
        add("Half-normal plot", text, picture(plots.half_normal, fitted, (6.4, 4.4)))
    return figures
