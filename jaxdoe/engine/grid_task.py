"""The task of a linear model, whose runs keep to a grid or to a list of candidates."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxdoe.criteria.compound import as_compound
from jaxdoe.designs.bounds.proofs import ideal_of
from jaxdoe.engine.chain import Chain, Engine, new_chains, scores_of
from jaxdoe.engine.effort import pacing
from jaxdoe.engine.effort.plan import RELATIVE_WORK, Begun, GridPlan, Outline, make_plan
from jaxdoe.engine.effort.work import Sizes
from jaxdoe.engine.jobs import RANDOM, Job, JobId, Stage
from jaxdoe.engine.moves.carried import CarriedMove
from jaxdoe.engine.moves.move import Move, Rules
from jaxdoe.engine.options import Options
from jaxdoe.engine.setup.method import choose_method, choose_precision
from jaxdoe.engine.setup.moves import moves_for, ranking_for, with_carried_tables
from jaxdoe.engine.setup.objectives import Goal, build_objectives
from jaxdoe.engine.setup.setup import allotting_setup, coordinate_setup, point_setup
from jaxdoe.engine.starts.brief import Brief, brief_of
from jaxdoe.engine.starts.generators import structure_leads
from jaxdoe.engine.starts.long_lists import promising
from jaxdoe.engine.task import Task
from jaxdoe.problem.checks import check_estimable
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.support.pytree import cast_floats
from jaxdoe.support.runtime import devices
from jaxdoe.support.runtime.settings import host_device

RELATIVE_FROM = 50  # terms
FIRST_TEMPERATURE = 0.02  # over the number of terms. Only a first guess: each chain steers its own


class GridTask(Task):
    plan: GridPlan

    def __init__(
        self,
        goals: Sequence[Goal],
        options: Options,
        effort: float = 1.0,
        begun: Begun | None = None,
        given: Points | None = None,
        hardware: devices.Hardware | None = None,
    ) -> None:
        """With `given` runs, the search only allots them to the units."""
        check_estimable(goals[0].problem.models)
        super().__init__(goals, options, given)
        problem, complete, self.begun = self.problem, self.problem.pinning.searched.complete, begun
        self.objectives = build_objectives(self.goals, self.searched, list(map(self.variance_cap, self.goals)), options)
        self.ideals = [ideal_of(goal.problem, goal.compound) for goal in self.goals]
        first, only_allots = self.objectives[0], given is not None or complete is not None

        method = options.method if options.method != "auto" or not begun else begun.method
        method = "point" if only_allots else choose_method(problem, first, method, effort < 1)
        precision = options.precision if options.precision != "auto" or not begun else begun.precision
        few = None
        if only_allots:
            self.setup = allotting_setup(problem, given)
        elif method == "point":
            if options.anneal and options.start is None and not (begun and begun.plan == "older"):
                few = promising(problem, [goal.compound for goal in self.goals])
            self.setup = point_setup(problem, few)
        else:
            self.setup = coordinate_setup(problem)
        self.rules = Rules(
            indexing=self.setup.indexing,
            cells=problem.pinning.searched.cells,
            complete_units=None if complete is None else complete.labels,
            strata=self.setup.strata,
            n_pinned=len(self.setup.pinned),
            replicates=problem.replicates or given is not None,
            groups=options.anneal and problem.replicates and first.needs_pure_error,
        )
        self.sizes, self.scoring = Sizes(first), ranking_for(self.objectives)
        self._moves, self._exploring = lru_cache(8)(self._build), lru_cache(8)(self._engine)
        self.polishing = lru_cache(8)(self._polishing)

        has_structure = len(problem.pinned.points) < problem.runs and problem.models.spillover is None and few is None
        if only_allots:
            has_structure &= complete is not None and bool(self.brief.incomplete_blocks)
        moves = self._explored_by(0)
        leads = has_structure and not only_allots and structure_leads(self.brief, first.n_terms)
        is_costly = first.needs_pure_error or first.n_columns > first.primary_end
        is_plain = not self.setup.strata and not len(self.setup.pinned) and isinstance(moves[0], CarriedMove)
        outline = Outline(
            method=method,
            precision=choose_precision(problem, self.objectives, precision),
            moves=moves,
            sizes=self.sizes,
            terms=first.n_terms,
            scale=effort,
            goals=len(goals),
            # A constraint that is a Python function would have a compiled loop wait for the host at every step.
            can_compile=method == "point" or not problem.design_region.constraints.functions,
            has_structure=has_structure,
            structure_leads=leads,
            has_relative=is_costly and is_plain and not leads and first.n_terms >= RELATIVE_FROM,
            is_easy=few is not None,
            has_kinks=first.has_kinks or bool(first.readers("largest_variance")),
        )
        usable = devices.usable_devices()
        self.hardware = hardware or devices.hardware_of(usable)
        self.plan = make_plan(outline, options, self.hardware, begun)
        self.devices = usable if self.plan.platform == "gpu" else usable[:1] if self.plan.compiles else (host_device(),)

    def _build(self, goal: int) -> list[Move]:
        return moves_for(self.problem, self.setup, self.objectives[goal], self.scoring, plain=not self.options.anneal)

    def _explored_by(self, goal: int) -> list[Move]:
        moves = self._moves(goal)
        return with_carried_tables(moves, self.problem, self.objectives[goal]) if self.options.anneal else moves

    def exploring(self, name: JobId) -> Engine:
        return self._exploring(name.goal, self.plan.platform_of(name))

    def rounds_of(self, name: JobId) -> int:
        """In one stretch."""
        return 1 if self.plan.platform_of(name) == "numpy" else self.plan.rounds

    def stretch_sweeps(self, name: JobId) -> float:
        return self.rounds_of(name) * pacing.sweeps_of(self.exploring(name).moves[0])

    def stretches_of(self, name: JobId) -> int:
        return max(round(self.plan.sweeps_of(name) / self.stretch_sweeps(name)), 1)

    @property
    def sweep_work(self) -> float:
        """Of a chunk."""
        moves = self._exploring(0, self.plan.platform).moves
        return self.plan.chains * self.sizes.round_work(moves) / pacing.sweeps_of(moves[0])

    def _engine(self, goal: int, platform: str) -> Engine:
        """In the plan's precision. Counting pure error takes 64 bits in any case."""
        objective = self.objectives[goal]
        moves = pacing.paced(self._explored_by(goal), self.sizes, platform, self.options.anneal)
        narrow, moves = cast_floats((objective, moves), self.plan.precision)
        return Engine(self.rules, replace(narrow, replication=objective.replication), moves)

    def _polishing(self, goal: int) -> Engine:
        moves = self._moves(goal)
        paced = pacing.for_polishing(moves, self.sizes) if self.options.anneal else pacing.for_plain_exchange(moves)
        return Engine(self.rules, self.objectives[goal], paced)

    def search_scores(self, goal: int, designs: Int[np.ndarray, "designs n setting"]) -> np.ndarray:
        return scores_of(Engine(self.rules, self.objectives[goal], ()), designs)

    def chains_from(self, name: JobId, designs: Int[np.ndarray, "chains n setting"]) -> Chain:
        return new_chains(self.exploring(name), designs, FIRST_TEMPERATURE / (1 + self.problem.model.n_primary))

    def random_job(self, name: JobId) -> Job:
        # Keyed by the chunk's number alone, so a goal in a batch gets the starts that it would get by itself.
        rng = np.random.default_rng([self.options.seed, 2, name.number])
        designs = self.setup.random_designs(self.problem, self.plan.chains, rng)
        return Job(Stage.EXPLORE, self.chains_from(name, designs), (RANDOM,) * len(designs))

    def relative(self) -> "GridTask":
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
        begun = Begun("coordinate", "auto", 0, 0, 0, "compiled" if self.plan.compiles else "numpy")
        task = GridTask(goals, options, begun=begun, hardware=self.hardware)
        share = RELATIVE_WORK * self.sweep_work / task.sweep_work
        task.plan = replace(task.plan, sweeps=math.ceil(share * self.plan.sweeps), quick_sweeps=0)
        return task

    @cached_property
    def brief(self) -> Brief:
        return brief_of(self.problem, self.objectives[0].needs_pure_error)

    def resumed(self, name: JobId, job: Job) -> Job:
        """Chains that were saved for other kinds of move start afresh from their best designs."""
        if job.stage != Stage.EXPLORE:
            return job
        fresh = self.chains_from(name, job.chains.best_design)
        is_alike = [each.shape for each in fresh.tabus] == [each.shape for each in job.chains.tabus]
        return job if is_alike else job._replace(chains=fresh)

    def is_ideal(self, goal: int, design: Int[np.ndarray, "n setting"]) -> bool:
        return (ideal := self.ideals[goal]) is not None and ideal.is_met(self.runs(design))

    @property
    def pinned(self) -> Int[np.ndarray, "pinned setting"]:
        return self.setup.pinned

    def points(self, design: Int[np.ndarray, "n setting"]) -> Points:
        return self.setup.points(design)

    def exact_score(self, job: Job, chain: int) -> float:
        return self.search_scores(0, job.chains.best_design[chain, None])[0]

    @cached_property
    def identity(self) -> dict[str, Any]:
        plan = self.begun.plan if self.begun else "compiled" if self.plan.compiles else "numpy"
        identity = super().identity | {"number of candidates": len(self.setup.pool), "plan": plan}
        return identity | ({"grid": "from the bounds"} if self.problem.design_region.in_mixture.any() else {})
