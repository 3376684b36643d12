"""The checks of a choice experiment, whose blocks are the sets."""

import numpy as np

from jaxdoe.errors import DesignError, RunCountError
from jaxdoe.problem.models.likelihood import Likelihood
from jaxdoe.problem.models.models import Models
from jaxdoe.problem.region.points import first_of_each, treatment_labels
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.problem.units.units import combined

POINTS = 256
LARGEST_SET = 50  # its information is a sum over its pairs


def check_sets(likelihood: Likelihood, models: Models) -> None:
    pinning, region = models.pinning, models.pinning.region
    units, sizes = pinning.searched, np.bincount(pinning.searched.blocks.labels)
    if len(sizes) == 1:
        raise DesignError("In a choice experiment each block is a set. Give blocks=, as in blocks=runs // 2 for pairs.")
    if sizes.min() + likelihood.mean.has_opt_out < 2:
        raise DesignError("A set of one leaves nothing to choose. Use fewer blocks or more runs, or add opt_out=.")
    if sizes.max() > LARGEST_SET:
        raise DesignError(f"A set can have at most {LARGEST_SET} alternatives, and one has {sizes.max()}. Add blocks.")
    if pinning.unit_columns.fitted_covariates or likelihood.population is not None:
        raise DesignError("A choice experiment takes no covariates and no random=. Leave them out.")
    for stratum in (each for each in units.strata if not units.blocks.is_within(each)):
        raise DesignError(f"The stratum {stratum.name!r} cuts through the sets. Give each of its units whole sets.")

    points = spread_points(region, POINTS)
    is_listed = not region.fills_ranges and len(points) < POINTS
    if is_listed and sizes.max() > (count := len(first_of_each(np.vstack([points, pinning.pinned.points])))):
        raise DesignError(
            f"A set of {sizes.max()} needs as many different alternatives, and there are {count}. Add blocks."
        )
    if likelihood.mean.has_opt_out and pinning.is_open.all(axis=1).any():
        raise DesignError(
            "A fixed run has no settings. Leave the opt-out's rows out of fixed=, since every set gets one."
        )
    settled = np.setdiff1d(np.arange(len(pinning.pinned.points)), pinning.open_runs)
    if len(settled):
        sets = units.blocks.labels[settled]
        labels = combined([sets, treatment_labels(pinning.pinned.points[settled])])
        for run in np.flatnonzero(np.bincount(labels)[labels] > 1)[:1]:
            raise DesignError(
                f"Set {sets[run] + 1} holds one alternative twice, as fixed runs or center points. Drop one."
            )
    if not likelihood.mean.has_opt_out:  # against which every term shows
        _check_terms_vary(likelihood, points, units.hard_factors)


def _check_terms_vary(likelihood: Likelihood, points: np.ndarray, hard: list[int]) -> None:
    """Between alternatives that could share a set."""
    others = np.where(np.isin(np.arange(points.shape[1]), hard), points, np.roll(points, 1, axis=0))
    first, second = np.split(likelihood.mean.in_numpy(np.vstack([points, others]), likelihood.draws(2))[1], 2, axis=1)
    sizes, gaps = np.abs(first).max(axis=(0, 1)), np.abs(first - second).max(axis=(0, 1))
    for index in np.flatnonzero((gaps <= 1e-10 * sizes) & (sizes > 0))[:1]:
        raise DesignError(
            f"The utility's term {likelihood.names[index]!r} is the same for all of a set, so no choice can show it. "
            "Leave it out, or multiply it by a factor that varies within a set."
        )


def check_enough_sets(likelihood: Likelihood, models: Models) -> None:
    blocks, p = models.pinning.searched.blocks, len(likelihood.parameters)
    comparisons = len(blocks.labels) - (0 if likelihood.mean.has_opt_out else blocks.count)
    if comparisons < p:
        raise RunCountError(
            f"The utility has {p} parameters, and these {blocks.count} sets make only {comparisons} comparisons: one "
            "for each alternative beyond the first. Add sets, or use a smaller model."
        )
