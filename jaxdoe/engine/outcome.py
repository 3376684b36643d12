"""What a search has found: the designs at which its starts ended, and from the best of them a `Design`."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.criteria.clusters import holds_twins
from jaxdoe.criteria.filling import Maximin, MaxPro
from jaxdoe.designs.bounds.proofs import ideal_of
from jaxdoe.designs.design import Design
from jaxdoe.designs.scored import SearchReport
from jaxdoe.engine.driver.scheduler import Scheduler
from jaxdoe.engine.driver.stages import Stages
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.jobs import GIVEN, RANDOM, Stage
from jaxdoe.engine.judge import SAME_VALUE
from jaxdoe.engine.setup.pool import too_wide_ranges
from jaxdoe.engine.setup.steps import off_the_levels
from jaxdoe.engine.task import Task
from jaxdoe.engine.ties import rival_fraction
from jaxdoe.errors import DesignError, RunCountError
from jaxdoe.problem.region.points import Points


class Finalists(NamedTuple):
    """The design at which each start of one goal ended, and its values from scratch."""

    designs: Int[np.ndarray, "starts n setting"]
    values: Float[np.ndarray, "starts criteria"]
    kinds: list[str]  # of start
    random_starts: int  # they come first
    random_sweeps: float  # of all random starts together
    exchanges: int
    is_finished: bool  # and not cut short by the time
    reason: str = "effort spent"  # for which a finished search stopped


class Outcome(NamedTuple):
    task: Task
    finalists: list[Finalists | None]  # None for a goal that Ctrl-C came before
    seconds: float = 0.0
    compile_seconds: float = 0.0
    interrupted: bool = False
    history: tuple[tuple[float, float], ...] = ()
    deadline: float = math.inf  # for leaving the levels

    def design(self, goal: Goal, settings: Int[np.ndarray, "n setting"], searched: int) -> Design:
        """A design for a goal, with the report of the search whose number is `searched`."""
        task, problem, start = self.task, goal.problem, self.task.options.start
        design = Design.from_runs(problem, task.judge.runs(settings, problem), goal.compound)
        # In the search's own order of the runs, so that it rounds as the starts' scores did.
        score = task.judge.scores(goal, task.judge.values(problem, settings[None]))[0]
        design = replace(design, search=self.report(searched, settings, goal, score))
        if math.isfinite(design.value) and task.given is None:
            design = self._or_a_fraction(goal, design, task.points(settings)) if task.options.anneal else design
            design = off_the_levels(design, task.options.seed, self._goes_on, task.parts.has_left_levels)
        if start is not None:  # which may lie off the grid
            runs = problem.runs_at(start, problem.pinning.order, problem.pinning.searched)
            changes: dict[str, Any] = {"starts_at_best": 0, "proven_optimal": False, "kept_to_levels": False}
            given = Design.from_runs(
                problem, runs, goal.compound, design.search and replace(design.search, start=GIVEN, **changes)
            )
            is_capped = given.criteria.get("L", 0) > max(task.judge.variance_cap(goal), design.criteria.get("L", 0))
            is_better = given.value < design.value * (1 - SAME_VALUE) or goal.exceeded(design.criteria)
            if is_better and not is_capped and not goal.exceeded(given.criteria):
                design = given
        if not math.isfinite(design.value):
            raise self.failure(goal)
        if goal.exceeded(design.criteria):
            raise self._beyond_limits(goal, design.criteria)
        if problem.family == "choice" and holds_twins(problem, problem.code_quietly(design.table)):
            raise DesignError(
                "No design was found whose sets hold different alternatives. Use smaller sets, or more levels."
            )
        return design

    def _or_a_fraction(self, goal: Goal, design: Design, points: Points) -> Design:
        """Many two-level designs tie, and a search seldom comes upon the one of least aberration."""
        if design.search is None or (runs := rival_fraction(goal.problem, points)) is None:
            return design
        fraction = Design.from_runs(goal.problem, runs, goal.compound, replace(design.search, start="regular fraction"))
        is_capped = fraction.criteria.get("L", 0) > self.task.judge.variance_cap(goal) or goal.exceeded(
            fraction.criteria
        )
        if is_capped or not fraction.value <= design.value * (1 + SAME_VALUE):
            return design
        if fraction.value < design.value * (1 - SAME_VALUE):
            return replace(fraction, search=replace(design.search, start="regular fraction", starts_at_best=0))
        return fraction if self.task.judge.ties.preferred(np.array([points, runs.points])) else design

    def _found(self) -> list[dict[str, float]]:
        """The values of every start's design."""
        found = (values for each in filter(None, self.finalists) for values in each.values)
        return [dict(zip(self.task.judge.labels, values.tolist(), strict=True)) for values in found]

    def _all_infinite(self, labels: list[str]) -> bool:
        return all(any(math.isinf(each[label]) for label in labels) for each in self._found())

    def _nearest_to_limits(self, goal: Goal) -> dict[str, float] | None:
        """Of the designs that only a limit rules out."""

        def excess(values: dict[str, float]) -> float:
            return max(values[label] / limit for label, limit in goal.at_most.items())

        usable = [each for each in self._found() if math.isfinite(goal.compound.value(each)) and goal.exceeded(each)]
        return min(usable, key=excess, default=None)

    def _beyond_limits(self, goal: Goal, values: Mapping[str, float]) -> BaseException:
        if self.interrupted:
            return KeyboardInterrupt()
        missed = [
            f"{label} = {values[label]:.6g}, against a limit of {goal.at_most[label]:.6g}"
            for label in goal.exceeded(values)
        ]
        return RunCountError(
            f"No design was found within at_most. The nearest has {'; and '.join(missed)}. Raise the limit, change "
            "the number of runs or the model, or search for longer."
        )

    def _goes_on(self) -> bool:
        return not self.interrupted and time.perf_counter() < self.deadline

    def failure(self, goal: Goal) -> BaseException:
        if self.interrupted:
            return KeyboardInterrupt()
        if goal.at_most and (nearest := self._nearest_to_limits(goal)):
            return self._beyond_limits(goal, nearest)
        names = [each.label for each in goal.compound.active if isinstance(each, MaxPro | Maximin)]
        if names and self._all_infinite(names):
            return DesignError(
                f"No design was found with a finite value of {names[0]}. Maximin needs all the runs to differ. "
                "MaxPro needs that in each Continuous factor and component, so give a factor that has few "
                "settings as a list of levels, or ask for fewer runs."
            )
        if remark := too_wide_ranges(goal.problem):
            return DesignError(f"No start reached a design with a finite value of {goal.compound}. {remark}")
        return RunCountError(
            f"No start reached a design with a finite value of {goal.compound}: all were singular, had no pure "
            "error, or gave NaN. Add runs, use more or larger units or a smaller model, or search for longer."
        )

    def report(
        self, searched: int, settings: Int[np.ndarray, "n setting"], goal: Goal, best_score: float | None = None
    ) -> SearchReport | None:
        """Of the search whose number is `searched`, for a design that serves a goal."""
        task, finalists = self.task, self.finalists[searched]
        if finalists is None:
            return None
        scores = task.judge.scores(task.goals[searched], finalists.values)
        at_best = scores <= (scores.min() if best_score is None else best_score) + SAME_VALUE
        starts, ideal = finalists.random_starts, ideal_of(goal.problem, goal.compound)
        kinds = (
            kind
            for each in filter(None, [finalists, *self.finalists])
            for kind, design in zip(each.kinds, each.designs, strict=True)
            if np.array_equal(design, settings)
        )
        is_zero = task.judge.is_zero(goal, task.judge.values(goal.problem, settings[None])[0])
        return SearchReport(
            seed=task.options.seed,
            method=task.plan.method,
            precision=task.plan.precision,
            starts=starts,
            starts_at_best=int(np.sum(at_best[:starts])),
            sweeps=round(finalists.random_sweeps / max(starts, 1)),
            exchanges=finalists.exchanges,
            seconds=self.seconds,
            compile_seconds=self.compile_seconds,
            status=(
                status := "interrupted" if self.interrupted else "finished" if finalists.is_finished else "time limit"
            ),
            reason=finalists.reason if status == "finished" else status,
            variance_cap=task.judge.variance_cap(goal) if math.isfinite(task.judge.variance_cap(goal)) else None,
            history=self.history,
            start=next(kinds, RANDOM),
            runner_up=_runner_up(scores),
            at_most=dict(goal.at_most),
            kept_to_levels=not task.parts.has_left_levels
            and not task.setup.only_allots
            and task.problem.candidates is None,
            proven_optimal=is_zero or (ideal is not None and ideal.is_met(task.judge.runs(settings))),
        )


