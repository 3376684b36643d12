"""Which of a search's designs is best. It goes by their values from scratch, and never by a chain's own scores."""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.criteria.cap import variance_cap
from jaxdoe.criteria.compound import shared_criteria
from jaxdoe.criteria.filling import Maximin, MaxPro
from jaxdoe.criteria.paper import GUARD
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.penalties import finite_log, weighted_and_capped
from jaxdoe.engine.ties import TieBreaker
from jaxdoe.errors import DesignError
from jaxdoe.problem.checks import check_enough_units
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.runs import Runs

SAME_VALUE = 1e-9  # relative

Values: TypeAlias = Float[np.ndarray, "designs criteria"]


class Judge:
    """For one goal or a batch of them. `points` gives the coded runs of a design in a chain's own form."""

    def __init__(self, goals: Sequence[Goal], options: Options, points: Callable[[np.ndarray], Points]) -> None:
        criteria, compounds = shared_criteria(goal.compound for goal in goals)
        self.goals = [goal._replace(compound=compound) for goal, compound in zip(goals, compounds, strict=True)]
        self.options, self.problem, self.points = options, goals[0].problem, points
        problem = self.problem

        self._criteria, self._variance_caps = criteria, dict[Problem, float]()
        # Following the cap slows every step. The usual one is far off for a criterion that mostly shuns singularity.
        shunning = min(sum(each.weight_of(part) for part in criteria if part.shuns_singular) for each in compounds)
        is_followed = math.isfinite(self.variance_cap(goals[0])) and (
            options.variance_cap is not None or shunning < 1 / 2
        )
        self.searched = Scorer(problem, (*criteria, GUARD) if is_followed else criteria)
        self.scorer = self.searched if problem.primary is None else Scorer.for_report(problem, criteria)
        self._scored: dict[tuple[Problem, bytes], list[float]] = {}
        for goal in self.goals:
            _check_held_apart(goal)
        needing = [each for goal in self.goals for each in goal.binding if each.needs_pure_error]
        everywhere = (each for each in needing if each.needs_primary and each.kind and getattr(each, "W", None) is None)
        if problem.family != "choice" and problem.primary is not None:
            check_enough_units(problem.models, next((each.label for each in everywhere), None))
        problem.check_enough_runs(needing[0].label if needing else None)

    def variance_cap(self, goal: Goal) -> float:
        """The largest L that is allowed. By default it follows from the goal's own prior and variance ratios."""
        if goal.problem not in self._variance_caps:
            cap = variance_cap(goal.problem, self._criteria, self.options.variance_cap)
            self._variance_caps[goal.problem] = cap or math.inf
        return self._variance_caps[goal.problem]

    def runs(self, design: np.ndarray, problem: Problem | None = None) -> Runs:
        problem = problem or self.problem
        return problem.runs_at(self.points(design), problem.pinning.order, problem.pinning.searched)

    def is_zero(self, goal: Goal, values: Float[np.ndarray, " criteria"]) -> bool:
        """Whether a design has brought the goal's only criterion down to 0, which none can beat."""
        labels = [label for label, weight in goal.compound.by_label.items() if weight > 0]
        is_usable = self.variances(values[None])[0] <= min(self.variance_cap(goal), np.finfo(float).max)
        is_usable &= not goal.exceeded(dict(zip(self.labels, values, strict=True)))
        return bool(is_usable and len(labels) == 1 and values[self.labels.index(labels[0])] == 0)

    @cached_property
    def labels(self) -> list[str]:
        return [criterion.label for criterion in self.scorer.criteria]

    def values(self, problem: Problem, designs: Int[np.ndarray, "designs n setting"]) -> Values:
        """From scratch and in float64, in the order of `labels`. The problem gives τ²."""
        return np.array([self._values_of(problem, design) for design in designs])

    def _values_of(self, problem: Problem, design: Int[np.ndarray, "n setting"]) -> list[float]:
        if (key := (problem, hashlib.sha256(design.tobytes()).digest())) not in self._scored:
            self._scored[key] = list(self.scorer.values(self.runs(design, problem), problem).values())
        return self._scored[key]

    def scores(self, goal: Goal, values: Values) -> Float[np.ndarray, " designs"]:
        """What decides the winner: the log of the compound, and the penalty on any value above its cap."""
        weights = np.array([goal.compound.by_label.get(label, 0) for label in self.labels])
        caps = np.array([goal.all_caps().get(label, math.inf) for label in self.labels])
        caps = np.where(np.array(self.labels) == "L", np.minimum(caps, self.variance_cap(goal)), caps)
        with np.errstate(invalid="ignore", divide="ignore"):
            scores = weighted_and_capped(finite_log(values), weights, np.log(caps)).sum(axis=1)
        is_usable = np.isfinite(self.variances(values)) | goal.compound.allows_singular
        return np.where(is_usable & ~np.isnan(scores), scores, math.inf)

    def are_usable(self, values: Values) -> Bool[np.ndarray, " designs"]:
        """Whether they can fit the model, and keep to the user's limits."""
        is_within = [not self.goals[0].exceeded(dict(zip(self.labels, each, strict=True))) for each in values]
        return np.isfinite(self.variances(values)) & is_within

    def variances(self, values: Values) -> Float[np.ndarray, " designs"]:
        """L, which is infinite for a singular design, and 0 where there are no primary terms."""
        return values[:, self.labels.index("L")] if "L" in self.labels else np.zeros(len(values))

    @cached_property
    def ties(self) -> TieBreaker:
        return TieBreaker(self.problem)

    def preferred(self, designs: Int[np.ndarray, "designs n setting"]) -> int:
        """The position of the one to take, among designs that are equally good."""
        distinct = list({design.tobytes(): index for index, design in reversed(list(enumerate(designs)))}.values())
        if len(distinct) == 1:
            return 0
        distinct.sort()
        return distinct[self.ties.preferred(np.array([self.points(designs[each]) for each in distinct]))]

    def best_of(self, scores: Float[np.ndarray, " designs"], designs: Int[np.ndarray, "designs n setting"]) -> int:
        """Rounding does not choose among designs that tie."""
        tied = np.flatnonzero(scores <= scores.min() + SAME_VALUE)
        return int(tied[self.preferred(designs[tied])]) if len(tied) else 0


def _check_held_apart(goal: Goal) -> None:
    """Where replicates count once, it pays to repeat a few settings that lie far apart."""
    first, problem = goal.binding[0], goal.problem
    is_alone = all(isinstance(each, Maximin | MaxPro) and each.distinct for each in goal.binding)
    if is_alone and problem.replicates and not problem.latin:
        raise DesignError(
            f"With distinct=True and nothing beside it, {first.label} is best with just two settings. Give the problem "
            "replicates=False, or put a criterion with pure error, such as DP, in a compound with it."
        )
