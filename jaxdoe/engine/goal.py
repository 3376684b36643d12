"""What one search is for."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxdoe.criteria.compound import Compound
from jaxdoe.problem.problem import Problem


class Goal(NamedTuple):
    """One thing to search for. The goals of one batch differ only in numbers, such as weights, τ² and priors."""

    problem: Problem
    compound: Compound
    caps: Mapping[str, float] = {}  # by label: values that a design should not exceed
