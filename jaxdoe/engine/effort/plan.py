"""How to search: compiled or not, with how many chains in a chunk, and for how long.

All of it follows from the counts of `work.py` and the kind of device. None of it follows from a clock, a cache or the
number of cores, so a seed gives the same design on any number of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxdoe.engine.effort import pacing
from jaxdoe.engine.effort.work import PairSizes, Sizes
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

# The general scorer, whose sweep is one hop.
MOST_HOPS_OVER_DRAWS, MOST_HOPS_AT_A_GUESS = 160, 400
RUN_HOPS_BY_CLUSTERS, FEWEST_HOPS_BY_CLUSTERS = 2400, 16  # the first is hops times runs
HOPS_WITH_A_SOLVER = 8
ARRANGING_WORK, MOST_ARRANGING, FEWEST_ARRANGING = 8e9, 8, 24  # in all; times the usual hops; and hops
HOP_CHUNK_NUMBERS, MOST_HOP_CHAINS = 2e4, 4  # on a CPU
FEW_SETTINGS = 24  # that may change. Such a search begins with quick starts
HOPS_IN_A_STRETCH = 4
MOST_JOBS_AT_ONCE = 50

# The pair scorer, whose sweep is one step of annealing.
ANNEALING_WORK = 2.6e9  # of a chunk, at the most
SWEEPS_FOR_A_SETTING, FEWEST_ANNEALING_SWEEPS = 12, 12
MOST_ANNEALING_ROUNDS = 5  # in a stretch, so that a brief search still cools by degrees
ANNEALING_CHUNK_ENTRIES = {"cpu": 4000, "gpu": 4e6}  # in the tables of all its chains


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How one search spends its effort."""

    method: str
    precision: str  # of the exploring
    platform: str  # for which it is compiled, or "numpy"
    chains: int  # in a chunk
    starts: int | None  # random ones. None: as many as the time allows
    sweeps: int  # of a random start
    rounds: int  # in a compiled stretch
    chunk_bytes: float
    shares_cores: bool
    jobs_at_once: int  # small jobs of many goals share one call
    stops_early: bool  # when enough starts agree

    quick_starts: int  # it may begin with a few short ones, which settle an easy problem
    quick_sweeps: float  # of each. 0 if there are none
    quick_platform: str

    structured_chunks: int
    structured_sweeps: float
    structure_effort: float  # of the generators that search
    has_relative: bool  # each chunk of random starts is first explored under D, which is quicker and easier

    @property
    def compiles(self) -> bool:
        return self.platform != "numpy"

    def is_quick(self, name: JobId) -> bool:
        return self.quick_sweeps > 0 and name.is_random and name.number * self.chains < self.quick_starts

    def wanted_of(self, number: int) -> int:
        """Of a chunk of random starts. The last may hold more chains than were asked for."""
        return self.chains if self.starts is None else min(max(self.starts - number * self.chains, 0), self.chains)

    def platform_of(self, name: JobId) -> str:
        """The fast scorer compiles nothing until the quick starts have failed to settle the search."""
        is_early = self.quick_sweeps and (self.is_quick(name) or not name.is_random)
        return self.quick_platform if is_early else self.platform

    def sweeps_of(self, name: JobId) -> float:
        if name.is_random or name.number == GIVEN_NUMBER:
            return self.quick_sweeps if self.platform_of(name) != self.platform or self.is_quick(name) else self.sweeps
        return self.structured_sweeps


class Outline(NamedTuple):
    """What a plan is made from."""

    method: str
    precision: str
    moves: Sequence[Move]
    sizes: Any  # `Sizes` for the fast scorer, `HopSizes` for the general one, and `PairSizes` for the pair scorer
    scale: float  # multiplies the default effort. It is below 1 for a long series of brief searches
    goals: int
    terms: int = 0
    can_compile: bool = True
    has_structure: bool = False
    structure_leads: bool = False  # random starts end far short of a structured one, however long they are
    is_easy: bool = False  # with many runs for each term, all starts end nearly alike
    has_relative: bool = False
    has_kinks: bool = False  # a maximum has a narrow optimum, so starts that agree prove little

    @property
    def holds_points(self) -> bool:
        """Whether its designs are coded points, as they are for all but the fast scorer. It is then always compiled."""
        return not isinstance(self.sizes, Sizes)

    @property
    def anneals(self) -> bool:
        return isinstance(self.sizes, PairSizes)

    @property
    def parts(self) -> float:
        return self.sizes.program_parts(self.moves)

    @property
    def is_small(self) -> bool:
        return 4 * self.sizes.n * self.terms <= LARGE


