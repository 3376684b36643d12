"""The least-squares fits behind a design's summary: all that a chain carries from one step to the next.

fit        columns                                gives
primary    N, Xp                                  log det M, M⁻¹, the alias matrix, the bias
full       N, Xp, τ Xq with a unit ridge on Xq    log det S, S⁻¹
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.indexing import Indexing, Settings
from jaxdoe.engine.updates.forms import padded
from jaxdoe.engine.updates.inverse import Inverse, Rows, RunsInverse, Shift, Total
from jaxdoe.engine.updates.kernels import ridge_runs
from jaxdoe.engine.updates.objective import Objective
from jaxdoe.problem.units.pure_error import Repeats
from jaxdoe.support.arrays import AnyArray, namespace, times


class Fits(NamedTuple):
    rows: Rows
    responses: dict[str, Float[AnyArray, "... n draws"]]  # that each contamination would add
    primary: Inverse
    full: Inverse | RunsInverse | None
    repeats: Repeats | None  # for pure error. Each has the axes of a `Total`
    missing_rank: Total  # how many directions the ridge alone held up when the fits were built
    tables: Any = None  # those that a kind of move keeps up to date


def uses_runs_inverse(n: int, q: int) -> bool:
    return q > 1.5 * n


def build_fits(objective: Objective, indexing: Indexing, design: Settings) -> Fits:
    """From scratch."""
    rows = objective.rows(indexing.points(design))
    if objective.spreading is not None:
        rows = objective.spreading.applied(rows)
    return fits_of_rows(objective, indexing, design, objective.in_units(rows, objective.effects.columns))


def fits_of_rows(objective: Objective, indexing: Indexing, design: Settings, rows: Rows) -> Fits:
    xp, effects, q = namespace(rows), objective.effects, objective.model.n_potential
    ridge = xp.diag(padded(effects.ridge, after=objective.model.n_primary))
    ridge = ridge + ridge_runs(rows.dtype) * objective.region_information
    full: Inverse | RunsInverse | None = None
    if objective.needs_posterior and uses_runs_inverse(rows.shape[-2], q):
        full = RunsInverse.of(rows, ridge)
    elif objective.needs_posterior:
        full = Inverse.of(rows, xp.pad(ridge, (0, q)) + np.diag(padded(np.ones(q, rows.dtype), before=len(ridge))))
    primary, repeats = Inverse.of(rows, ridge), None
    if objective.needs_pure_error:
        repeats = repeats_of(objective, indexing.treatments(design)[..., None, None, :], rows[..., None, None, :, :])
    held_up = ridge_runs(rows.dtype) * primary.trailing_trace(objective.region_information)
    missing_rank = xp.round(xp.abs(held_up))  # rounding can outweigh the ridge, and turn its sign
    return Fits(rows, _responses(objective, rows), primary, full, repeats, missing_rank)


def repeats_of(objective: Objective, treatments: Int[AnyArray, "*batch n"], rows: AnyArray | None) -> Repeats:
    """Only a network needs the rows."""
    if objective.spreading is not None:
        treatments = objective.spreading.treatments(treatments, rows)
    return objective.replication.repeats(treatments)


def updated_fits(objective: Objective, fits: Fits, shift: Shift, repeats: Repeats | None) -> Fits:
    """After w Δ' is added to the rows, which leaves these repeats."""
    added = _responses(objective, shift.change)
    return fits._replace(
        rows=fits.rows + shift.runs.mT * shift.change,
        responses={name: each + shift.runs.mT * added[name] for name, each in fits.responses.items()},
        primary=fits.primary.updated(shift),
        full=fits.full and fits.full.updated(shift),
        repeats=repeats,
    )


def _responses(objective: Objective, rows: Rows) -> dict[str, Float[AnyArray, "... n draws"]]:
    potential = rows[..., objective.primary_end :]
    return {name: times(potential, draws.T) for name, draws in objective.contaminations.items()}
