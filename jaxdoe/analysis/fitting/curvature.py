"""The test of a two-level design's center runs against its corners."""

import numpy as np
from jaxtyping import Float

from jaxdoe.analysis.fitting.kenward_roger import KenwardRoger
from jaxdoe.analysis.fitting.least_squares import Gls, LinearFit
from jaxdoe.analysis.fitting.reml import ErrorSpace, ratios_of
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.scatter import DISTINCT, at_their_levels
from jaxdoe.problem.units.units import RUN


def curvature_test(fit: LinearFit, responses: Float[np.ndarray, " n"]) -> dict[str, float] | None:
    """Against pure error, or else what the model and the curvature leave. None if the runs have no such test."""
    settings = at_their_levels(fit.runs.points, fit.problem.design_region)[:, fit.problem.design_region.is_process]
    is_center = (np.abs(settings) < DISTINCT).all(axis=1)
    is_corner = (np.abs(np.abs(settings) - 1) < DISTINCT).all(axis=1)
    if not (is_center ^ is_corner).all():
        return None
    columns = np.column_stack([fit.matrices.primary, is_center])
    if first_dependent_column(np.hstack([fit.matrices.blocks, columns])) is not None:
        return None
    errors = fit.error_spaces().get("pure error") or ErrorSpace.of_model("residual", fit.runs, columns)
    if not errors.is_identified:
        return None
    variances = errors.estimate(responses)
    curved = Gls(fit.at_ratios(ratios_of(variances)).runs.units, columns)
    last = np.eye(1 + columns.shape[1])[-1:]
    test = KenwardRoger(curved, errors).test(last, curved.coefficients(responses), variances[RUN])
    square = float(np.sum(fit.residuals(responses) ** 2) - np.sum(curved.residuals(responses) ** 2))
    return test if fit.ratios else test | {"sum of squares": square, "mean square": square}
