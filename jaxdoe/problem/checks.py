"""Whether any design can fit the model, said in the experimenter's words when none can."""

import numpy as np

from jaxdoe.errors import DesignError, GridError, RunCountError, listing
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.models import Models
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.models.terms import PRESET_DEGREES, model_columns
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.factors import Categorical, Continuous, Discrete
from jaxdoe.problem.region.points import (
    first_of_each,
    setting_labels,
)
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.region.sampling import region_sample
from jaxdoe.problem.units.units import RUN, independent


def check_estimable(models: Models) -> None:
    """By the candidates. It raises a GridError if settings beyond the levels or the constraints might serve."""
    region, points = models.pinning.region, np.vstack([models.pool, models.pinning.pinned.points])
    if region.constraints and region.table is None:
        region.pool(models.pool_size)  # it refuses a grid that has no feasible point
    if (column := models.first_inestimable) is None:
        return
    n_settings = dict(zip(region.factors, setting_labels(points).max(axis=0) + 1, strict=True))
    if region.constraints and region.fills_ranges:
        _blame_the_grid(models, column.term, n_settings)
    fault = GridError if region.table is None and _is_estimable_somewhere(models) else DesignError
    where = "among the candidates" if region.table is not None else "in the feasible region"
    for name in column.factors:
        factor, power = region.factors[name], sum(part.name == name for part in column.parts)
        if n_settings[name] == 1:
            raise fault(
                f"The factor {name!r} never varies {where}, so its effect cannot be estimated. "
                "Allow another setting of it, or leave it out."
            )
        if isinstance(factor, Categorical) and n_settings[name] < len(factor.labels):
            raise fault(f"Some labels of {name!r} never occur {where}. Allow them, or leave them out.")
        if power >= n_settings[name]:
            count = (
                f"{n_settings[name]} {where}" if region.table is not None or region.constraints else n_settings[name]
            )
            raise fault(
                f"The term {column.term} cannot be estimated: it takes {power + 1} levels of {name!r}, and there are "
                f"{count}. Add levels, or leave the term out."
            )
    message = (
        f"The term {column.term} cannot be estimated: {where} it is a combination of the intercept and the terms "
        "before it. Leave it out of the model, or allow more settings, such as center_points=1."
    )
    if region.constraints.has_equality:
        raise DesignError(f"{message} For factors with a fixed sum, use jd.mixture with bounds.")
    raise fault(message)


def _is_estimable_somewhere(models: Models) -> bool:
    """With every number free to fill its range, and with no constraints."""
    factors = {
        name: Continuous(each.low, each.high) if isinstance(each, Discrete) else each
        for name, each in models.factors.items()
    }
    free = Region(factors, Constraints.of((), factors), None, None)
    return first_dependent_column(with_intercept(models.own_rows(region_sample(free)[: models.pool_size]))) is None


def _blame_the_grid(models: Models, term: str, n_settings: dict[str, int]) -> None:
    """Where the region has more to it than the grid shows, or may have, as it does along an equality."""
    region, count = models.pinning.region, len(models.pool)
    is_richer = first_dependent_column(with_intercept(models.own_rows(region_sample(region)))) is None
    is_sparse = count <= models.model.n_primary or min(n_settings.values()) == 1
    if is_richer or (is_sparse and region.constraints.has_equality):
        raise GridError(
            f"The grid is too coarse for the constraints: they leave {count:,} of its {region.grid_size:,} points, "
            f"from which the term {term} cannot be estimated. {region.grid_advice}"
        )


def check_enough_runs(models: Models, replicates: bool, needs_pure_error: str | None = None) -> None:
    """`needs_pure_error` names a criterion that takes a replicate."""
    pinning, units, pinned = models.pinning, models.pinning.searched, models.pinning.pinned
    settled = np.setdiff1d(np.arange(len(pinned.points)), pinning.open_runs)
    (runs, b), n_pinned = units.fixed.shape, len(settled)
    parameters, rank = b + models.model.n_primary, 0
    if n_pinned:
        rank = int(np.linalg.matrix_rank(np.hstack([units.fixed[settled], models.own_rows(pinning.settled)])))
        rank = min(rank + len(models.primary_columns) - len(models.own_columns), n_pinned)  # the most, with neighbours
    replicate = needs_pure_error is not None and (n_pinned == rank or pinned.pure_error_df == 0)
    needed = parameters + n_pinned - rank + replicate
    if runs < needed:
        effects = "blocks" if pinning.unit_columns.units.is_plain else "fixed effects of the units"
        reasons = [f"The model has {parameters} parameters" + (f" with its {b} {effects}" if b > 1 else "")]
        if rank == parameters:
            raise RunCountError(
                f"{needs_pure_error} needs a replicate, and the fixed runs leave room for none. Add runs."
            )
        if n_pinned > rank:
            reasons.append(f"the {n_pinned} fixed and center runs can estimate only {rank} of them")
        if replicate:
            reasons.append(f"{needs_pure_error} needs a replicate as well")
        raise RunCountError(
            f"{', and '.join(reasons)}, so it takes at least {needed} runs; you asked for {runs}. "
            f"Add runs, or use {_smaller_model(models, runs - needed + parameters - b)}."
        )
    if replicate and not replicates:
        raise DesignError(
            f"{needs_pure_error} needs pure error, which takes replicates. Drop replicates=False, "
            "or use a criterion without pure error, such as D or MSE_D."
        )


