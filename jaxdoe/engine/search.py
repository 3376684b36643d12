"""The search, from a problem to its best design."""

import itertools
import math
import os
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.criteria.compound import as_compound
from jaxdoe.designs.bounds.proofs import ideal_of
from jaxdoe.designs.design import Design
from jaxdoe.designs.display import filled_cells
from jaxdoe.designs.saved_format import problem_record
from jaxdoe.designs.scored import SearchReport
from jaxdoe.engine.driver.checkpoint import CheckpointFile
from jaxdoe.engine.driver.loop import Driver
from jaxdoe.engine.driver.resuming import resumed_task
from jaxdoe.engine.driver.scheduler import Scheduler
from jaxdoe.engine.driver.stages import Stages
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.jobs import GIVEN, RANDOM, Stage
from jaxdoe.engine.judge import SAME_VALUE
from jaxdoe.engine.options import Options
from jaxdoe.engine.setup.given_start import start_points
from jaxdoe.engine.setup.pool import too_wide_ranges
from jaxdoe.engine.setup.steps import check_steps, off_the_levels, on_allowed_levels
from jaxdoe.engine.task import Task
from jaxdoe.errors import DesignError, RunCountError, listing, whole_number
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.points import Points
from jaxdoe.support.runtime.devices import numpy_for_searching

MOST_PROBLEMS = 10_000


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
    start: Any = None,
) -> Design:
    """Find the design that minimises a criterion. Ctrl-C returns the best design so far.

    Structured starts, such as orthogonal arrays, compete with random ones. At the default effort, the search stops as
    soon as a design is proven optimal, or enough starts agree on the best value.

    Args:
        criterion: a name, a criterion object, a function, or a mapping of those to weights.
        seed: with the same effort it gives the same design on a given platform, unless `seconds` is set.
        starts: how many random starts. By default it follows from the problem's size, as `sweeps` does.
        sweeps: how long each start explores. A sweep has steps enough to look at every run, and to move a quarter.
        seconds: spend this much wall time, compiling included.
        method: "point", "coordinate", or "auto" to choose by the number of candidates.
        anneal: False is the paper's plain exchange, where each start is random and only descends.
        draws: how many draws from the prior score MSE_D during the search.
        precision: of the proposals: "float32", "float64" or "auto". The last descent is always in float64.
        variance_cap: the largest L that is allowed. It keeps lack-of-fit criteria away from singular designs.
        progress: whether to show a bar. By default, in a terminal and in a notebook.
        checkpoint: a file in which the search saves itself, and from which the same call resumes.
        start: a design or a table to start from, beside the other starts. The result is never worse than it.

    >>> import jaxdoe as jd
    >>> design = jd.search(jd.Problem({"dose": [0, 5, 10]}, runs=6, primary="quadratic"), "D")
    >>> design.table["dose"].tolist()
    [0.0, 0.0, 5.0, 5.0, 10.0, 10.0]
    """
    options = Options(
        seed, starts, sweeps, seconds, method, anneal, draws, precision, variance_cap, progress, checkpoint
    )
    goal = Goal(checked_problem(problem), as_compound(criterion))
    if start is not None:
        options = replace(options, start=start_points(problem, start, goal.compound))
    return best_design(goal, options)


def search_many(problems: Iterable[Problem], criterion: Any, **options: Any) -> list[Design]:
    """A design for each of some problems that differ only in their priors, τ² or variance ratios, as one batch.

    Args:
        options: those of `search`. `starts` and `sweeps` are for each problem, and `seconds` is for all.

    >>> import jaxdoe as jd
    >>> problems = [jd.Problem(jd.cube(1), 5, "linear", "quadratic", tau2=each) for each in (0.001, 10)]
    >>> [design.table["x1"].tolist().count(0) for design in jd.search_many(problems, "Bayes_D")]
    [0, 1]
    """
    if not isinstance(problems, Iterable) or not (problems := list(itertools.islice(problems, MOST_PROBLEMS + 1))):
        raise DesignError("search_many takes a list of problems, such as [problem.replace(prior=each) for ...].")
    whole_number("The number of problems", len(problems), 1, MOST_PROBLEMS)
    first, *others = (_without_numbers(checked_problem(each)) for each in problems)
    for number, other in enumerate(others, 2):
        if differing := [name for name in {**first, **other} if first.get(name) != other.get(name)]:
            raise DesignError(
                f"Problem {number} differs from the first in: {listing(differing)}. A batch may differ only in prior, "
                "tau2 and finite variance ratios. Search the others one by one."
            )
    compound = as_compound(criterion)
    return best_designs([Goal(each, compound) for each in problems], Options.of(options))


