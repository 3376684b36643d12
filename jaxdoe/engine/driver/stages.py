"""Taking a job one stretch further, and from one stage to the next: explore, polish, and score from scratch."""

import math
import operator
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.chain import ROUNDING, Chain, Engine, for_many_goals, in_jax, in_numpy, new_chains
from jaxdoe.engine.driver.clock import Clock
from jaxdoe.engine.driver.scheduler import FEWEST_AGREEING
from jaxdoe.engine.driver.structured_starts import Proposer
from jaxdoe.engine.effort import randomness
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.jobs import GIVEN_NUMBER, Job, JobId, Stage, at_rest
from jaxdoe.engine.judge import SAME_VALUE
from jaxdoe.engine.moves.hop import HopMove
from jaxdoe.engine.moves.offer import Randomness
from jaxdoe.engine.penalties import UNUSABLE
from jaxdoe.engine.starts import ternary
from jaxdoe.engine.starts.brief import Core
from jaxdoe.engine.starts.generators import ROUNDS
from jaxdoe.engine.task import Task
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points
from jaxdoe.support.runtime import compiling, devices
from jaxdoe.support.runtime.settings import local_devices

CULLS = 12  # while a chunk explores
CULLED_SHARE = 1 / 4
UNANIMOUS = 3 / 4  # the share of a quick chunk's chains at its best score, at which it need explore no further
MOST_RANKED = 64  # chains of a chunk. All of a GPU's would take the host longer than their search
MOST_GROWN = 48  # starts of a chunk that are made from cores, for the same reason
MOST_DESCENT = 200  # stretches, since rounding could make a descent cycle
MOST_POLISH_IF_COMPILED = 4  # passes. They run in NumPy, and so are slow for a large problem
MOST_POLISH_BY_HOPS = 2  # stretches
SAME_AFTER_DESCENT = 1e-6  # scores of designs between the levels that are so near are one design's
MERGED = 1e-3  # in coded units. Runs that end so near each other become replicates, unless that is worse

Call = tuple[Engine, Chain, tuple[Randomness, ...]]  # the arguments of one stretch


