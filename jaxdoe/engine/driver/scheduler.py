"""Which job of a search is next, where each stands, and when the search may stop. The threads share it."""

import itertools
import math
import threading
from collections.abc import Iterator

import jax
import numpy as np

from jaxdoe.engine.driver.checkpoint import Checkpoint
from jaxdoe.engine.driver.clock import Clock
from jaxdoe.engine.driver.history import History
from jaxdoe.engine.jobs import GIVEN_NUMBER, Job, JobId, Stage
from jaxdoe.engine.judge import SAME_VALUE
from jaxdoe.engine.penalties import UNUSABLE
from jaxdoe.engine.task import Task

FEWEST_STARTS = 8  # before a search may stop early
FEWEST_AGREEING = 4  # starts, which must have reached the best value by then


class Scheduler:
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
        given = [] if self.task.options.start is None else [GIVEN_NUMBER]
        taken = set[JobId]()
        yield from [name for name, job in self.jobs.items() if job.stage != Stage.DONE]
        if plan.jobs_at_once > 1:  # every goal's quick starts first, since the others would share their calls in vain
            quick = [
                number for number in range(host, plan.quick_starts, hosts) if plan.is_quick(JobId(0, True, number))
            ]
            early = [JobId(goal, True, number) for goal in range(len(self.task.goals)) for number in quick]
            taken.update(early)
            yield from (name for name in early if name not in self.jobs and self._is_due(name))

        for goal in range(len(self.task.goals)):
            structured = (
                JobId(goal, False, number) for number in [*range(plan.structured_chunks), *given][host::hosts]
            )
            random = (JobId(goal, True, number) for number in itertools.count(host, hosts))
            for name in itertools.chain(structured, itertools.takewhile(self._is_due, random)):
                if name not in self.jobs and name not in taken and self._is_due(name):
                    yield name

    def _is_due(self, name: JobId) -> bool:
        """However late it is, a goal gets the first job of each sort until it has a design."""
        is_first = name.number == jax.process_index() and not self.has_design(name.goal)
        return self.wanted_chains(name) > 0 and (is_first or self.clock.left_to_explore(name.goal) > 0)

    def take(self, count: int) -> list[JobId]:
        """The next jobs, or none when the search may stop."""
        with self._lock:
            return list(itertools.islice(self._due, count))

    def wanted_chains(self, name: JobId) -> int:
        """How many of a job's chains count: none, if the search may stop before it."""
        if name.goal in self.settled and name > self.settled[name.goal][0]:
            return 0
        if name.is_random:
            return self.task.plan.wanted_of(name.number)
        return len(self.jobs[name].origins) if name in self.jobs else self.task.plan.chains

    def has_design(self, goal: int) -> bool:
        return goal in self._has_design

    def post(self, name: JobId, job: Job, is_news: bool = True) -> None:
        """Record how far a job has got. One from a checkpoint or another host is no news for the history."""
        with self._lock:
            self.jobs[name] = job
            wanted = self.wanted_chains(name)
            if job.chains.best_score[:wanted].min(initial=math.inf) < UNUSABLE:
                self._has_design.add(name.goal)
                if is_news and len(self.task.goals) == 1:
                    self.history.note(job, int(job.chains.best_score[:wanted].argmin()))
            # Earlier jobs still finish, so the design does not depend on which thread is first.
            if job.stage == Stage.DONE and wanted and (found := self._verdict(name, wanted)):
                self.settled[name.goal] = min(found, self.settled.get(name.goal, found))

    def _verdict(self, name: JobId, wanted: int) -> tuple[JobId, str] | None:
        """The last job that a goal needs and the reason, as far as is known now that this one is done."""
        task, goal, job, found = self.task, self.task.goals[name.goal], self.jobs[name], []
        assert job.values is not None
        best = task.judge.scores(goal, job.values[:wanted]).argmin()
        is_ideal = task.judge.is_zero(goal, job.values[best]) or task.is_ideal(name.goal, job.chains.best_design[best])
        if task.options.anneal and is_ideal:
            found.append((name, "proven optimal"))
        if task.plan.stops_early and (agreed := self._agreed_by(name.goal)):
            found.append((agreed, "starts agree"))
        return min(found, default=None)

    def _agreed_by(self, goal: int) -> JobId | None:
        """The first chunk by which enough of the random starts share the best value."""
        task, scores = self.task, np.zeros(0)
        for name in (JobId(goal, True, number) for number in itertools.count()):
            values = self.jobs[name].values if name in self.jobs else None
            if values is None or len(scores) + len(values) >= (task.plan.starts or 0):
                break
            scores = np.append(scores, task.judge.scores(task.goals[goal], values))
            agreeing = np.sum(scores <= scores.min() + SAME_VALUE)
            if len(scores) >= FEWEST_STARTS and np.isfinite(scores.min()) and agreeing >= FEWEST_AGREEING:
                return name
        return None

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