class SavedPlan(NamedTuple):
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


def make_plan(outline: Outline, options: Options, hardware: Hardware, saved: SavedPlan | None = None) -> Plan:
    platform, sizes = hardware.platform if _compiles(outline, options, saved) else "numpy", outline.sizes
    moves = pacing.paced(outline.moves, sizes, platform, options.anneal)
    chain_bytes = sizes.chain_numbers(moves) * np.dtype(outline.precision).itemsize * (3 if platform == "numpy" else 1)
    if chain_bytes > hardware.chunk_memory:
        raise DesignError(
            f"One start would take about {chain_bytes / 1e9:.1f} GB, and {hardware.chunk_memory / 1e9:.1f} GB can be "
            "used. Try fewer candidates, levels, terms, draws or prior_draws."
        )

    usual = _effort(outline, options, "numpy" if platform == "numpy" else "cpu")
    chains, starts, sweeps, _ = usual
    quick_sweeps, quick_starts = _quick_sweeps(outline, options, platform, saved), QUICK_STARTS
    if platform == "gpu" and outline.anneals:
        chains = _annealing_chains(outline, platform)
    elif platform == "gpu":
        chains, sweeps = (
            MOST_CHAINS["gpu"],
            math.ceil(max(GPU_SWEEP_SHARE * sweeps, 2 / 3 * min(sweeps, FEWEST_SWEEPS))),
        )
    elif quick_sweeps and outline.holds_points:
        starts += QUICK_STARTS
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
    if saved and saved.chains:
        chains, sweeps, starts = saved.chains, saved.sweeps, max(starts, saved.starts if saved.plan == "older" else 0)

    sweeps, structured_chunks = options.sweeps or sweeps, {"numpy": 1, "cpu": 2, "gpu": hardware.devices}[platform]
    structured_sweeps = sweeps * (4 if outline.structure_leads else STRUCTURED_SHARE)
    if quick_sweeps:
        structured_chunks, structured_sweeps = 1, min(structured_sweeps, quick_sweeps / 2)
    return Plan(
        method=outline.method,
        precision=outline.precision,
        chains=chains,
        starts=options.starts or (None if options.seconds else max(starts, 2 * chains * bool(quick_sweeps))),
        sweeps=sweeps,
        chunk_bytes=chains * chain_bytes,
        shares_cores=platform != "numpy" or chains * sizes.step_work(moves[0]) > CHUNK_WORK,
        stops_early=_is_default(options, saved) and platform != "gpu" and not outline.has_kinks,
        structured_chunks=structured_chunks if options.anneal and outline.has_structure else 0,
        quick_sweeps=quick_sweeps,
        quick_starts=quick_starts,
        quick_platform=platform if outline.holds_points else "numpy",
        platform=platform,
        rounds=_rounds(outline, options, moves, platform, chains),
        jobs_at_once=_jobs_at_once(outline, options, chains),
        structured_sweeps=structured_sweeps * (1 + RELATIVE_WORK * outline.has_relative),
        structure_effort=options.seconds / 4
        if options.seconds
        else outline.scale * (options.sweeps or usual.sweeps) / usual.sweeps,
        has_relative=outline.has_relative,
    )


