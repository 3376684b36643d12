"""A job is one chunk of starts. It explores, is polished by a descent in float64, and is then scored from scratch."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.exchange.step import Walk

RANDOM = "random"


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
    walk: Walk
    origins: tuple[str, ...]  # the kind of each chain's start
    ancestors: tuple[int, ...] = ()  # the start that each chain goes back to, once some have been replaced
    stretches: int = 0  # made in this stage
    explored: float = 0.0  # the share of the exploring that is behind it
    sweeps: float = 0.0  # of each chain
    exchanges: int = 0  # that each chain has scored
    values: Float[np.ndarray, "chains criteria"] | None = None  # of the best designs, once it is done
    held: Int[np.ndarray, "designs n *setting"] | None = None  # from an older checkpoint. The job ends no worse


def with_latest(walk: Walk) -> Walk:
    """A step ranks the design that it starts from, so the one that the last step made is still to be ranked."""
    is_better = walk.scores[:, 0] < walk.best_scores
    best_designs = walk.best_designs.copy()
    best_designs[is_better] = walk.designs[is_better]
    return walk._replace(best_designs=best_designs, best_scores=np.fmin(walk.scores[:, 0], walk.best_scores))


def at_rest(designs: Int[np.ndarray, "chains n *setting"], scores: Float[np.ndarray, " chains"]) -> Walk:
    """A walk that holds designs, and nothing that steps would need."""
    return Walk(designs, scores[:, None], designs, scores, np.zeros((len(designs), 1)), ())
