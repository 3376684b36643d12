"""How to search: the kind of move, the size of a chunk, the precision and the default effort.

All of it follows from the problem's size and the kind of device. None of it follows from a clock or from the number
of cores, so a seed gives the same design on any number of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdoe.driver.cost import cost_of
from jaxdoe.driver.options import Options
from jaxdoe.errors import DesignError
from jaxdoe.exchange.objective import Objective
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region import MAX_CANDIDATES

DEFAULT_CORE_SECONDS = 8.0  # the default effort, at the rates of `cost.py`
TINY_CORE_SECONDS = 1.0
MOST_DEFAULT_STARTS = 128
COOL_SHARE = 0.15  # a structured start's sweeps, over a random one's
FEWEST_COOL_SWEEPS = 24
STRUCTURED_SHARE = 0.25  # the sweeps of all structured starts with their descents, over those of the random ones
STRUCTURE_SECONDS = 8.0  # of the whole search, for which the generators make their usual effort
POINT_VISIT_WORTH = 3.0  # a visit that sees every candidate is worth this many that see one run's coordinates
SMALL_BLOCK = 8  # runs. In larger blocks, swaps cost more time than they gain
SWAP_PARTNERS = 32  # runs offered at each visit for a swap between units
SWAP_PARTNERS_IN_STRATA = 8  # as good as 32, in two thirds of the time
CHEAP_VISIT = 25  # microseconds. Below it, point exchange wins whatever coordinates cost
BEARABLE_VISIT = 20_000  # the same, where only point exchange reaches the region's vertices
WALLED_IN = 30  # how much more a point visit is worth under constraints
MOST_ASKED_POINTS = 200_000  # of a constraint that is a Python function, to list the candidates
MOST_CHAINS = {"cpu": 16, "gpu": 1024}  # in a chunk
CHUNK_MICROSECONDS = {"point": 400, "coordinate": 100}  # of a CPU's chunk for one visit. More would leave its cache
MOST_COLUMNS_IN_COMPANY = 50  # with more primary columns, a CPU is quicker with one chain at a time
FEWEST_SWEEPS, ENOUGH_SWEEPS = 30, 200
POINT_SWEEPS_PER_RUN, SWEEPS_PER_PAIR = 10, 20  # beyond these, more starts gain more than longer ones
PLAIN_DESCENT_SWEEPS = 10
BATCH_BYTES = 64e6  # working memory for the options of one chain that are scored at once
FLOAT32_CONDITION = 1e3  # of the region's information matrix
FLOAT32_INFLATION = 100  # of the variance of the terms that a stratum carries
FLOAT32_TAU2 = (1e-3, 30.0)


@dataclass(frozen=True)
class Plan:
    method: str
    chains: int  # in a chunk
    batch: int
    exchanges: bool
    swap_partners: int
    pairs: bool
    precision: str  # of the proposals
    compiles_quickly: bool  # at the price of slower sweeps
    starts: int | None  # None: as many as the time allows
    sweeps: int
    cool_sweeps: int  # of annealing, for a structured start
    structured_chunks: int  # the most that one round of generators may fill
    structure_effort: float  # of the generators that search; 1 by default
    exchanges_per_sweep: int  # of one chain
    chunk_bytes: float


def choose_method(problem: Problem, objective: Objective, memory: float) -> str:
    space = problem.space
    if problem.candidates is not None or (problem.region is not None and problem.places.units.hard):
        return "point"
    if space.size > MAX_CANDIDATES or (space.constraints.functions and space.size > MOST_ASKED_POINTS):
        return "coordinate"
    point, coordinate = (cost_of(method, problem, objective) for method in ("point", "coordinate"))
    if point.shared_bytes + point.chain_bytes + BATCH_BYTES > memory:
        return "coordinate"
    # Constraints can wall a coordinate in, and a Python function is slow to ask at every visit.
    worth = POINT_VISIT_WORTH * (WALLED_IN if space.constraints else 1)
    cheap = BEARABLE_VISIT if len(space.corners) else CHEAP_VISIT
    return "point" if point.visit_microseconds < max(cheap, worth * coordinate.visit_microseconds) else "coordinate"


class Hardware(NamedTuple):
    platform: str
    chunk_memory: float  # bytes
    devices: int  # on all hosts


def make_plan(
    problem: Problem,
    objective: Objective,
    options: Options,
    effort: float,
    hardware: Hardware,
    only_allots: bool = False,
) -> Plan:
    memory, method = hardware.chunk_memory, "point" if only_allots else options.method
    method = choose_method(problem, objective, memory) if method == "auto" else method
    if method == "point" and problem.space.size > MAX_CANDIDATES and not only_allots:
        _ = problem.space.candidates  # it refuses, and says why
    cost = cost_of(method, problem, objective, SWAP_PARTNERS if only_allots else None)
    units, free = problem.places.units, problem.runs - len(problem.pinned.points)
    n_cells, has_easy = units.cells.max() + 1, len(units.hard_factors) < len(problem.factors)
    swaps = bool(n_cells > 1 and (only_allots or (has_easy and problem.runs / n_cells <= SMALL_BLOCK)))
    batch = max(1, int(BATCH_BYTES // cost.option_bytes))
    chain_bytes = cost.chain_bytes + min(batch, cost.options + SWAP_PARTNERS) * cost.option_bytes
    if cost.shared_bytes + chain_bytes > memory:
        advice = 'method="coordinate", fewer candidates' if method == "point" else "fewer levels"
        raise DesignError(
            f"One start would take about {(cost.shared_bytes + chain_bytes) / 1e9:.1f} GB, and {memory / 1e9:.1f} GB "
            f"can be used. Try {advice}, fewer terms or fewer draws."
        )

    # Small problems want many chains, which also share out the cost of each call. Large ones want few long chains.
    is_long = method == "coordinate" and objective.model.n_primary > MOST_COLUMNS_IN_COMPANY
    wanted = 1 if is_long else min(CHUNK_MICROSECONDS[method] / cost.visit_microseconds, MOST_CHAINS["cpu"])
    fitting = (memory - cost.shared_bytes) / chain_bytes
    chains = _power_of_two(min(wanted, fitting))

    sweep_seconds = max(free, 1) * cost.visit_microseconds * (1 + swaps) / 1e6
    affordable, k = effort * DEFAULT_CORE_SECONDS / sweep_seconds, len(problem.factors)  # sweeps of all chains
    useful = (
        min(POINT_SWEEPS_PER_RUN * free, ENOUGH_SWEEPS)
        if method == "point"
        else max(ENOUGH_SWEEPS, SWEEPS_PER_PAIR * k * k)
    )
    sweeps = int(np.clip(affordable / (2 * _power_of_two(wanted)), FEWEST_SWEEPS, max(useful, FEWEST_SWEEPS)))
    chunks = max(affordable / (sweeps if options.anneal else PLAIN_DESCENT_SWEEPS) / chains, 1)
    most_starts = int(effort * MOST_DEFAULT_STARTS * (1 if options.anneal else 4))
    starts = min(2 * math.ceil(chunks / 2) * chains, max(most_starts, 2 * chains))
    structure_effort = effort * DEFAULT_CORE_SECONDS / STRUCTURE_SECONDS * (options.sweeps or sweeps) / sweeps
    is_small = starts >= most_starts  # random starts are then so many that structured ones only descend
    structured_chunks = STRUCTURED_SHARE * starts * sweeps / chains / (COOL_SHARE * sweeps + FEWEST_SWEEPS)
    if hardware.platform != "cpu":  # a CPU's sweeps, in as many chains as fit, on every device
        asked = math.inf if options.starts is None else 2 * math.ceil(options.starts / hardware.devices) - 1
        chains = _power_of_two(min(MOST_CHAINS["gpu"], fitting, asked))
        starts = chains * hardware.devices * math.ceil(starts / chains / hardware.devices)
    if options.seconds is not None:
        sweeps = useful * (3 if method == "point" else k)
        structure_effort = options.seconds / STRUCTURE_SECONDS

    cool_sweeps = max(int(COOL_SHARE * (options.sweeps or sweeps)), min(FEWEST_COOL_SWEEPS, options.sweeps or sweeps))
    # In a tiny problem, compiling is most of the wait, so the one program that every search needs does it all.
    tiny = free * cost.visit_microseconds * useful * MOST_DEFAULT_STARTS < TINY_CORE_SECONDS * 1e6
    automatic = "float32" if _is_well_conditioned(problem, objective) and not tiny else "float64"
    return Plan(
        method=method,
        chains=chains,
        batch=batch if units.hard else min(batch, cost.options + SWAP_PARTNERS),  # the same at every run size
        exchanges=has_easy and not only_allots,
        swap_partners=swaps * (SWAP_PARTNERS if units.is_plain or only_allots else SWAP_PARTNERS_IN_STRATA),
        pairs=only_allots,
        precision=automatic if options.precision == "auto" else options.precision,
        compiles_quickly=tiny,
        starts=options.starts or (None if options.seconds else starts),
        sweeps=options.sweeps or sweeps,
        cool_sweeps=0 if is_small else cool_sweeps,
        structured_chunks=0 if only_allots else 1 if is_small else int(np.clip(structured_chunks, 1, 4)),
        structure_effort=structure_effort,
        exchanges_per_sweep=free * cost.options,
        chunk_bytes=cost.shared_bytes + chains * chain_bytes,
    )


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def _is_well_conditioned(problem: Problem, objective: Objective) -> bool:
    """Enough for float32. Nothing is known of a criterion that reads the matrices."""
    hard = [each for each in problem.places.units.random if each.factors]
    if (
        objective.readers("matrices")
        or objective.basis is not None
        or any(each.variance_ratio * problem.runs / each.count > FLOAT32_INFLATION for each in hard)
    ):
        return False
    return bool(not objective.model.n_primary or np.linalg.cond(objective.region_information) < FLOAT32_CONDITION)


def suits_float32(objective: Objective) -> bool:
    """Whether τ² leaves both the prior and the data within the reach of float32."""
    return bool(np.all((FLOAT32_TAU2[0] <= objective.tau**2) & (objective.tau**2 <= FLOAT32_TAU2[1])))
