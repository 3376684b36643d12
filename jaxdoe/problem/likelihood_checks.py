"""The checks of a curve, a family and a prior."""

import math

import numpy as np
from jaxtyping import Float

from jaxdoe.errors import DesignError, RunCountError, listing, unknown
from jaxdoe.problem.curves.poles import poles_of
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.likelihood import Likelihood
from jaxdoe.problem.models.models import Models
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.problem.units.units import RUN
from jaxdoe.support.tables.reading import loose

DRAWS, POINTS = 256, 256
COSTLY_DRAWS, COSTLY_POINTS = 32, 64  # with a solver
LEAST_VARIANCE = 1e-50  # over the largest
MOST_WORST_CASES = 1024


def check_names(likelihood: Likelihood, models: Models) -> None:
    names, in_prior = likelihood.names, list(likelihood.prior)
    for name in (name for name in in_prior if name not in names):
        raise DesignError(f"The prior is for no parameter of the model. {unknown('parameter', name, names)}")
    judged = names + likelihood.variance_names
    for name in (name for name in judged if judged.count(name) > 1):
        raise DesignError(f"Two parameters would be called {name!r}. Rename one.")
    needed = names[: len(names) - likelihood.mean.has_opt_out]
    if likelihood.mean.curve is not None and (missing := [each for each in needed if each not in in_prior]):
        raise DesignError(
            f"These parameters of the curve have no prior: {listing(missing)}. Give a guess of each in prior=. "
            "Every word that is no factor counts as a parameter, so check the spelling too."
        )

    taken = {loose(name): name for name in (RUN, "block", *models.factors, *models.pinning.unit_columns.table)}
    for name in (*likelihood.outputs, *names[len(needed) :]):
        if loose(name) in taken:
            raise DesignError(
                f"{name!r} needs a column of its own, and a run sheet has {taken[loose(name)]!r}. Rename it."
            )
        taken[loose(name)] = name


def check_combinations(likelihood: Likelihood, models: Models) -> None:
    if models.products:
        raise DesignError("Products with covariates are only for normal responses and linear models. Leave them out.")
    if likelihood.mean.n_outputs > 1 and likelihood.family.name != "normal":
        raise DesignError(f"Several outputs take the normal family, and not {likelihood.family.name}. Keep one output.")
    if likelihood.is_linear and likelihood.errors.variance and likelihood.errors.variance.follows_the_mean:
        raise DesignError(
            "A linear model has no prior, so its variance cannot depend on `mean`. "
            "Write it in the factors, or state the model as a jd.Nonlinear."
        )
    if likelihood.over_prior == "worst" and len(likelihood.report_draws) > MOST_WORST_CASES:
        raise DesignError(
            f'over_prior="worst" searches once for each draw, and takes at most {MOST_WORST_CASES:,}. '
            "Keep the extreme rows of the prior, or lower prior_draws."
        )
    if likelihood.population is not None and likelihood.mean.curve is not None:
        is_zero = dict(zip(likelihood.names, (likelihood.draws(DRAWS) == 0).min(axis=0), strict=True))
        for name in (name for name in likelihood.population.variances if is_zero[name]):
            raise DesignError(
                f"In random=, a curve's parameter varies by a ratio, so {name!r} cannot be 0. Guess again."
            )


