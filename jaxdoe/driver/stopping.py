"""When the random starts have made the answer clear. It reads them in their order, so no clock decides."""

import itertools
from collections.abc import Mapping

import numpy as np

from jaxdoe.driver.jobs import Job, JobId
from jaxdoe.driver.task import SAME_VALUE, Task

AGREEING, FEWEST = 12, 32  # starts


def last_needed(task: Task, goal: int, jobs: Mapping[JobId, Job]) -> JobId | None:
    """The first chunk by which enough starts share the best value. An effort that the user set is spent in full."""
    options, scores = task.options, np.zeros(0)
    if options.starts or options.sweeps or options.seconds or not options.anneal:
        return None
    for name in (JobId(goal, number) for number in itertools.count()):
        if (
            name not in jobs
            or (values := jobs[name].values) is None
            or len(scores) + len(values) >= (task.plan.starts or 0)
        ):
            break
        scores = np.append(scores, task.scores(task.goals[goal], values))
        if (
            len(scores) >= FEWEST
            and np.isfinite(scores.min())
            and np.sum(scores <= scores.min() + SAME_VALUE) >= AGREEING
        ):
            return name
    return None
