"""Where to set the factors, in sentences, as far as the runs support it."""

from itertools import compress

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxdoe.analysis.fitting import lenth
from jaxdoe.analysis.fitting.extrapolation import is_extrapolated
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns
from jaxdoe.analysis.surface.goals import best_among_the_runs, missed_target
from jaxdoe.analysis.verdict import cautions
from jaxdoe.criteria.base import per_interval_alpha
from jaxdoe.designs.display import settings_text, significant, with_error
from jaxdoe.errors import listing
from jaxdoe.problem.region.candidates import items_of
from jaxdoe.problem.region.factors import Categorical, Discrete, is_logarithmic
from jaxdoe.problem.region.points import Points, code_table
from jaxdoe.problem.region.projection import Projection

EXTREMES = {"max": "greatest", "min": "least"}
EVERYONE_ALIKE = "That is for treating every unit alike, so it includes what the neighbours add."
ROUNDED = "As rounded here, the settings just miss a constraint or a total: optimum gives all their digits."
BY_THE_UNIT = "To choose for a particular unit, give predict its covariates."
NO_ADVICE = "So these runs give no grounds for choosing the settings."
MOST_SHIFT, MOST_DIGITS = 0.25, 6  # of a prediction by rounding, in its standard errors; and of a range


def supports_advice(fitted: Fitted) -> bool:
    """Some term stands out, by more than the best of so many would by chance.

    With no estimate of the error, as for an exact surface, the fit is taken as it is.
    """
    if not fitted.has_converged:
        return False
    if cautions.zero_error(fitted):
        return True
    if fitted.mean.curve is not None:
        return fitted.model_stands_out
    if fitted.error.source == lenth.SOURCE:
        return bool((fitted.lenth["estimate"].abs() > fitted.lenth["simultaneous margin"]).any())
    alpha, p = fitted.error.alpha, fitted.terms["p"]
    if fitted.model_stands_out:
        return bool((fitted.evidence_by_factor > 1).any())
    return bool(p.min() < per_interval_alpha(alpha, "sidak", max(len(p), 1)))


def without_grounds(fitted: Fitted) -> str:
    if not fitted.has_converged:
        return "Such a fit gives no grounds for choosing the settings."
    if fitted.depends_on_the_unit.any():
        return f"For the average unit, these runs give no grounds for choosing the settings. {BY_THE_UNIT}"
    return NO_ADVICE


def of_the_best(fitted: Fitted, goal: str | float, point: Points) -> str:
    aim = _aim(fitted, goal)
    problem, is_active = fitted.problem, _is_active(fitted)
    names, projection = pd.Index(problem.factors), Projection.of(problem.design_region)
    sentences = [
        f"For {aim}, set {_settings(fitted, point, is_active)}.",
        _of_the_candidate(fitted, point),
        _expectation(fitted, point),
        EVERYONE_ALIKE if any(column.of_neighbours for column in problem.primary_columns) else "",
        missed_target(fitted, goal, point),
        ROUNDED if _rounding_breaks_a_rule(fitted, point) else "",
        *fitted.cautions_at(point),
    ]
    is_far = is_extrapolated(fitted.fit, point)[0]
    if is_far and (nearer := best_among_the_runs(fitted, goal)) is not None:
        settings = _settings(fitted, nearer, fitted.evidence_by_factor >= 0)
        sentences += [f"Within the region of the runs, the best is about {settings}.", _expectation(fitted, nearer)]
    sentences += _of_other_factors(fitted, point, is_active)

    at_edge = np.minimum(point[0] - projection.low, projection.high - point[0]) < 1e-6
    at_edge &= projection.movable & is_active & ~problem.design_region.in_mixture
    if at_edge.any() and isinstance(goal, str) and not is_far and not _is_below_the_scale(fitted, point):
        sentences.append(f"Better settings may lie beyond the range of: {listing(names[at_edge])}.")
    if listed := [name for name in names[is_active] if isinstance(problem.factors[name], Discrete)]:
        sentences.append(f"Only the listed levels were tried for: {listing(listed)}.")
    return " ".join(filter(None, sentences))


def _of_the_candidate(fitted: Fitted, point: Points) -> str:
    problem = fitted.problem
    if problem.candidates is None:
        return ""
    item = items_of(problem.decode(point), problem.candidates, problem.factors).iloc[0].dropna()
    return f"Among the candidates, that has {settings_text(item.head(3).to_dict(), 12)}." if len(item) else ""


def _aim(fitted: Fitted, goal: str | float) -> str:
    if fitted.problem.family == "binomial":
        chance = (
            f"a {significant(100 * goal, 12)}% chance" if isinstance(goal, float) else f"the {EXTREMES[goal]} chance"
        )
        return f"{chance} of {fitted.response}"
    if isinstance(goal, float):
        return f"{fitted.mean_name} = {significant(goal, 12)}"
    return f"the {EXTREMES[goal]} {fitted.mean_name}"


