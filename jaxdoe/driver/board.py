"""The jobs of a search: which is next, where each stands, and when the answer is clear. Threads share it."""

import itertools
import math
import threading
from collections.abc import Iterator

import jax

from jaxdoe.driver.checkpoint import Checkpoint
from jaxdoe.driver.clock import Clock
from jaxdoe.driver.history import History
from jaxdoe.driver.jobs import Job, JobId, Stage
from jaxdoe.driver.stopping import verdict
from jaxdoe.driver.task import Task
from jaxdoe.exchange.objective import UNUSABLE


class Board:
    def __init__(self, task: Task, saved: Checkpoint, clock: Clock) -> None:
        self.task, self.clock, self.history = task, clock, History(task, clock, saved.history)
        self.jobs: dict[JobId, Job] = {}
        self.settled: dict[int, tuple[JobId, str]] = {}  # by goal: the last job that is needed, and why
        self._has_design: set[int] = set()  # the goals
        self._lock = threading.RLock()
        for name in sorted(saved.jobs):
            self.post(name, task.resumed(name, saved.jobs[name]), is_news=False)
        self._due = self._in_order()

    def _in_order(self) -> Iterator[JobId]:
        """For each goal: structured starts, and then random ones. Hosts take them in turn."""
        plan, host, hosts = self.task.plan, jax.process_index(), jax.process_count()
        yield from [name for name, job in self.jobs.items() if job.stage != Stage.DONE]
        for goal in range(len(self.task.goals)):
            structured = (JobId(goal, False, number) for number in range(host, plan.structured_chunks, hosts))
            random = (JobId(goal, True, number) for number in itertools.count(host, hosts))
            for name in itertools.chain(structured, itertools.takewhile(self._is_due, random)):
                if name not in self.jobs and self._is_due(name):
                    yield name

    def _is_due(self, name: JobId) -> bool:
        """However late it is, a goal gets the first job of each sort until it has a design."""
        is_first = name.number == jax.process_index() and not self.has_design(name.goal)
        return self.wanted_chains(name) > 0 and (is_first or self.clock.left_to_explore(name.goal) > 0)

    def take(self, count: int) -> list[JobId]:
        with self._lock:
            return list(itertools.islice(self._due, count))

    def wanted_chains(self, name: JobId) -> int:
        """None is wanted once the answer is clear."""
        if name.goal in self.settled and name > self.settled[name.goal][0]:
            return 0
        if not name.is_random and name in self.jobs:
            return len(self.jobs[name].origins)
        return self.task.plan.wanted_of(name)

    def has_design(self, goal: int) -> bool:
        return goal in self._has_design

    def post(self, name: JobId, job: Job, is_news: bool = True) -> None:
        with self._lock:
            self.jobs[name] = job
            wanted = self.wanted_chains(name)
            if job.walk.best_scores[:wanted].min(initial=math.inf) < UNUSABLE:
                self._has_design.add(name.goal)
                if is_news and len(self.task.goals) == 1:
                    self.history.note(job, int(job.walk.best_scores[:wanted].argmin()))
            # Earlier jobs still finish, so the design does not depend on which thread is first.
            if job.stage == Stage.DONE and wanted and (found := verdict(self.task, name, wanted, self.jobs)):
                self.settled[name.goal] = min(found, self.settled.get(name.goal, found))

    @property
    def share_done(self) -> float:
        plan, goals = self.task.plan, len(self.task.goals)
        if plan.starts is None:
            return self.clock.share_spent
        with self._lock:
            explored = [job.explored for name, job in self.jobs.items() if name.is_random]
        chunks = goals * math.ceil(math.ceil(plan.starts / plan.chains) / jax.process_count())
        return min(max(self.clock.share_spent, sum(explored) / chunks, len(self.settled) / goals), 1)

    def as_checkpoint(self) -> Checkpoint:
        with self._lock:
            return Checkpoint(self.task.identity, self.clock.seconds, list(self.history.entries), dict(self.jobs))
