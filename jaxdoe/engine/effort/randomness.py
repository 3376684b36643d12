"""What each step of a stretch leaves to chance. It is all drawn here, so NumPy and a compiled search draw alike."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdoe.engine.effort.pacing import always_moves
from jaxdoe.engine.jobs import Job, JobId
from jaxdoe.engine.moves.anneal import AnnealingMove
from jaxdoe.engine.moves.carried import CarriedMove
from jaxdoe.engine.moves.choice import GOLDEN_RATIO
from jaxdoe.engine.moves.coordinate import CoordinateMove
from jaxdoe.engine.moves.hop import HopMove
from jaxdoe.engine.moves.move import Move
from jaxdoe.engine.moves.offer import Randomness
from jaxdoe.engine.moves.point import PointMove

GROUPED_SHARES = (0.3, 0.85, 0.6)  # of a chain's steps, in which a run takes its replicates with it. Chains differ
CLIMB_RATES = {"random": (0.22, 0.05), "structured": (0.14, 0.03)}  # of one run. A structure must not melt
HOTTEST_PANEL = 12  # a larger one climbs no more often
FORCED_RATE = 0.4  # where the leading kind always moves, this sets the temperature of the others
COOLING = {0: 0.25, 0.85: 0.05, 1: 0.002}  # the rate of climbs in annealing, by the share of it that is done
QUENCH_SHARE = 0.03  # of the exploring, at its end, in which a chain with a partial panel only descends


def tenures_of(move: Move) -> tuple[float, float]:
    """The range of the chains' longest tenures, in steps. The best varies with the problem, so the chains differ."""
    if isinstance(move, CarriedMove):
        # In many runs, it takes a longer tenure to fall into a regular design.
        return max(move.places / 6, 6, min(move.places - 40, move.places / 3.5)), max(0.55 * move.places, 24)
    if isinstance(move, CoordinateMove):
        return max(move.places / 8, 3), max(move.places / 2, 10)
    if isinstance(move, PointMove):
        least = min(1.3 * move.options**0.35, 14)
        return least, 2.8 * least
    return 2, max(move.places / 4, 3)


def exploring(name: JobId, job: Job, moves: Sequence[Move], rounds: int, seed: int) -> tuple[Randomness, ...]:
    """For the next stretch of a job. The goal plays no part, so a goal in a batch fares as it would by itself."""
    rng = np.random.default_rng([seed, 3, name.is_random, name.number, job.stretches])
    chains, dtype = len(job.origins), job.chains.score.dtype
    starts = name.number * chains + np.arange(chains)
    first, last = CLIMB_RATES["random" if name.is_random else "structured"]
    rate_of_one = first * (last / first) ** job.explored
    rate = FORCED_RATE if always_moves(moves[0]) else 1 - (1 - rate_of_one) ** min(moves[0].panel, HOTTEST_PANEL)
    if isinstance(moves[0], AnnealingMove):
        rate = float(np.exp(np.interp(job.explored, list(COOLING), np.log(list(COOLING.values())))))

    found = []
    for move in moves:
        numbers = _numbers(job, move, rounds)
        if isinstance(move, HopMove):  # its shake is its climb, so it goes on from the best design that it has found
            thresholds = np.zeros((*numbers.shape, chains))
        elif move is moves[0] and always_moves(move):
            thresholds = np.full((*numbers.shape, chains), np.inf)
        else:
            thresholds = rng.exponential(size=(*numbers.shape, chains)) * (job.explored < 1 - QUENCH_SHARE)
        least, most = tenures_of(move)
        longest = least * (most / least) ** ((starts + 1) * GOLDEN_RATIO % 1)
        drawn = Randomness(
            number=numbers,
            is_grouped=rng.random(thresholds.shape) < np.take(GROUPED_SHARES, starts, mode="wrap"),
            dice=_dice(rng, numbers),
            climb_rate=np.full(numbers.shape, rate, dtype),
            tenure=np.round(longest * rng.uniform(1 / 4, 1, thresholds.shape)).astype(np.int32),
            threshold=thresholds.astype(dtype),
            choices=move.choices(rng, numbers, chains, explores=True),
        )
        found.append(drawn)
    return tuple(found)


def descending(name: JobId, job: Job, moves: Sequence[Move], rounds: int, seed: int) -> tuple[Randomness, ...]:
    """Nothing is tabu, and nothing climbs. Runs move alone in one pass, and with their replicates in the next."""
    rng = np.random.default_rng([seed, 5, name.is_random, name.number, job.stretches])
    found = []
    for move in moves:
        numbers = _numbers(job, move, rounds)
        never = np.zeros((*numbers.shape, len(job.chains.score)), job.chains.score.dtype)
        is_grouped = never + numbers[..., None] // math.ceil(move.places / move.panel) % 2 == 1
        dice, choices = _dice(rng, numbers), move.choices(rng, numbers, len(job.chains.score), explores=False)
        found.append(Randomness(numbers, dice, never[..., 0] + 1, is_grouped, never.astype(np.int32), never, choices))
    return tuple(found)


def _numbers(job: Job, move: Move, rounds: int) -> Any:
    count = rounds * move.steps
    return ((job.stretches * count + np.arange(count)) % 2**30).astype(np.int32).reshape(rounds, move.steps)


def _dice(rng: np.random.Generator, numbers: Any) -> Any:
    return rng.integers(2**30, size=(*numbers.shape, 3), dtype=np.int32)
