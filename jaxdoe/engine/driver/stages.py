"""Taking a job of a search on the grid one stretch further, and from one stage to the next."""

import math
import threading
import time
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.chain import ROUNDING, Chain, Engine, in_jax, in_numpy, new_chains
from jaxdoe.engine.driver.clock import Clock
from jaxdoe.engine.driver.structured_starts import Proposer
from jaxdoe.engine.effort import schedule
from jaxdoe.engine.grid_task import GridTask
from jaxdoe.engine.jobs import GIVEN_NUMBER, Job, JobId, Stage, at_rest
from jaxdoe.engine.moves.move import Draw
from jaxdoe.engine.starts import ternary
from jaxdoe.engine.starts.brief import Core
from jaxdoe.engine.starts.generators import ROUNDS
from jaxdoe.engine.task import FEWEST_AGREEING, SAME_VALUE
from jaxdoe.engine.updates.objective import UNUSABLE
from jaxdoe.support.runtime import compiling, devices
from jaxdoe.support.runtime.settings import local_devices

CULLS = 12  # while a chunk explores
CULLED_SHARE = 1 / 4
UNANIMOUS = 3 / 4  # the share of a quick chunk's chains at its best score, at which it need explore no further
MOST_RANKED = 64  # chains of a chunk. All of a GPU's would take the host longer than their search
MOST_GROWN = 48  # starts of a chunk that are made from cores, for the same reason
MOST_DESCENT = 200  # stretches, since rounding could make a descent cycle
MOST_POLISH_IF_COMPILED = 4  # passes. They run in NumPy, and so are slow for a large problem