def check_in_region(likelihood: Likelihood, models: Models) -> None:
    """That the mean exists throughout, and that some design can tell the parameters apart."""
    region, m = models.pinning.region, likelihood.mean.n_outputs
    points = spread_points(region, COSTLY_POINTS if likelihood.is_costly else POINTS)
    points = np.vstack([points, models.pinning.pinned.points])
    draws, family = _with_extremes(likelihood, points), likelihood.family
    predictors, slopes = likelihood.mean.in_numpy(points, draws)
    is_finite = np.isfinite(predictors) & np.isfinite(slopes).all(axis=2)
    for draw, row in np.argwhere(~is_finite | ~family.allows(predictors))[:1]:
        fault = f"is not positive, as a {family.name} mean must be,"
        if family.link.is_chance:
            fault = "is not between 0 and 1, as a chance must be,"
        if not is_finite[draw, row]:
            fault = "is not finite" + (", or its solver fails or runs out of steps," if likelihood.is_costly else "")
        raise _refusal(likelihood, f"{fault} at {described(models, points[row // m])}", draws[draw])
    check_variances(likelihood, models, points, predictors)
    if family.link.name == "inverse" and models.pinning.region.fills_ranges:
        for draw in np.flatnonzero(np.ptp(np.sign(predictors), axis=1))[:1]:
            near = described(models, points[np.abs(predictors[draw]).argmin() // m])
            raise _refusal(likelihood, f"is not finite near {near}", draws[draw])
    if likelihood.mean.curve is None:
        return
    has_pole, poles = poles_of(likelihood.mean.curve, models.pinning.region, draws)
    for draw in np.flatnonzero(has_pole)[:1]:
        raise _refusal(likelihood, f"is not finite at {described(models, poles[draw])}", draws[draw])
    slopes = slopes[:, :, : slopes.shape[2] - likelihood.mean.has_opt_out]
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    dependent = [first_dependent_column(each) for each in (slopes / np.where(lengths > 0, lengths, 1))[:8]]
    if None not in dependent:
        own = dependent[0] or 0
        cause = (
            f"cannot be told from {listing(likelihood.names[:own])}" if lengths[0, 0, own] else "changes no response"
        )
        raise DesignError(
            f"In this region and at this prior, the parameter {likelihood.names[own]!r} {cause}, whatever the design. "
            "Remove it from the curve, guess other values, or allow more settings."
        )


def check_variances(
    likelihood: Likelihood, models: Models, points: Points, predictors: Float[np.ndarray, "draws rows"]
) -> None:
    if (variance := likelihood.errors.variance) is None:
        return
    with np.errstate(all="ignore"):
        found = variance(points, likelihood.family.link.mean(predictors.T))
    found[(found > 0) & (found < LEAST_VARIANCE * np.nanmax(found))] = 0  # as at a setting of 0, which is nudged
    for row, draw in np.argwhere(~(found > 0) | np.isinf(found))[:1]:
        point, output = divmod(row, likelihood.mean.n_outputs)
        of_output = f" of {likelihood.outputs[output]!r}" if likelihood.outputs else ""
        raise DesignError(
            f"The variance{of_output} is {found[row, draw]:.3g} at {described(models, points[point])}, and it must be "
            'above 0 and finite. Add a constant, as in "0.01 * mean**2 + 0.0001", or narrow the ranges.'
        )


def _with_extremes(likelihood: Likelihood, points: Points) -> Draws:
    """Some draws, and the most extreme of all those that a search or a report will use."""
    count = COSTLY_DRAWS if likelihood.is_costly else DRAWS
    if len(draws := likelihood.draws(count)) < count:
        return draws
    used = np.vstack([likelihood.search_draws(1), likelihood.report_draws])
    values = used
    if likelihood.mean.curve is None:  # a linear predictor's own extremes are what count
        values = likelihood.mean.in_numpy(points[:POINTS], used)[0]
    extremes = used[np.unique([values.argmin(axis=0), values.argmax(axis=0)])][: count // 2]
    return np.vstack([draws[: count - len(extremes)], extremes])


def _refusal(likelihood: Likelihood, fault: str, draw: Float[np.ndarray, " p"]) -> DesignError:
    parameters = listing(f"{name} = {value:.4g}" for name, value in zip(likelihood.names, draw, strict=True))
    return DesignError(
        f"The model's mean {fault}, with {parameters}. Narrow the ranges or the prior, or change the model."
    )


def described(models: Models, point: Points) -> str:
    return listing(
        f"{name} = {factor.labels[int(coded)] if isinstance(factor, Categorical) else f'{factor.decode(coded):.4g}'}"
        for (name, factor), coded in zip(models.factors.items(), point, strict=True)
    )


def check_runs_for_curve(likelihood: Likelihood, models: Models, needs_pure_error: str | None = None) -> None:
    pinned, (runs, b) = models.pinning.pinned.points, models.pinning.searched.fixed.shape
    m, copies = likelihood.mean.n_outputs, len(pinned) - len(first_of_each(pinned)) if len(pinned) else 0
    parameters = len(likelihood.parameters) + m * (b - 1)
    needed = math.ceil(parameters / m) + max(copies - (b - 1), int(needs_pure_error is not None))
    if runs < needed:
        replicate = f", and {needs_pure_error} needs a replicate as well" if needs_pure_error else ""
        raise RunCountError(
            f"The curve and the blocks have {parameters} parameters{replicate}, so it takes at least {needed} runs; "
            f"you asked for {runs}. Add runs."
        )
