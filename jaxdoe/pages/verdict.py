"""An analysis in a few plain sentences."""

import numpy as np
import pandas as pd

from jaxdoe.analysis import cautions, lenth
from jaxdoe.analysis.fitted import Fitted
from jaxdoe.errors import listing
from jaxdoe.problem.factors import Discrete
from jaxdoe.problem.projection import Projection
from jaxdoe.problem.runs import Points
from jaxdoe.results.display import left_out_terms, p_value, settings_text, with_error
from jaxdoe.surface.goals import missed_target

EXTREMES = {"max": "greatest", "min": "least"}


def of_the_fit(fitted: Fitted) -> str:
    if fitted.error.source == lenth.SOURCE:
        return (
            "The model uses up every run, so its fit cannot be checked. "
            "Lenth's method stands in for the error, and holds only if most terms are negligible."
        )
    text = f"The model explains {_percent(fitted.r_squared)} of the variation in {fitted.response}"
    if np.isfinite(fitted.predicted_r_squared):
        predicts = fitted.predicted_r_squared > 0
        text += (
            f", and {_percent(fitted.predicted_r_squared)} in runs that are left out"
            if predicts
            else ", but predicts no better than the mean"
        )
    p = fitted.anova.loc["lack of fit", "p"]
    if np.isnan(p):
        return f"{text}. Lack of fit is not tested" + (
            ", so all that follows assumes that the model is right."
            if fitted.fit.lack_of_fit_df
            else ", since each treatment is fitted exactly."
        )
    if p < fitted.error.alpha:
        return (
            f"{text}. It shows lack of fit (p {p_value(p, '= ')}), so terms are missing and its predictions may be off."
        )
    return f"{text}. It shows no lack of fit (p {p_value(p, '= ')})."


def of_the_terms(fitted: Fitted) -> str:
    alpha, p = fitted.error.alpha, fitted.terms["p"]
    clear = p[p < alpha].sort_values(kind="stable")
    if fitted.error.source == lenth.SOURCE:  # each stratum has its own margin
        margins = fitted.lenth["estimate"].abs() / fitted.lenth["margin"]
        clear = margins[margins > 1].sort_values(ascending=False, kind="stable")
    if len(clear) == 0:
        return f"No term stands out from the noise at alpha = {alpha:g}."
    return f"The terms that matter at alpha = {alpha:g}, from the clearest: {listing(clear.index, 12)}."


def of_the_best(fitted: Fitted, goal: str | float, point: Points) -> str:
    problem, mean, run = fitted.problem, fitted.intervals(point), fitted.intervals(point, for_a_run=True)
    settings, error = problem.decode(point).iloc[0].to_dict(), mean["standard error"][0]
    widths = {
        name: float(np.ptp(each.settings)) / (1e6 if isinstance(each, Discrete) else 1)
        for name, each in problem.factors.items()
    }
    aim = f"{fitted.response} = {goal:g}" if isinstance(goal, float) else f"the {EXTREMES[goal]} {fitted.response}"
    text = f"For {aim}, set {settings_text(settings, widths)}. Expect {with_error(mean['estimate'][0], error)}"
    if np.isfinite(error):
        ends = [
            f"{with_error(each['lower'][0], error)} to {with_error(each['upper'][0], error)}" for each in (mean, run)
        ]
        level = f"{100 * (1 - fitted.error.alpha):g}%"
        text += f" on average ({level} interval {ends[0]}), and {ends[1]} in one confirmation run"
    projection, names = Projection.of(problem.space), pd.Index(problem.factors)
    at_edge = (
        projection.movable
        & (np.minimum(point[0] - projection.low, projection.high - point[0]) < 1e-6)
        & ~problem.space.in_mixture
    )
    listed = [name for name, factor in problem.factors.items() if isinstance(factor, Discrete)]
    more = [
        missed_target(fitted, goal, point),
        f"Better settings may lie beyond the range of: {listing(names[at_edge])}."
        * bool(at_edge.any() and isinstance(goal, str)),
        f"Only the listed levels were tried for: {listing(listed)}." * bool(listed),
    ]
    return " ".join(filter(None, [f"{text}.", *more]))


def worries(fitted: Fitted) -> list[str]:
    found = [
        each(fitted) for each in (cautions.zero_error, cautions.thin_error, cautions.of_variances, cautions.of_runs)
    ]
    return [*filter(None, [*(text for own in found for text in own), left_out_terms(fitted.problem)])]


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share < 0.985 else f"{np.floor(1000 * share + 1e-9) / 10:g}%"
