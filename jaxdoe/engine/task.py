"""Everything that is settled before the first step, for one goal or a batch of them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxdoe.criteria.compound import as_compound
from jaxdoe.designs.bounds.proofs import ideal_of
from jaxdoe.engine.chain import Chain, Engine, new_chains, scores_of
from jaxdoe.engine.digests import digest, goals_digest, problems_digest
from jaxdoe.engine.effort import pacing
from jaxdoe.engine.effort.plan import RELATIVE_WORK, SavedPlan, make_plan
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.jobs import RANDOM, Job, JobId, Stage, at_rest
from jaxdoe.engine.judge import Judge
from jaxdoe.engine.options import Options
from jaxdoe.engine.setup.for_filling import has_pair_updates, parts_for_filling
from jaxdoe.engine.setup.for_hops import parts_for_hops
from jaxdoe.engine.setup.for_updates import has_updates, parts_for_updates
from jaxdoe.engine.setup.order_check import check_order_is_kept
from jaxdoe.engine.starts.brief import Brief, brief_of
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.support.pytree import cast_floats
from jaxdoe.support.runtime import devices
from jaxdoe.support.runtime.settings import host_device

FIRST_TEMPERATURE = 0.02  # over the number of terms. Only a first guess: each chain steers its own


class Task:
    """The candidates, objective, moves and effort of one search.

    A linear model with normal errors gets the fast scorer. A model that has a `likelihood` gets the general one, since
    its information is no plain X'X. So does a criterion that no update can follow. Criteria that only fill the
    space get the pair scorer.
    """

    def __init__(
        self,
        goals: Sequence[Goal],
        options: Options,
        effort: float = 1.0,
        saved: SavedPlan | None = None,
        given: Points | None = None,
        hardware: devices.Hardware | None = None,
    ) -> None:
        """`effort` scales the default starts and sweeps. With `given` runs, a search only allots them to the units."""
        self.problem, self.options, self.saved, self.given = goals[0].problem, options, saved, given
        self.judge = Judge(goals, options, self.points)
        self.goals, scorer = self.judge.goals, self.judge.searched

        caps = [self.judge.variance_cap(goal) for goal in self.goals]
        if has_pair_updates(scorer, given):
            self.parts = parts_for_filling(self.goals, scorer, options, effort)
        elif has_updates(scorer):
            self.parts = parts_for_updates(self.goals, scorer, caps, options, effort, saved, given)
        else:
            self.parts = parts_for_hops(self.goals, scorer, caps, options, effort, given)
        self.setup, self.rules, self.objectives = self.parts.setup, self.parts.rules, self.parts.objectives
        check_order_is_kept(self.judge, self.setup)
        self.ideals = [None if goal.at_most else ideal_of(goal.problem, goal.compound) for goal in self.goals]

        usable = devices.usable_devices()
        self.hardware = hardware or devices.hardware_of(usable)
        self.plan = make_plan(self.parts.outline, options, self.hardware, saved)
        self.devices = usable if self.plan.platform == "gpu" else usable[:1] if self.plan.compiles else (host_device(),)
        self._exploring, self.polishing = lru_cache(8)(self._engine), lru_cache(8)(self._polishing)

    @property
    def holds_points(self) -> bool:
        """Whether its designs are coded points, as they are for all but the fast scorer."""
        return self.parts.outline.holds_points

    @property
    def pinned(self) -> np.ndarray:
        """The part of a design that no move changes, but for empty cells."""
        return self.setup.pinned

    def points(self, design: np.ndarray) -> Points:
        return self.setup.points(design[: self.problem.runs])

    def padded(self, designs: np.ndarray) -> np.ndarray:
        """With as many runs as a chain's design has."""
        return np.pad(designs, ((0, 0), (0, self.parts.padded_runs - designs.shape[1]), (0, 0)), "edge")

    def exploring(self, name: JobId) -> Engine:
        return self._exploring(name.goal, self.plan.platform_of(name))

    def _engine(self, goal: int, platform: str) -> Engine:
        """In the plan's precision. Counting pure error takes 64 bits in any case."""
        objective, sizes = self.objectives[goal], self.parts.outline.sizes
        moves = pacing.paced(self.parts.exploring_moves(goal), sizes, platform, self.options.anneal)
        if self.plan.precision == "float64" or self.holds_points:
            return Engine(self.rules, objective, moves)
        narrow, moves = cast_floats((objective, moves), self.plan.precision)
        return Engine(self.rules, replace(narrow, replication=objective.replication), moves)

    def _polishing(self, goal: int) -> Engine:
        moves = pacing.for_polishing(self.parts.polishing_moves(goal), self.parts.outline.sizes, self.options.anneal)
        return Engine(self.rules, self.objectives[goal], moves)

    def rounds_of(self, name: JobId) -> int:
        """In one stretch."""
        return 1 if self.plan.platform_of(name) == "numpy" else self.plan.rounds

    def stretch_sweeps(self, name: JobId) -> float:
        return self.rounds_of(name) * pacing.sweeps_of(self.exploring(name).moves[0])

    def stretches_of(self, name: JobId) -> int:
        return max(round(self.plan.sweeps_of(name) / self.stretch_sweeps(name)), 1)

    def chains_from(self, name: JobId, designs: np.ndarray) -> Chain:
        temperature = FIRST_TEMPERATURE / (1 + self.problem.model.n_primary)
        return new_chains(self.exploring(name), self.padded(designs), temperature)

    def random_job(self, name: JobId) -> Job:
        # Keyed by the chunk's number alone, so a goal in a batch gets the starts that it would get by itself.
        rng = np.random.default_rng([self.options.seed, 2, name.number])
        designs = self.setup.random_designs(self.problem, self.plan.chains, rng)
        return Job(Stage.EXPLORE, self.chains_from(name, designs), (RANDOM,) * len(designs))

    def resumed(self, name: JobId, job: Job) -> Job:
        """Chains that were saved for other kinds of move start afresh from their best designs, and end no worse."""
        best, held = self.padded(job.chains.best_design), None if job.held is None else self.padded(job.held)
        if job.stage != Stage.EXPLORE:
            return job._replace(chains=at_rest(best, job.chains.best_score), held=held)
        fresh = self.chains_from(name, best)
        if [each.shape for each in fresh.tabus] == [each.shape for each in job.chains.tabus]:
            return job
        return job._replace(chains=fresh, held=best if held is None else held)

    def search_scores(self, goal: int, designs: Int[np.ndarray, "designs n setting"]) -> np.ndarray:
        """By the fast scorer, from scratch and in float64."""
        return scores_of(Engine(self.rules, self.objectives[goal], ()), designs)

    def exact_scores(self, goal: int, designs: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Of chains' designs. Updates gather rounding, but the general scorer's own scores are exact."""
        return estimates if self.holds_points else self.search_scores(goal, designs)

    def is_ideal(self, goal: int, design: np.ndarray) -> bool:
        """Whether the design is proven optimal for the goal of this number."""
        return (ideal := self.ideals[goal]) is not None and ideal.is_met(self.judge.runs(design))

    @cached_property
    def brief(self) -> Brief:
        return brief_of(self.problem, self.objectives[0].needs_pure_error)

    def relative(self) -> "Task":
        """The search under D for the distinct runs alone, with no units and no potential terms."""
        problem, terms = self.problem, 1 + self.problem.model.n_primary
        objective, spare = self.objectives[0], max(problem.runs - self.objectives[0].primary_end, 0)
        if self.brief.wants_replicates:  # which take most of the spare runs, or half if lack of fit wants some too
            spare //= 6 if objective.n_columns == objective.primary_end else 2
        runs = terms + spare
        with warnings.catch_warnings(action="ignore"):  # the problem itself has given them
            plain = Problem(
                problem.factors, runs, problem.primary, constraints=problem.constraints, origin=problem.origin
            )
        goals, options = [Goal(plain, as_compound("D"))], Options(self.options.seed, method="coordinate")
        saved = SavedPlan("coordinate", "auto", 0, 0, 0, "compiled" if self.plan.compiles else "numpy")
        task = Task(goals, options, saved=saved, hardware=self.hardware)
        share = RELATIVE_WORK * self.sweep_work / task.sweep_work
        task.plan = replace(task.plan, sweeps=math.ceil(share * self.plan.sweeps), quick_sweeps=0)
        return task

    @property
    def sweep_work(self) -> float:
        """Of a chunk."""
        moves = self._exploring(0, self.plan.platform).moves
        return self.plan.chains * self.parts.outline.sizes.round_work(moves) / pacing.sweeps_of(moves[0])

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this search. More starts or more seconds may be added on resuming."""
        identity = {
            "problem": problems_digest([goal.problem for goal in self.goals]),
            "plan": self.saved.plan if self.saved else "compiled" if self.plan.compiles else "numpy",
            "criterion": goals_digest(self.goals),
            **{name: getattr(self.options, name) for name in ("seed", "anneal", "draws", "variance_cap")},
            **{name: getattr(self.plan, name) for name in ("method", "sweeps", "precision")},
            "kind of budget": "sweeps" if self.options.seconds is None else "seconds",
            "starts in a chunk": self.plan.chains,
            "hosts": jax.process_count(),
        }
        if self.given is not None:
            identity["runs to allot"] = digest(self.given.tolist())
        if self.options.start is not None:
            identity["start"] = digest(self.options.start.tolist())
        if not self.holds_points:
            identity["number of candidates"] = len(self.setup.pool)
        if not self.holds_points and self.problem.design_region.in_mixture.any():
            identity["grid"] = "from the bounds"
        return identity