def _is_active(fitted: Fitted) -> Bool[np.ndarray, " factors"]:
    """A blend is set as a whole."""
    evidence, in_mixture = fitted.evidence_by_factor, fitted.problem.design_region.in_mixture
    is_active = evidence >= 0 if cautions.zero_error(fitted) else evidence > 1
    if cautions.zero_error(fitted) and fitted.mean.curve is None:
        shown = set[int]().union(*compress(fitted.problem.models.factors_of_columns[0], fitted.is_not_zero))
        is_active = np.isin(np.arange(len(evidence)), list(shown))
    return is_active | (in_mixture & is_active[in_mixture].any())


def _of_other_factors(fitted: Fitted, point: Points, is_active: Bool[np.ndarray, " factors"]) -> list[str]:
    region, names = fitted.problem.design_region, pd.Index(fitted.problem.factors)
    is_tied = region.in_mixture | bool(region.constraints) | (region.table is not None)  # so its setting still counts
    is_absent = (fitted.evidence_by_factor < 0) & ~is_active & ~is_tied
    is_unclear, sentences = ~is_active & ~is_absent, []
    if (is_varying := is_unclear & fitted.depends_on_the_unit).any():
        is_unclear &= ~is_varying
        sentences.append(
            f"These act differently from unit to unit, with no clear effect on average: {listing(names[is_varying])}. "
            f"The prediction assumes {_settings(fitted, point, is_varying)}. {BY_THE_UNIT}"
        )
    if is_unclear.any():
        finding = "could not confirm an" if cautions.untested(fitted).any() else "show no clear"
        sentences.append(
            f"These runs {finding} effect of: {listing(names[is_unclear])}. "
            f"The prediction assumes {_settings(fitted, point, is_unclear)}."
        )
    if is_absent.any():
        sentences.append(f"The model says nothing of: {listing(names[is_absent])}.")
    return sentences


def _settings(fitted: Fitted, point: Points, is_shown: Bool[np.ndarray, " factors"]) -> str:
    return settings_text(_rounded(fitted, point)[is_shown].to_dict(), digits=12)


def _rounding_breaks_a_rule(fitted: Fitted, point: Points) -> bool:
    region = fitted.problem.design_region
    rounded = code_table(pd.DataFrame([_rounded(fitted, point).to_dict()]), fitted.problem.factors)
    return not region.constraints(rounded)[0] or abs((rounded - point)[0, region.in_mixture].sum()) > 1e-9


def _rounded(fitted: Fitted, point: Points) -> pd.Series:
    """Each number to a hundredth of its range or less, and so finely that the prediction still holds."""
    exact, factors = fitted.intervals(point), fitted.problem.factors
    for digits in range(2, MOST_DIGITS):
        settings = _to_digits(fitted, point, digits)
        moved = fitted.predicted(code_table(pd.DataFrame([settings.to_dict()]), factors)) - exact["estimate"]
        if not abs(moved[0]) > MOST_SHIFT * exact["standard error"][0]:
            break
    return settings


def _to_digits(fitted: Fitted, point: Points, digits: int) -> pd.Series:
    settings = fitted.problem.decode(point).astype(object).iloc[0].copy()
    for name, setting in settings.items():
        if isinstance(factor := fitted.problem.factors[name], Categorical):
            continue
        width = setting if is_logarithmic(factor) else float(np.ptp(factor.settings))
        if isinstance(factor, Discrete) or fitted.problem.candidates is not None:  # what is listed keeps its digits
            width /= 1e6
        settings[name] = round(setting, digits - int(np.floor(np.log10(width))))
    return settings


def _is_below_the_scale(fitted: Fitted, point: Points) -> bool:
    return fitted.mean.link.name in ("power", "box-cox") and fitted.intervals(point)["estimate"][0] == 0


def _expectation(fitted: Fitted, point: Points) -> str:
    mean, run = fitted.intervals(point), fitted.intervals(point, new=FurtherRuns())
    error = mean["standard error"][0]
    if np.isinf(mean["estimate"][0]):
        return (
            f"The fitted {fitted.scale_name} there belongs to no finite {fitted.response}, so there is no prediction."
        )
    if _is_below_the_scale(fitted, point):
        return f"The fitted {fitted.scale_name} there is below its least possible value, so expect about 0."
    text = f"Expect {with_error(mean['estimate'][0], error)}"
    if not np.isfinite(error):
        return f"{text}."
    ends = [f"{with_error(each['lower'][0], error)} to {with_error(each['upper'][0], error)}" for each in (mean, run)]
    level = f"{100 * (1 - fitted.error.alpha):g}%"
    if fitted.problem.family == "binomial":
        return f"Expect a chance of {with_error(mean['estimate'][0], error)} ({level} interval {ends[0]})."
    if fitted.problem.family == "choice":
        return f"{text} ({level} interval {ends[0]}), against the other alternatives' utilities."
    is_median = fitted.problem.likelihood is None and fitted.mean.link.name != "identity"
    center = "as the median" if is_median else "on average"
    return f"{text} {center} ({level} interval {ends[0]}), and {ends[1]} in one confirmation run."
