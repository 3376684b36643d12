"""The life of one chunk of starts: anneal, quench, then polish in float64."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.exchange.anneal import Chunk, Stretch

FIRST_TEMPERATURE = {"point": 0.03, "coordinate": 0.008}  # over p. Only a first guess: the chains steer it


class Course(NamedTuple):
    """What a kind of start goes through."""

    first_rate: float  # the share of visits that climb, as annealing begins
    last_rate: float
    most_sweeps: dict[str, int]  # of each descent, which rounding could make cycle


RANDOM = Course(0.3, 0.04, {"quench": 30, "polish": 200})
STRUCTURED = Course(0.06, 0.01, {"quench": 12, "polish": 4})  # it must not melt, and has less far to go


class Phase(IntEnum):
    ANNEAL = 0
    QUENCH = 1  # descend from where annealing ended
    POLISH = 2  # descend in float64 from each chain's best design
    DONE = 3


class JobId(NamedTuple):
    goal: int
    chunk: int  # 0, 1, ... for random starts, and -1, -2, ... for structured ones

    @property
    def turn(self) -> tuple[bool, int]:
        """Sorts a goal's jobs in the order in which they are taken."""
        return self.chunk >= 0, abs(self.chunk)


class Job(NamedTuple):
    phase: Phase
    chunk: Chunk
    annealed: float  # the share of the schedule that is behind it
    descent_ends: int  # the sweep at which this descent gives up
    values: Float[np.ndarray, "chains criteria"] | None  # from scratch, once it is done
    kinds: tuple[str, ...] = ()  # of each chain's structured start

    @property
    def course(self) -> Course:
        return STRUCTURED if self.kinds else RANDOM


def new_job(designs: Int[np.ndarray, "chains n *setting"], rng: np.random.Generator, temperature: float) -> Job:
    chunk = Chunk(
        key=rng.integers(2**32, size=2, dtype=np.uint32),
        designs=designs,
        best_designs=designs,
        best_scores=np.full(len(designs), math.inf),
        temperature=np.float64(temperature),
        sweeps=np.int32(0),
        idle_sweeps=np.int32(0),
    )
    return Job(Phase.ANNEAL if temperature else Phase.QUENCH, chunk, 0.0, RANDOM.most_sweeps["quench"], None)


def next_stretch(job: Job, count: int, sweeps: int, sweeps_in_time: float, plain: bool) -> tuple[Stretch, float]:
    """Up to `count` more sweeps, and the share of the schedule that will be behind the job after them.

    The schedule takes `sweeps` in all, and hurries if only `sweeps_in_time` more can be afforded.
    """
    first_rate, last_rate, _ = job.course
    done, fall = int(job.chunk.sweeps), math.log(last_rate / first_rate)
    log_rate, slope, origin, until, annealed = 0.0, 0.0, 0, min(done + count, job.descent_ends), 1.0
    if job.phase == Phase.ANNEAL and math.isinf(sweeps_in_time):
        # A function of the sweep's number alone, so that it does not matter how the sweeps are split into calls.
        until = min(done + count, sweeps)
        log_rate, slope, annealed = math.log(first_rate), fall / sweeps, until / sweeps
    elif job.phase == Phase.ANNEAL:
        left = max(int(min(sweeps - done, sweeps_in_time)), 1)
        until, share = done + min(count, left), (1 - job.annealed) / left
        log_rate, slope, origin = math.log(first_rate) + fall * job.annealed, fall * share, done
        annealed = 1.0 if count >= left else job.annealed + count * share
    stretch = Stretch(np.int32(until), np.float64(log_rate), np.float64(slope), np.int32(origin), np.bool_(plain))
    return stretch, annealed


def after_stretch(job: Job, chunk: Chunk, annealed: float) -> Job:
    job = job._replace(chunk=chunk, annealed=annealed)
    ended = annealed >= 1 if job.phase == Phase.ANNEAL else chunk.has_settled or chunk.sweeps >= job.descent_ends
    if not ended:
        return job
    phase = Phase(job.phase + 1)
    chunk = chunk._replace(temperature=np.float64(0), idle_sweeps=np.int32(0))
    if phase == Phase.POLISH:
        chunk = chunk._replace(designs=chunk.best_designs, best_scores=np.full_like(chunk.best_scores, math.inf))
    descent_ends = int(chunk.sweeps) + job.course.most_sweeps.get(phase.name.lower(), 0)
    return job._replace(phase=phase, chunk=chunk, descent_ends=descent_ends)