def _rounds(outline: Outline, options: Options, moves: Sequence[Move], platform: str, chains: int) -> int:
    """They shape the program, so they follow from the default effort, and not from that which was asked for."""
    if outline.anneals:
        usual = _effort_of_annealing(outline, Options())
        return max(
            min(int(STRETCH_WORK / usual.chains / usual.sweep_work), usual.sweeps // 32, MOST_ANNEALING_ROUNDS), 1
        )
    if outline.holds_points:
        return HOPS_IN_A_STRETCH
    if platform == "gpu":
        rounds = GPU_STRETCH_STEPS / moves[0].steps
    else:
        rounds = STRETCH_WORK / chains / outline.sizes.round_work(moves)
    rounds = min(rounds, _effort(outline, Options(), "cpu").sweeps / 12 / pacing.sweeps_of(moves[0]))
    return max(int(rounds), 1) if options.anneal else 1


def _jobs_at_once(outline: Outline, options: Options, chains: int) -> int:
    if not outline.holds_points or outline.anneals or outline.goals < MOST_JOBS_AT_ONCE or options.seconds:
        return 1
    room = MOST_JOBS_AT_ONCE * HOP_CHUNK_NUMBERS / 10 / (chains * outline.sizes.score_numbers)
    return int(np.clip(room, 1, MOST_JOBS_AT_ONCE))


def _is_default(options: Options, saved: SavedPlan | None) -> bool:
    is_asked_for = options.starts or options.sweeps or options.seconds or (saved and saved.plan == "older")
    return options.anneal and not is_asked_for


def _useful_sweeps(terms: int) -> float:
    return max((terms / TERMS_FOR_A_SWEEP) ** 3, FEWEST_SWEEPS)


def _effort(outline: Outline, options: Options, platform: str) -> Effort:
    """On a CPU. Short of work, it gives up starts before sweeps."""
    if outline.holds_points:
        return _effort_of_annealing(outline, options) if outline.anneals else _effort_of_hops(outline)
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


def _effort_of_hops(outline: Outline) -> Effort:
    """Two chunks, so that two cores have work. In a large batch the goals see to that, and each chunk is a chore."""
    sizes, chunks = outline.sizes, 1 if outline.goals >= MOST_JOBS_AT_ONCE else 2
    starts = 2 * int(np.clip(HOP_CHUNK_NUMBERS / sizes.score_numbers, 1, MOST_HOP_CHAINS))
    if sizes.draws > 1:
        hops = min(8 + 4 * sizes.free_runs, MOST_HOPS_OVER_DRAWS)
    else:
        hops = min(6 + 2 * sizes.free_settings, MOST_HOPS_AT_A_GUESS)
    if sizes.runs_a_solver:
        return Effort(1, 2, HOPS_WITH_A_SOLVER, sizes.score_numbers)
    if sizes.arranges:
        starts = starts if starts * hops * sizes.hop_work < ARRANGING_WORK else 2
        hops = max(int(min(ARRANGING_WORK / starts / sizes.hop_work, MOST_ARRANGING * hops)), FEWEST_ARRANGING)
    if sizes.by_clusters:  # which improve side by side, in every hop
        hops = min(hops, max(RUN_HOPS_BY_CLUSTERS // max(sizes.free_runs, 1), FEWEST_HOPS_BY_CLUSTERS))
    return Effort(starts // chunks, starts, math.ceil(hops * max(outline.scale, 0.3)), sizes.score_numbers)


def _annealing_chains(outline: Outline, platform: str) -> int:
    return _power_of_two(min(ANNEALING_CHUNK_ENTRIES[platform] / outline.sizes.free_runs**2, MOST_CHAINS[platform]))


def _effort_of_annealing(outline: Outline, options: Options) -> Effort:
    """Two chunks, for two cores. More time goes into slower cooling, which gains more than more starts would."""
    sizes, chains = outline.sizes, _annealing_chains(outline, "cpu")
    useful = SWEEPS_FOR_A_SETTING * sizes.free_settings
    sweeps = outline.scale * min(ANNEALING_WORK / chains / sizes.step_work, useful)
    if options.seconds:
        sweeps = min(
            options.seconds / outline.goals * WORK_OF_A_SECOND["cpu"] / chains / sizes.step_work, 1000 * useful
        )
    return Effort(chains, 2 * chains, max(int(sweeps), FEWEST_ANNEALING_SWEEPS), sizes.step_work)


def _quick_sweeps(outline: Outline, options: Options, platform: str, saved: SavedPlan | None) -> float:
    """0 where quick starts would only add to the wait."""
    if not _is_default(options, saved) or outline.is_easy or outline.has_kinks or outline.anneals or platform == "gpu":
        return 0
    if outline.holds_points:
        usual = _effort_of_hops(outline)
        is_small = usual.starts >= QUICK_STARTS and outline.sizes.free_settings <= FEW_SETTINGS
        return QUICK_SHARE * usual.sweeps if is_small else 0
    in_numpy = _effort(outline, options, "numpy")
    sweeps = QUICK_SHARE * min(in_numpy.sweeps, _useful_sweeps(outline.terms))
    if platform == "numpy":
        return sweeps
    work = outline.goals / outline.scale * BEFORE_COMPILING * 2 * sweeps * in_numpy.sweep_work
    return 2 * sweeps if work < COMPILED_FROM * outline.parts / 3 else 0


def _compiles(outline: Outline, options: Options, saved: SavedPlan | None) -> bool:
    if outline.holds_points:
        return True
    if not outline.can_compile or (saved and saved.plan != "older"):
        return outline.can_compile and saved is not None and saved.plan == "compiled"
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