class GridStages:
    def __init__(self, task: GridTask, goes_on: Callable[[], bool]) -> None:
        self.task, self.proposer, self.goes_on = task, Proposer(task, goes_on), goes_on
        self.relative = GridStages(task.relative(), goes_on) if task.plan.has_relative else None
        self._compiling = threading.Lock()
        self.explored_chunk = lru_cache(8)(self._explored_chunk)  # the goals of a batch share them
        self._on_device = lru_cache(16)(
            lambda goal, device: compiling.placed(task.exploring(self._compiled_job(goal)), device)
        )

    def prepare(self, post: Callable[[JobId, Job], None]) -> float:
        """Compile what the search needs, and return the seconds that it took. A proven optimum needs nothing."""
        task, proposer = self.task, self.proposer
        if task.plan.structured_chunks and proposer.settles_every_goal():
            for name in (JobId(goal, False, 0) for goal in range(len(task.goals))):
                if job := proposer.job(name):
                    post(name, job)
            return 0.0
        if not task.plan.compiles or task.plan.quick_sweeps:
            return 0.0
        before, pool = time.perf_counter(), devices.workers(2)
        compiled = [pool.submit(each.compile) for each in (self, self.relative) if each]
        for number in range(len(ROUNDS) if task.plan.structured_chunks else 0):  # on a core that the compiler leaves
            pool.submit(proposer.of_round, number)
        pool.shutdown(wait=False)  # so that Ctrl-C need not wait for the compiler
        for each in compiled:
            each.result()
        return time.perf_counter() - before

    def _compiled_job(self, goal: int) -> JobId:
        return JobId(goal, True, self.task.plan.quick_starts)  # which comes after any quick ones

    def compile(self) -> None:
        name = self._compiled_job(0)
        compiling.prepare(in_jax, (), self.arguments(name, self.task.random_job(name)), quick=True)

    def new_job(self, name: JobId) -> Job | None:
        """Three in four of a random job's starts come from a search under D, or from codes, where those suit."""
        if not name.is_random:
            return self.proposer.given_job(name) if name.number == GIVEN_NUMBER else self.proposer.job(name)
        task, job, cores = self.task, self.task.random_job(name), list[Core]()
        count = min(math.ceil(3 / 4 * task.plan.chains), MOST_GROWN)
        if self.relative:
            explored, chains = self.relative.explored_chunk(name.number), task.plan.chains
            best = np.argsort(explored.chains.best_score, stable=True)[:count].tolist()
            cores = [Core(explored.origins[i], self.relative.task.points(explored.chains.best_design[i])) for i in best]
            # Those that go back to one start must not count as starts that agree.
            ancestors = [chains + (explored.ancestors[i] if explored.ancestors else i) for i in best]
            exchanges = explored.exchanges * len(explored.origins) // chains
            job = job._replace(ancestors=(*ancestors, *range(len(best), chains)), exchanges=exchanges)
        elif task.plan.structured_chunks and ternary.suits(task.brief):
            rng = np.random.default_rng([task.options.seed, 6, name.number])
            cores = [ternary.draw(task.brief, rng) for _ in range(count)]
        return self.proposer.grown(job, cores, name.number)

    def _explored_chunk(self, number: int) -> Job:
        name, clock = JobId(0, True, number), Clock(0.0, None, 0.0, 1)
        job = self.new_job(name)
        assert job is not None
        while job.explored < 1 and self.goes_on():
            job = self._advanced(name, job, clock)
        return job

    def advance(self, jobs: Mapping[JobId, Job], clock: Clock) -> dict[JobId, Job]:
        return {
            name: self._explored(name, job, clock) if job.stage == Stage.EXPLORE else self._polished(name, job)
            for name, job in jobs.items()
        }

    def cut_short(self, name: JobId, job: Job) -> Job:
        return self._scored(name, job if job.stage == Stage.POLISH else self._ranked(name, job))

    def arguments(self, name: JobId, job: Job) -> tuple[Engine, Chain, tuple[Draw, ...]]:
        """Of a job's next stretch."""
        engine, options = self.task.exploring(name), self.task.options
        draw = schedule.exploring if options.anneal else schedule.descending
        return engine, job.chains, draw(name, job, engine.moves, self.task.rounds_of(name), options.seed)

    def stretch(self, name: JobId, job: Job) -> Chain:
        engine, chains, draws = self.arguments(name, job)
        if self.task.plan.platform_of(name) == "numpy":
            return in_numpy(engine, chains, draws)
        on_device: Any = self._on_device(name.goal, local_devices()[0])
        chains = compiling.start(in_jax, (), (on_device, chains, draws), quick=True)
        return jax.device_get(chains._replace(tabus=()))._replace(tabus=chains.tabus)  # which stay on the device

    def _explored(self, name: JobId, job: Job, clock: Clock) -> Job:
        if self.task.plan.quick_sweeps and self.task.plan.platform_of(name) != "numpy":
            with self._compiling:
                if not clock.compile_seconds:
                    before = time.perf_counter()
                    self.compile()
                    clock.leave_out(time.perf_counter() - before)
        job = self._advanced(name, job, clock)
        return job if job.explored < 1 else self._ranked(name, job._replace(stretches=0))

    def _advanced(self, name: JobId, job: Job, clock: Clock) -> Job:
        """A job that has used a greater share of the time that it had left than of its steps hurries on."""
        plan, options, began, before = self.task.plan, self.task.options, clock.seconds, job
        job = job._replace(
            chains=self.stretch(name, job),
            stretches=job.stretches + 1,
            sweeps=job.sweeps + self.task.stretch_sweeps(name),
            exchanges=job.exchanges
            + self.task.rounds_of(name)
            * sum(each.steps * each.panel * each.options for each in self.task.exploring(name).moves),
        )
        took, planned = clock.seconds - began, self.task.stretches_of(name) if options.anneal else MOST_DESCENT
        share_of_time = took / max(took + clock.left_to_explore(name.goal), took, 1e-9)
        explored = max(job.stretches / planned, job.explored + (1 - job.explored) * share_of_time)
        if options.anneal:
            has_ended = plan.is_quick(name) and plan.stops_early and explored >= 1 / 2 and _is_unanimous(job.chains)
        else:
            has_ended = np.array_equal(job.chains.design, before.chains.design)
        if explored >= 1 or has_ended:
            return job._replace(explored=1.0)
        is_due = int(explored * CULLS) > int(job.explored * CULLS)
        if is_due and options.anneal and options.starts is None and not plan.is_quick(name):
            job = _culled(job)
        return job._replace(explored=explored)

    def _ranked(self, name: JobId, job: Job) -> Job:
        """Ready for the polish, with float64 scores for the finalists, and infinite ones for the other chains."""
        chains, wanted = job.chains, self.task.plan.wanted_of(name.number) if name.is_random else None
        # A chain learns only at its next round that it has reached full rank.
        designs, is_unusable = chains.best_design.copy(), chains.best_score >= UNUSABLE
        designs[is_unusable] = chains.design[is_unusable]
        best, scores = np.argsort(chains.best_score[:wanted], stable=True), np.full(len(designs), np.inf)
        if job.ancestors:  # one chain stands for each start, so that copies do not count as starts that agree
            best = best[np.sort(np.unique(np.array(job.ancestors)[best], return_index=True)[1])]
        scores[best[:MOST_RANKED]] = self.task.search_scores(name.goal, designs[best[:MOST_RANKED]])
        is_finalist = np.isin(np.arange(len(scores)), np.concatenate(self._leading_ties(scores)))
        return job._replace(stage=Stage.POLISH, chains=at_rest(designs, np.where(is_finalist, scores, np.inf)))

    def _polished(self, name: JobId, job: Job) -> Job:
        """The best few designs descend in float64, until a pass over all the moves finds none that is better."""
        task, engine, ties = self.task, self.task.polishing(name.goal), self._leading_ties(job.chains.best_score)
        designs, scores = job.chains.best_design.copy(), job.chains.best_score.copy()
        start = new_chains(engine, designs[[chains[task.preferred(designs[chains])] for chains in ties]], 0.0)
        end = in_numpy(
            engine, start, schedule.descending(name, job._replace(chains=start), engine.moves, 1, task.options.seed)
        )
        for chains, design, score in zip(ties, end.design, end.best_score, strict=True):
            designs[chains], scores[chains] = design, score
        job = job._replace(chains=at_rest(designs, scores), stretches=job.stretches + 1)
        most = MOST_POLISH_IF_COMPILED if task.plan.compiles and task.options.anneal else MOST_DESCENT
        if np.array_equal(end.design, start.design) or job.stretches >= most:
            return self._scored(name, job)._replace(stage=Stage.DONE)
        return job

    def _scored(self, name: JobId, job: Job) -> Job:
        """With the values of its best few designs from scratch. Chains that tie get one design."""
        task, goal, designs = self.task, self.task.goals[name.goal], job.chains.best_design.copy()
        values = np.full((len(designs), len(task.labels)), np.inf)
        for chains in self._leading_ties(job.chains.best_score):
            designs[chains] = designs[chains[task.preferred(designs[chains])]]
            values[chains] = task.values(goal.problem, designs[chains[:1]])
        if job.held is not None:
            held_values = task.values(goal.problem, job.held)
            held_scores = task.scores(goal, held_values)
            best = held_scores.argmin()
            if held_scores[best] < task.scores(goal, values).min():
                designs[0], values[0] = job.held[best], held_values[best]
        return job._replace(chains=at_rest(designs, job.chains.best_score), values=values, held=None)

    def _leading_ties(self, scores: Float[np.ndarray, " chains"]) -> list[Int[np.ndarray, " chains"]]:
        """The chains at the best score, those at the second best, and so on for a few."""
        order = np.argsort(scores, stable=True)[: max(np.isfinite(scores).sum(), 1)]
        ties = np.split(order, 1 + np.flatnonzero(np.diff(scores[order]) > SAME_VALUE / 10))
        return [np.sort(each) for each in ties[: 2 if self.task.plan.compiles else 4]]


def _is_unanimous(chains: Chain) -> bool:
    scores = chains.best_score
    at_best = scores <= scores.min() + 3 * ROUNDING[scores.dtype.char]
    return bool(at_best.sum() >= 2 * FEWEST_AGREEING and scores.min() < UNUSABLE and at_best.mean() >= UNANIMOUS)


def _culled(job: Job) -> Job:
    """The weakest chains give up, and go on from the best designs of the strongest.

    In a hard problem the chains settle in valleys of very different depth, and few have the time to leave theirs.
    """
    order, count = np.argsort(job.chains.best_score, stable=True), int(CULLED_SHARE * len(job.origins))
    weakest, sources = order[len(order) - count :], np.arange(len(order))
    sources[weakest] = order[:count]
    chains = jax.tree.map(lambda each: np.asarray(each)[sources], job.chains)
    chains.design[weakest] = chains.best_design[weakest]
    origins, ancestors = np.array(job.origins)[sources], np.array(job.ancestors or range(len(order)))[sources]
    return job._replace(chains=chains, origins=tuple(origins.tolist()), ancestors=tuple(ancestors.tolist()))
