"""Everything that is settled before the first step, for one goal or a batch of them."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdoe.criteria.cap import GUARD, variance_cap
from jaxdoe.criteria.compound import shared_criteria
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.designs.saved_format import criterion_record, factor_records, problem_record, table_record
from jaxdoe.engine.effort.plan import Plan
from jaxdoe.engine.jobs import Job, JobId
from jaxdoe.engine.options import Options
from jaxdoe.engine.setup.objectives import Goal
from jaxdoe.engine.ties import TieBreaker
from jaxdoe.engine.updates.objective import finite_log, weighted_and_capped
from jaxdoe.problem.checks import check_enough_units
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Factor
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.runs import Runs

SAME_VALUE = 1e-9  # relative
FEWEST_AGREEING = 4  # starts, which must have reached the best value for a search to stop early

Values: TypeAlias = Float[np.ndarray, "designs criteria"]


class Task(ABC):
    """What the driver needs of any search. A design has an entry for each run, in a form of the task's own."""

    plan: Plan
    devices: tuple[Any, ...]

    def __init__(self, goals: Sequence[Goal], options: Options, given: Points | None) -> None:
        """With `given` runs, the search only allots them to the units."""
        criteria, compounds = shared_criteria(goal.compound for goal in goals)
        self.goals = [goal._replace(compound=compound) for goal, compound in zip(goals, compounds, strict=True)]
        self.options, self.problem, self.given = options, goals[0].problem, given
        problem = self.problem

        self._criteria, self._variance_caps = criteria, dict[Problem, float]()
        # Following the cap slows every step. The usual one is far off for a criterion that mostly shuns singularity.
        shunning = min(sum(each.weight_of(part) for part in criteria if part.shuns_singular) for each in compounds)
        is_followed = math.isfinite(self.variance_cap(goals[0])) and (
            options.variance_cap is not None or shunning < 1 / 2
        )
        self.searched = Scorer(problem, (*criteria, GUARD) if is_followed else criteria)
        self.scorer = Scorer.for_report(problem, criteria)
        self._scored: dict[tuple[Problem, bytes], list[float]] = {}
        needing = [each for compound in compounds for each in compound.active if each.needs_pure_error]
        everywhere = (each for each in needing if each.needs_primary and getattr(each, "W", None) is None)
        check_enough_units(problem.models, next((each.label for each in everywhere), None))
        problem.check_enough_runs(needing[0].label if needing else None)

    def variance_cap(self, goal: Goal) -> float:
        """The largest L that is allowed. By default it follows from the goal's own prior and variance ratios."""
        if goal.problem not in self._variance_caps:
            cap = variance_cap(goal.problem, self._criteria, self.options.variance_cap)
            self._variance_caps[goal.problem] = cap or math.inf
        return self._variance_caps[goal.problem]

    @property
    @abstractmethod
    def pinned(self) -> np.ndarray:
        """The part of a design that no move changes."""

    @abstractmethod
    def points(self, design: np.ndarray) -> Points: ...

    def runs(self, design: np.ndarray, problem: Problem | None = None) -> Runs:
        problem = problem or self.problem
        return problem.runs_at(self.points(design), problem.pinning.order, problem.pinning.searched)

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

    @property
    def jobs_at_once(self) -> int:
        return 1

    def resumed(self, name: JobId, job: Job) -> Job:
        return job

    def exact_score(self, job: Job, chain: int) -> float:
        """Of a chain's best design, for the first goal."""
        return float(job.chains.best_score[chain])

    def is_ideal(self, goal: int, design: np.ndarray) -> bool:
        """Whether the design is proven optimal for the goal of this number."""
        return False

    def is_zero(self, goal: Goal, values: Float[np.ndarray, " criteria"]) -> bool:
        """Whether a design has brought the goal's only criterion down to 0, which none can beat."""
        labels = [label for label, weight in goal.compound.by_label.items() if weight > 0]
        is_usable = self.variances(values[None])[0] <= min(self.variance_cap(goal), np.finfo(float).max)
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
        caps = np.array([goal.caps.get(label, math.inf) for label in self.labels])
        caps = np.where(np.array(self.labels) == "L", np.minimum(caps, self.variance_cap(goal)), caps)
        with np.errstate(invalid="ignore", divide="ignore"):
            scores = weighted_and_capped(finite_log(values), weights, np.log(caps)).sum(axis=1)
        return np.where(np.isfinite(self.variances(values)), scores, math.inf)

    def variances(self, values: Values) -> Float[np.ndarray, " designs"]:
        """L, which is infinite for a singular design, and 0 where there are no primary terms."""
        return values[:, self.labels.index("L")] if "L" in self.labels else np.zeros(len(values))

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this search. More starts or more seconds may be added on resuming."""
        return {
            "problem": problems_digest([goal.problem for goal in self.goals]),
            "plan": "current",
            "criterion": digest([[criterion_record(goal.compound), _binding_caps(goal)] for goal in self.goals]),
            **{name: getattr(self.options, name) for name in ("seed", "anneal", "draws", "variance_cap")},
            **{name: getattr(self.plan, name) for name in ("method", "sweeps", "precision")},
            "kind of budget": "sweeps" if self.options.seconds is None else "seconds",
            "starts in a chunk": self.plan.chains,
            **({} if self.given is None else {"runs to allot": digest(self.given.tolist())}),
            **({} if self.options.start is None else {"start": digest(self.options.start.tolist())}),
            "hosts": jax.process_count(),
        }


def problems_digest(problems: Sequence[Problem], factors: Mapping[str, Factor] | None = None) -> str:
    """`factors` stand in for those of the same names."""
    records = [problem_record(problem) for problem in problems]
    for problem, record in zip(problems, records, strict=True):
        record["factors"] = factor_records({**problem.factors, **(factors or {})})
        if problem.candidates is not None:  # their names change no search
            record["candidates"] = table_record(problem.candidates[list(problem.factors)])
    return digest(records)


def digest(record: Any) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def _binding_caps(goal: Goal) -> dict[str, float]:
    """Caps that are all infinite are no caps, so a checkpoint serves either."""
    return dict(goal.caps) if any(map(math.isfinite, goal.caps.values())) else {}
