"""Which kinds of move a problem needs, and how each is scored. `pacing.py` gives them their panels and steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from jaxtyping import Int

from jaxdoe.engine.indexing import CandidateList, GridLevels, Indexing
from jaxdoe.engine.moves.carried import CarriedMove
from jaxdoe.engine.moves.coordinate import CoordinateMove
from jaxdoe.engine.moves.move import Move
from jaxdoe.engine.moves.network import NetworkSwapMove, RelabelMove
from jaxdoe.engine.moves.pairs import CopyMove, SwapMove
from jaxdoe.engine.moves.point import PointMove
from jaxdoe.engine.moves.units import COPY_OPTIONS, ResetMove, UnitSpread, UnitSwapMove
from jaxdoe.engine.setup.setup import Setup
from jaxdoe.engine.updates.changes import CandidateRows
from jaxdoe.engine.updates.objective import Objective
from jaxdoe.engine.updates.preview import Detail
from jaxdoe.engine.updates.touched import Touched, touched_by
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.builder import Polynomial
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.grid import Grid
from jaxdoe.problem.region.points import treatment_labels
from jaxdoe.support.runtime.devices import CHUNK_BYTES_ON_CPU

SHORTLIST = 8
SHORTLIST_FOR_MAXIMUM = 128  # a maximum has no gradient where points tie, as they do near the optimum
MOST_COLUMNS_RANKED = 150  # with more, the primary fit alone ranks the moves, if the criterion mostly rests on it
MOST_LEVELS = 64  # with more, a factor's steps are as quickly written out whole
BYTES_FOR_AN_ENTRY = 48  # of a candidate's row, with its copies
OF_PRIMARY_FIT = frozenset({"logdet_information", "variance", "variance_parts"})


def ranking_for(objectives: Sequence[Objective]) -> tuple[Detail | None, int | None]:
    """How all the moves are scored, and how many of them are then scored exactly."""
    objective = objectives[0]
    if any("matrices" in part.reads and not part.has_gradient for part in objective.parts):
        return None, None
    if objective.readers("largest_variance"):
        return "ranking", SHORTLIST_FOR_MAXIMUM
    if objective.readers("matrices", "aliasing"):
        return "ranking", SHORTLIST // 2
    if objective.n_columns == objective.primary_end:
        return "primary", None
    if objective.n_columns > MOST_COLUMNS_RANKED and all(map(_rests_on_primary_fit, objectives)):
        return "primary", SHORTLIST
    return "ranking", SHORTLIST if objective.readers("expected_log_bias") else None


def _rests_on_primary_fit(objective: Objective) -> bool:
    resting = set(objective.readers(*OF_PRIMARY_FIT)) - set(objective.readers("squared_bias"))
    has_many_terms = 2 * objective.primary_end >= len(objective.effects.blocks)
    return has_many_terms and objective.weights[list(resting)].sum() >= objective.weights.sum() / 2


def moves_for(
    problem: Problem, setup: Setup, objective: Objective, scoring: tuple[Detail | None, int | None], plain: bool
) -> list[Move]:
    """The first leads. `plain` leaves out what the paper's exchange does not have."""
    units, n, free = problem.pinning.searched, problem.runs, problem.runs - len(setup.pinned)
    (ranking, shortlist), moves = scoring, list[Move]()
    if free and objective.spreading is not None:
        moves += [_on_network(problem, setup)] if len(units.hard_factors) < len(problem.factors) else []
        for move in cast(list[ResetMove], _of_units(problem, setup, objective.needs_pure_error)):
            spread = UnitSpread.of(setup.strata[move.stratum], objective.spreading.links)
            moves.append(replace(move, spread=spread, unit_runs=2 * move.unit_runs))
    elif free:
        if len(units.hard_factors) < len(problem.factors):
            moves += [] if setup.only_allots else _of_runs(problem, setup, objective, ranking)
            if units.cells.any() and (setup.only_allots or not plain):
                moves.append(SwapMove(places=free, options=n))
        moves += _of_units(problem, setup, objective.needs_pure_error)
    if len(runs := problem.pinning.open_runs):
        shifts = _easy_steps(problem) * problem.pinning.is_open[runs, None]
        if isinstance(setup.indexing, CandidateList):
            shifts = np.array([np.resize(each, (max(map(len, setup.completions)), 1)) for each in setup.completions])
        fill = CoordinateMove(
            shifts.astype(np.int32), (), runs.astype(np.int32), places=len(runs), options=shifts.shape[1]
        )
        moves.insert(0 if len(runs) > free else len(moves), fill)

    def scored(move: Move) -> Move:
        only_guesses = move.unit_runs and objective.needs_pure_error
        return replace(move, ranking=ranking, shortlist=shortlist or (SHORTLIST if only_guesses else None))

    # Where nothing can move, a swap stands in, and finds that out.
    return [scored(each) for each in moves or [SwapMove(places=max(free, 1), options=n)]]


