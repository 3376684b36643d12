"""The settings at which a new run meets all its limits with a stated chance."""

import math
import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns
from jaxdoe.analysis.process.blame import SIDES, Blame
from jaxdoe.analysis.process.box import Box, BoxSearch
from jaxdoe.analysis.process.chances import Chances, Specification, percent, run_keys
from jaxdoe.analysis.process.variation import Variation
from jaxdoe.analysis.surface.goals import check_same_region
from jaxdoe.analysis.surface.optimum import best_by
from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.analysis.verdict import cautions
from jaxdoe.designs.display import Section, Sections, setting_digits, settings_text, significant
from jaxdoe.errors import DesignError, listing, probability, shortened
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Component
from jaxdoe.problem.region.points import Points, code_table, natural_table, natural_values, treatment_labels
from jaxdoe.problem.region.sampling import region_sample
from jaxdoe.problem.responses import checked_limits
from jaxdoe.support.tables.reading import read_table

ALL = "all"
SHARE_POINTS, SHARE_DRAWS = 2**13, 128
ODDS_TOLERANCE = 1e-4
LEVELS_TRIED = 6  # combinations of listed levels, from which a box is grown
MARGIN_SPREAD = 3.0  # the most, over the region, that suits the tolerances of the search for a box


class Window(Sections):
    """Where one new run meets all the limits with at least a stated chance. It prints its findings.

    Attributes:
        least_chance: that chance.
        problem: of the analyses.
    """

    def __init__(self, specifications: list[Specification], chance: float, variation: Variation, scope: Scope) -> None:
        self.problem: Problem = specifications[0].fitted.problem
        self.least_chance, self.specifications, self.scope = chance, specifications, scope
        self.chances = Chances(specifications, variation)

    def chance(self, table: Any) -> pd.DataFrame:
        """At settings in natural units: the chance of meeting each response's limits, and in `all`, all of them."""
        factors, exposures = self.problem.factors, (each.fitted.observed.exposure for each in self.specifications)
        of_the_unit = list(dict.fromkeys([*self._covariates, *filter(None, exposures)]))
        read = read_table(table, list(factors), of_the_unit, "the settings")
        points = code_table(natural_table(read, factors), factors)
        for caution in self._cautions_at(points):
            warnings.warn(caution, stacklevel=2)
        if unused := [name for name in of_the_unit if name in read.cells]:
            warnings.warn(f"The chances are for a typical run, and do not use: {listing(unused)}.", stacklevel=2)
        return self._chances_at(points)

    def _chances_at(self, points: Points) -> pd.DataFrame:
        return pd.DataFrame(self.chances(points), columns=[*(each.name for each in self.specifications), ALL])

    def _cautions_at(self, points: Points) -> list[str]:
        return list(dict.fromkeys(text for each in self.specifications for text in each.fitted.cautions_at(points)))

    @cached_property
    def _starts(self) -> Points:
        return self.scope.sample[:: 4 if self.chances.variation else 1]

    @cached_property
    def best_point(self) -> Points:
        return best_by(self.scope, self.chances.safety, self._starts, ODDS_TOLERANCE)

    @property
    def best(self) -> pd.DataFrame:
        """One row: the settings with the greatest chance, and the columns of `chance`."""
        return self.specifications[0].fitted.beside(
            self.problem.decode(self.best_point), self._chances_at(self.best_point)
        )

    @cached_property
    def exists(self) -> bool:
        """Whether any settings were found that reach the chance."""
        return bool(self.chances(self.best_point)[0, -1] >= self.least_chance)

    @cached_property
    def _inside(self) -> tuple[Points, float]:
        """Those of an even sample of the region that lie in the window, and their share."""
        scope, count = self.scope, SHARE_POINTS // (4 if self.chances.variation else 1)
        if scope.is_enumerated:
            points = scope.sample
        else:
            points = region_sample(scope.region)
            points = scope.within_limits(points[: 4 * count] if scope.region.fills_ranges else points)
        points = (
            points[:count] if scope.region.fills_ranges else np.random.default_rng(0).permutation(points)[: 8 * count]
        )
        is_inside = self.chances(points, SHARE_DRAWS)[:, -1] >= self.least_chance
        return points[is_inside], float(is_inside.mean())

    @property
    def share(self) -> float:
        """Of the region, from 0 to 1. A window that is too small for an even sample to find has 0."""
        return self._inside[1] if self.exists else 0.0

    @cached_property
    def box(self) -> Box | None:
        if not self.exists:
            return None
        best, is_label, wanted = self.best_point, self.scope.region.is_categorical, self.least_chance
        inside, centers = self._inside[0], [best[0]]
        inside = inside[(inside[:, is_label] == best[:, is_label]).all(axis=1)]
        if len(inside):  # one in the thick of the window, and one far from both, in case it has several parts
            centers.append(_most_central(inside))
            centers.append(inside[np.abs(inside[:, None] - centers).sum(axis=2).min(axis=1).argmax()])
        unit = max(float(self.chances.clearances(self._starts).min(axis=1).std()) / MARGIN_SPREAD, 1)
        search = BoxSearch(
            self.scope,
            lambda points: self.chances.margin(points, wanted) / unit,
            lambda points: self.chances(points)[:, -1] - wanted - 1e-12,
            self.chances.clearances,
        )
        if search.is_listed.any() and len(inside):  # a box keeps the levels that it grows from
            groups = pd.Series(treatment_labels(inside[:, search.is_listed]))
            centers += [_most_central(inside[groups == each]) for each in groups.value_counts().index[:LEVELS_TRIED]]
        return search.largest(np.array([each for each in centers if search.exact(each[None])[0] >= 0] or best))

    @property
    def ranges(self) -> pd.DataFrame:
        """By factor, the `lower` and `upper` ends of the largest box in the window. It is empty without a window."""
        ends = {}
        if self.box is not None:
            own = zip(self.problem.factors.items(), np.transpose(self.box), strict=True)
            ends = {name: natural_values(factor, coded) for (name, factor), coded in own}
        return pd.DataFrame(list(ends.values()), pd.Index(list(ends), name="factor"), ["lower", "upper"])

    @cached_property
    def _blame(self) -> Blame:
        return Blame(self.chances, self.best_point, self._starts)

    @property
    def blame(self) -> tuple[str, str] | None:
        """Without a window: the response, and "lower" or "upper", of the limit whose removal would gain most."""
        if self.exists:
            return None
        index, side = self._blame.limit
        return self.specifications[index].name, SIDES[side]

    def verdict(self) -> list[str]:
        """Whether there is a window, where it is safest, and what to worry about."""
        chance, wanted = self.chances(self.best_point)[0, -1], percent(self.least_chance)
        settings = settings_text(self.problem.decode(self.best_point).iloc[0].to_dict(), setting_digits(self.problem))
        safest = f"The safest settings give {percent(chance)}: {settings}."
        within = f" with {self.scope}" if str(self.scope) else ""
        if self.exists:
            share = "under 0.1%" if self.share < 0.001 else f"about {round(100 * self.share, 1):g}%"
            opening = f"A new run meets all the limits with a chance of at least {wanted}"
            lines = [f"{opening} in {share} of the region{within}.", safest]
        else:
            lines = [
                f"There is no window: nowhere{within} does a new run meet all the limits with a chance of {wanted}.",
                safest,
                self._blame.sentence(self.least_chance),
            ]
        return [*lines, *self._assumptions(), *self._cautions_at(self.best_point)]

    def _assumptions(self) -> list[str]:
        lines, lacking = [], []
        if deviations := self.chances.variation.deviations:
            lines.append(f"The chances allow for these standard deviations in use: {settings_text(deviations)}.")
        if any(isinstance(self.problem.factors[name], Component) for name in deviations):
            lines.append("A component's is that of its dose, before the blend is scaled to its total.")
        for name, fitted, *_ in self.specifications:
            if fitted.observed.exposure is not None:
                size = f"{fitted.observed.exposure} = {fitted.typical_size:g}"
                lines.append(f"The limits of {name} are on its rate, in one run with {size}.")
            elif fitted.problem.family == "binomial":
                size = "1 trial" if fitted.typical_size == 1 else f"{fitted.typical_size} trials"
                lines.append(f"The limits of {name} are on its share of successes, in one run of {size}.")
            if fitted.anova.loc["lack of fit", "p"] < fitted.error.alpha:
                lacking.append(name)
        if lacking:
            lines.append(f"The chances hold only if the models do, and these show lack of fit: {listing(lacking)}.")
        if any(each.fitted.problem.is_blocked for each in self.specifications):
            lines.append("The chances are for the average block. To allow for a new one, make it a random stratum.")
        if self._covariates:
            lines.append(f"The chances are for a unit that is average in {listing(self._covariates)}.")
        return lines

    @property
    def _covariates(self) -> list[str]:
        names = (name for each in self.specifications for name in each.fitted.problem.unit_columns.fitted_covariates)
        return list(dict.fromkeys(names))

    def all_sections(self) -> list[Section]:
        rows = {}
        for each, chance in zip(self.specifications, self.chances(self.best_point)[0], strict=False):
            limits = ["" if math.isinf(limit) else significant(limit, 12) for limit in (each.lower, each.upper)]
            rows[each.name] = [*limits, significant(each.fitted.predicted(self.best_point)[0], 4), percent(chance)]
        at_best = pd.DataFrame.from_dict(rows, "index", columns=["lower limit", "upper limit", "estimate", "chance"])
        text = "Each factor may be set anywhere in its range, whatever the others are, "
        text += f"for a chance of at least {percent(self.least_chance)}."
        if self.problem.design_region.in_mixture.any():
            text += " The components must still add up to their total."
        return [
            Section("The window", "\n".join(self.verdict()), None),
            Section("At the safest settings", "", at_best.rename_axis("response")),
            Section("Ranges", text, self._shown_ranges),
        ]

    @property
    def _shown_ranges(self) -> pd.DataFrame:
        """Rounded inwards, so that they still hold."""
        shown = self.ranges.astype(object)
        for name, (lower, upper) in self.ranges.iterrows():
            if not isinstance(lower, str):
                shown.loc[name] = [significant(each, 12) for each in _inwards(lower, upper)]
        return shown

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page with the window, a profiler, and each response's analysis."""
        from jaxdoe.plots.pages.analysis import save_responses  # matplotlib is slow to import

        save_responses(
            path, {each.name: each.fitted for each in self.specifications}, self, self.sections(), self.scope
        )

    def to_dict(self) -> dict[str, Any]:
        """The findings and the tables."""
        record = {"verdict": self.verdict(), "chance": self.least_chance, "share": self.share, "blame": self.blame}
        return record | {"best": self.best.iloc[0].to_dict(), "ranges": self.ranges.to_dict("index")}