class Stages:
    def __init__(self, task: Task, goes_on: Callable[[], bool]) -> None:
        self.task, self.proposer, self.goes_on = task, Proposer(task, goes_on), goes_on
        self.relative = Stages(task.relative(), goes_on) if task.plan.has_relative else None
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
        if task.plan.platform_of(JobId(0, True, 0)) == "numpy":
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
        call = self.arguments(name, self.task.random_job(name))
        function, arguments = (
            (in_jax, call) if self.task.plan.jobs_at_once == 1 else (for_many_goals, self._stacked([call]))
        )
        compiling.prepare(function, (), arguments, quick=not self.task.parts.outline.anneals)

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
            job = self._after_exploring(name, job, self.stretch(name, job), clock, 0.0)
        return job

    def advance(self, jobs: Mapping[JobId, Job], clock: Clock) -> dict[JobId, Job]:
        """Run one stretch of each job, and begin its next stage if that is due."""
        self._compile_if_due(jobs, clock)
        began = clock.seconds
        if self.task.plan.jobs_at_once == 1:
            ends = [self.stretch(name, job) for name, job in jobs.items()]
        else:
            ends = self._stretches_at_once(jobs)

        advanced = {}
        for (name, job), end in zip(jobs.items(), ends, strict=True):
            if job.stage == Stage.POLISH:
                advanced[name] = self._after_polishing(name, job, end)
            elif (job := self._after_exploring(name, job, end, clock, clock.seconds - began)).explored < 1:
                advanced[name] = job
            else:
                advanced[name] = self._ranked(name, job._replace(stretches=0))
        return advanced

    def cut_short(self, name: JobId, job: Job) -> Job:
        """With the values of its best designs so far."""
        return self._scored(name, job if job.stage == Stage.POLISH else self._ranked(name, job))

    def _compile_if_due(self, names: Iterable[JobId], clock: Clock) -> None:
        """After quick starts in NumPy. The clock leaves that time out."""
        plan = self.task.plan
        if plan.quick_sweeps and any(plan.platform_of(name) != "numpy" for name in names):
            with self._compiling:
                if not clock.compile_seconds:
                    before = time.perf_counter()
                    self.compile()
                    clock.leave_out(time.perf_counter() - before)

    def arguments(self, name: JobId, job: Job) -> Call:
        """Of a job's next stretch."""
        engine, chains = self._engine_and_chains(name, job)
        return engine, chains, self._randomness(name, job._replace(chains=chains), engine)

    def _engine_and_chains(self, name: JobId, job: Job) -> tuple[Engine, Chain]:
        task = self.task
        if job.stage == Stage.EXPLORE:
            return task.exploring(name), job.chains
        chosen = self._finalists(job)
        if task.holds_points:  # whose polish takes the program that explored, with all its chains
            chosen = np.resize(chosen, task.plan.chains)
        engine, scores = task.polishing(name.goal), job.chains.best_score[chosen]
        chains = new_chains(engine, job.chains.best_design[chosen], temperature=0.0)
        return engine, chains._replace(score=scores, best_score=scores) if task.holds_points else chains

    def _randomness(self, name: JobId, job: Job, engine: Engine) -> tuple[Randomness, ...]:
        options, explores = self.task.options, job.stage == Stage.EXPLORE
        drawing = randomness.exploring if explores and options.anneal else randomness.descending
        rounds = self.task.rounds_of(name) if explores or self.task.holds_points else 1
        return drawing(name, job, engine.moves, rounds, options.seed)

    def stretch(self, name: JobId, job: Job) -> Chain:
        """Where a job's chains stand after its next stretch."""
        engine, chains, chance = self.arguments(name, job)
        if not self.task.holds_points and (job.stage == Stage.POLISH or self.task.plan.platform_of(name) == "numpy"):
            return in_numpy(engine, chains, chance)
        on_device: Any = self._on_device(name.goal, local_devices()[0])
        chains = compiling.start(in_jax, (), (on_device, chains, chance), quick=not self.task.parts.outline.anneals)
        return jax.device_get(chains._replace(tabus=()))._replace(tabus=chains.tabus)  # which stay on the device

    def _stretches_at_once(self, jobs: Mapping[JobId, Job]) -> list[Chain]:
        """Chance does not depend on the goal, so the goals share what was drawn."""
        calls, drawn = list[Call](), dict[tuple, tuple[Randomness, ...]]()
        for name, job in jobs.items():
            engine, chains = self._engine_and_chains(name, job)
            if (key := (name.is_random, name.number, job.stage, job.stretches)) not in drawn:
                drawn[key] = self._randomness(name, job, engine)
            calls.append((engine, chains, drawn[key]))
        ends = compiling.run(for_many_goals, (), self._stacked(calls), quick=not self.task.parts.outline.anneals)
        return [jax.tree.map(operator.itemgetter(index), ends) for index in range(len(calls))]

    def _stacked(self, calls: list[Call]) -> Call:
        """The first fills any places that are left, so that one program serves."""
        own = [(engine.objective, chains, chance) for engine, chains, chance in calls]
        own += own[:1] * (self.task.plan.jobs_at_once - len(own))
        objectives, chains, chance = jax.tree.map(lambda *leaves: np.stack(leaves), *own)
        return calls[0][0]._replace(objective=objectives), chains, chance

    def _after_exploring(self, name: JobId, job: Job, end: Chain, clock: Clock, took: float) -> Job:
        """Record a stretch's progress. Shorten the exploring if time is short, and restart weak chains when due."""
        plan, options, before = self.task.plan, self.task.options, job
        in_a_round = sum(each.steps * each.panel * each.options for each in self.task.exploring(name).moves)
        job = job._replace(
            chains=end,
            stretches=job.stretches + 1,
            sweeps=job.sweeps + self.task.stretch_sweeps(name),
            exchanges=job.exchanges + self.task.rounds_of(name) * in_a_round,
        )
        planned = self.task.stretches_of(name) if options.anneal else MOST_DESCENT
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
        best = best[:MOST_RANKED]
        scores[best] = self.task.exact_scores(name.goal, designs[best], chains.best_score[best])
        is_finalist = np.isin(np.arange(len(scores)), np.concatenate(self._leading_ties(scores)))
        return job._replace(stage=Stage.POLISH, chains=at_rest(designs, np.where(is_finalist, scores, np.inf)))

    def _finalists(self, job: Job) -> Int[np.ndarray, " finalists"]:
        """One chain for each of the best few scores."""
        designs, preferred = job.chains.best_design, self.task.judge.preferred
        ties = self._leading_ties(job.chains.best_score)
        return np.array([chains[0 if self.task.holds_points else preferred(designs[chains])] for chains in ties])

    def _after_polishing(self, name: JobId, job: Job, end: Chain) -> Job:
        """The best few designs descend in float64, until a stretch finds none that is better, or a few have passed."""
        task, before = self.task, job.chains.best_design[self._finalists(job)]
        designs, scores = job.chains.best_design.copy(), job.chains.best_score.copy()
        for chains, design, score in zip(self._leading_ties(scores), end.design, end.best_score, strict=False):
            designs[chains], scores[chains] = design, score
        job = job._replace(chains=at_rest(designs, scores), stretches=job.stretches + 1)

        most = MOST_POLISH_IF_COMPILED if task.plan.compiles and task.options.anneal else MOST_DESCENT
        has_stayed = np.abs(end.design[: len(before)] - before).max() < SAME_SETTING
        if has_stayed or job.stretches >= (MOST_POLISH_BY_HOPS if task.holds_points else most):
            return self._scored(name, job)._replace(stage=Stage.DONE)
        return job

    def _scored(self, name: JobId, job: Job) -> Job:
        """With the values of its best few designs from scratch. Chains that tie get one design."""
        task, goal, designs = self.task, self.task.goals[name.goal], job.chains.best_design.copy()
        values, ties = (
            np.full((len(designs), len(task.judge.labels)), np.inf),
            self._leading_ties(job.chains.best_score),
        )
        for chains, finalist in zip(ties[:1] if task.holds_points else ties, self._finalists(job), strict=False):
            designs[chains] = (
                self._with_replicates_merged(goal, designs[finalist]) if task.holds_points else designs[finalist]
            )
            values[chains] = task.judge.values(goal.problem, designs[chains[:1]])

        if job.held is not None:
            held_values = task.judge.values(goal.problem, job.held)
            held_scores = task.judge.scores(goal, held_values)
            best = held_scores.argmin()
            if held_scores[best] < task.judge.scores(goal, values).min():
                designs[0], values[0] = job.held[best], held_values[best]
        return job._replace(chains=at_rest(designs, job.chains.best_score), values=values, held=None)

    def _with_replicates_merged(self, goal: Goal, design: Points) -> Points:
        """A descent leaves runs a hair apart that are meant to be the same."""
        task, move, runs = self.task, self.task.polishing(0).moves[0], np.arange(len(design))
        if not isinstance(move, HopMove) or not move.descent_steps:
            return design
        leaders = np.where(move.is_pinned, runs, (np.abs(design[:, None] - design).max(axis=2) < MERGED).argmax(axis=1))
        is_feasible = task.problem.design_region.constraints(design)[leaders, None]
        merged = np.where(is_feasible & move.freedom.groups[0], design[leaders[leaders]], design)
        if task.setup.strata and not task.rules.indexing.allows(merged, runs)[~move.is_pinned].all():
            return design

        choices = np.array([merged] if np.abs(merged - design).max() < SAME_SETTING else [merged, design])
        scores = task.judge.scores(goal, task.judge.values(goal.problem, choices))
        distinct = np.array([len(np.unique(task.points(each), axis=0)) for each in choices])
        return choices[np.argmin(scores + SAME_AFTER_DESCENT * distinct)]

    def _leading_ties(self, scores: Float[np.ndarray, " chains"]) -> list[Int[np.ndarray, " chains"]]:
        """The chains at the best score, those at the second best, and so on for a few."""
        order = np.argsort(scores, stable=True)[: max(np.isfinite(scores).sum(), 1)]
        is_apart = np.diff(scores[order]) > (SAME_AFTER_DESCENT if self.task.holds_points else SAME_VALUE / 10)
        ties = np.split(order, 1 + np.flatnonzero(is_apart))
        count = min(len(scores), 4) if self.task.holds_points or not self.task.plan.compiles else 2
        return [each if self.task.holds_points else np.sort(each) for each in ties[:count]]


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
    chains.design[weakest], chains.score[weakest] = chains.best_design[weakest], chains.best_score[weakest]
    origins, ancestors = np.array(job.origins)[sources], np.array(job.ancestors or range(len(order)))[sources]
    return job._replace(chains=chains, origins=tuple(origins.tolist()), ancestors=tuple(ancestors.tolist()))
