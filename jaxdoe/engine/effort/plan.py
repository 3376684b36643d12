"""How to search: compiled or not, with how many chains in a chunk, and for how long.

All of it follows from the counts of `work.py` and the kind of device. None of it follows from a clock, a cache or the
number of cores, so a seed gives the same design on any number of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdoe.engine.effort import pacing
from jaxdoe.engine.effort.work import Sizes
from jaxdoe.engine.jobs import GIVEN_NUMBER, JobId
from jaxdoe.engine.moves.move import Move
from jaxdoe.engine.options import Options
from jaxdoe.errors import DesignError
from jaxdoe.support.runtime.devices import Hardware

# The default effort.
STARTS = 32
MORE_STARTS = 128  # with pure error or a maximum, where chains settle in many valleys
EASY_STARTS = 4
TERMS_FOR_A_SWEEP = 5.5  # a chain needs the cube of the terms over this, to fall into the deepest valleys
FEWEST_SWEEPS, DESCENT_SWEEPS = 24, 4  # of a chain, and those that a plain descent takes
LINING_UP = 4  # times as many, where replicates or hard settings must line up across several units
MOST_WORK = 1.2e10
LARGE = 6000  # runs times terms. A smaller problem gets its share of that work, and at least half
MOST_NUMPY_STEPS = 400  # of a chain. Each has an overhead that only more chains can share
QUICK_STARTS, QUICK_SHARE = 8, 1 / 3  # a small search begins with so many, this short. An easy problem then ends
BEFORE_COMPILING = 32  # starts in each of two quick chunks, twice as long, where the others would be compiled
STRUCTURED_SHARE = 0.15  # of a random start's sweeps, for a structured one
RELATIVE_WORK = 2  # of a chunk's search under D, where it has one, over that under its own criterion
GPU_SWEEP_SHARE = 1 / 4  # of a CPU's. Many more chains make up for it

# Amounts of work.
COMPILED_FROM = 3e8  # for each part of the program. NumPy does less in the time that compiling it would take
ALREADY_COMPILED = 3  # times as much, with a user's function of the rows: NumPy's search calls it compiled
WORK_OF_A_SECOND = {"numpy": 2.5e8, "cpu": 1e9}  # by which seconds= is planned
CHUNK_WORK = 5e5  # of one step of all of a chunk's chains, for each part of the program
STRETCH_WORK = 1e8  # of a compiled chunk on a CPU, between two looks at the clock
MOST_CHAINS = {"numpy": 64, "cpu": 8, "gpu": 1024}
GPU_STRETCH_STEPS = 64


@dataclass(frozen=True)
class Plan:
    """What the driver needs to know of any search."""

    method: str
    precision: str  # of the exploring
    chains: int  # in a chunk
    starts: int | None  # random ones. None: as many as the time allows
    sweeps: int  # of a random start
    chunk_bytes: float
    shares_cores: bool = True
    stops_early: bool = False  # when enough starts agree
    structured_chunks: int = 0
    quick_sweeps: float = 0  # of the quick starts, if it begins with those
    quick_starts: int = QUICK_STARTS

    def is_quick(self, name: JobId) -> bool:
        return self.quick_sweeps > 0 and name.is_random and name.number * self.chains < self.quick_starts

    def wanted_of(self, number: int) -> int:
        """Of a chunk of random starts. The last may hold more chains than were asked for."""
        return self.chains if self.starts is None else int(np.clip(self.starts - number * self.chains, 0, self.chains))


@dataclass(frozen=True, kw_only=True)
class GridPlan(Plan):
    platform: str  # for which it is compiled, or "numpy"
    rounds: int  # in a compiled stretch
    structured_sweeps: float
    structure_effort: float  # of the generators that search
    has_relative: bool  # each chunk of random starts is first explored under D, which is quicker and easier

    @property
    def compiles(self) -> bool:
        return self.platform != "numpy"

    def platform_of(self, name: JobId) -> str:
        """Nothing is compiled until the quick starts have failed to settle the search."""
        return "numpy" if self.quick_sweeps and (self.is_quick(name) or not name.is_random) else self.platform

    def sweeps_of(self, name: JobId) -> float:
        if name.is_random or name.number == GIVEN_NUMBER:
            return self.quick_sweeps if self.platform_of(name) != self.platform or self.is_quick(name) else self.sweeps
        return self.structured_sweeps


class Outline(NamedTuple):
    """What a plan is made from."""

    method: str
    precision: str
    moves: Sequence[Move]
    sizes: Sizes
    terms: int
    scale: float  # multiplies the default effort. It is below 1 for a long series of brief searches
    goals: int
    can_compile: bool
    has_structure: bool
    structure_leads: bool  # random starts end far short of a structured one, however long they are
    is_easy: bool  # with many runs for each term, all starts end nearly alike
    has_relative: bool
    has_kinks: bool  # a maximum has a narrow optimum, so starts that agree prove little

    @property
    def parts(self) -> float:
        return self.sizes.program_parts(self.moves)

    @property
    def is_small(self) -> bool:
        return 4 * self.sizes.n * self.terms <= LARGE


class Begun(NamedTuple):
    """A search goes on from a checkpoint as it began."""

    method: str
    precision: str
    chains: int
    sweeps: int
    starts: int  # so far
    plan: str  # "compiled", "numpy", or "older" if an earlier format began it


class Effort(NamedTuple):
    chains: int  # in a chunk
    starts: int
    sweeps: int
    sweep_work: float  # of one chain


def make_plan(outline: Outline, options: Options, hardware: Hardware, begun: Begun | None = None) -> GridPlan:
    platform, sizes = hardware.platform if _compiles(outline, options, begun) else "numpy", outline.sizes
    moves = pacing.paced(outline.moves, sizes, platform, options.anneal)
    chain_bytes = sizes.chain_numbers(moves) * np.dtype(outline.precision).itemsize * (3 if platform == "numpy" else 1)
    if chain_bytes > hardware.chunk_memory:
        raise DesignError(
            f"One start would take about {chain_bytes / 1e9:.1f} GB, and {hardware.chunk_memory / 1e9:.1f} GB can be "
            "used. Try fewer candidates, levels, terms or draws."
        )

    usual = _effort(outline, options, "numpy" if platform == "numpy" else "cpu")
    chains, starts, sweeps, _ = usual
    quick_sweeps, quick_starts = _quick_sweeps(outline, options, platform, begun), QUICK_STARTS
    if platform == "gpu":
        chains, sweeps = (
            MOST_CHAINS["gpu"],
            math.ceil(max(GPU_SWEEP_SHARE * sweeps, 2 / 3 * min(sweeps, FEWEST_SWEEPS))),
        )
    elif quick_sweeps and platform == "cpu":
        chains, quick_starts, starts = (
            BEFORE_COMPILING,
            2 * BEFORE_COMPILING,
            max(starts, 2 * BEFORE_COMPILING) + BEFORE_COMPILING,
        )
    if options.starts and platform != "cpu":  # whose one program serves any number of starts
        chains = min(chains, _power_of_two(2 * math.ceil(options.starts / hardware.devices) - 1))
    chains = min(chains, _power_of_two(hardware.chunk_memory / chain_bytes))
    if platform == "gpu":
        starts = chains * hardware.devices * math.ceil(starts / chains / hardware.devices)
    if begun and begun.chains:
        chains, sweeps, starts = begun.chains, begun.sweeps, max(starts, begun.starts if begun.plan == "older" else 0)

    # The rounds shape the program, so they follow from the default effort, and not from that which was asked for.
    rounds = (
        GPU_STRETCH_STEPS / moves[0].steps if platform == "gpu" else STRETCH_WORK / chains / sizes.round_work(moves)
    )
    rounds = min(rounds, _effort(outline, Options(), "cpu").sweeps / 12 / pacing.sweeps_of(moves[0]))
    sweeps, structured_chunks = options.sweeps or sweeps, {"numpy": 1, "cpu": 2, "gpu": hardware.devices}[platform]
    structured_sweeps = sweeps * (4 if outline.structure_leads else STRUCTURED_SHARE)
    if quick_sweeps:
        structured_chunks, structured_sweeps = 1, min(structured_sweeps, quick_sweeps / 2)
    return GridPlan(
        method=outline.method,
        precision=outline.precision,
        chains=chains,
        starts=options.starts or (None if options.seconds else max(starts, 2 * chains * bool(quick_sweeps))),
        sweeps=sweeps,
        chunk_bytes=chains * chain_bytes,
        shares_cores=platform != "numpy" or chains * sizes.step_work(moves[0]) > CHUNK_WORK,
        stops_early=_is_default(options, begun) and platform != "gpu" and not outline.has_kinks,
        structured_chunks=structured_chunks if options.anneal and outline.has_structure else 0,
        quick_sweeps=quick_sweeps,
        quick_starts=quick_starts,
        platform=platform,
        rounds=max(int(rounds), 1) if options.anneal else 1,
        structured_sweeps=structured_sweeps * (1 + RELATIVE_WORK * outline.has_relative),
        structure_effort=options.seconds / 4
        if options.seconds
        else outline.scale * (options.sweeps or usual.sweeps) / usual.sweeps,
        has_relative=outline.has_relative,
    )


def _is_default(options: Options, begun: Begun | None) -> bool:
    is_asked_for = options.starts or options.sweeps or options.seconds or (begun and begun.plan == "older")
    return options.anneal and not is_asked_for


def _useful_sweeps(terms: int) -> float:
    return max((terms / TERMS_FOR_A_SWEEP) ** 3, FEWEST_SWEEPS)


def _effort(outline: Outline, options: Options, platform: str) -> Effort:
    """On a CPU. Short of work, it gives up starts before sweeps."""
    sizes, moves = outline.sizes, pacing.paced(outline.moves, outline.sizes, platform, options.anneal)
    sweep_work = sizes.round_work(moves) / pacing.sweeps_of(moves[0]) * (1 + RELATIVE_WORK * outline.has_relative)
    parts = outline.parts if platform == "numpy" else 2
    chains = _power_of_two(min(CHUNK_WORK * parts / sizes.step_work(moves[0]), MOST_CHAINS[platform]))
    must_line_up = any(sizes.spans) or sum(map(pacing.moves_hard_units, moves)) > 1
    useful = _useful_sweeps(outline.terms) * (LINING_UP if must_line_up else 1)
    if options.seconds:  # each start takes a good part of the time, and the clock decides how many there are
        all_sweeps = options.seconds / 2.5 * WORK_OF_A_SECOND[platform] / sweep_work
        if platform == "numpy":  # in a brief time, many chains would not even have descended
            chains = min(chains, _power_of_two(max(all_sweeps / FEWEST_SWEEPS, QUICK_STARTS)))
        return Effort(chains, chains, max(int(min(all_sweeps / chains, 8 * useful)), 1), sweep_work)
    if outline.is_easy:
        return Effort(min(chains, EASY_STARTS), EASY_STARTS, FEWEST_SWEEPS // 2, sweep_work)

    if platform == "numpy" and outline.is_small and not must_line_up and not sizes.is_network:
        useful = min(useful, MOST_NUMPY_STEPS * pacing.sweeps_of(moves[0]) / moves[0].steps)
    share = outline.scale * np.clip(sizes.n * outline.terms / LARGE, 1 / 2, 1) / (7 if outline.structure_leads else 1)
    affordable, wanted = share * MOST_WORK / sweep_work, MORE_STARTS if sizes.spans else STARTS
    if outline.has_kinks:
        useful, wanted = useful / (2 if platform == "numpy" else 1), MORE_STARTS
    starts = 2 * chains * max(int(min(affordable / useful, wanted) / (2 * chains)), 1)
    sweeps = int(min(affordable / starts, useful * max(outline.scale, 0.5)))
    return Effort(chains, starts, max(sweeps, 2, round(FEWEST_SWEEPS / 3 * outline.scale)), sweep_work)


def _quick_sweeps(outline: Outline, options: Options, platform: str, begun: Begun | None) -> float:
    """0 where quick starts would only add to the wait."""
    if not _is_default(options, begun) or outline.is_easy or outline.has_kinks or platform == "gpu":
        return 0
    in_numpy = _effort(outline, options, "numpy")
    sweeps = QUICK_SHARE * min(in_numpy.sweeps, _useful_sweeps(outline.terms))
    if platform == "numpy":
        return sweeps
    work = outline.goals / outline.scale * BEFORE_COMPILING * 2 * sweeps * in_numpy.sweep_work
    return 2 * sweeps if work < COMPILED_FROM * outline.parts / 3 else 0


def _compiles(outline: Outline, options: Options, begun: Begun | None) -> bool:
    if not outline.can_compile or (begun and begun.plan != "older"):
        return outline.can_compile and begun is not None and begun.plan == "compiled"
    if not outline.is_small and not outline.is_easy:  # one program then serves any effort
        return True
    usual = _effort(outline, replace(options, seconds=None), "numpy")
    sweeps = options.sweeps or (usual.sweeps if options.anneal else DESCENT_SWEEPS)
    work = outline.goals / outline.scale * (options.starts or usual.starts) * sweeps * usual.sweep_work
    if options.seconds:
        limit = options.seconds * WORK_OF_A_SECOND["numpy"]
        work = min(work, limit) if options.starts else limit
    return work > COMPILED_FROM * outline.parts * (ALREADY_COMPILED if outline.sizes.users else 1)


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))
