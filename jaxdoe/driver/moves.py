"""Setting up a kind of move for a problem, with its random starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdoe.core.model import Polynomial
from jaxdoe.errors import DesignError
from jaxdoe.exchange.coordinate import CoordinateMove, Touched
from jaxdoe.exchange.point import PointMove
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.runs import Points, treatment_labels
from jaxdoe.starts.placing import nearest_rows, on_grid

FEW_COLUMNS = 1 / 7  # of the primary ones. Looking up an entry of H costs about as much as 50 multiplications


class Setup(NamedTuple):
    move: PointMove | CoordinateMove
    pinned: Int[np.ndarray, "pinned *setting"]
    pool: Int[np.ndarray, "pool *setting"]  # what a random start draws from

    def random_designs(
        self, problem: Problem, count: int, rng: np.random.Generator
    ) -> Int[np.ndarray, "count n *setting"]:
        free = problem.runs - len(self.pinned)
        # Different points make a start of full rank more likely. The search adds the replicates that pay.
        picks = [np.resize(rng.choice(len(self.pool), min(free, len(self.pool)), False), free) for _ in range(count)]
        return np.array([np.concatenate([self.pinned, self.pool[rng.permutation(each)]]) for each in picks], np.int32)

    def nearest(self, problem: Problem, targets: Points) -> Int[np.ndarray, "points *setting"]:
        """Feasible settings at or near these coded points."""
        if isinstance(self.move, PointMove):
            return self.pool[nearest_rows(targets, self.points(self.pool))]
        return on_grid(targets, problem.space, self.pool)

    def points(self, design: Int[np.ndarray, "n *setting"]) -> Points:
        return np.asarray(self.move.points(design))  # type: ignore[arg-type]


def point_setup(problem: Problem) -> Setup:
    candidates, pinned = problem.space.candidates, problem.pinned.points
    everything = np.vstack([candidates, pinned])
    _, first, labels = np.unique(treatment_labels(everything), return_index=True, return_inverse=True)
    kept = np.sort(first)
    pinned_indices = np.searchsorted(kept, first[labels[len(candidates) :]])
    allowed = kept < len(candidates)
    pool = np.flatnonzero(allowed)
    if not problem.replicates:
        pool = np.setdiff1d(pool, pinned_indices)
    return Setup(PointMove(everything[kept], allowed), pinned_indices, pool)


def coordinate_setup(problem: Problem) -> Setup:
    if problem.candidates is not None:
        raise DesignError('Coordinate exchange moves on the grid, and not within candidates=. Use method="point".')
    space = problem.space
    grid, pinned = space.grid_holding(problem.pinned.points)
    pool = space.pool_indices(problem.pool_size)
    if not problem.replicates:
        labels = treatment_labels(grid.points(np.vstack([pool, pinned])))
        pool = pool[~np.isin(labels[: len(pool)], labels[len(pool) :])]
    return Setup(CoordinateMove(grid, space.steps, space.constraints, _touched(problem)), pinned, pool)


def _touched(problem: Problem) -> Touched | None:
    """None where the whole product is as quick, or where it is not known which columns a step changes."""
    model, space = problem.model, problem.space
    one_at_a_time = model.n_primary > 0 and not space.in_mixture.any() and space.grid.on_sphere is None
    if not one_at_a_time or not isinstance(model.primary_columns, Polynomial) or model.orthonormalizer is not None:
        return None
    depends = model.primary_columns.depends_on(len(problem.factors))
    few = depends.sum(axis=1).max()
    # A block is looked up for each step, and together they must not take much more memory than H does.
    if few > FEW_COLUMNS * model.n_primary or len(space.steps) * few**2 > 4 * model.n_primary**2:
        return None
    columns = len(problem.block_sizes) + np.argsort(~depends, axis=1, stable=True)[:, :few]
    return Touched(columns.astype(np.int32), space.steps.argmax(axis=1).astype(np.int32))
