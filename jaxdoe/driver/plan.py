"""How to search: the kind of move, the size of a chunk, the precision and the default effort.

All of it follows from the problem's size and the kind of device. None of it follows from a clock or from the number
of cores, so a seed gives the same design on any number of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdoe.core.replicates import Span
from jaxdoe.driver.moves import easy_steps
from jaxdoe.driver.options import Options
from jaxdoe.errors import DesignError
from jaxdoe.exchange.coordinate import COPIES
from jaxdoe.exchange.fits import uses_runs_inverse
from jaxdoe.exchange.hard import LISTED_OPTIONS
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.units import COPIED_UNITS
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region import MAX_CANDIDATES

DEFAULT_CORE_SECONDS = 8.0  # the default effort, in the cost model below
TINY_CORE_SECONDS = 2.0
MOST_DEFAULT_STARTS = 128
COOL_SHARE = 0.15  # a structured start's sweeps, over a random one's
FEWEST_COOL_SWEEPS = 24
STRUCTURED_SHARE = 0.25  # the sweeps of all structured starts with their descents, over those of the random ones
STRUCTURE_SECONDS = 8.0  # of the whole search, for which the generators make their usual effort
POINT_VISIT_WORTH = 3.0  # a visit that sees every candidate is worth this many that see one run's coordinates
SMALL_BLOCK = 8  # runs. In larger blocks, swaps cost more time than they gain
SWAP_PARTNERS = 32  # runs offered at each visit for a swap between units
CHAINS = {"cpu": 16, "gpu": 256}  # in a chunk, when the problem is small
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


class Cost(NamedTuple):
    options: int
    visit_microseconds: float  # on one core; docs/large.md says how the rates were measured
    shared_bytes: float
    chain_bytes: float
    option_bytes: float


def cost_of(method: str, problem: Problem, objective: Objective, candidates: int | None = None) -> Cost:
    n, q, primary = problem.runs, objective.model.n_potential, objective.primary_end
    draws, columns = objective.contaminations.shape[1], objective.potential_end
    primary_forms = 1 + len(objective.traces("variance", "squared_bias"))
    full_forms = objective.needs_posterior + len(objective.traces("posterior_variance"))
    alias_forms = 2 * len(objective.readers("squared_bias"))
    full_size = (n + primary) ** 2 + n * q if uses_runs_inverse(n, q) else columns**2
    # Multiplications to apply every form to one vector, and to take one product with the results.
    applied = primary_forms * primary**2 + full_forms * full_size + alias_forms * 2 * primary * q + draws * columns
    dotted = primary_forms * primary + (full_forms + alias_forms) * columns
    region = sum(len(each.region) for each in objective.term_weights if each.region is not None)
    matrices = bool(objective.readers("matrices")) * n * columns
    scoring = (
        0.002 * (len(objective.criteria) + draws + region) + 3e-5 * primary * region + 3e-3 * matrices * columns**0.5
    )
    option_bytes = 8 * 4 * (columns + draws + region + matrices + (full_forms > 0) * n)

    if method == "point":
        options = candidates or count_candidates(problem)
        each = scoring + 1e-4 * dotted + 3e-5 * applied / n
        shared, kept = 8 * 4 * options * (columns + draws + len(problem.factors)), 8 * 8 * options * (4 + draws)
    else:
        options = len(easy_steps(problem)) + COPIES * objective.needs_pure_error
        each = scoring + 3e-5 * applied + 2e-3 * (primary + q * (columns > primary or draws > 0)) + 0.02
        shared, kept = 0, options * option_bytes
    microseconds = 1 + 6e-4 * applied + options * each
    if not objective.frame.is_plain:
        spans = objective.replication.spans if objective.needs_pure_error else ()
        counting = sum(
            (3e-4 if isinstance(span, Span) else 5e-5) * span.columns.shape[1] ** 3 + 3e-4 * n * n for span in spans
        )
        microseconds += counting
        for stratum in problem.places.units.hard:  # each run's share of a visit to its unit
            m, offered = (
                np.bincount(stratum.labels).max(),
                unit_options(method, problem, stratum.factors) + 3 * COPIED_UNITS * bool(spans),
            )
            each = 1e-4 * applied + 2e-3 * columns + (1 + full_forms) * 6e-3 * m * m + counting / m + 0.2
            microseconds += (offered + 3) * each * m * stratum.count / n
            kept += 8 * 4 * offered * m * (columns + draws + 4 * m + n)
    return Cost(options, microseconds, shared, kept + 8 * 6 * (applied + n * (n + columns)), option_bytes)


def unit_options(method: str, problem: Problem, factors: tuple[int, ...]) -> int:
    if method == "point":
        return min(math.prod(problem.space.grid.counts[list(factors)].tolist()), LISTED_OPTIONS)
    return int(problem.space.steps[:, factors].any(axis=1).sum())


def count_candidates(problem: Problem) -> int:
    space = problem.space
    return len(space.candidates) if space.size <= MAX_CANDIDATES and space.constraints else min(space.size, 10**15)


def choose_method(problem: Problem, objective: Objective, memory: float) -> str:
    space = problem.space
    if problem.candidates is not None or (problem.region is not None and problem.places.units.hard):
        return "point"
    if space.size > MAX_CANDIDATES or (space.constraints.functions and space.size > 200_000):
        return "coordinate"
    point, coordinate = (cost_of(method, problem, objective) for method in ("point", "coordinate"))
    if point.shared_bytes + point.chain_bytes + BATCH_BYTES > memory:
        return "coordinate"
    # Constraints can wall a coordinate in, and a Python function is slow to ask at every visit.
    worth = POINT_VISIT_WORTH * (30 if space.constraints else 1)
    return "point" if point.visit_microseconds < max(25, worth * coordinate.visit_microseconds) else "coordinate"


def make_plan(
    problem: Problem,
    objective: Objective,
    options: Options,
    effort: float,
    platform: str,
    memory: float,
    only_allots: bool,
) -> Plan:
    """`memory` is how many bytes one chunk may take."""
    method = "point" if only_allots else options.method
    method = choose_method(problem, objective, memory) if method == "auto" else method
    if method == "point" and problem.space.size > MAX_CANDIDATES and not only_allots:
        _ = problem.space.candidates  # it refuses, and says why
    cost = cost_of(method, problem, objective, SWAP_PARTNERS if only_allots else None)
    units, free = problem.places.units, problem.runs - len(problem.pinned.points)
    n_cells, has_easy = units.cells.max() + 1, len(units.hard_factors) < len(problem.factors)
    swaps = n_cells > 1 and (only_allots or (has_easy and problem.runs / n_cells <= SMALL_BLOCK))
    batch = max(1, int(BATCH_BYTES // cost.option_bytes))
    chain_bytes = cost.chain_bytes + min(batch, cost.options + SWAP_PARTNERS) * cost.option_bytes
    if cost.shared_bytes + chain_bytes > memory:
        advice = 'method="coordinate", fewer candidates' if method == "point" else "fewer levels"
        raise DesignError(
            f"One start would take about {(cost.shared_bytes + chain_bytes) / 1e9:.1f} GB, and {memory / 1e9:.1f} GB "
            f"can be used. Try {advice}, fewer terms or fewer draws."
        )

    # Small problems want many chains, which also share out the cost of each call. Large ones want few long chains.
    on_cpu = platform == "cpu"
    wanted = (400 if method == "point" else 100) / cost.visit_microseconds * (1 if on_cpu else 64)
    if method == "coordinate" and on_cpu and objective.model.n_primary > 50:
        wanted = 1
    most = min(wanted, CHAINS["cpu" if on_cpu else "gpu"], (memory - cost.shared_bytes) / chain_bytes)
    chains = 2 ** int(math.log2(max(most, 1)))

    affordable = (
        effort * DEFAULT_CORE_SECONDS * 1e6 / (max(free, 1) * cost.visit_microseconds * (1 + swaps))
    )  # chain sweeps
    k = len(problem.factors)
    useful = min(10 * free, 200) if method == "point" else max(200, 20 * k * k)
    sweeps = int(np.clip(affordable / (2 * min(chains, CHAINS["cpu"])), 30, max(useful, 30)))
    chunks = np.clip(affordable / (sweeps if options.anneal else 10) / chains, 1, None)
    most_starts = int(effort * MOST_DEFAULT_STARTS * (1 if options.anneal else 4))
    starts = min(2 * math.ceil(chunks / 2) * chains, max(most_starts, 2 * chains))
    structure_effort = effort * DEFAULT_CORE_SECONDS / STRUCTURE_SECONDS * (options.sweeps or sweeps) / sweeps
    is_small = starts >= most_starts  # random starts are then so many that structured ones only descend
    structured_chunks = int(np.clip(STRUCTURED_SHARE * starts * sweeps / chains / (COOL_SHARE * sweeps + 30), 1, 4))
    if options.seconds is not None:
        sweeps = useful * (3 if method == "point" else k)
        structure_effort = options.seconds / STRUCTURE_SECONDS

    cool_sweeps = max(int(COOL_SHARE * (options.sweeps or sweeps)), min(FEWEST_COOL_SWEEPS, options.sweeps or sweeps))
    well_conditioned = not objective.model.n_primary or np.linalg.cond(objective.region_information) < FLOAT32_CONDITION
    well_conditioned &= all(
        each.variance_ratio * problem.runs / each.count <= FLOAT32_INFLATION for each in units.random if each.factors
    )
    # In a tiny problem, compiling is most of the wait, so the one program that every search needs does it all.
    tiny = free * cost.visit_microseconds * useful * MOST_DEFAULT_STARTS < TINY_CORE_SECONDS * 1e6
    automatic = "float32" if well_conditioned and not tiny and not objective.readers("matrices") else "float64"
    precision = automatic if options.precision == "auto" else options.precision
    return Plan(
        method=method,
        chains=chains,
        batch=batch if units.hard else min(batch, cost.options + problem.runs + SWAP_PARTNERS),
        exchanges=has_easy and not only_allots,
        swap_partners=SWAP_PARTNERS * bool(swaps),
        pairs=only_allots,
        precision=precision,
        compiles_quickly=tiny,
        starts=options.starts or (None if options.seconds else starts),
        sweeps=options.sweeps or sweeps,
        cool_sweeps=0 if is_small else cool_sweeps,
        structured_chunks=0 if only_allots else 1 if is_small else structured_chunks,
        structure_effort=structure_effort,
        exchanges_per_sweep=free * cost.options,
        chunk_bytes=cost.shared_bytes + chains * chain_bytes,
    )


def suits_float32(objective: Objective) -> bool:
    """Whether τ² leaves both the prior and the data within the reach of float32."""
    return bool(np.all((FLOAT32_TAU2[0] <= objective.tau**2) & (objective.tau**2 <= FLOAT32_TAU2[1])))
