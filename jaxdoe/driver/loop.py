"""The one search driver. Threads run stretches of jitted sweeps, and the calling thread keeps the time,
the progress bar, the checkpoint and Ctrl-C.
"""

import math
import threading
import time
import warnings
from concurrent.futures import FIRST_EXCEPTION, wait
from pathlib import Path

import jax
import numpy as np

from jaxdoe.driver import checkpoint
from jaxdoe.driver.checkpoint import Checkpoint
from jaxdoe.driver.jobs import Job, JobId, Phase, after_stretch, next_stretch
from jaxdoe.driver.progress import ProgressBar
from jaxdoe.driver.proposing import Proposer
from jaxdoe.driver.stopping import last_needed
from jaxdoe.driver.task import Task
from jaxdoe.errors import DesignError
from jaxdoe.exchange.objective import UNUSABLE
from jaxdoe.runtime import devices
from jaxdoe.starts.generators import ROUNDS
from jaxdoe.tables.sheets import as_path
from jaxdoe.tables.writing import check_writable, write_atomically

STRETCH_SECONDS = 0.1  # between two looks at the clock
CHECKPOINT_SECONDS = 1.0
STRUCTURED_TIME = 0.4  # the share of a timed search by which structured starts must be annealed
DESCENT_SWEEPS = 12  # the time that a timed search keeps back for the descent, in sweeps
WORTHWHILE_SWEEPS = 60  # of a random start. With time for fewer, the structured starts may use it all


