"""From whatever the user calls a criterion to a weighted product of criterion objects."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.cost import Cost
from jaxdoe.criteria.custom import Custom
from jaxdoe.criteria.filling import Discrepancy, Filling, Maximin, MaxPro
from jaxdoe.criteria.paper import PAPER_CRITERIA
from jaxdoe.criteria.prediction import IP, G, I
from jaxdoe.criteria.robust import GD, GL, Bayes_D, Bayes_DP, Bias_D, Bias_L, LoF_D, LoF_L
from jaxdoe.criteria.screening import QB
from jaxdoe.criteria.targeted import C, T
from jaxdoe.errors import DesignError, by_name, finite_number, shortened, unknown

FILLING = (MaxPro, Maximin, Discrepancy)
BUILT_IN: dict[str, type[Criterion]] = {
    kind.__name__: kind
    for kind in (*PAPER_CRITERIA, I, IP, G, Bayes_D, Bayes_DP, GD, GL, LoF_D, LoF_L, Bias_D, Bias_L, QB, *FILLING)
}
KINDS: dict[str, type[Criterion]] = BUILT_IN | {"C": C, "T": T, "Cost": Cost}  # with those that always have options
COUNTS = ("pure_error_df", "lack_of_fit_df")


def is_count(label: str) -> bool:
    """Whether a label is that of degrees of freedom, such as "pure_error_df[day]"."""
    return label.partition("[")[0] in COUNTS


def counts_in(values: Mapping[str, float]) -> dict[str, float]:
    return {label: value for label, value in values.items() if is_count(label)}


@dataclass(frozen=True)
class Compound:
    """∏ value^weight. The weights sum to 1, and a zero weight drops its factor even if that is infinite."""

    criteria: tuple[Criterion, ...]
    weights: tuple[float, ...]

    @property
    def by_label(self) -> dict[str, float]:
        return {criterion.label: weight for criterion, weight in zip(self.criteria, self.weights, strict=True)}

    @property
    def active(self) -> list[Criterion]:
        return [criterion for criterion, weight in zip(self.criteria, self.weights, strict=True) if weight > 0]

    @property
    def allows_singular(self) -> bool:
        return all(each.allows_singular for each in self.active)

    def weight_of(self, criterion: Criterion) -> float:
        return self.weights[self.criteria.index(criterion)] if criterion in self.criteria else 0.0

    def value(self, values: Mapping[str, float]) -> float:
        return math.prod(values[label] ** weight for label, weight in self.by_label.items() if weight > 0)

    def __str__(self) -> str:
        active = {label: weight for label, weight in self.by_label.items() if weight > 0}
        if len(active) == 1:
            return next(iter(active))
        return " * ".join(f"{label}^{weight:.3g}" for label, weight in active.items())


def as_compound(given: Any) -> Compound:
    """From a name, a criterion object, a function, or a mapping of those to weights."""
    if isinstance(given, Compound):
        return given
    given = by_name(given)
    weights: dict[Criterion, float] = {}
    for key, weight in given.items() if isinstance(given, Mapping) else [(given, 1)]:
        if isinstance(weight, Mapping):  # as in a problem file: {"weight": 1, "alpha": 0.1}
            options = {option: value for option, value in weight.items() if option != "weight"}
            key, weight = with_options(key, options), weight.get("weight", 1)
        criterion = as_criterion(key)
        if finite_number(f"The weight of {criterion.label}", weight) < 0:
            raise DesignError(
                f"The weight of {criterion.label} is {weight}, but weights cannot be negative. Use 0 or more."
            )
        weights[criterion] = weights.get(criterion, 0.0) + float(weight)
    if not any(weights.values()):
        raise DesignError("Give at least one criterion a positive weight, as in {'DP': 1}.")
    total = math.fsum(weight / max(weights.values()) for weight in weights.values()) * max(weights.values())
    total = 1.0 if abs(total - 1) < 1e-14 else total  # weights that were saved come back as they were
    criteria = beside_pure_error(weights, [each for each, weight in weights.items() if weight > 0])
    return Compound(distinctly_labelled(criteria), tuple(weight / total for weight in weights.values()))


def beside_pure_error(criteria: Iterable[Criterion], active: Iterable[Criterion]) -> list[Criterion]:
    """If any `active` criterion asks for replicates, those that fill the space count each setting once."""
    if not any(each.needs_pure_error for each in active):
        return list(criteria)
    return [each.over_distinct_runs() if isinstance(each, Filling) else each for each in criteria]


def as_criterion(given: Any) -> Criterion:
    if isinstance(given, Criterion):
        return given
    if isinstance(given, str):
        return with_options(given, {})
    if isinstance(given, type) and issubclass(given, Criterion):
        return given()
    if callable(given):
        return Custom(given)
    raise DesignError(
        f"A criterion is a name such as 'DP', an object such as jd.criteria.DP(alpha=0.1), a function, "
        f"or a mapping of those to weights; you gave {shortened(given)}."
    )


def with_options(name: Any, options: Mapping[str, Any]) -> Criterion:
    if name not in KINDS:
        raise unknown("criterion", name, KINDS)
    known = [field.name for field in fields(KINDS[name])]
    for option in set(options) - set(known):
        raise unknown(f"option of {name}", option, ["weight", *known])
    return KINDS[name](**options)


def distinctly_labelled(criteria: Iterable[Criterion]) -> tuple[Criterion, ...]:
    """Without repeats. A label that is taken, by a built-in criterion too, gets a number."""
    criteria, labelled = list(dict.fromkeys(criteria)), []
    taken = {*BUILT_IN, *COUNTS} - {kind.__name__ for kind in FILLING if kind() not in criteria}
    for criterion in criteria:
        if isinstance(criterion, Filling) and criterion.distinct and criterion.label in taken:
            criterion = criterion.named(f"{criterion.label} of distinct runs")
        if criterion.label not in BUILT_IN or criterion != BUILT_IN[criterion.label]():
            stem, number = criterion.label, 1
            while criterion.label in taken:
                number += 1
                criterion = criterion.named(f"{stem} {number}")
            taken.add(criterion.label)
        labelled.append(criterion)
    return tuple(labelled)


def shared_criteria(compounds: Iterable[Compound]) -> tuple[tuple[Criterion, ...], list[Compound]]:
    """All the criteria of several compounds, and the compounds with labels that differ across them all."""
    compounds = list(compounds)
    given = list(dict.fromkeys(criterion for compound in compounds for criterion in compound.criteria))
    renamed = dict(zip(given, distinctly_labelled(given), strict=True))
    relabelled = [Compound(tuple(renamed[each] for each in one.criteria), one.weights) for one in compounds]
    return tuple(renamed.values()), relabelled