def _runner_up(scores: Float[np.ndarray, " starts"]) -> float | None:
    others = np.sort(scores[np.isfinite(scores)])[1:2]
    return round(100 * math.exp(scores.min() - others[0]), 4) if len(others) else None


def finalists_of(scheduler: Scheduler, stages: Stages, goal: int) -> Finalists | None:
    """The random starts come first, and so win a tie that nothing else breaks."""
    task, names = (
        scheduler.task,
        [name for name in scheduler.jobs if name.goal == goal and scheduler.wanted_chains(name)],
    )
    if not names:
        return None
    designs, values, kinds, sweeps, exchanges = [], [], list[str](), 0.0, 0
    for name in sorted(names, key=lambda name: (not name.is_random, name.number)):
        job, wanted = scheduler.jobs[name], scheduler.wanted_chains(name)
        if job.values is None:  # it was cut short
            job = stages.cut_short(name, job)
        assert job.values is not None
        designs.append(job.chains.best_design[:wanted])
        values.append(job.values[:wanted])
        kinds += job.origins[:wanted]
        if name.is_random:
            sweeps += job.sweeps * wanted
        exchanges += job.exchanges * wanted
    starts = sum(scheduler.wanted_chains(name) for name in names if name.is_random)
    is_finished = all(scheduler.jobs[name].stage == Stage.DONE for name in names)
    is_finished &= goal in scheduler.settled or starts == task.plan.starts
    reason = scheduler.settled[goal][1] if goal in scheduler.settled else "effort spent"
    return Finalists(np.concatenate(designs), np.vstack(values), kinds, starts, sweeps, exchanges, is_finished, reason)
