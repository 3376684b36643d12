"""Completing a Pareto front by scoring designs in bulk: every design where they are few, and else its neighbours."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.matrices import design_matrices_of
from jaxdoe.criteria.scoring import criterion_values
from jaxdoe.criteria.summary import TermWeights
from jaxdoe.engine.indexing import CandidateList
from jaxdoe.engine.task import Task
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.pure_error import Replication
from jaxdoe.support.runtime.compiling import run

WORK = 5e9  # designs, times their runs, times the square of their columns
MOST_DESIGNS = 1_500_000
BATCH = 1024

Designs: TypeAlias = Int[np.ndarray, "designs n 1"]  # indices of candidates


def affordable(task: Task) -> int:
    """How many designs may be scored. None unless each run may be any of a list of candidates."""
    if task.setup.only_allots or task.problem.models.spillover is not None:
        return 0
    model = task.problem.model
    work = task.problem.runs * (1 + model.n_primary + model.n_potential) ** 2
    return int(min(WORK / work, MOST_DESIGNS)) if isinstance(task.setup.indexing, CandidateList) else 0


def every_design(task: Task) -> Designs | None:
    """None if they are too many."""
    pool, pinned, repeats = task.setup.pool[:, 0].tolist(), task.setup.pinned[:, 0], task.problem.replicates
    cells = task.problem.pinning.searched.cells[len(pinned) :]
    sizes = np.bincount(cells).tolist()
    if task.setup.completions:
        return None
    if task.setup.strata and len(pinned):  # which may hold their units at settings that are not in the pool
        return None
    if math.prod(math.comb(len(pool) + (size - 1) * repeats, size) for size in sizes) > affordable(task):
        return None
    designs = pinned[None].astype(np.int32)
    for size in filter(None, sizes):
        choices = (itertools.combinations_with_replacement if repeats else itertools.combinations)(pool, size)
        block = np.fromiter(itertools.chain.from_iterable(choices), np.int32).reshape(-1, size)
        designs = np.hstack([designs.repeat(len(block), axis=0), np.tile(block, (len(designs), 1))])
    designs[:, len(pinned) + np.argsort(cells, stable=True)] = designs[:, len(pinned) :].copy()
    return _allowed(task, designs)


def neighbours(task: Task, design: Int[np.ndarray, "n 1"]) -> Designs:
    """All that differ in one free run."""
    runs, points = (each.ravel() for each in np.meshgrid(np.arange(len(task.pinned), len(design)), task.setup.pool))
    designs = np.tile(design[:, 0], (len(runs), 1))
    designs[np.arange(len(runs)), runs] = points
    return _allowed(task, designs)


def _allowed(task: Task, designs: Int[np.ndarray, "designs n"]) -> Designs:
    for stratum in task.setup.strata:
        settings = stratum.setter.own  # type: ignore[union-attr]
        designs = designs[(settings[designs] == settings[designs[:, stratum.leaders]]).all(axis=1)]
    if task.problem.replicates:
        return designs[..., None]
    return designs[np.diff(np.sort(designs[:, len(task.setup.pinned) :]), axis=1).all(axis=1), :, None]


def bulk_scorer(task: Task, labels: list[str]) -> Callable[[Designs], Float[np.ndarray, "designs labels"]]:
    """Values from scratch. Those of a singular design are huge or not finite."""
    problem, scorer, positions = task.problem, task.judge.scorer, [task.judge.labels.index(label) for label in labels]
    criteria = tuple(scorer.criteria[position] for position in positions)
    weights = tuple(scorer.term_weights[position] for position in positions)
    points, objective = task.setup.indexing.candidates, task.objectives[0]  # type: ignore[union-attr]
    table = (problem.model.primary(points), problem.model.potential(points), objective.effects, objective.replication)

    def values(designs: Designs) -> Float[np.ndarray, "designs labels"]:
        padded = np.resize(designs, (math.ceil(len(designs) / BATCH), BATCH, designs.shape[1]))
        shared = (weights, *table, problem.prior_variances)
        return np.vstack([run(_batch_values, (criteria,), (*shared, batch)) for batch in padded])[: len(designs)]

    return values


def _batch_values(
    criteria: tuple[Criterion, ...],
    weights: tuple[TermWeights, ...],
    primary: Float[Array, "candidates p"],
    potential: Float[Array, "candidates q"],
    effects: UnitEffects,
    replication: Replication,
    tau2: Float[Array, " q"],
    designs: Int[Array, "designs n"],
) -> Float[Array, "designs criteria"]:
    def one(design: Int[Array, " n"]) -> Float[Array, " criteria"]:
        matrices = design_matrices_of(
            effects, primary[design], potential[design], replication.pure_error(replication.repeats(design)), tau2
        )
        return jnp.asarray(criterion_values(criteria, weights, matrices))

    # A user's function may call LAPACK, and batched LAPACK calls can deadlock XLA's CPU threads.
    return (partial(jax.lax.map, one) if any(each.is_custom for each in criteria) else jax.vmap(one))(designs)
