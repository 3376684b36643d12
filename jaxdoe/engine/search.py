"""The way into the engine: `search` makes a `Task`, a `Driver` runs it, and its `Outcome` gives the design."""

import itertools
import math
import os
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxdoe.criteria.compound import as_compound
from jaxdoe.criteria.default import default_criterion
from jaxdoe.designs.design import Design
from jaxdoe.designs.display import filled_cells
from jaxdoe.designs.saved_format import problem_record
from jaxdoe.engine.driver.checkpoint import CheckpointFile
from jaxdoe.engine.driver.loop import Driver
from jaxdoe.engine.driver.resuming import resumed_task
from jaxdoe.engine.goal import Goal, with_limits
from jaxdoe.engine.jobs import RANDOM
from jaxdoe.engine.options import Options
from jaxdoe.engine.outcome import Finalists, Outcome, finalists_of
from jaxdoe.engine.setup.given_start import start_points
from jaxdoe.engine.setup.steps import check_steps, on_allowed_levels
from jaxdoe.engine.task import Task
from jaxdoe.errors import DesignError, listing, whole_number
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.points import Points
from jaxdoe.support.runtime.devices import numpy_for_searching

MOST_PROBLEMS = 10_000


def search(
    problem: Problem,
    criterion: Any = None,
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
    at_most: Mapping[Any, float] | None = None,
) -> Design:
    """Find the design that minimises a criterion. Ctrl-C returns the best design so far.

    Structured starts, such as orthogonal arrays, compete with random ones. At the default effort, the search stops as
    soon as a design is proven optimal, or enough starts agree on the best value.

    Args:
        problem: the experiment.
        criterion (str, Criterion, function or mapping): a name, a criterion object, a function, or a mapping of those
            to weights. By default it is one that suits the problem, and the design says which.
        seed: with the same effort it gives the same design on a given platform, unless `seconds` is set.
        starts: how many random starts. By default it follows from the problem's size, as `sweeps` does, and weak
            starts go on from the designs of strong ones. With `starts`, each stays by itself.
        sweeps: how long each start explores. A sweep looks at every run, and has at least one step for every four.
            With a prior, it is one hop, and for filling the space a few changes of every setting.
        seconds: spend this much wall time, compiling included.
        method: "point", "coordinate", or "auto" to choose by the number of candidates.
        anneal: False is the paper's plain exchange, where each start is random and only descends.
        draws: for MSE_D, how many draws of the potential terms' coefficients. A curve's are `prior_draws`.
        precision: of the proposals: "float32", "float64" or "auto". The last descent is always in float64.
        variance_cap: the largest L that is allowed. It keeps lack-of-fit criteria away from singular designs.
        progress: whether to show a bar. By default, in a terminal and in a notebook.
        checkpoint: a file in which the search saves itself, and from which the same call resumes.
        start (DataFrame, Design, mapping or path): a design or a table to start from, beside the other starts. The
            result is never worse than it.
        at_most: upper limits on any criteria, such as a budget for `Cost`. If no design is found within them, the
            error says how near one came.

    Returns:
        The best design that was found.

    >>> import jaxdoe as jd
    >>> design = jd.search(jd.Problem({"dose": [0, 5, 10]}, runs=6, primary="quadratic"), "D")
    >>> design.table["dose"].tolist()
    [0.0, 0.0, 5.0, 5.0, 10.0, 10.0]
    """
    options = Options(
        seed, starts, sweeps, seconds, method, anneal, draws, precision, variance_cap, progress, checkpoint, at_most
    )
    criterion, reason = default_criterion(checked_problem(problem)) if criterion is None else (criterion, "")
    goal = Goal(checked_problem(problem), as_compound(criterion))
    if start is not None:
        options = replace(options, start=start_points(problem, start, goal.compound))
    design = best_design(goal, options)
    return (
        replace(design, notes=(f"No criterion was given, so it is {goal.compound}, {reason}.",)) if reason else design
    )


def search_many(problems: Iterable[Problem], criterion: Any, **options: Any) -> list[Design]:
    """Search for several problems in one batch.

    Args:
        problems: they may differ only in their priors, τ² or variance ratios.
        criterion (str, Criterion, function or mapping): as in `search`.
        options: those of `search`. `starts` and `sweeps` are for each problem, and `seconds` is for all.

    Returns:
        A design for each, in their order.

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
    goals = with_limits(goals, options.at_most)
    outcome, designs = search_goals(goals, options, given=given), []
    for number, (goal, finalists) in enumerate(zip(goals, outcome.finalists, strict=True)):
        if finalists is None:
            raise outcome.failure(goal)
        best = outcome.task.judge.best_of(outcome.task.judge.scores(goal, finalists.values), finalists.designs)
        designs.append(outcome.design(goal, finalists.designs[best], number))
    if len(goals[0].problem.pinning.open_runs):
        warnings.warn(filled_cells(goals[0].problem), stacklevel=4)
    return designs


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
    finalists = [finalists_of(scheduler, driver.stages, goal) for goal in range(len(task.goals))]
    history = tuple(scheduler.history.entries)
    return Outcome(task, finalists, clock.seconds, clock.compile_seconds, driver.interrupted, history)
