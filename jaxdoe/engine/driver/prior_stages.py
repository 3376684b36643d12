"""Taking the jobs of a search over a prior one stretch further. They explore, settle, and are scored from scratch."""

import math
import time
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxdoe.engine.driver.clock import Clock
from jaxdoe.engine.jobs import GIVEN, RANDOM, Job, JobId, Stage, at_rest
from jaxdoe.engine.moves import hop as rounds
from jaxdoe.engine.moves.hop import ANYWHERE, COPY, NEARBY, ONE_FACTOR, SWAP, Script
from jaxdoe.engine.prior_task import OPTIONS, PriorTask
from jaxdoe.engine.setup.setup import free_among
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points
from jaxdoe.support.runtime.compiling import prepare, run

ROUNDS = 4  # in a stretch
FORCED = 2  # exchanges in a round
SETTLING = 2  # stretches, in which no run is forced to move
MERGED = 1e-3  # in coded units. Runs that end so near each other become replicates, unless that is worse
KEPT_DRAWINGS = 32
LONGEST_JUMP = 100  # along a lattice. Most are far shorter


class PriorStages:
    def __init__(self, task: PriorTask, goes_on: Callable[[], bool]) -> None:
        self.task = task
        free = task.problem.runs - len(task.pinned)
        self.exchanges = FORCED + (max(free // 8, 2) if task.moves.steps else max(free, 4))  # in a round
        # Chance does not depend on the goal, so the goals of a batch share what was drawn.
        self._starts = lru_cache(KEPT_DRAWINGS)(self._draw_starts)
        self._script = lru_cache(KEPT_DRAWINGS)(self._draw_script)

    def prepare(self, post: Callable[[JobId, Job], None]) -> float:
        before, name = time.perf_counter(), JobId(0, True, 0)
        prepare(rounds.stretch, (), self.arguments({name: self.new_job(name)}))
        return time.perf_counter() - before

    def new_job(self, name: JobId) -> Job:
        start, chains = self.task.options.start, self.task.plan.chains
        designs = self._starts(name.number) if name.is_random or start is None else np.array([start] * chains)
        return Job(
            Stage.EXPLORE,
            at_rest(designs, np.full(len(designs), np.inf)),
            (RANDOM if name.is_random else GIVEN,) * len(designs),
        )

    def _draw_starts(self, number: int) -> Float[np.ndarray, "chains n factors"]:
        task, rng = self.task, np.random.default_rng([self.task.options.seed, 2, number])
        pool, count, designs = task.moves.pool, task.problem.runs - len(task.pinned), []
        if task.given is not None:
            pool = task.given[free_among(task.problem, task.given)]
        elif not task.moves.replicates and len(task.pinned):
            pool = pool[np.abs(pool[:, None] - task.pinned).max(axis=2).min(axis=1) > 1e-6]
        for _ in range(task.plan.chains):
            free = np.resize(rng.permutation(len(pool))[:count], count)
            designs.append(np.vstack([task.pinned, pool[free]]))
        return np.array(designs)

    def _draw_script(self, number: int, stage: Stage, stretches: int) -> Script:
        task, n = self.task, self.task.problem.runs
        rng = np.random.default_rng([task.options.seed, 3, number, stage, stretches])
        shape = (task.plan.chains, ROUNDS, self.exchanges)
        is_forced = (np.arange(self.exchanges) < FORCED) & (stage == Stage.EXPLORE) & task.options.anneal
        is_forced = np.broadcast_to(is_forced, shape)
        far = ANYWHERE if task.plan.method == "point" else ONE_FACTOR
        kinds = [far, far, COPY, ONE_FACTOR, ONE_FACTOR, SWAP if task.problem.pinning.searched.cells.any() else COPY]
        if task.moves.lattice is not None:
            kinds = [each for each in kinds if each != COPY or task.moves.replicates] + [NEARBY] * 5
        chosen = np.where(is_forced[..., None], ANYWHERE, rng.choice(kinds, (*shape, OPTIONS)))
        return Script(
            run=rng.integers(len(task.pinned), n, shape),
            is_forced=is_forced,
            is_grouped=(rng.random(shape) < 0.25) & (task.given is None),
            kinds=chosen if task.given is None else np.full_like(chosen, SWAP),
            places=rng.integers(len(task.moves.pool), size=chosen.shape),
            others=rng.integers(0 if task.given is None else len(task.pinned), n, chosen.shape),
            factors=rng.integers(len(task.problem.factors), size=chosen.shape),
            jumps=rng.choice([-1, 1], chosen.shape) * (LONGEST_JUMP ** rng.random(chosen.shape) ** 2).astype(int),
        )

    def arguments(self, jobs: Mapping[JobId, Job]) -> tuple[Any, ...]:
        """Of one call. The first job fills any places that are left, so that all calls have one shape."""
        each = [
            (
                self.task.objectives[name.goal],
                job.chains.best_design,
                job.chains.best_score,
                self._script(name.number, job.stage, job.stretches),
            )
            for name, job in jobs.items()
        ]
        each += each[:1] * (self.task.jobs_at_once - len(each))
        objectives, designs, scores, scripts = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        return objectives, self.task.moves, designs, scores, scripts

    def advance(self, jobs: Mapping[JobId, Job], clock: Clock) -> dict[JobId, Job]:
        designs, scores = run(rounds.stretch, (), self.arguments(jobs))
        planned, advanced = math.ceil(self.task.plan.sweeps / ROUNDS), {}
        for (name, job), own_designs, own_scores in zip(jobs.items(), designs, scores, strict=False):
            job = job._replace(
                chains=at_rest(own_designs, own_scores),
                stretches=job.stretches + 1,
                sweeps=job.sweeps + ROUNDS,
                exchanges=job.exchanges + ROUNDS * self.exchanges * OPTIONS,
            )
            if job.stage == Stage.POLISH:
                job = self.cut_short(name, job)._replace(stage=Stage.DONE) if job.stretches >= SETTLING else job
            elif job.stretches >= planned or clock.left_to_explore(name.goal) <= 0:
                job = job._replace(stage=Stage.POLISH, stretches=0, explored=1.0)
            else:
                job = job._replace(explored=job.stretches / planned)
            advanced[name] = job
        return advanced

    def cut_short(self, name: JobId, job: Job) -> Job:
        """Only the best chain is scored from scratch, and those that tie with it get its design."""
        task, goal, scores = self.task, self.task.goals[name.goal], job.chains.best_score
        designs, wanted = (
            job.chains.best_design.copy(),
            scores[: task.plan.wanted_of(name.number) if name.is_random else None],
        )
        best = designs[wanted.argmin()]
        merged = self._merged(best) if task.moves.steps else best
        choices = np.array([merged] if np.abs(merged - best).max() < SAME_SETTING else [merged, best])
        values = task.values(goal.problem, choices)
        counts = np.array([len(np.unique(each, axis=0)) for each in choices])
        chosen, ties = np.argmin(task.scores(goal, values) + 1e-6 * counts), scores <= wanted.min() + 1e-6
        designs[ties] = choices[chosen]
        return job._replace(chains=at_rest(designs, scores), values=np.where(ties[:, None], values[chosen], np.inf))

    def _merged(self, design: Points) -> Points:
        gaps: Float[np.ndarray, "n n"] = np.abs(design[:, None] - design).max(axis=2)
        leaders = np.where(self.task.moves.is_free, (gaps < MERGED).argmax(axis=1), np.arange(len(design)))
        is_feasible = self.task.problem.design_region.constraints(design)
        return np.where(is_feasible[leaders, None], design[leaders[leaders]], design)
