"""Whether any design can fit the model, said in the experimenter's words when none can."""

import itertools
import warnings
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.core.grid import SAME_SETTING
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.averages import region_sample, with_intercept
from jaxdoe.problem.factors import Categorical, Discrete
from jaxdoe.problem.runs import Points, code_table, first_of_each, setting_labels, treatment_labels
from jaxdoe.problem.terms import PRESET_DEGREES, model_columns

if TYPE_CHECKING:
    from jaxdoe.problem.problem import Problem

DEPENDENT = 1e-8  # the share of a column's length that lies outside the columns before it
NEAR = 0.01  # of a factor's range
FAR_OUTSIDE = 5  # coded units, which is beyond any axial point in use


def first_dependent_column(matrix: Float[np.ndarray, "rows columns"]) -> int | None:
    lengths = np.linalg.norm(matrix, axis=0)
    outside = np.zeros(matrix.shape[1])
    outside[: len(matrix)] = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))
    dependent = np.flatnonzero(~(outside > DEPENDENT * lengths + 1e-12))
    return int(dependent[0]) if len(dependent) else None


def check_estimable(problem: "Problem") -> None:
    points = np.vstack([problem.pool, problem.pinned.points])
    dependent = first_dependent_column(with_intercept(problem.model.primary(points)))
    if dependent is None:
        return
    column = problem.primary_columns[dependent - 1]
    n_settings = dict(zip(problem.factors, setting_labels(points).max(axis=0) + 1, strict=True))
    restricted = problem.candidates is not None or bool(problem.constraints)
    where = "among the candidates" if problem.candidates is not None else "in the feasible region"
    if problem.constraints and problem.space.fills_ranges:
        _blame_the_grid(problem, column.term, n_settings)
    for name in column.factors:
        factor, power = problem.factors[name], sum(part.name == name for part in column.parts)
        if n_settings[name] == 1:
            raise DesignError(
                f"The factor {name!r} never varies {where}, so its effect cannot be estimated. "
                "Allow another setting of it, or leave it out."
            )
        if isinstance(factor, Categorical) and n_settings[name] < len(factor.labels):
            raise DesignError(f"Some labels of {name!r} never occur {where}. Allow them, or leave them out.")
        if power >= n_settings[name]:
            raise DesignError(
                f"The term {column.term} cannot be estimated: it takes {power + 1} levels of {name!r}, and there are "
                f"{n_settings[name]}{f' {where}' * restricted}. Add levels, or leave the term out."
            )
    raise DesignError(
        f"The term {column.term} cannot be estimated: {where} it is a combination of the intercept and the terms "
        "before it. Leave it out of the model, or allow more settings, such as center_points=1."
        + " For factors with a fixed sum, use jd.mixture with bounds."
        * problem.space.constraints.has_equality
    )


def _blame_the_grid(problem: "Problem", term: str, n_settings: dict[str, int]) -> None:
    """Where the region has more to it than the grid shows, or may have, as it does along an equality."""
    space, count = problem.space, len(problem.pool)
    is_richer = first_dependent_column(with_intercept(problem.model.primary(region_sample(space)))) is None
    is_sparse = count <= problem.model.n_primary or min(n_settings.values()) == 1
    if is_richer or (is_sparse and space.constraints.has_equality):
        raise DesignError(
            f"The grid is too coarse for the constraints: they leave {count:,} of its {space.grid_size:,} points, "
            f"from which the term {term} cannot be estimated. {space.grid_advice}"
        )


def check_enough_runs(problem: "Problem", needs_pure_error: str | None = None) -> None:
    """`needs_pure_error` names a criterion that takes a replicate."""
    b, pinned, n_pinned = len(problem.block_sizes), problem.pinned, len(problem.pinned.points)
    parameters, rank = b + problem.model.n_primary, 0
    if n_pinned:
        rank = int(np.linalg.matrix_rank(np.hstack([pinned.indicators, problem.model.primary(pinned.points)])))
    replicate = needs_pure_error is not None and (n_pinned == 0 or pinned.pure_error_df == 0)
    needed = parameters + n_pinned - rank + replicate
    if problem.runs < needed:
        reasons = [f"The model has {parameters} parameters" + f" with its {b} blocks" * (b > 1)]
        if rank == parameters:
            raise DesignError(
                f"{needs_pure_error} needs a replicate, and the fixed runs leave room for none. Add runs."
            )
        reasons += [f"the {n_pinned} fixed and center runs can estimate only {rank} of them"] * (n_pinned > rank)
        reasons += [f"{needs_pure_error} needs a replicate as well"] * replicate
        raise DesignError(
            f"{', and '.join(reasons)}, so it takes at least {needed} runs; you asked for {problem.runs}. "
            f"Add runs, or use {_smaller_model(problem, problem.runs - needed + parameters)}."
        )
    if replicate and not problem.replicates:
        raise DesignError(
            f"{needs_pure_error} needs pure error, which takes replicates. Drop replicates=False, "
            "or use a criterion without pure error, such as D or MSE_D."
        )