def _smaller_model(models: Models, most_columns: int) -> str:
    if models.primary in PRESET_DEGREES:
        presets = list(PRESET_DEGREES)
        for preset in reversed(presets[: presets.index(models.primary)]):
            if (count := len(model_columns(preset, models.factors, models.n_levels))) <= most_columns:
                return f'primary="{preset}" ({models.pinning.searched.fixed.shape[1] + count} parameters)'
    return "a smaller model"


def check_enough_units(models: Models, needs_pure_error: str | None = None) -> None:
    """`needs_pure_error` names a criterion that takes pure error in each stratum that carries primary terms."""
    units, terms = models.pinning.unit_columns.units, models.term_strata
    carried = dict(zip(terms.names, terms.counts("primary"), strict=True)) if terms else {RUN: 1}
    for stratum in sorted(units.strata if terms else (), key=lambda each: each.count):
        constant = {factor for other in units.strata if stratum.is_within(other) for factor in other.factors}
        columns = zip(models.primary_columns, models.factors_of_columns[0], strict=True)
        names = [column.name for column, factors in columns if factors <= constant]
        room = independent(np.hstack([units.fixed, stratum.indicators])).shape[1] - units.fixed.shape[1]
        if names and not room:
            raise DesignError(
                f"The units of the stratum {stratum.name!r} are fixed effects, which leaves nothing to estimate "
                f"{listing(names, 8)} from. Give it a finite variance_ratio, or leave those terms out."
            )
        replicate = bool(needs_pure_error and carried.get(stratum.name))
        if room < len(names) + replicate:
            also = f", and for the pure error of {needs_pure_error}" if replicate else ""
            raise DesignError(
                f"The stratum {stratum.name!r} has {stratum.count} units, too few for the {len(names)} terms that "
                f"they carry: {listing(names, 8)}{also}. "
                f"It takes at least {stratum.count - room + len(names) + replicate}. "
                "Add units, or use fewer such terms."
            )
    for name in (name for name, count in carried.items() if count and needs_pure_error and not units.df(name)):
        raise RunCountError(
            f"{needs_pure_error} needs pure error in the stratum {name!r}, and the other units leave it no "
            "degrees of freedom. Add runs, or use a criterion without pure error, such as D or MSE_D."
        )


def check_enough_candidates(models: Models, n_twins: int) -> None:
    """Without replicates, every run takes a candidate of its own."""
    pinned = models.pinning.pinned.points
    centers, free = pinned[models.pinning.n_fixed :], len(models.pinning.order) - len(pinned)
    if len(centers) > 1 and len(first_of_each(centers)) < len(centers):
        raise DesignError("Several center points are replicates. Drop replicates=False, or center_points.")
    taken = len(first_of_each(pinned)) if len(pinned) else 0
    try:
        pool = models.pinning.region.pool(models.pool_size)
    except GridError:  # which a search will report
        return
    available = len(first_of_each(np.vstack([pinned, pool]))) - taken + n_twins
    if available < free:
        raise RunCountError(
            f"Without replicates, {free} runs need as many different candidates, and there are "
            f"only {available}. Ask for fewer runs, add levels or candidates, or drop replicates=False."
        )


def check_suits_network(models: Models) -> None:
    units = models.pinning.unit_columns.units
    unsuited = {
        "a model that is a function": callable(models.primary) or callable(models.potential),
        "both hard-to-change factors and complete units": bool(units.hard) and units.complete is not None,
        "empty cells in the fixed runs": bool(len(models.pinning.open_runs)),
        "orthonormalize=True": models.orthonormalize,
    }
    for what in (what for what, is_there in unsuited.items() if is_there):
        raise DesignError(f"Terms in neighbours(...) cannot go with {what}. Leave out one or the other.")
