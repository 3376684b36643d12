"""How to search: the kinds of move, the engine, the size of a chunk, the precision and the default effort.

All of it follows from the problem's size and the kind of device. None of it follows from a clock, a cache or the
number of cores, so a seed gives the same design on any number of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdoe.driver.cost import Costs, seconds_of
from jaxdoe.driver.jobs import JobId
from jaxdoe.driver.options import CHOICES, Options
from jaxdoe.driver.pacing import for_exploring, for_plain_exchange, for_polishing
from jaxdoe.driver.tactics import Tactic, count_candidates, sweeps_of, tactics_for
from jaxdoe.errors import DesignError
from jaxdoe.exchange.objective import Objective
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region import MAX_CANDIDATES
from jaxdoe.starts.generators import ROUNDS

MOST_UNCOMPILED = 1500  # runs times terms. NumPy finishes a smaller problem in about the time that compiling takes
MOST_UNCOMPILED_ON_GPU = 400
FEW_CANDIDATES = 1000  # up to which point exchange wins
FEW_CANDIDATES_IN_STRATA = 200  # where a run can take only those with its hard settings
WALLED_IN = 30  # times as many under constraints, which can wall a coordinate in
MOST_ASKED_POINTS = 200_000  # of a constraint that is a Python function, to list the candidates

COMPILED_SECONDS = 5.0  # the default effort of a large problem, on one core and at the rates of `cost.py`
NUMPY_SECONDS = 7.0
NUMPY_STEPS = 2300  # the most for a small problem, as so many times the overhead of a step
NUMPY_STEP_SECONDS = 0.008  # the most for a chunk
KINKED_STARTS = 128
MOST_STARTS = 128
QUICK_SHARE = 1 / 3  # of the sweeps, for the first starts of a small problem. An easy one then ends
STRUCTURED_SHARE = 0.15  # a structured start's sweeps, over a random one's
MOST_CHAINS = {"numpy": 64, "cpu": 16, "gpu": 1024}  # in a chunk
THREADED_FROM = 7  # times its overhead, that a NumPy step must take for threads to gain
STRETCH_SECONDS = 0.1  # between two looks at the clock

FLOAT32_CONDITION = 1e3  # of the region's information matrix
FLOAT32_INFLATION = 100  # of the variance of the terms that a stratum carries
FLOAT32_TAU2 = (1e-3, 30.0)


@dataclass(frozen=True)
class Plan:
    method: str
    compiles: bool
    precision: str  # of the exploring
    tactics: tuple[Tactic, ...]
    second_tactics: tuple[Tactic, ...]  # for the second chunk of random starts
    polish_tactics: tuple[Tactic, ...]
    chains: int  # in a chunk
    starts: int | None  # None: as many as the time allows
    fewest_starts: int  # before it may stop early
    selects: bool  # whether weak chains give way to copies of strong ones
    stops_early: bool  # when enough starts agree
    sweeps: int  # of a random start
    quick_starts: int  # the first ones, which make fewer
    rounds: int  # in a stretch
    structured_chunks: int
    structured_chains: int
    structured_sweeps: float
    structure_effort: float  # of the generators that search
    most_polish: int  # passes
    finalists: int  # the different designs of a chunk that are polished, and scored from scratch
    chunk_bytes: float
    shares_cores: bool  # NumPy does so only in large operations, since Python runs one thread at a time

    def is_quick(self, name: JobId) -> bool:
        return name.is_random and name.number * self.chains < self.quick_starts

    def tactics_of(self, name: JobId) -> tuple[Tactic, ...]:
        return self.second_tactics if name.is_random and name.number == 1 else self.tactics

    def stretches_of(self, name: JobId) -> int:
        sweeps = self.sweeps if name.is_random else self.structured_sweeps
        if self.is_quick(name):
            sweeps *= QUICK_SHARE
        return max(round(sweeps / (self.rounds * sweeps_of(self.tactics_of(name)[0]))), 1)

    def wanted_of(self, name: JobId) -> int:
        """The last chunk may hold more chains than were asked for."""
        if not name.is_random:
            return self.structured_chains
        if self.starts is None:
            return self.chains
        return int(np.clip(self.starts - name.number * self.chains, 0, self.chains))


class Hardware(NamedTuple):
    platform: str
    chunk_memory: float  # bytes
    devices: int  # on all hosts


class Begun(NamedTuple):
    """A search goes on from a checkpoint as it began, whichever plan began it."""

    method: str
    precision: str
    chains: int
    sweeps: int
    starts: int  # so far
    is_older: bool  # it annealed one run at a time

    @property
    def is_sound(self) -> bool:
        are_counts = all(isinstance(each, int) and each > 0 for each in (self.chains, self.sweeps))
        are_known = self.method in CHOICES["method"][1:] and self.precision in CHOICES["precision"][1:]
        return are_counts and are_known and self.chains <= MOST_CHAINS["gpu"]


def make_plan(
    problem: Problem,
    objectives: Sequence[Objective],
    options: Options,
    effort: float,
    hardware: Hardware,
    only_allots: bool = False,
    begun: Begun | None = None,
) -> Plan:
    objective, costs = objectives[0], Costs(problem, objectives[0])
    method = "point" if only_allots else options.method
    if method == "auto":
        method = begun.method if begun else choose_method(problem, objective)
    if method == "point" and problem.space.size > MAX_CANDIDATES and not only_allots:
        _ = problem.space.candidates  # it refuses, and says why
    compiles = is_compiled(problem, objective, method, hardware.platform)
    moves = tactics_for(method, problem, objectives, only_allots, plain=not options.anneal)

    # A CPU's chunk comes first, since it sets how long a chain is on any device.
    has_kinks = any(part.has_kinks for part in objective.parts)
    chains = cpu_chains = _chains_on_cpu(costs, moves, compiles)
    tactics = for_exploring(moves, costs, chains, compiles) if options.anneal else for_plain_exchange(moves, costs)
    round_seconds = seconds_of(costs.round(tactics), chains, compiles)
    sweep_seconds = round_seconds / sweeps_of(tactics[0])
    overhead = seconds_of(costs.round(tactics), 0, compiles)
    shares_cores = compiles or (round_seconds > THREADED_FROM * overhead and chains < MOST_CHAINS["numpy"])
    budget = effort * (COMPILED_SECONDS if compiles else min(NUMPY_STEPS * overhead / tactics[0].steps, NUMPY_SECONDS))
    sweeps, starts, quick_starts = _default_effort(
        problem, budget / sweep_seconds * chains, chains * (1 + shares_cores), compiles
    )
    if has_kinks and quick_starts:  # such a criterion has a narrow optimum, which takes many starts and not long ones
        starts = quick_starts = KINKED_STARTS
    if options.seconds is not None:
        sweeps = max(int(min(options.seconds / 2.5 / sweep_seconds, 4 * _useful_sweeps(problem, compiles))), 1)

    shared_bytes, chain_bytes = costs.shared_bytes(tactics), costs.chain_bytes(tactics)
    fitting = _chains_that_fit(shared_bytes, chain_bytes, hardware.chunk_memory, method)
    if compiles and hardware.platform != "cpu":  # as many chains as fit, on every device
        asked = math.inf if options.starts is None else 2 * math.ceil(options.starts / hardware.devices) - 1
        chains = _power_of_two(min(MOST_CHAINS["gpu"], fitting, asked))
        starts = chains * hardware.devices * math.ceil(starts / chains / hardware.devices)
    else:
        asked = math.inf if options.starts is None or compiles else 2 * options.starts - 1
        chains = _power_of_two(min(chains, fitting, asked))
    precision = options.precision
    if precision == "auto":
        precision = "float32" if all(_suits_float32(problem, each) for each in objectives) else "float64"
    if begun:
        chains, sweeps, starts = begun.chains, begun.sweeps, max(starts, begun.starts * begun.is_older)
        precision = begun.precision if options.precision == "auto" else precision

    is_default = not (options.starts or options.sweeps or options.seconds) and options.anneal
    has_structure = options.anneal and not only_allots
    finalists = min(2 if compiles else 4, chains)
    asked_share = (options.sweeps or sweeps) / sweeps
    return Plan(
        method=method,
        compiles=compiles,
        precision=precision,
        tactics=tactics,
        second_tactics=for_exploring(moves, costs, cpu_chains, False, is_wide=True)
        if has_kinks and options.anneal and not compiles
        else tactics,
        polish_tactics=for_polishing(moves, costs, finalists, plain=not options.anneal),
        chains=chains,
        starts=options.starts or (None if options.seconds else starts),
        fewest_starts=cpu_chains * (1 + shares_cores),
        selects=options.starts is None and options.anneal,
        stops_early=is_default and not has_kinks and not (begun and begun.is_older),
        sweeps=options.sweeps or sweeps,
        quick_starts=quick_starts if is_default else 0,
        rounds=max(int(STRETCH_SECONDS / round_seconds), 1) if compiles and options.anneal else 1,
        structured_chunks=len(ROUNDS) * has_structure,
        structured_chains=chains if compiles else min(chains, 8),
        structured_sweeps=STRUCTURED_SHARE * (options.sweeps or sweeps),
        structure_effort=0.4 * (options.seconds / 4 if options.seconds else effort * asked_share),
        most_polish=4 if compiles else 200,
        finalists=finalists,
        chunk_bytes=shared_bytes + chains * chain_bytes,
        shares_cores=shares_cores,
    )


def choose_method(problem: Problem, objective: Objective) -> str:
    space = problem.space
    if problem.candidates is not None or (problem.region is not None and problem.places.units.hard):
        return "point"
    if space.size > MAX_CANDIDATES or (space.constraints.functions and space.size > MOST_ASKED_POINTS):
        return "coordinate"
    if len(space.corners):  # only point exchange reaches the vertices that constraints make
        return "point"
    if any("matrices" in part.reads and not part.has_gradient for part in objective.parts) and not space.constraints:
        return "coordinate"
    few = FEW_CANDIDATES_IN_STRATA if problem.places.units.hard else FEW_CANDIDATES
    return "point" if count_candidates(problem) <= few * (WALLED_IN if space.constraints else 1) else "coordinate"


def is_compiled(problem: Problem, objective: Objective, method: str, platform: str) -> bool:
    """A constraint that is a Python function would have a compiled loop wait for the host at every step."""
    if method == "coordinate" and problem.space.constraints.functions:
        return False
    size = problem.runs * (1 + problem.model.n_primary)
    return size > (MOST_UNCOMPILED if platform == "cpu" else MOST_UNCOMPILED_ON_GPU)


def _chains_on_cpu(costs: Costs, moves: Sequence[Tactic], compiles: bool) -> int:
    """Enough to share out the overhead of a step. More would only leave the cache, and make the chains shorter."""
    work = costs.step(for_exploring(moves, costs, MOST_CHAINS["cpu" if compiles else "numpy"], compiles)[0])
    overhead = seconds_of(work, 0, compiles)
    each = seconds_of(work, 1, compiles) - overhead
    return _power_of_two(
        min(
            8 * overhead / each,
            math.inf if compiles else NUMPY_STEP_SECONDS / each,
            MOST_CHAINS["cpu" if compiles else "numpy"],
        )
    )


def _useful_sweeps(problem: Problem, compiles: bool) -> float:
    """Beyond these, more starts gain more than longer ones."""
    terms = 1 + problem.model.n_primary
    return 40 * len(problem.factors) ** 2 if compiles else max(terms**2 / 6, 36)


def _default_effort(problem: Problem, affordable: float, fewest: int, compiles: bool) -> tuple[int, int, int]:
    """The sweeps of a start, the starts, and how many of those are quick. `affordable` counts the sweeps of them all."""
    useful = _useful_sweeps(problem, compiles)
    if compiles or affordable < fewest * useful * 2 * QUICK_SHARE:
        sweeps = max(int(min(affordable / fewest, useful)), 2)
        return sweeps, fewest * int(np.clip(affordable / sweeps / fewest, 1, 4)), 0
    sweeps = int(min(affordable / fewest / (1 + QUICK_SHARE), useful))
    more = int(np.clip(affordable / sweeps / fewest - QUICK_SHARE, 1, MOST_STARTS / fewest - 1))
    return sweeps, fewest * (1 + more), fewest


def _chains_that_fit(shared_bytes: float, chain_bytes: float, memory: float, method: str) -> float:
    if shared_bytes + chain_bytes > memory:
        advice = 'method="coordinate", fewer candidates' if method == "point" else "fewer levels"
        raise DesignError(
            f"One start would take about {(shared_bytes + chain_bytes) / 1e9:.1f} GB, and {memory / 1e9:.1f} GB "
            f"can be used. Try {advice}, fewer terms or fewer draws."
        )
    return (memory - shared_bytes) / chain_bytes


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def _suits_float32(problem: Problem, objective: Objective) -> bool:
    """Nothing is known of a criterion that reads the matrices. τ² must leave both the prior and the data in reach."""
    hard = [each for each in problem.places.units.random if each.factors]
    if (
        objective.readers("matrices")
        or objective.basis is not None
        or any(each.variance_ratio * problem.runs / each.count > FLOAT32_INFLATION for each in hard)
        or not np.all((FLOAT32_TAU2[0] <= objective.tau**2) & (objective.tau**2 <= FLOAT32_TAU2[1]))
    ):
        return False
    return bool(
        not objective.model.n_primary or np.linalg.cond(problem.models.region_information.matrix) < FLOAT32_CONDITION
    )
