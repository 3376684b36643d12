"""A search from a checkpoint goes on with its plan, and with the problem as it was then understood.

Format 1 holds a mixture's runs on a grid of whole steps from 0. Formats 1 and 2 take numbered labels for a slope.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

from jaxdoe.engine.digests import problems_digest
from jaxdoe.engine.driver.checkpoint import VERSION, Checkpoint
from jaxdoe.engine.effort.plan import MOST_CHAINS, SavedPlan
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import CHOICES, Options
from jaxdoe.engine.task import Task
from jaxdoe.errors import listing
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Component
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.units.pinning import Pinning

OLD_DEFAULT_STEP = 0.1


def resumed_task(
    goals: Sequence[Goal], options: Options, effort: float, given: Points | None, found: Checkpoint
) -> Task:
    goals, saved, plan = _with_old_slopes(goals, found), found.identity, _saved_plan(found)
    components = {name: each for name, each in goals[0].problem.factors.items() if isinstance(each, Component)}
    if not components or given is not None or "grid" in saved or goals[0].problem.likelihood is not None:
        return Task(goals, options, effort, plan, given)
    total, own_step = next((each.total, each.step) for each in components.values())
    for step in dict.fromkeys([own_step, OLD_DEFAULT_STEP]):
        stated = {name: replace(each, step=total / max(round(total / step), 1)) for name, each in components.items()}
        if problems_digest([goal.problem for goal in goals], stated) == saved.get("problem"):
            whole = {name: _in_whole_steps(each) for name, each in stated.items()}
            if whole != components or len(goals[0].problem.design_region.cut_blends):
                warnings.warn(
                    f"The checkpoint holds blends in whole steps of {step:g}, so the search keeps to those. "
                    "Delete it to search the whole region.",
                    stacklevel=1,
                )
            problems = {goal.problem: _with(goal.problem, whole) for goal in goals}
            task = Task([goal._replace(problem=problems[goal.problem]) for goal in goals], options, effort, plan)
            task.identity["problem"] = saved["problem"]
            del task.identity["grid"]
            return task
    return Task(goals, options, effort, plan)


def _saved_plan(found: Checkpoint) -> SavedPlan | None:
    """What a checkpoint has settled. None if that makes no sense, and resuming will then refuse it."""
    method, precision, chains, sweeps, plan = map(
        found.identity.get, ("method", "precision", "starts in a chunk", "sweeps", "plan")
    )
    if method not in CHOICES["method"][1:] or precision not in CHOICES["precision"][1:]:
        return None
    if not (isinstance(chains, int) and isinstance(sweeps, int) and 0 < chains <= MOST_CHAINS["gpu"] and sweeps > 0):
        return None
    starts = max((chains * (name.number + 1) for name in found.jobs if name.is_random), default=0)
    return SavedPlan(method, precision, chains, sweeps, starts, str(plan) if found.version == VERSION else "older")


def _with_old_slopes(goals: Sequence[Goal], found: Checkpoint) -> Sequence[Goal]:
    covariates = goals[0].problem.covariates
    if covariates is None or not (names := covariates.select_dtypes("category").columns.tolist()):
        return goals
    try:
        with warnings.catch_warnings(action="ignore"):
            slopes = covariates.astype(dict.fromkeys(names, float))
            older = [goal._replace(problem=goal.problem.replace(covariates=slopes)) for goal in goals]
            digest = problems_digest([goal.problem for goal in older])
    except ValueError:  # the labels cannot be slopes
        return goals
    if digest != found.identity.get("problem"):
        return goals
    warnings.warn(
        f"The checkpoint takes these covariates for slopes, so the search does too: {listing(names)}. "
        "Delete it to search with them as labels.",
        stacklevel=1,
    )
    return older


def _in_whole_steps(component: Component) -> Component:
    low, high = math.ceil(component.low / component.step - 1e-9), math.floor(component.high / component.step + 1e-9)
    return replace(component, low=round(low * component.step, 12), high=round(high * component.step, 12))


def _with(problem: Problem, components: dict[str, Component]) -> Problem:
    problem = problem.replace(factors={**problem.factors, **components})
    if not len(problem.design_region.cut_blends):
        return problem
    region = Region(problem.factors, problem.design_region.constraints, problem.region, None, keeps_to_grid=True)
    pinning = Pinning(problem.unit_columns, problem.fixed, problem.center_points, region)
    return Problem.unchecked(**problem.arguments, models=replace(problem.models, pinning=pinning))