def _most_central(points: Points) -> Float[np.ndarray, " factors"]:
    return points[np.abs(points - points.mean(axis=0)).sum(axis=1).argmin()]


def _inwards(lower: float, upper: float) -> tuple[float, float]:
    if upper <= lower:
        return float(f"{lower:.6g}"), float(f"{upper:.6g}")
    unit = 10.0 ** (math.floor(math.log10(min(upper - lower, 10 * lower if lower > 0 else math.inf))) - 2)
    return math.ceil(lower / unit - 1e-6) * unit, math.floor(upper / unit + 1e-6) * unit


def window(
    responses: Mapping[str, Any],
    chance: float = 0.9,
    variation: Mapping[str, float] | None = None,
    *,
    limits: Mapping[str, Any] | None = None,
    hold: Mapping[str, Any] | None = None,
) -> Window:
    """Find where one new run meets the limits of several responses, with at least a stated chance.

    The chance allows for the scatter of a run, in new units of any strata, and for the error of each fit.

    Args:
        responses: for each name, `(analysis, lower, upper)`, with None for no limit. The analyses share their factors
            and their runs.
        chance: the least that will do.
        variation: for some factors, the standard deviation by which they vary about their settings in use.
        limits: for some factors, `(low, high)`, with None for no limit.
        hold: for some factors, the one setting that they keep.

    Returns:
        The window, with its safest settings and its ranges. If there is none, a warning says which limit is to blame.

    >>> import jaxdoe as jd
    >>> runs = {"temp": [60, 60, 70, 70, 80, 80], "assay": [90.2, 89.8, 100.3, 99.7, 110.1, 109.9]}
    >>> assay = jd.analyze(jd.Problem({"temp": jd.Continuous(60, 80)}, 6, "linear"), runs)
    >>> jd.window({"assay": (assay, 95, 105)}).ranges.round(1).to_numpy().tolist()
    [[65.6, 74.4]]
    """
    if not isinstance(responses, Mapping) or not responses:
        raise DesignError(
            f"window takes a mapping such as {{'assay': (analysis, 95, 105)}}; you gave {shortened(responses)}."
        )
    specifications = [_specification(name, given) for name, given in responses.items()]
    fits = [each.fitted for each in specifications]
    check_same_region(fits)
    _check_same_runs(specifications)
    region = fits[0].problem.design_region
    found = Window(
        specifications, probability("chance", chance, 0.9), Variation(region, variation), Scope(region, limits, hold)
    )
    if not found.exists:
        warnings.warn(" ".join(found.verdict()[:3]), stacklevel=2)
    return found