def with_carried_tables(moves: Sequence[Move], problem: Problem, objective: Objective) -> list[Move]:
    """Where it can, the quicker form of coordinate exchange leads. The other then only splits replicates up."""
    first = moves[0]
    if not (isinstance(first, CoordinateMove) and first.touched and first.ranking == "primary" and problem.replicates):
        return list(moves)
    carried = CarriedMove(first.shifts, first.touched[0], places=first.places, options=first.options, ranking="primary")
    return [replace(carried, shortlist=first.shortlist), *moves[0 if objective.needs_pure_error else 1 :]]


def _of_runs(problem: Problem, setup: Setup, objective: Objective, ranking: Detail | None) -> list[Move]:
    free, indexing = problem.runs - len(setup.pinned), cast(Indexing, setup.indexing)
    if isinstance(indexing, CandidateList):
        points, hard = indexing.candidates, problem.pinning.searched.hard_factors
        if (needed := BYTES_FOR_AN_ENTRY * len(points) * objective.n_columns) > CHUNK_BYTES_ON_CPU:
            raise DesignError(
                f"The {len(points):,} candidates' rows would take about {needed / 1e9:.1f} GB. "
                'Try method="coordinate", fewer candidates or fewer terms.'
            )
        hard_labels = treatment_labels(points[:, hard]).astype(np.int32) if len(hard) else None
        listed = CandidateRows.of(objective.rows(points), with_products=True)
        return [PointMove(listed, indexing.allowed, hard_labels, places=free, options=len(points))]
    if not len(steps := _easy_steps(problem)):
        return []
    touched = _touched(steps, indexing, objective, with_potential=ranking == "ranking")
    moves: list[Move] = [CoordinateMove(steps, touched, places=free, options=len(steps))]
    if objective.needs_pure_error and problem.replicates:
        moves.append(CopyMove(places=free, options=problem.runs))
    return moves


def is_sparse(objective: Objective, grid: Grid) -> bool:
    """Whether it is known which few columns a step of coordinate exchange can change."""
    model = objective.model
    if model.mixing is not None or objective.basis is not None or grid.in_mixture is not None or not grid.is_plain:
        return False
    are_polynomials = isinstance(model.primary_columns, Polynomial) and isinstance(model.potential_columns, Polynomial)
    return are_polynomials and model.n_primary > 0 and grid.counts.max() <= MOST_LEVELS


def _touched(
    steps: np.ndarray, indexing: GridLevels, objective: Objective, with_potential: bool
) -> tuple[Touched, ...]:
    """Empty if a step may change any column."""
    model, grid = objective.model, indexing.grid
    if not is_sparse(objective, grid):
        return ()
    primary, potential = cast(tuple[Polynomial, Polynomial], (model.primary_columns, model.potential_columns))
    touched = [touched_by(steps, grid, primary, objective.n_effects, np.ones(model.n_primary))]
    if with_potential and objective.n_columns > objective.primary_end:
        touched.append(touched_by(steps, grid, potential, objective.primary_end, objective.tau))
    return tuple(touched)


def _of_units(problem: Problem, setup: Setup, needs_pure_error: bool) -> list[Move]:
    moves = list[Move]()
    for position, stratum in enumerate(setup.strata):
        (count, size), free = stratum.runs.shape, len(stratum.free)
        if setup.only_allots and free > 1:
            moves.append(UnitSwapMove(position, places=free, options=1, unit_runs=2 * size))
        elif not setup.only_allots and free:
            copies = COPY_OPTIONS if needs_pure_error and problem.replicates and count > 1 else 0
            moves.append(ResetMove(position, places=free, options=stratum.setter.options + copies, unit_runs=size))
    return moves


def _on_network(problem: Problem, setup: Setup) -> Move:
    groups = problem.pinning.searched.complete_labels[len(setup.pinned) :]
    if setup.only_allots:
        order, sizes = np.argsort(groups, stable=True).astype(np.int32), np.bincount(groups).astype(np.int32)
        own, firsts = groups[order], np.cumsum(sizes, dtype=np.int32) - sizes
        pairs = len(groups) * max(int(sizes.max()) // 2, 1)
        return NetworkSwapMove(len(setup.pinned) + order, firsts[own], sizes[own], places=pairs, options=1, unit_runs=2)
    shifts = _easy_steps(problem)
    if isinstance(setup.indexing, CandidateList):
        shifts = np.arange(len(setup.indexing.candidates), dtype=np.int32)[:, None]
    return RelabelMove(shifts, places=len(groups), options=len(shifts), unit_runs=2)


def _easy_steps(problem: Problem) -> Int[np.ndarray, "steps factors"]:
    """The steps of coordinate exchange that one run can take by itself."""
    steps = problem.design_region.steps
    return steps[~steps[:, problem.unit_columns.units.hard_factors].any(axis=1)]