class Driver:
    def __init__(self, task: Task, began: float) -> None:
        self.task, self.began = task, began
        # Hosts must first meet within 30 s of each other, so that cannot wait until the search ends.
        if jax.process_count() > 1 and len(set(devices.from_all_hosts(repr(task.identity()).encode()))) > 1:
            raise DesignError("The hosts were given different searches. Use the same problem and options on each.")
        self.path = self._checkpoint_path()
        self.saved = checkpoint.resume(self.path, task.identity()) if self.path else Checkpoint({}, 0.0, [], {})
        self.jobs, self.history = dict(self.saved.jobs), list(self.saved.history)
        self.settled: dict[int, JobId] = {}  # by goal, the job after which the answer is clear
        self.reasons: dict[int, str] = {}
        for name, job in self.jobs.items():
            self._note_end(name, job)
        self.waiting = [name for name, job in self.jobs.items() if job.phase != Phase.DONE]
        # Hosts take the chunks in turn. The plain exchange has no structured ones.
        count = len(ROUNDS) * task.plan.structured_chunks * task.options.anneal
        self.proposes = count > 0
        numbers = range(-1 - jax.process_index(), -1 - count, -jax.process_count())
        self.structured = [
            [name for number in numbers if (name := JobId(goal, number)) not in self.jobs]
            for goal in range(len(task.goals))
        ]
        self.proposer = Proposer(task, self._may_propose)
        self.lock, self.stopping = threading.Lock(), threading.Event()
        self.interrupted = False
        self.sweep_seconds = math.inf  # the latest measure of one sweep of a chunk
        self.compile_seconds, self.ready, self.deadline = 0.0, time.perf_counter(), math.inf
        self.next_chunks = [jax.process_index()] * len(task.goals)
        for name in self.jobs:
            self.next_chunks[name.goal] = max(self.next_chunks[name.goal], name.chunk + jax.process_count())

    def _checkpoint_path(self) -> Path | None:
        if self.task.options.checkpoint is None:
            return None
        host = f".host{jax.process_index()}" * (jax.process_index() > 0)
        return check_writable(f"{as_path(self.task.options.checkpoint, 'checkpoint')}{host}")

    @property
    def seconds(self) -> float:
        """Of searching, which leaves out compiling."""
        return self.saved.seconds + time.perf_counter() - self.ready

    def run(self) -> dict[JobId, Job]:
        """Search, and return every job, from every host."""
        task = self.task
        with ProgressBar(task.options.progress if jax.process_index() == 0 else False) as bar:
            self._prepare()
            threads = devices.thread_count(task.devices, task.plan.chunk_bytes)
            with devices.workers(threads) as pool:
                try:
                    self._watch([pool.submit(self._work) for _ in range(threads)], bar)
                except KeyboardInterrupt:
                    self.interrupted = True
                finally:
                    self.stopping.set()
            bar.show(self._share_done(), self._best())
        self._save()
        if jax.process_count() > 1:
            for content in devices.from_all_hosts(checkpoint.to_bytes(Checkpoint({}, 0.0, [], self.jobs))):
                for name, job in checkpoint.from_bytes(content).jobs.items():
                    self.jobs[name] = job
                    self._note_end(name, job)
        return self.jobs

    def _prepare(self) -> None:
        """Compile what the search needs, and set its clock. A proven optimum needs nothing."""
        task, self.ready = self.task, time.perf_counter()
        if task.options.seconds is not None:
            self.deadline = self.began + task.options.seconds - self.saved.seconds
        is_settled = self.proposes and self.proposer.settles_every_goal()
        before = time.perf_counter()
        if not is_settled:
            self._compile()
        self.compile_seconds = time.perf_counter() - before
        self.ready += self.compile_seconds
        if task.options.seconds is not None:
            # Compiling counts towards the time, but cannot take all of it.
            self.deadline = max(self.deadline, self.ready + max(task.options.seconds - self.saved.seconds, 0) / 4)
        for goal in range(len(task.goals) * is_settled):
            self._propose(JobId(goal, -1))

    def _compile(self) -> None:
        """Call each program once, side by side, with no sweeps to make."""
        task, name = self.task, JobId(0, 0)
        job = task.start(name)
        stretch = next_stretch(job, 0, task.plan.sweeps, math.inf, False)[0]
        if any(criterion.is_custom for criterion in task.scorer.criteria):
            task.values(task.problem, job.chunk.designs)  # wrong values should fail now, and not after the search
        pool = devices.workers(3)
        precisions = dict.fromkeys([task.plan.precision, "float64"])
        calls: list = [pool.submit(task.advance, each, [(name, job.chunk, stretch)]) for each in precisions]
        if self.proposes:
            calls.append(pool.submit(self.proposer.compile))
        pool.shutdown(wait=False)  # so that Ctrl-C need not wait for the compiler
        for call in calls:
            call.result()

    def _watch(self, workers: list, bar: ProgressBar) -> None:
        save_due, running = 0.0, workers
        while running:
            finished, unfinished = wait(running, STRETCH_SECONDS, FIRST_EXCEPTION)
            for worker in finished:
                worker.result()
            running = list(unfinished)
            bar.show(self._share_done(), self._best())
            if (before := self.seconds) > save_due:
                self._save()
                save_due = self.seconds + max(CHECKPOINT_SECONDS, 20 * (self.seconds - before))

    def _save(self) -> None:
        if self.path is None:
            return
        with self.lock:
            now = Checkpoint(self.saved.identity, self.seconds, list(self.history), dict(self.jobs))
        try:
            write_atomically(self.path, checkpoint.to_bytes(now))
        except DesignError as error:
            warnings.warn(f"The search goes on, but its checkpoint is behind. {error}", stacklevel=1)

    def _best(self) -> float | None:
        return self.history[-1][1] if self.history else None

    def _share_done(self) -> float:
        plan = self.task.plan
        by_time = (time.perf_counter() - self.ready) / max(self.deadline - self.ready, 1e-9)
        if plan.starts is None:
            return min(by_time, 1)
        with self.lock:
            done = sum(job.annealed for job in self.jobs.values() if not job.kinds)
        if len(self.settled) == len(self.task.goals):
            return 1
        chunks = len(self.task.goals) * math.ceil(math.ceil(plan.starts / plan.chains) / jax.process_count())
        return min(max(by_time, done / chunks), 1)

    def _deadline_of(self, goal: int, share: float = 1) -> float:
        """The goals of a batch share the time equally, with the time before a checkpoint."""
        origin = self.ready - self.saved.seconds
        return origin + (self.deadline - origin) * (goal + share) / len(self.task.goals)

    def _take(self, may_be_random: bool = True) -> JobId | None:
        """The next job that is due: any that a checkpoint left unfinished, then structured starts, then random ones."""
        with self.lock:
            while self.waiting:
                if self.wanted_chains(name := self.waiting.pop(0)):
                    return name
            for goal, number in enumerate(self.next_chunks):
                while self.structured[goal]:
                    name = self.structured[goal].pop(0)
                    if self.wanted_chains(name) and (-name.chunk <= len(ROUNDS) or self._affordable(name) > 0):
                        return name
                name, is_needed = JobId(goal, number), number == jax.process_index() and not self._has_start(goal)
                if self.wanted_chains(name) and (is_needed or self._affordable(name) > 0):
                    if not may_be_random:
                        return None
                    self.next_chunks[goal] += jax.process_count()
                    self.jobs[name] = self.task.start(name)  # at once, so that a checkpoint has no gap
                    return name
        return None

    def _may_propose(self) -> bool:
        return not self.stopping.is_set() and time.perf_counter() < self.deadline

    def _propose(self, name: JobId) -> None:
        job = self.proposer.job(name)
        if job is not None and not self.stopping.is_set():  # a round that was cut off is made again on resuming
            self._publish(name, job, float(job.chunk.best_scores.min()))

    def _work(self) -> None:
        """Take a job for each device, see them through, and take more."""
        while not self.stopping.is_set():
            if (first := self._take()) is None:
                return
            # Structured starts are brief. Beside random ones, they would leave their devices idle.
            names = [first, *filter(None, (self._take(first.chunk >= 0) for _ in self.task.devices[1:]))]
            for name in names:
                if name not in self.jobs:
                    self._propose(name)
            group = {name: self.jobs[name] for name in names if name in self.jobs}
            while group := {name: job for name, job in group.items() if self._goes_on(name, job)}:
                group.update(self._stretch(group))

    def _has_start(self, goal: int) -> bool:
        """Whether a structured start already gives the goal a usable design."""
        jobs = [job for name, job in self.jobs.items() if name.goal == goal and job.kinds]
        return any(job.chunk.best_scores.min() < UNUSABLE for job in jobs)

    def _goes_on(self, name: JobId, job: Job) -> bool:
        """A descent may overrun the time a little, and longer while the goal has no usable design."""
        if job.phase == Phase.DONE or self.stopping.is_set() or not self.wanted_chains(name):
            return False
        with self.lock:
            has_start = self._has_start(name.goal)
        grace = max(0.05 * (self.deadline - self.ready) / len(self.task.goals), 0 if has_start else 0.25)
        sweep_ends = time.perf_counter() + (self.sweep_seconds if math.isfinite(self.sweep_seconds) else 0)
        in_time = sweep_ends < self._deadline_of(name.goal) + grace
        return in_time or not (has_start or job.chunk.best_scores.min() < UNUSABLE)

    def _stretch(self, group: dict[JobId, Job]) -> dict[JobId, Job]:
        """A few sweeps for those jobs of a group that are in its earliest phase."""
        task, before = self.task, time.perf_counter()
        phase = min(job.phase for job in group.values())
        due = {name: job for name, job in group.items() if job.phase == phase}
        count = max(1, int(min(STRETCH_SECONDS, self.deadline - before) / self.sweep_seconds))
        planned = {
            name: next_stretch(
                job,
                count,
                task.plan.cool_sweeps if job.kinds else task.plan.sweeps,
                self._affordable(name),
                not task.options.anneal,
            )
            for name, job in due.items()
        }
        chunks = task.advance(task.precision_of(phase), [(name, due[name].chunk, planned[name][0]) for name in due])
        made = max(int(chunk.sweeps - job.chunk.sweeps) for chunk, job in zip(chunks, due.values(), strict=True))
        if phase == Phase.ANNEAL or math.isinf(self.sweep_seconds):
            self.sweep_seconds = (time.perf_counter() - before) / max(made, 1)
        for name, chunk in zip(list(due), chunks, strict=True):
            job = after_stretch(due[name], chunk, planned[name][1])
            if job.phase == Phase.DONE:
                job = job._replace(
                    values=task.chunk_values(task.goals[name.goal].problem, job.chunk, job.chunk.designs)
                )
            due[name] = job
            self._publish(name, due[name], float(chunk.best_scores[: self.wanted_chains(name)].min(initial=math.inf)))
        return due

    def _affordable(self, name: JobId) -> float:
        """How many more sweeps of annealing the time allows."""
        ends, structured_end = self._deadline_of(name.goal), self._deadline_of(name.goal, STRUCTURED_TIME)
        leaves_enough = ends - structured_end >= WORTHWHILE_SWEEPS * self.sweep_seconds
        left = (structured_end if name.chunk < 0 and leaves_enough else ends) - time.perf_counter()
        if math.isinf(left):
            return math.inf
        if math.isinf(self.sweep_seconds):
            return self.task.plan.sweeps if left > 0 else 0
        return max(left / self.sweep_seconds - DESCENT_SWEEPS, 0)

    def wanted_chains(self, name: JobId) -> int:
        """The last chunk may hold more chains than were asked for. None is wanted once the answer is clear."""
        plan = self.task.plan
        if name.turn > self.settled.get(name.goal, name).turn:
            return 0
        if name.chunk < 0 or plan.starts is None:
            return plan.chains
        return int(np.clip(plan.starts - name.chunk * plan.chains, 0, plan.chains))

    def _note_end(self, name: JobId, job: Job) -> None:
        """Earlier jobs still finish, so the design does not depend on which thread is first."""
        if job.values is not None and (wanted := self.wanted_chains(name)):
            best = self.task.scores(self.task.goals[name.goal], job.values[:wanted]).argmin()
            if self.task.is_ideal(name.goal, job.chunk.designs[best]) and self.task.options.anneal:
                self.settled[name.goal], self.reasons[name.goal] = name, "proven optimal"
            agreed = last_needed(self.task, name.goal, self.jobs)
            if agreed is not None and (name.goal not in self.settled or agreed.turn < self.settled[name.goal].turn):
                self.settled[name.goal], self.reasons[name.goal] = agreed, "starts agree"

    def _publish(self, name: JobId, job: Job, score: float) -> None:
        with self.lock:
            self.jobs[name] = job
            self._note_end(name, job)
            is_news = len(self.task.goals) == 1 and score < math.log(self._best() or 1e300) - 1e-9
            if is_news:
                self.history.append((self.seconds, math.exp(score)))
