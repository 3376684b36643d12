"""The search, from a problem to its best design."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.criteria.compound import as_compound
from jaxdoe.driver.jobs import Job, JobId, Phase
from jaxdoe.driver.loop import Driver
from jaxdoe.driver.objectives import Goal
from jaxdoe.driver.options import Options
from jaxdoe.driver.resuming import task_for
from jaxdoe.driver.task import SAME_VALUE, Task, Values
from jaxdoe.errors import RunCountError
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.runs import Points
from jaxdoe.results.design import Design
from jaxdoe.results.ideal import ideal_of
from jaxdoe.results.scored import SearchReport
from jaxdoe.runtime.devices import single_threaded_numpy

RANDOM = "random"


def search(
    problem: Problem,
    criterion: Any,
    *,
    seed: int = 0,
    starts: int | None = None,
    sweeps: int | None = None,
    seconds: float | None = None,
    method: str = "auto",
    anneal: bool = True,
    draws: int | None = None,
    precision: str = "auto",
    variance_cap: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Design:
    """Find the design that minimises a criterion. Ctrl-C returns the best design so far.

    Structured starts, such as orthogonal arrays, compete with random ones. At the default effort, the search stops as
    soon as a design is proven optimal, or enough starts agree on the best value.

    Args:
        criterion: a name, a criterion object, a function, or a mapping of those to weights.
        seed: with the same effort it gives the same design on a given platform, unless `seconds` is set.
        starts: how many random starts. By default it follows from the problem's size, as `sweeps` does.
        sweeps: how many annealed passes over the runs each start makes, before it descends.
        seconds: spend this much wall time, compiling included.
        method: "point", "coordinate", or "auto" for whichever costs less.
        anneal: False is the paper's plain exchange, where each start is random and only descends.
        draws: how many draws from the prior score MSE_D during the search.
        precision: of the proposals: "float32", "float64" or "auto". The last descent is always in float64.
        variance_cap: the largest L that is allowed. It keeps lack-of-fit criteria away from singular designs.
        progress: whether to show a bar. By default, in a terminal and in a notebook.
        checkpoint: a file in which the search saves itself, and from which the same call resumes.

    >>> import jaxdoe as jd
    >>> design = jd.search(jd.Problem({"dose": [0, 5, 10]}, runs=6, primary="quadratic"), "D")
    >>> design.table["dose"].tolist()
    [0.0, 0.0, 5.0, 5.0, 10.0, 10.0]
    """
    options = Options(
        seed, starts, sweeps, seconds, method, anneal, draws, precision, variance_cap, progress, checkpoint
    )
    goal = Goal(checked_problem(problem), as_compound(criterion))
    return best_design(goal, options)


def best_design(goal: Goal, options: Options, given: Points | None = None) -> Design:
    outcome = search_goals([goal], options, given=given)
    if (finalists := outcome.finalists[0]) is None:
        raise outcome.failure(goal)
    return outcome.design(goal, finalists.designs[first_best(outcome.task.scores(goal, finalists.values))], 0)


class Finalists(NamedTuple):
    """The design at which each start of one goal ended, and its values from scratch."""

    designs: Int[np.ndarray, "starts n *setting"]
    values: Float[np.ndarray, "starts criteria"]
    kinds: list[str]  # of start
    random_sweeps: int  # of all chains together
    structured_sweeps: int
    is_finished: bool  # and not cut short by the time
    reason: str = "effort spent"  # for which a finished search stopped


class Outcome(NamedTuple):
    task: Task
    finalists: list[Finalists | None]  # None for a goal that Ctrl-C came before
    seconds: float = 0.0
    compile_seconds: float = 0.0
    interrupted: bool = False
    history: tuple[tuple[float, float], ...] = ()

    def design(self, goal: Goal, settings: Int[np.ndarray, "n *setting"], searched: int) -> Design:
        """A design for a goal, with the report of the search whose number is `searched`."""
        design = Design.from_runs(goal.problem, self.task.runs(settings), goal.compound)
        if not math.isfinite(design.value):
            raise self.failure(goal)
        # In the search's own order of the runs, so that it rounds as the starts' scores did.
        score = self.task.scores(goal, self.task.values(goal.problem, settings[None]))[0]
        return replace(design, search=self.report(searched, settings, goal, score))

    def failure(self, goal: Goal) -> BaseException:
        if self.interrupted:
            return KeyboardInterrupt()
        return RunCountError(
            f"No start reached a design with a finite value of {goal.compound}: all were singular, or had no pure "
            "error. Add runs, use more or larger units or a smaller model, or search for longer."
        )

    def report(
        self, searched: int, settings: Int[np.ndarray, "n *setting"], goal: Goal, best_score: float | None = None
    ) -> SearchReport | None:
        """Of the search whose number is `searched`, for a design that serves a goal."""
        task, finalists = self.task, self.finalists[searched]
        if finalists is None:
            return None
        scores = task.scores(task.goals[searched], finalists.values)
        at_best = scores <= (scores.min() if best_score is None else best_score) + SAME_VALUE
        starts, ideal = finalists.kinds.count(RANDOM), ideal_of(goal.problem, goal.compound)
        kinds = (
            kind
            for each in filter(None, [finalists, *self.finalists])
            for kind, design in zip(each.kinds, each.designs, strict=True)
            if np.array_equal(design, settings)
        )
        return SearchReport(
            seed=task.options.seed,
            method=task.plan.method,
            precision=task.proposal_precision,
            starts=starts,
            starts_at_best=int(np.sum(at_best[:starts])),
            sweeps=round(finalists.random_sweeps / max(starts, 1)),
            exchanges=(finalists.random_sweeps + finalists.structured_sweeps) * task.plan.exchanges_per_sweep,
            seconds=self.seconds,
            compile_seconds=self.compile_seconds,
            status=(
                status := "interrupted" if self.interrupted else "finished" if finalists.is_finished else "time limit"
            ),
            reason=finalists.reason if status == "finished" else status,
            variance_cap=task.variance_cap if math.isfinite(task.variance_cap) else None,
            history=self.history,
            start=next(kinds, RANDOM),
            proven_optimal=ideal is not None and ideal.is_met(task.runs(settings)),
        )


def first_best(scores: Float[np.ndarray, " designs"]) -> int:
    """The first of the designs that tie, so that rounding does not choose among them."""
    return int(np.argmax(scores <= scores.min() + SAME_VALUE))


def search_goals(goals: Sequence[Goal], options: Options, effort: float = 1.0, given: Points | None = None) -> Outcome:
    """Search for several goals in one batch. `effort` scales the default starts and sweeps.

    With `given` runs, it only allots them to the units.
    """
    with single_threaded_numpy():
        began = time.perf_counter()
        task = task_for(goals, options, effort) if given is None else Task(goals, options, effort, given=given)
        return _outcome_of(task, began)


def _outcome_of(task: Task, began: float) -> Outcome:
    goals = task.goals
    if len(task.free_runs) == 0:
        only = task.setup.pinned[None]
        return Outcome(task, [Finalists(only, task.values(goal.problem, only), [RANDOM], 0, 0, True) for goal in goals])
    driver = Driver(task, began)
    driver.run()
    finalists = [_finalists(driver, goal) for goal in range(len(goals))]
    return Outcome(task, finalists, driver.seconds, driver.compile_seconds, driver.interrupted, tuple(driver.history))


def _cut_short(task: Task, name: JobId, job: Job, wanted: int) -> tuple[Int[np.ndarray, "starts n *setting"], Values]:
    """For each chain, the better of its best design and its latest one, which no sweep has ranked yet."""
    goal, halves = task.goals[name.goal], [job.chunk.best_designs[:wanted], job.chunk.designs[:wanted]]
    both, values = (
        np.concatenate(halves),
        np.vstack([task.chunk_values(goal.problem, job.chunk, each) for each in halves]),
    )
    kept = np.arange(wanted) + wanted * task.scores(goal, values).reshape(2, wanted).argmin(axis=0)
    return both[kept], values[kept]


def _finalists(driver: Driver, goal: int) -> Finalists | None:
    """The random starts come first, and so win a tie."""
    names = [name for name in driver.jobs if name.goal == goal and driver.wanted_chains(name)]
    if not names:
        return None
    designs, values, kinds, sweeps = [], [], list[str](), {True: 0, False: 0}
    for name in sorted(names, key=lambda name: (name.chunk < 0, name.turn)):
        job, wanted = driver.jobs[name], driver.wanted_chains(name)
        ends = _cut_short(driver.task, name, job, wanted) if job.values is None else (job.chunk.designs, job.values)
        designs.append(ends[0][:wanted])
        values.append(ends[1][:wanted])
        kinds += job.kinds or [RANDOM] * wanted
        sweeps[bool(job.kinds)] += int(job.chunk.sweeps) * wanted
    is_finished = all(driver.jobs[name].phase == Phase.DONE for name in names)
    is_finished &= goal in driver.settled or kinds.count(RANDOM) == driver.task.plan.starts
    return Finalists(
        np.concatenate(designs),
        np.vstack(values),
        kinds,
        sweeps[False],
        sweeps[True],
        is_finished,
        driver.reasons.get(goal, "effort spent"),
    )