def _smaller_model(problem: "Problem", most_parameters: int) -> str:
    if problem.primary in PRESET_DEGREES:
        presets = list(PRESET_DEGREES)
        for preset in reversed(presets[: presets.index(problem.primary)]):
            parameters = len(problem.block_sizes) + len(model_columns(preset, problem.factors, problem.n_levels))
            if parameters <= most_parameters:
                return f'primary="{preset}" ({parameters} parameters)'
    return "a smaller model"


def check_enough_candidates(problem: "Problem") -> None:
    """Without replicates, every run takes a candidate of its own."""
    pinned = problem.pinned.points
    centers = pinned[0 if problem.fixed is None else len(problem.fixed) :]
    if len(centers) > 1 and len(first_of_each(centers)) < len(centers):
        raise DesignError("Several center points are replicates. Drop replicates=False, or center_points.")
    taken = len(first_of_each(pinned)) if len(pinned) else 0
    available = len(first_of_each(np.vstack([pinned, problem.pool]))) - taken
    if available < problem.runs - len(pinned):
        raise DesignError(
            f"Without replicates, {problem.runs - len(pinned)} runs need as many different candidates, and there are "
            f"only {available}. Ask for fewer runs, add candidates, or drop replicates=False."
        )


def warn_of_wrong_units(problem: "Problem", points: Points) -> None:
    space = problem.space
    far = space.is_process & (np.abs(points) > FAR_OUTSIDE * (space.grid.radius or 1)).any(axis=0)
    if far.any():
        names = listing(np.array(list(problem.factors))[far])
        warnings.warn(f"Some runs lie far outside the range of: {names}. Are they in natural units?", stacklevel=1)


def warn_of_unlisted_centers(problem: "Problem") -> None:
    centers = problem.pinned.points[0 if problem.fixed is None else len(problem.fixed) :][:1]
    unlisted = [
        f"{name} = {factor.decode(coded):g}"
        for (name, factor), coded in zip(problem.factors.items(), centers.ravel(), strict=False)
        if isinstance(factor, Discrete) and np.abs(factor.code(factor.settings) - coded).min() > SAME_SETTING
    ]
    if unlisted:
        message = f"The center points lie at mid-range, on a level that is not listed: {listing(unlisted)}."
        warnings.warn(message + " If it cannot be run, set center_points=0 and put a run in fixed=.", stacklevel=1)


def warn_of_near_replicates(problem: "Problem", natural: pd.DataFrame, source: str) -> None:
    """Runs that differ only as one number is another one rounded, such as 0.33 and 0.333."""
    points = code_table(natural, problem.factors)
    merged, example = points.copy(), {}
    for index, (name, factor) in enumerate(problem.factors.items()):
        if isinstance(factor, Categorical):
            continue
        values, width = np.unique(natural[name].to_numpy(float)).tolist(), factor.high - factor.low
        for first, second in itertools.pairwise(values):
            is_near = SAME_SETTING * width < second - first <= NEAR * width
            if is_near and _is_rounding(first, second) and not np.isin([first, second], factor.settings).all():
                merged[natural[name] == second, index] = merged[natural[name] == first, index][0]
                example[index] = f"{name!r} is {first:g} in one and {second:g} in the other"
    if example:
        apart, together = treatment_labels(points), treatment_labels(merged)
        leaders = np.unique(together, return_index=True)[1][together]
        for run in np.flatnonzero(apart != apart[leaders])[:1]:
            reason = next(text for index, text in example.items() if points[run, index] != points[leaders[run], index])
            warnings.warn(
                f"In {source}, rows {natural.index[leaders[run]]} and {natural.index[run]} do not count as replicates: "
                f"{reason}. If they are replicates, write their settings alike.",
                stacklevel=1,
            )


def _is_rounding(first: float, second: float) -> bool:
    """Whether they agree to the last digit of the shorter one, which has fewer digits than the other."""
    places = [-int(Decimal(repr(each)).normalize().as_tuple().exponent) for each in (first, second)]
    return places[0] != places[1] and second - first < 10.0 ** -max(min(places), 0)
