"""A job is one chunk of starts. It explores, is polished by a descent in float64, and is then scored from scratch."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.chain import Chain

RANDOM, GIVEN = "random", "given design"  # kinds of start
GIVEN_NUMBER = 2**20  # of the job that starts from the user's design, among the structured ones


class Stage(IntEnum):
    EXPLORE = 0
    POLISH = 1
    DONE = 2


class JobId(NamedTuple):
    """Jobs are taken in the order in which these sort."""

    goal: int
    is_random: bool  # or its starts are structured
    number: int


class Job(NamedTuple):
    stage: Stage
    chains: Chain
    origins: tuple[str, ...]  # the kind of each chain's start
    ancestors: tuple[int, ...] = ()  # the start that each chain goes back to, once some have been replaced
    stretches: int = 0  # made in this stage
    explored: float = 0.0  # the share of the exploring that is behind it
    sweeps: float = 0.0  # of each chain
    exchanges: int = 0  # that each chain has scored
    values: Float[np.ndarray, "chains criteria"] | None = None  # of the best designs, once it is done
    held: Int[np.ndarray, "designs n setting"] | None = None  # from an older checkpoint. The job ends no worse


def at_rest(designs: Int[np.ndarray, "chains n setting"], scores: Float[np.ndarray, " chains"]) -> Chain:
    """Chains that hold designs, and nothing that steps would need."""
    return Chain(designs, scores, designs, scores, np.zeros(len(designs)), ())
