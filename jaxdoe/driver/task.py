"""Everything that is settled before the first sweep, for one goal or a batch of them."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdoe.criteria.compound import shared_criteria
from jaxdoe.criteria.scoring import Scorer, matrices_of
from jaxdoe.driver import checkpoint, padding, sharding
from jaxdoe.driver.jobs import FIRST_TEMPERATURE, Job, JobId, Phase, new_job
from jaxdoe.driver.moves import allotting_setup, coordinate_setup, point_setup
from jaxdoe.driver.objectives import GUARD, Goal, build_objective, variance_cap
from jaxdoe.driver.options import Options
from jaxdoe.driver.plan import MOST_CHAINS, SWAP_PARTNERS, Hardware, Plan, make_plan, suits_float32
from jaxdoe.exchange.anneal import Chunk, Stretch
from jaxdoe.exchange.hard import LISTED_OPTIONS
from jaxdoe.exchange.objective import weighted_and_capped
from jaxdoe.exchange.walk import NOISE_SHIFTS, Rules
from jaxdoe.files.saved import criterion_record, factor_records, problem_record
from jaxdoe.problem.checks import check_enough_runs, check_enough_units
from jaxdoe.problem.factors import Factor
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.runs import Points, Runs
from jaxdoe.results.ideal import ideal_of
from jaxdoe.runtime import devices
from jaxdoe.runtime.settings import local_devices
from jaxdoe.tables.sheets import as_path

SAME_VALUE = 1e-9  # relative
MOST_SCORED = 64  # chains of a chunk

Values: TypeAlias = Float[np.ndarray, "designs criteria"]


class Task:
    def __init__(
        self,
        goals: Sequence[Goal],
        options: Options,
        effort: float = 1.0,
        old: dict[str, Any] | None = None,
        given: Points | None = None,
    ) -> None:
        """`old` is the identity of a checkpoint of format 1, whose grid the goals' problems have been given.

        With `given` runs, the search only allots them to the units.
        """
        self.old, self.given = old, given
        criteria, compounds = shared_criteria(goal.compound for goal in goals)
        self.goals = [goal._replace(compound=compound) for goal, compound in zip(goals, compounds, strict=True)]
        self.options, self.problem = options, goals[0].problem
        problem = self.problem

        cap = variance_cap(problem, criteria, options.variance_cap)
        self.variance_cap = cap or math.inf
        searched = Scorer(problem, criteria + (GUARD,) * (cap is not None))
        self.scorer = Scorer.for_report(problem, criteria)
        self._scored: dict[tuple[Problem, bytes], list[float]] = {}
        needing = [each for compound in compounds for each in compound.active if each.needs_pure_error]
        everywhere = (each for each in needing if each.needs_primary and getattr(each, "W", None) is None)
        check_enough_units(problem.models, next((each.label for each in everywhere), None))
        check_enough_runs(problem.models, problem.replicates, needing[0].label if needing else None)

        self.objectives = [
            build_objective(goal, searched, self.variance_cap, options.draws, options.seed) for goal in self.goals
        ]
        self.ideals = [ideal_of(goal.problem, goal.compound) for goal in self.goals]
        self.devices = local_devices()
        device, hosts = self.devices[0], jax.process_count()
        hardware = Hardware(device.platform, devices.chunk_memory(device), len(self.devices) * hosts)
        self.plan = self._as_begun(make_plan(problem, self.objectives[0], options, effort, hardware, given is not None))
        if given is not None:
            self.setup = allotting_setup(problem, given)
        elif self.plan.method == "point":
            self.setup = point_setup(problem)
        else:
            self.setup = coordinate_setup(problem, mixes_columns=self.objectives[0].basis is not None)
        self.free_runs = np.arange(len(self.setup.pinned), problem.runs)
        self.places = padding.place_count(problem, self.objectives[0])
        self.padded = [padding.padded_objective(each, self.places) for each in self.objectives]
        self.rules = self._rules()

    def _as_begun(self, plan: Plan) -> Plan:
        """A checkpoint goes on with the chunks, sweeps and precision that it has, whichever plan gave it those."""
        path = self.options.checkpoint
        saved = {} if path is None else checkpoint.saved_identity(as_path(path, "checkpoint"))
        chains, sweeps = (
            saved.get("starts in a chunk", plan.chains),
            self.options.sweeps or saved.get("sweeps", plan.sweeps),
        )
        if not all(isinstance(each, int) and each > 0 for each in (chains, sweeps)) or chains > MOST_CHAINS["gpu"]:
            return plan
        if self.options.precision == "auto" and saved.get("precision") in ("float32", "float64"):
            plan = replace(plan, precision=saved["precision"])
        return replace(plan, chains=chains, sweeps=sweeps, chunk_bytes=plan.chunk_bytes * chains / plan.chains)

    def _rules(self) -> Rules:
        problem, setup, plan = self.problem, self.setup, self.plan
        most_options = plan.exchanges_per_sweep // max(len(self.free_runs), 1) + self.places + SWAP_PARTNERS
        if setup.strata:
            most_options += len(problem.space.steps) + LISTED_OPTIONS + len(getattr(setup.move, "candidates", ()))
        noise = np.random.default_rng([self.options.seed, 1]).gumbel(size=NOISE_SHIFTS + most_options)
        return Rules(
            move=setup.move,  # type: ignore[arg-type]
            n_pinned=np.int32(len(setup.pinned)),
            cells=np.resize(problem.layout.searched.cells, self.places),
            strata=setup.strata,
            gumbel=noise.astype(np.float32),
            replicates=problem.replicates or setup.only_allots,
            exchanges=plan.exchanges,
            resets=not setup.only_allots,
            swap_partners=plan.swap_partners,
            pairs=plan.pairs,
            batch=plan.batch,
        )

    @cached_property
    def proposal_precision(self) -> str:
        """An extreme τ² falls back on the float64 program, which is compiled in any case."""
        suited = self.options.precision != "auto" or all(map(suits_float32, self.objectives))
        return self.plan.precision if suited else "float64"

    @property
    def first_temperature(self) -> float:
        return FIRST_TEMPERATURE[self.plan.method] / self.objectives[0].n_terms

    def start(self, name: JobId) -> Job:
        # Keyed by the chunk's number alone, so a goal in a batch gets the starts that it would get by itself.
        rng = np.random.default_rng([self.options.seed, 2, name.chunk])
        designs = self.setup.random_designs(self.problem, self.plan.chains, rng)
        return new_job(designs, rng, self.first_temperature if self.options.anneal else 0)

    def precision_of(self, phase: Phase) -> str:
        return "float64" if phase == Phase.POLISH else self.proposal_precision

    def advance(self, precision: str, work: Sequence[tuple[JobId, Chunk, Stretch]]) -> list[Chunk]:
        quick = self.plan.compiles_quickly or precision != self.plan.precision
        padded = [(self.padded[name.goal], padding.resized(chunk, self.places), own) for name, chunk, own in work]
        chunks = sharding.advance_chunks(self.devices, precision, quick, self.rules, padded)
        return [padding.resized(chunk, self.problem.runs) for chunk in chunks]

    def runs(self, design: Int[np.ndarray, "n *setting"]) -> Runs:
        return Runs(self.setup.points(design), self.problem.layout.searched)

    def is_ideal(self, goal: int, design: Int[np.ndarray, "n *setting"]) -> bool:
        """Whether the design is proven optimal for the goal of this number."""
        return (ideal := self.ideals[goal]) is not None and ideal.is_met(self.runs(design))

    @property
    def labels(self) -> list[str]:
        return [criterion.label for criterion in self.scorer.criteria]

    def values(self, problem: Problem, designs: Int[np.ndarray, "designs n *setting"]) -> Values:
        """From scratch and in float64, in the order of `labels`. The problem gives τ²."""
        return np.array([self._values_of(problem, design) for design in designs])

    def chunk_values(self, problem: Problem, chunk: Chunk, designs: Int[np.ndarray, "chains n *setting"]) -> Values:
        """To score all of a GPU's chains would take the host longer than their search, so it scores the best."""
        values, best = (
            np.full((len(designs), len(self.labels)), math.inf),
            np.argsort(chunk.best_scores[: len(designs)], stable=True),
        )
        values[best[:MOST_SCORED]] = self.values(problem, designs[best[:MOST_SCORED]])
        return values

    def _values_of(self, problem: Problem, design: Int[np.ndarray, "n *setting"]) -> list[float]:
        if (key := (problem, hashlib.sha256(design.tobytes()).digest())) not in self._scored:
            self._scored[key] = list(self.scorer.values(matrices_of(problem, self.runs(design))).values())
        return self._scored[key]

    def scores(self, goal: Goal, values: Values) -> Float[np.ndarray, " designs"]:
        """What decides the winner: the log of the compound, and the penalty on any value above its cap."""
        weights = np.array([goal.compound.by_label.get(label, 0) for label in self.labels])
        caps = np.array([goal.caps.get(label, math.inf) for label in self.labels])
        caps = np.where(np.array(self.labels) == "L", np.minimum(caps, self.variance_cap), caps)
        with np.errstate(invalid="ignore"):
            scores = weighted_and_capped(np.log(values), weights, np.log(caps)).sum(axis=1)
        return np.where(np.isfinite(self.variances(values)), scores, math.inf)

    def variances(self, values: Values) -> Float[np.ndarray, " designs"]:
        """L, which is infinite for a singular design, and 0 where there are no primary terms."""
        return values[:, self.labels.index("L")] if "L" in self.labels else np.zeros(len(values))

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this search. More starts or more seconds may be added on resuming."""
        return {
            "problem": self.old["problem"] if self.old else problems_digest([goal.problem for goal in self.goals]),
            **({"grid": "from the bounds"} if self.problem.space.in_mixture.any() and not self.old else {}),
            "criterion": _digest([[criterion_record(goal.compound), dict(goal.caps)] for goal in self.goals]),
            **{name: getattr(self.options, name) for name in ("seed", "anneal", "draws", "variance_cap")},
            **{name: getattr(self.plan, name) for name in ("method", "sweeps", "precision")},
            "kind of budget": "sweeps" if self.options.seconds is None else "seconds",
            "starts in a chunk": self.plan.chains,
            "number of candidates": len(self.setup.pool),
            **({} if self.given is None else {"runs to allot": _digest(self.given.tolist())}),
            "hosts": jax.process_count(),
        }


def problems_digest(problems: Sequence[Problem], factors: Mapping[str, Factor] | None = None) -> str:
    """`factors` stand in for those of the same names."""
    records = [problem_record(problem) for problem in problems]
    for problem, record in zip(problems, records, strict=True):
        record["factors"] = factor_records({**problem.factors, **(factors or {})})
    return _digest(records)


def _digest(record: Any) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()
