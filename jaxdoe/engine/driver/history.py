"""The best value of a search over time, for the progress bar and the report. It changes no design."""

import math

import numpy as np

from jaxdoe.engine.driver.clock import Clock
from jaxdoe.engine.jobs import Job, Stage
from jaxdoe.engine.judge import SAME_VALUE
from jaxdoe.engine.task import Task

RESCORING_SHARE = 0.03  # of the time, at the most
LARGEST_LOG = 700  # that a float can hold the exponential of


class History:
    def __init__(self, task: Task, clock: Clock, earlier: list[tuple[float, float]]) -> None:
        self.task, self.clock, self.entries = task, clock, list(earlier)  # each has the seconds and the value
        self._best_estimate, self._rescoring_due = math.inf, 0.0

    @property
    def best(self) -> float | None:
        return self.entries[-1][1] if self.entries else None

    def note(self, job: Job, chain: int) -> None:
        """While a chain explores, its score is only an estimate, so a design that leads is scored again in float64."""
        score, now = float(job.chains.best_score[chain]), self.clock.seconds
        if job.stage == Stage.EXPLORE:
            if score >= self._best_estimate or now < self._rescoring_due:
                return
            self._best_estimate = score
            score = self.task.exact_scores(0, job.chains.best_design[chain, None], np.array([score]))[0]
            self._rescoring_due = now + (self.clock.seconds - now) / RESCORING_SHARE
        value = math.exp(min(score, LARGEST_LOG))
        if self.best is None or value < self.best * (1 - SAME_VALUE):
            self.entries.append((now, value))
