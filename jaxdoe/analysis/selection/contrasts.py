"""Every contrast of a regular two-level fraction, whether the model has a term for it or not."""

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.lenth import with_margins
from jaxdoe.designs.fractions.confounding import Confounding, signs_in
from jaxdoe.problem.units.units import RUN, less_group_means

MOST_RUNS = 1024
NAMED_TERMS = 4  # of a chain


def contrasts_of_a_fraction(fitted: Fitted) -> pd.DataFrame | None:
    """As `lenth_table` has them, by alias chain, without those that blocks take. None for any other design."""
    problem, runs = fitted.problem, fitted.fit.runs
    if (
        problem.likelihood is not None
        or runs.units.are_correlated
        or runs.exposures is not None
        or len(runs.points) > MOST_RUNS
    ):
        return None
    if (found := signs_in(problem, runs.points)) is None or not (
        own := Confounding(list(problem.factors), found[0])
    ).is_regular:
        return None
    (signs, is_corner), chains = found, list(own.every_contrast().values())
    units, responses = (
        runs.units.take(np.flatnonzero(is_corner)),
        fitted.mean.link.predictor(fitted.responses)[is_corner],
    )
    columns = np.column_stack([np.where(signs[:, chain[0]], 1.0, -1.0).prod(axis=1) for chain in chains])

    taken = np.sum((np.linalg.qr(units.fixed)[0].T @ columns) ** 2, axis=0) / len(columns)
    strata = np.full(len(chains), RUN, object)
    for stratum in sorted(units.random, key=lambda each: -each.count):
        within = np.mean(less_group_means(columns, np.unique(stratum.labels, return_inverse=True)[1]) ** 2, axis=0)
        strata[within < 1e-9], taken = stratum.name, np.where(np.abs(within - within.round()) > 1e-9, 0.5, taken)
    if (np.abs(taken - taken.round()) > 1e-9).any():  # the units cut across some contrast
        return None
    estimates, error = responses @ columns / len(columns), len(columns) ** -0.5
    table = pd.DataFrame(
        {"estimate": estimates, "standardized": estimates / error, "stratum": strata},
        [own.chain_text(each, NAMED_TERMS) for each in chains],
    )
    return with_margins(table[taken < 0.5], error, fitted.error.alpha)
