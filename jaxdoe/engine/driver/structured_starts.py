"""The stage before the exchange: structured starts, fitted to the problem and ranked under the real criterion."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.chain import SINGULAR
from jaxdoe.engine.jobs import GIVEN, Job, JobId, Stage, at_rest
from jaxdoe.engine.starts.blocking import allotted, by_hard_settings
from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.engine.starts.generators import ROUNDS
from jaxdoe.engine.starts.resizing import RunCounts, filler_points
from jaxdoe.engine.task import Task
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.region.points import first_of_each
from jaxdoe.problem.units.completeness import incomplete_units

COPY_SHARES = (0.3, 0.6)  # of the residual degrees of freedom, that a start may spend on replicates
GROWN_COPY_SHARES = (0.8, 1.0, 0.7, 0.9)  # the same in turn, for cores that take the place of random starts
MOST_UNCOMPILED = 16  # chains of a chunk
WITHIN_REACH = 0.1  # of the best log value. The exchange seldom makes up more
MILD = 1 / 4  # of a random start's first temperature, so that a good start does not melt


class StructuredStart(NamedTuple):
    kind: str
    core_runs: int
    design: Int[np.ndarray, "n setting"]


class Proposer:
    """Each round's proposals are made once, and serve every goal."""

    def __init__(self, task: Task, goes_on: Callable[[], bool]) -> None:
        self.task, self.goes_on = task, goes_on
        self.locks, self.scoring = [threading.Lock() for _ in ROUNDS], threading.Lock()
        self.proposals: dict[int, list[StructuredStart]] = {}
        self.scores: dict[int, Float[np.ndarray, " proposals"]] = {}  # by goal

    @cached_property
    def brief(self) -> Brief:
        return self.task.brief._replace(effort=self.task.plan.structure_effort, goes_on=self.goes_on)

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.task.options.seed, 4, *purpose])

    def _is_ideal(self, goal: int, proposal: StructuredStart) -> bool:
        return self.task.is_ideal(goal, proposal.design)

    def of_round(self, number: int) -> list[StructuredStart]:
        """All of its proposals, or those up to one that no goal could want bettered, even in a tie."""
        with self.locks[number]:
            if number not in self.proposals:
                self.proposals[number] = []
                for proposal in self._generated(number):
                    self.proposals[number].append(proposal)
                    is_ideal = all(self._is_ideal(goal, proposal) for goal in range(len(self.task.goals)))
                    if is_ideal and self.task.judge.ties.is_flawless(self.task.points(proposal.design)):
                        break
            return self.proposals[number]

    def settles_every_goal(self) -> bool:
        """Whether the first round, which compiles nothing, holds a proven optimum for each."""
        return None not in self.task.ideals and all(
            any(self._is_ideal(goal, proposal) for proposal in self.of_round(0)) for goal in range(len(self.task.goals))
        )

    def job(self, name: JobId) -> Job | None:
        """The chunks take the proposals from the best down. A proven optimum is done at once."""
        task, goal, chains = self.task, self.task.goals[name.goal], self.task.plan.chains
        is_compiled = task.plan.platform_of(name) != "numpy"
        chains = chains if is_compiled else min(chains, MOST_UNCOMPILED)
        ideal: list[StructuredStart] = []
        for number in np.roll(np.arange(len(ROUNDS)), -name.number).tolist():  # so that threads make one each
            ideal = ideal or [each for each in self.of_round(number) if self._is_ideal(name.goal, each)]
        if not (proposals := ideal or [each for number in range(len(ROUNDS)) for each in self.of_round(number)]):
            return None
        designs = np.array([each.design for each in proposals], np.int32)
        if ideal:
            chosen = task.judge.preferred(designs)
            designs = designs[chosen, None]
            values = task.judge.values(goal.problem, designs)
            settled = at_rest(designs, task.judge.scores(goal, values))
            return Job(Stage.DONE, settled, (ideal[chosen].kind,), explored=1.0, values=values)
        with self.scoring:
            if name.goal not in self.scores:
                self.scores[name.goal] = task.search_scores(name.goal, designs)
        scores = self.scores[name.goal]
        if not (due := [each for each in _in_turns(proposals, scores) if scores[each] < SINGULAR]):
            return None
        due = np.roll(due, -name.number * chains).tolist()
        best = np.resize(due, chains if is_compiled else min(len(due), chains))
        new = task.chains_from(name, designs[best])
        new = new._replace(best_score=scores[best].astype(new.score.dtype), temperature=MILD * new.temperature)
        return Job(Stage.EXPLORE, new, tuple(proposals[each].kind for each in best))

    def given_job(self, name: JobId) -> Job | None:
        """From the user's design, or the nearest on the grid. None if that would repeat a run that it may not."""
        task, points = self.task, self.task.options.start
        assert points is not None
        design = np.vstack([task.pinned, task.setup.nearest(task.problem, points[len(task.pinned) :])])
        if not task.problem.replicates and len(first_of_each(task.points(design))) < len(first_of_each(points)):
            return None
        designs = task.setup.conformed(task.problem, design[None], self._rng(4)).repeat(task.plan.chains, axis=0)
        new = task.chains_from(name, designs)
        return Job(Stage.EXPLORE, new._replace(temperature=MILD * new.temperature), (GIVEN,) * len(designs))

    def grown(self, job: Job, cores: Sequence[Core], number: int) -> Job:
        """A job of random starts, in which the first ones are made from these cores instead."""
        designs, origins, rng = job.chains.design.copy(), list(job.origins), self._rng(3, number)
        for chain, core in enumerate(cores):
            for design in self._conformed(core, rng, (GROWN_COPY_SHARES[chain % len(GROWN_COPY_SHARES)],)):
                designs[chain], origins[chain] = design, core.kind
        return job._replace(chains=job.chains._replace(design=designs, best_design=designs), origins=tuple(origins))

    def _generated(self, number: int) -> Iterator[StructuredStart]:
        for position, generator in enumerate(ROUNDS[number]):
            rng = self._rng(1, number, position)
            for core in generator(self.brief, rng):
                yield from (
                    StructuredStart(core.kind, len(core.points), design) for design in self._conformed(core, rng)
                )
                if not self.brief.goes_on():
                    return

    @cached_property
    def _fillers(self) -> Int[np.ndarray, "fillers setting"]:
        problem, setup, rng = self.task.problem, self.task.setup, self._rng(2)
        anywhere = setup.pool[rng.permutation(len(setup.pool))[: problem.runs]]
        return np.concatenate([setup.nearest(problem, filler_points(self.brief, problem.pool, rng)), anywhere])

    def _conformed(
        self, core: Core, rng: np.random.Generator, shares: Sequence[float] = COPY_SHARES
    ) -> Iterator[Int[np.ndarray, "n setting"]]:
        problem, setup = self.task.problem, self.task.setup
        replicates = problem.pinning.searched.complete
        if core.is_in_blocks and self.brief.incomplete_blocks:
            design = setup.nearest(problem, core.points)[np.argsort(self.brief.incomplete_blocks.order)]
            if replicates is None or not incomplete_units(replicates, setup.points(design), problem.treatments):
                yield design
        elif replicates is None:
            for design in self._fitted(core, rng, shares):
                with suppress(DesignError):  # a random start will say so, if no design at all suits the units
                    yield setup.conformed(problem, design[None], rng)[0]

    def _fitted(
        self, core: Core, rng: np.random.Generator, shares: Sequence[float]
    ) -> Iterator[Int[np.ndarray, "n setting"]]:
        """The core as whole designs, which differ in how many replicates they have."""
        problem, setup, free = self.task.problem, self.task.setup, self.brief.runs
        units = problem.pinning.searched
        drawn = problem.pool[rng.integers(len(problem.pool), size=len(core.points))]
        own = setup.nearest(problem, np.where(np.isnan(core.points), drawn, core.points))
        offered, n_pinned = np.concatenate([setup.pinned, own, self._fillers]), len(setup.pinned)
        kept = np.arange(len(offered)) if problem.replicates else first_of_each(setup.points(offered))
        kept = kept[kept >= n_pinned] - n_pinned
        if len(kept) < free:
            return
        pinned, rows = np.split(with_intercept(problem.model.primary(setup.points(offered))), [n_pinned])
        whole = RunCounts(rows[kept], (kept < len(own)).astype(int), pinned, rng)
        whole.complete_rank()

        residual_df = problem.runs - units.fixed.shape[1] - problem.model.n_primary
        copy_counts = [0]
        if self.brief.wants_replicates:
            room = free - int(whole.counts.sum())
            copy_counts = [max(room, 0), *(round(share * residual_df) for share in shares)]
        for copies in dict.fromkeys(min(each, free - 1) for each in copy_counts):
            chosen = kept.repeat(whole.resized(free, copies, problem.replicates))
            if units.hard:
                chosen = chosen[by_hard_settings(setup.points(offered[n_pinned + chosen]), units, rng)]
            elif units.cells.any():
                spare = np.zeros((len(own), 0), int) if core.spare is None else core.spare
                columns = np.vstack([pinned, rows[chosen]])[:, 1:]
                chosen = chosen[
                    allotted(
                        columns,
                        max([units.blocks, *units.strata], key=lambda each: each.count).labels,
                        spare[chosen % len(own)],
                        rng,
                    )
                ]
            yield np.concatenate([setup.pinned, offered[n_pinned + chosen]])


def _in_turns(proposals: list[StructuredStart], scores: Float[np.ndarray, " proposals"]) -> list[int]:
    """The best of each structure, then each one's second best, and so on, of those that could still win.

    A score before the exchange says little about which of two different structures will finish better.
    """
    seen, turns = Counter[tuple[str, int]](), {}
    for index in np.argsort(scores.round(9), stable=True).tolist():
        structure = proposals[index].kind, proposals[index].core_runs
        turns[index] = not scores[index] <= scores.min() + WITHIN_REACH, seen[structure]
        seen[structure] += 1
    return sorted(turns, key=turns.__getitem__)
