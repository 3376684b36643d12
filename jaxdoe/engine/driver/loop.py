"""The driver. Worker threads run the jobs, while the calling thread shows progress, saves, and watches for Ctrl-C."""

import threading
from concurrent.futures import FIRST_EXCEPTION, wait

import jax
import numpy as np

from jaxdoe.engine.driver import checkpoint
from jaxdoe.engine.driver.clock import Clock
from jaxdoe.engine.driver.progress import ProgressBar
from jaxdoe.engine.driver.scheduler import Scheduler
from jaxdoe.engine.driver.stages import Stages
from jaxdoe.engine.jobs import JobId, Stage
from jaxdoe.engine.task import Task
from jaxdoe.errors import DesignError
from jaxdoe.support.runtime import devices

GLANCE_SECONDS = 0.1
CHANGED = 1e-5  # relative, of a design's value


class Driver:
    def __init__(self, task: Task, began: float) -> None:
        self.task, self.file = task, checkpoint.CheckpointFile(task.options.checkpoint)
        identity = task.identity if self.file.path or jax.process_count() > 1 else {}  # it digests every candidate
        checkpoint.check_hosts_agree(identity)
        saved = self.file.resume(identity)
        _check_functions(task, saved, self.file)
        self.clock = Clock(began, task.options.seconds, saved.seconds, len(task.goals))
        self.scheduler, self.stopping, self.interrupted = Scheduler(task, saved, self.clock), threading.Event(), False
        self.is_past_quick = threading.Event()
        self.stages = Stages(task, lambda: not self.stopping.is_set() and self.clock.share_spent < 1)

    def run(self) -> None:
        """Afterwards the scheduler holds every job, from every host."""
        with ProgressBar(self.task.options.progress if jax.process_index() == 0 else False) as bar:
            self.clock.leave_out(self.stages.prepare(self.scheduler.post))
            threads = self._thread_count()
            with devices.workers(threads) as pool:
                try:
                    running = {pool.submit(self._work, each) for each in range(threads)}
                    while running:
                        ended, running = wait(running, GLANCE_SECONDS, FIRST_EXCEPTION)
                        for worker in ended:
                            worker.result()
                        bar.show(self.scheduler.share_done, self.scheduler.history.best)
                        self.file.save_if_due(self.scheduler.as_checkpoint)
                except KeyboardInterrupt:
                    self.interrupted = True
                finally:
                    self.stopping.set()
        self.file.save(self.scheduler.as_checkpoint)
        for name, job in checkpoint.jobs_of_other_hosts(self.scheduler.jobs):
            self.scheduler.post(name, job, is_news=False)

    def _thread_count(self) -> int:
        """One for each GPU, or for each core."""
        if self.task.devices[0].platform != "cpu" or len(self.task.devices) > 1:
            return len(self.task.devices)
        return devices.thread_count(self.task.plan.chunk_bytes) if self.task.plan.shares_cores else 1

    def _work(self, thread: int) -> None:
        """Quick starts in NumPy run alone, since other threads would only slow them, and they often settle a search."""
        if thread and self.task.plan.quick_sweeps and self.task.plan.quick_platform == "numpy":
            self.is_past_quick.wait()
        try:
            with jax.default_device(self.task.devices[thread % len(self.task.devices)]):
                self._run_jobs()
        finally:
            self.is_past_quick.set()

    def _run_jobs(self) -> None:
        while not self.stopping.is_set() and (names := self.scheduler.take(self.task.plan.jobs_at_once)):
            if names[0].is_random and not self.task.plan.is_quick(names[0]):
                self.is_past_quick.set()
            for name in (each for each in names if each not in self.scheduler.jobs):
                job = self.stages.new_job(name)
                may_be_cut_off = self.stopping.is_set() and self.scheduler.has_design(name.goal)
                if job is not None and not may_be_cut_off:
                    self.scheduler.post(name, job)
            while jobs := {name: self.scheduler.jobs[name] for name in names if self._goes_on(name)}:
                for name, job in self.stages.advance(jobs, self.clock).items():
                    self.scheduler.post(name, job)

    def _goes_on(self, name: JobId) -> bool:
        """A job overruns the time only while its goal has no design."""
        if name not in self.scheduler.jobs or self.scheduler.jobs[name].stage == Stage.DONE or self.stopping.is_set():
            return False
        in_time = self.clock.left(name.goal) > 0 or not self.scheduler.has_design(name.goal)
        return in_time and self.scheduler.wanted_chains(name) > 0


def _check_functions(task: Task, saved: checkpoint.Checkpoint, file: checkpoint.CheckpointFile) -> None:
    """A checkpoint knows a user's function only by its name, so its finished designs must still have their values."""
    has_functions = task.problem.models.functions_state or any(each.is_custom for each in task.judge.scorer.criteria)
    if not has_functions or saved.version != checkpoint.VERSION:
        return
    for name, job in saved.jobs.items():
        if job.values is None:  # it will be scored from scratch
            continue
        chain = int(np.isfinite(job.values).sum(axis=1).argmax())
        then = job.values[chain]
        now = task.judge.values(task.goals[name.goal].problem, job.chains.best_design[chain, None])[0]
        if np.any(np.isfinite(then) & ~np.isclose(now, then, rtol=CHANGED)):
            raise DesignError(
                f"Cannot resume from the checkpoint {str(file.path)!r}: a function of yours now gives other values. "
                "The file is untouched. Choose another path, or delete it to start again."
            )