def _without_numbers(problem: Problem) -> dict[str, Any]:
    record: dict[str, Any] = problem_record(problem) | {
        "prior": None,
        "tau2": None,
        "the parameters, or their order": problem.primary_terms,
    }
    record["functions"] = [
        each for each in (problem.primary, problem.potential, *problem.constraints) if not isinstance(each, str)
    ]
    for stratum in record.get("strata", {}).values():
        stratum["variance_ratio"] = stratum["variance_ratio"] == "inf"
    return record


def best_design(goal: Goal, options: Options, given: Points | None = None) -> Design:
    return best_designs([goal], options, given)[0]


def best_designs(goals: Sequence[Goal], options: Options, given: Points | None = None) -> list[Design]:
    outcome, designs = search_goals(goals, options, given=given), []
    for number, (goal, finalists) in enumerate(zip(goals, outcome.finalists, strict=True)):
        if finalists is None:
            raise outcome.failure(goal)
        best = outcome.task.judge.best_of(outcome.task.judge.scores(goal, finalists.values), finalists.designs)
        designs.append(outcome.design(goal, finalists.designs[best], number))
    if len(goals[0].problem.pinning.open_runs):
        warnings.warn(filled_cells(goals[0].problem), stacklevel=4)
    return designs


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
            design = off_the_levels(design, task.options.seed, self._goes_on)
        if start is not None:  # which may lie off the grid
            runs = problem.runs_at(start, problem.pinning.order, problem.pinning.searched)
            changes: dict[str, Any] = {"starts_at_best": 0, "proven_optimal": False, "kept_to_levels": False}
            given = Design.from_runs(
                problem, runs, goal.compound, design.search and replace(design.search, start=GIVEN, **changes)
            )
            is_capped = given.criteria.get("L", 0) > max(task.judge.variance_cap(goal), design.criteria.get("L", 0))
            if given.value < design.value * (1 - SAME_VALUE) and not is_capped:
                design = given
        if not math.isfinite(design.value):
            raise self.failure(goal)
        return design

    def _goes_on(self) -> bool:
        return not self.interrupted and time.perf_counter() < self.deadline

    def failure(self, goal: Goal) -> BaseException:
        if self.interrupted:
            return KeyboardInterrupt()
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
            kept_to_levels=not task.hops and not task.setup.only_allots and task.problem.candidates is None,
            proven_optimal=is_zero or (ideal is not None and ideal.is_met(task.judge.runs(settings))),
        )


def _runner_up(scores: Float[np.ndarray, " starts"]) -> float | None:
    others = np.sort(scores[np.isfinite(scores)])[1:2]
    return round(100 * math.exp(scores.min() - others[0]), 4) if len(others) else None


def search_goals(goals: Sequence[Goal], options: Options, effort: float = 1.0, given: Points | None = None) -> Outcome:
    """Search for several goals in one batch. `effort` scales the default starts and sweeps.

    With `given` runs, it only allots them to the units.
    """
    began, allowed, problem = time.perf_counter(), options.seconds or math.inf, goals[0].problem
    with numpy_for_searching():
        if given is None:
            check_steps(problem)
            on_levels = {each: on_allowed_levels(each) for each in {goal.problem for goal in goals}}
            goals = [goal._replace(problem=on_levels[goal.problem]) for goal in goals]
            if options.seconds and goals[0].problem is not problem:  # the descent takes the other half
                options = replace(options, seconds=options.seconds / 2)
        if found := CheckpointFile(options.checkpoint).peek():
            task = resumed_task(goals, options, effort, given, found)
        else:
            task = Task(goals, options, effort, given=given)
        return _outcome_of(task, began)._replace(deadline=began + allowed)


def _outcome_of(task: Task, began: float) -> Outcome:
    if len(task.problem.pinning.settled) == task.problem.runs:  # so there is only one design
        only = task.pinned[None]
        values = [task.judge.values(goal.problem, only) for goal in task.goals]
        return Outcome(task, [Finalists(only, each, [RANDOM], 1, 0, 0, True) for each in values])

    driver = Driver(task, began)
    driver.run()
    scheduler, clock = driver.scheduler, driver.clock
    finalists = [_finalists(scheduler, driver.stages, goal) for goal in range(len(task.goals))]
    history = tuple(scheduler.history.entries)
    return Outcome(task, finalists, clock.seconds, clock.compile_seconds, driver.interrupted, history)


def _finalists(scheduler: Scheduler, stages: Stages, goal: int) -> Finalists | None:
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
