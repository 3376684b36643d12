"""Empty places after the runs, so that one compiled program serves many run sizes."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdoe.exchange.anneal import Chunk
from jaxdoe.exchange.fits import uses_runs_inverse
from jaxdoe.exchange.objective import Objective
from jaxdoe.problem.problem import Problem

MULTIPLE, MULTIPLE_IN_BLOCKS = 48, 12  # in blocks, a visit's cost grows with the square of the places
MOST_PADDED = 144  # runs. A larger search takes much longer than its compiling


def place_count(problem: Problem, objective: Objective) -> int:
    n, multiple = problem.runs, MULTIPLE_IN_BLOCKS if problem.is_blocked else MULTIPLE
    is_wide = objective.needs_posterior and uses_runs_inverse(n, objective.model.n_potential)
    if n > MOST_PADDED or is_wide or objective.readers("matrices", "n_runs") or not objective.frame.is_plain:
        return n
    return multiple * math.ceil(n / multiple)


def _with_zeros(array: Any, places: int, axis: int = 0) -> Any:
    return np.pad(array, [(0, (places - size) * (each == axis)) for each, size in enumerate(array.shape)])


def padded_objective(objective: Objective, places: int) -> Objective:
    """An empty place is in no block, and its row is 0."""
    frame, nuisance = objective.frame, objective.nuisance
    nuisance = nuisance._replace(
        columns=_with_zeros(nuisance.columns, places), average=_with_zeros(nuisance.average, places)
    )
    return replace(
        objective,
        frame=replace(frame, blocks=_with_zeros(frame.blocks, places), nuisance=nuisance),
        replication=jax.tree.map(lambda columns: _with_zeros(columns, places), objective.replication),
    )


def resized(chunk: Chunk, places: int) -> Chunk:
    """With empty places added, or taken off again."""
    designs, best = (_with_zeros(each[:, :places], places, axis=1) for each in (chunk.designs, chunk.best_designs))
    return chunk._replace(designs=designs, best_designs=best)