def declared_window(fitted: Fitted, **options: Any) -> Window | None:
    """Of the limits that the problem declares for this one response, if it has any."""
    declared = (fitted.problem.responses or {}).get(fitted.response)
    if declared is None or not declared.has_limits:
        return None
    return window({fitted.response: (fitted, declared.lower, declared.upper)}, **options)


def _specification(name: Any, given: Any) -> Specification:
    if not isinstance(name, str) or name == ALL:
        raise DesignError(
            f"{name!r} cannot name a response. Use any text but {ALL!r}, which is a column of the chances."
        )
    if not isinstance(given, tuple | list) or len(given) != 3 or not isinstance(given[0], Fitted):
        raise DesignError(
            f"{name!r} takes (analysis, lower, upper), with None for no limit; you gave {shortened(given)}."
        )
    fitted, (lower, upper) = given[0], checked_limits(repr(name), *given[1:])
    if math.isinf(lower) and math.isinf(upper):
        raise DesignError(f"{name!r} has neither a lower nor an upper limit. Give it one, or leave it out.")
    fitted = fitted.of_output(name) if len(fitted.outputs) > 1 and name in fitted.outputs else fitted
    fitted.check_one_output()
    if fitted.problem.family == "choice":
        raise DesignError("A choice depends on its whole set, so one run has no limits to meet. Use predict.")
    if fitted.problem.family == "binomial" and max(abs(each) for each in (lower, upper) if math.isfinite(each)) > 1:
        raise DesignError(f"The limits of {name!r} are shares of a run's trials, and so lie from 0 to 1. Divide them.")
    if fitted.mean.link.name == "logit" and any(1 < each < math.inf for each in (lower, upper)):
        raise DesignError(f"{name!r} is fitted as a proportion, so its limits lie from 0 to 1. Divide them.")
    run = fitted.intervals(fitted.fit.runs.points[:1], FurtherRuns())
    if not fitted.error.variance > 0 or np.isnan(run["lower"][0]) or cautions.zero_error(fitted):
        raise DesignError(
            f"The runs leave some variance of {name!r} without an estimate, or at 0, so nothing says how a new run "
            "would scatter. Add runs or units, or use a smaller model."
        )
    return Specification(name, fitted, lower, upper)


def _check_same_runs(specifications: list[Specification]) -> None:
    """Their residuals are paired by run."""
    first, *others = (
        pd.DataFrame(each.fitted.fit.runs.points, run_keys(each.fitted)).groupby(level=0).first()
        for each in specifications
    )
    for other, points in zip(specifications[1:], others, strict=True):
        shared = first.index.intersection(points.index)
        if not len(shared) or not np.allclose(first.loc[shared], points.loc[shared], atol=1e-5):
            raise DesignError(
                f"The analyses of {specifications[0].name!r} and {other.name!r} are of different runs, so their "
                "residuals cannot be paired. Analyse both from one sheet."
            )
