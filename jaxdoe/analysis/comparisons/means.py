"""Least-squares means of some factors' levels, and their comparisons."""

import itertools
import math
import string
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxdoe.analysis.comparisons.largest_t import LargestT
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.errors import DesignError, is_number, unknown
from jaxdoe.problem.region.factors import Categorical, Component
from jaxdoe.problem.region.points import Points, natural_values
from jaxdoe.problem.units.pinning import middle_of
from jaxdoe.support.tables.cells import as_number

MOST_AVERAGED = 200_000  # combinations of levels
ANGLES = np.linspace(0, 2 * np.pi, 721)


def checked_factor(fitted: Fitted, name: Any) -> int:
    factors = fitted.problem.factors
    if not isinstance(name, str) or name not in factors:
        raise unknown("factor", name, factors)
    if isinstance(factors[name], Component):
        raise DesignError(f"{name!r} is part of a mixture, and cannot change alone. Use predict on whole blends.")
    return list(factors).index(name)


def averaged(
    fitted: Fitted, points: Points, kept: Sequence[int]
) -> tuple[Float[np.ndarray, "points p"], Float[np.ndarray, " points"]]:
    """The rows and the predictors at these points, averaged over the labels of all but the `kept` factors."""
    fitted.check_one_output()
    problem, region = fitted.problem, fitted.problem.design_region
    others = [j for j in sorted(fitted.fit.factors_in_model) if region.is_categorical[j] and j not in kept]

    def over(factors: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        every = np.array(list(itertools.product(*(region.levels[j] for j in factors))))
        rows, predictors = [], []
        for point in points:
            varied = np.tile(point, (len(every), 1))
            varied[:, list(factors)] = every
            rows.append(fitted.fit.rows(varied).mean(axis=0))
            predictors.append(fitted.mean.predictor(varied, fitted.estimates).mean())
        return np.array(rows), np.array(predictors)

    if math.prod(len(region.levels[j]) for j in others) * len(points) <= MOST_AVERAGED:
        return over(others)
    if fitted.mean.curve is not None or problem.model.mixing is not None or not isinstance(problem.primary, str):
        raise DesignError("The other factors have too many combinations of labels to average over. Use predict.")
    # Each label's contrasts sum to 0, so a column that has another factor's labels averages to 0.
    rows = over([])[0]
    rows[
        :, fitted.primary_positions[[not each.isdisjoint(others) for each in problem.models.factors_of_columns[0]]]
    ] = 0
    return rows, rows @ fitted.estimates


class LevelMeans:
    """Of one factor. Other labels and blocks are averaged equally, and numbers are at the middle of their ranges."""

    def __init__(self, fitted: Fitted, name: str) -> None:
        j, region = checked_factor(fitted, name), fitted.problem.design_region
        if j not in fitted.fit.factors_in_model:
            raise DesignError(
                f"The fitted model has no term in {name!r}, so its levels have one mean. Add such a term."
            )
        self.fitted, self.name, self.factor = fitted, name, region.factors[name]
        self.levels = natural_values(self.factor, region.levels[j])
        self.points = np.where(np.arange(len(region.levels)) == j, region.levels[j][:, None], middle_of(region))
        self.rows, self.predictors = averaged(fitted, self.points, [j])

    @property
    def cautions(self) -> list[str]:
        if (
            not self.fitted.problem.models.redundant_terms
            and self.fitted.problem.design_region.constraints.known(self.points).all()
        ):
            return []
        return [
            "These means are at the middle of each range and over all other labels, and the region does not hold all "
            "those settings. Use predict at settings that it does."
        ]

    @cached_property
    def table(self) -> pd.DataFrame:
        found = self.fitted.on_own_scale(self.fitted.predictor_intervals(self.rows, self.predictors))
        table = pd.DataFrame(found, pd.Index(self.levels, name=self.name)).drop(columns="df")
        return table.assign(group=letters_of(self.differs, table["estimate"].to_numpy()) if self.has_tests else "")

    @cached_property
    def _of_all_pairs(self) -> pd.DataFrame:
        return self._compared(*np.triu_indices(len(self.levels), 1), LargestT.of_pairs(len(self.levels)))

    @property
    def has_tests(self) -> bool:
        return bool(self._of_all_pairs["p"].notna().all())

    @property
    def differs(self) -> Bool[np.ndarray, "levels levels"]:
        differs = np.zeros((len(self.levels),) * 2, bool)
        differs[np.triu_indices(len(self.levels), 1)] = self._of_all_pairs["p"] < self.fitted.error.alpha
        return differs | differs.T

    def _position_of(self, control: Any) -> int:
        """A number may be given as text, and a label that is a number in any of its spellings."""
        if isinstance(self.factor, Categorical) and str(control) in self.levels:
            return self.levels.index(str(control))
        numbers = [as_number(each) for each in self.levels]
        if isinstance(control, str) or is_number(control):
            wanted = as_number(control)
            if wanted is not None and numbers.count(wanted) == 1:
                return numbers.index(wanted)
        raise unknown(f"control among the levels of {self.name!r}:", control, self.levels)

    def comparisons(self, control: Any = None) -> pd.DataFrame:
        if control is None:
            return self._of_all_pairs.copy()
        first = np.delete(np.arange(len(self.levels)), position := self._position_of(control))
        covariance = self.fitted.inference.covariance(self.rows[first] - self.rows[position])
        is_real = np.diagonal(covariance) > 1e-20 * covariance.max()
        largest = (
            LargestT.of_correlated(covariance[np.ix_(is_real, is_real)]) if is_real.any() else LargestT.of_pairs(2)
        )
        return self._compared(first, np.full(len(first), position), largest)

    def _compared(
        self, first: Int[np.ndarray, " pairs"], second: Int[np.ndarray, " pairs"], largest: LargestT
    ) -> pd.DataFrame:
        """Each test is on the scale of the model, where it holds best."""
        fitted, link, variance = self.fitted, self.fitted.mean.link, self.fitted.error.variance
        chunks = np.array_split(np.arange(len(first)), 1 + self.rows.shape[1] * len(first) // 2**22)
        with np.errstate(all="ignore"):
            parts = [
                fitted.inference.errors(self.rows[first[own]] - self.rows[second[own]], variance) for own in chunks
            ]
            (errors, df), gaps = (
                map(np.concatenate, zip(*parts, strict=True)),
                self.predictors[first] - self.predictors[second],
            )
            is_same = (kinds := np.unique(self.rows.round(12), axis=0, return_inverse=True)[1].ravel())[first] == kinds[
                second
            ]
            p, critical = largest.p_values(np.abs(gaps) / errors, df), largest.critical(fitted.error.alpha, df)
        lower, upper = gaps - critical * errors, gaps + critical * errors
        if link.name != "identity":
            covariance = variance * fitted.inference.covariance(self.rows)
            gaps, errors, lower, upper = self._on_own_scale(
                first, second, covariance, np.where(np.isnan(errors), np.nan, critical)
            )
        numbers = {
            "estimate": gaps,
            "standard error": errors,
            "lower": lower,
            "upper": upper,
            "p": np.where(is_same, 1, p),
        }
        levels = pd.Series(self.levels)
        return pd.DataFrame({"first": levels[first].to_numpy(), "second": levels[second].to_numpy(), **numbers})

    def _on_own_scale(
        self, first: np.ndarray, second: np.ndarray, covariance: np.ndarray, critical: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The interval is the range of the difference over the two means' ellipse, so it agrees with the test."""
        link, predictors = self.fitted.mean.link, self.predictors
        one, both, other = covariance[first, first], covariance[first, second], covariance[second, second]
        slopes, means = link.slope(predictors), link.mean(predictors)
        squares = slopes[first] ** 2 * one - 2 * slopes[first] * slopes[second] * both + slopes[second] ** 2 * other
        lower, upper = np.full(len(first), np.inf), np.full(len(first), -np.inf)
        for angle in ANGLES:
            along, across = (
                critical * np.cos(angle) / one**0.5,
                critical * np.sin(angle) * (other - both**2 / one).clip(0) ** 0.5,
            )
            ends = predictors[first] + along * one, predictors[second] + along * both + across
            gaps = np.subtract(*(link.interval(each, each)[0] for each in ends))
            lower, upper = np.minimum(lower, gaps), np.maximum(upper, gaps)
        return means[first] - means[second], squares.clip(0) ** 0.5, lower, upper


def letters_of(differs: Bool[np.ndarray, "levels levels"], means: Float[np.ndarray, " levels"]) -> list[str]:
    """Two levels share a letter just if they do not differ. The highest mean has an a."""
    order, groups = np.argsort(-means, stable=True), list[list[int]]()
    is_shown = differs.copy()
    for level in order:
        while not is_shown[level].all():
            group, may_join = [level], ~differs[level]
            for other in sorted(order, key=lambda each: is_shown[level, each]):  # first those that lack a shared letter
                if may_join[other] and other != level:
                    group.append(other)
                    may_join = may_join & ~differs[other]
            is_shown[np.ix_(group, group)] = True
            groups.append(group)

    alphabet = string.ascii_letters
    names = [alphabet[index % 52] + (str(index // 52 + 1) if len(groups) > 52 else "") for index in range(len(groups))]
    joint = " " if len(groups) > 52 else ""
    return [
        joint.join(name for name, group in zip(names, groups, strict=True) if level in group)
        for level in range(len(means))
    ]
