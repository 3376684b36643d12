"""When the answer is clear. It reads the jobs in their order, so no clock decides."""

import itertools
from collections.abc import Mapping

import numpy as np

from jaxdoe.driver.jobs import Job, JobId
from jaxdoe.driver.task import SAME_VALUE, Task
from jaxdoe.exchange.objective import UNUSABLE
from jaxdoe.exchange.step import ROUNDING, Walk

FEWEST_AGREEING = 5  # starts, which must have reached the best value
UNANIMOUS = 3 / 4  # the share of a chunk's chains at its best score, at which it need explore no further


def is_unanimous(walk: Walk) -> bool:
    scores = walk.best_scores
    at_best = scores <= scores.min() + 3 * ROUNDING[scores.dtype.char]
    return bool(at_best.sum() >= 2 * FEWEST_AGREEING and scores.min() < UNUSABLE and at_best.mean() >= UNANIMOUS)


def verdict(task: Task, name: JobId, wanted: int, jobs: Mapping[JobId, Job]) -> tuple[JobId, str] | None:
    """The last job that a goal needs and the reason, as far as is known now that this one is done."""
    values = jobs[name].values
    assert values is not None
    best = task.scores(task.goals[name.goal], values[:wanted]).argmin()
    found = []
    is_zero = task.is_zero(task.goals[name.goal], values[best])
    if task.options.anneal and (is_zero or task.is_ideal(name.goal, jobs[name].walk.best_designs[best])):
        found.append((name, "proven optimal"))
    if task.plan.stops_early and (agreed := _agreed_by(task, name.goal, jobs)):
        found.append((agreed, "starts agree"))
    return min(found, default=None)


def _agreed_by(task: Task, goal: int, jobs: Mapping[JobId, Job]) -> JobId | None:
    """The first chunk by which enough of the random starts share the best value."""
    scores = np.zeros(0)
    for name in (JobId(goal, True, number) for number in itertools.count()):
        values = jobs[name].values if name in jobs else None
        if values is None or len(scores) + len(values) >= (task.plan.starts or 0):
            break
        scores = np.append(scores, task.scores(task.goals[goal], values))
        agreeing = np.sum(scores <= scores.min() + SAME_VALUE)
        if len(scores) >= task.plan.fewest_starts and np.isfinite(scores.min()) and agreeing >= FEWEST_AGREEING:
            return name
    return None
