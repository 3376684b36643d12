"""What one search is for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.compound import Compound, as_criterion, beside_pure_error, shared_criteria, with_options
from jaxdoe.errors import DesignError, by_name, positive_number, shortened
from jaxdoe.problem.problem import Problem

SLACK = 1e-9  # relative. A cost that equals its limit must not exceed it by rounding
SEARCH_SLACK = 1e-11  # less, since a descent ends right on its limit, and the settings are then rounded

Limits = Mapping[Criterion, float]


class Goal(NamedTuple):
    """One thing to search for. The goals of one batch differ only in numbers, such as weights, τ² and priors."""

    problem: Problem
    compound: Compound
    caps: Mapping[str, float] = {}  # by label: values that a design should not exceed
    at_most: Mapping[str, float] = {}  # the user's own, which it must not

    def all_caps(self, slack: float = SLACK) -> dict[str, float]:
        limits = {
            label: min(limit * (1 + slack), self.caps.get(label, math.inf)) for label, limit in self.at_most.items()
        }
        return {**self.caps, **limits}

    @property
    def binding(self) -> list[Criterion]:
        """The criteria that have a weight, or a limit of the user's."""
        return [each for each in self.compound.criteria if self.compound.weight_of(each) or each.label in self.at_most]

    def exceeded(self, values: Mapping[str, float]) -> list[str]:
        """The labels of the user's limits that these values break."""
        return [label for label, limit in self.at_most.items() if not values[label] <= limit * (1 + SLACK)]


def checked_limits(given: Any) -> Limits:
    """From `at_most`. As in a problem file, a criterion's options may stand beside its "limit"."""
    if not isinstance(given := by_name(given), Mapping | None):
        raise DesignError(f"at_most maps criteria to their limits, such as {{'A': 0.1}}; you gave {shortened(given)}.")
    limits = {}
    for key, limit in (given or {}).items():
        if isinstance(limit, Mapping):
            key, limit = (
                with_options(key, {name: each for name, each in limit.items() if name != "limit"}),
                limit.get("limit"),
            )
        criterion = as_criterion(key)
        limits[criterion] = positive_number(f"The limit of {criterion.label}", limit)
    return limits


def with_limits(goals: Sequence[Goal], limits: Limits) -> list[Goal]:
    """Each limited criterion joins each goal, with a weight of 0 unless it has one."""
    if not limits:
        return list(goals)
    limited = []
    for goal in goals:
        own, active = goal.compound, [*goal.compound.active, *limits]
        weights = dict(zip(beside_pure_error(own.criteria, active), own.weights, strict=True))
        capped = dict(zip(beside_pure_error(limits, active), limits.values(), strict=True))
        weights |= {each: 0.0 for each in capped if each not in weights}
        limited.append((Compound(tuple(weights), tuple(weights.values())), capped))

    found = []
    for goal, (plain, capped), compound in zip(
        goals, limited, shared_criteria(each for each, _ in limited)[1], strict=True
    ):
        labels = dict(zip(plain.criteria, compound.by_label, strict=True))
        at_most = {labels[each]: limit for each, limit in capped.items()}
        found.append(goal._replace(compound=compound, at_most=at_most))
    return found
