"""Warnings about a problem or a table that can be used, but may not be what was meant."""

import itertools
import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.models.models import Models
from jaxdoe.problem.models.terms import PRESET_DEGREES
from jaxdoe.problem.region.factors import Categorical, Component, Continuous, Discrete, Factor, Values, is_logarithmic
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import (
    BLEND_TOLERANCE,
    Points,
    code_table,
    nearest_index,
    treatment_labels,
)
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.units.completeness import incomplete_units
from jaxdoe.problem.units.pinning import Pinning
from jaxdoe.problem.units.runs import Runs
from jaxdoe.support.tables.reading import Table

NEAR = 0.01  # of a factor's range
FAR_OUTSIDE = 5  # coded units, which is beyond any axial point in use
TINY = 0.1  # of a factor's largest level


def warn_of_wrong_units(region: Region, points: Points) -> None:
    reach, far, aside = region.grid.radius or 1, [], []
    for (name, factor), coded in zip(region.factors.items(), points.T, strict=True):
        if not isinstance(factor, Continuous | Discrete) or not len(coded):
            continue
        sizes, ends = np.abs(factor.decode(coded)), np.abs([factor.low, factor.high])
        is_tiny = sizes.max() <= TINY * ends.max() and np.ptp(coded) > SAME_SETTING  # as fractions or coded values are
        is_tiny = is_tiny and not is_logarithmic(factor)
        if np.abs(coded).max() > FAR_OUTSIDE * reach:
            far.append(name)
        elif max(coded.min(), -coded.max()) > reach + NEAR or (is_tiny and not _are_listed(factor, coded)):
            aside.append(name)
    for names, what in ((far, "Some runs lie far outside"), (aside, "The runs miss all or most of")):
        if names:
            warnings.warn(f"{what} the range of: {listing(names)}. Are they in natural units?", stacklevel=1)


def warn_of_forbidden_runs(pinning: Pinning, points: Points, table: Table) -> None:
    """Fixed runs, center points and listed candidates are the user's own choice, wherever they lie."""
    region = pinning.region
    is_outside = ~region.is_within_bounds(points, BLEND_TOLERANCE)
    breaks_constraint = np.zeros(len(points), bool)
    with suppress(DesignError):  # a saved design keeps only the name of a function
        breaks_constraint = ~region.constraints.nearly_hold(points)
    if not (is_outside | breaks_constraint).any():
        return
    chosen = pinning.pinned.points if region.table is None else np.vstack([pinning.pinned.points, region.candidates])
    labels = treatment_labels(np.vstack([points, chosen]))
    is_own = np.isin(labels[: len(points)], labels[len(points) :])
    for is_wrong, fault in ((breaks_constraint, "break the constraints"), (is_outside, "lie outside the region")):
        if len(rows := table.cells.index[is_wrong & ~is_own]):
            warnings.warn(
                f"In {table.source}, these rows {fault}: {listing(rows, 12)}. They are counted all the same, so the "
                "design may seem better than any that is allowed.",
                stacklevel=1,
            )


def warn_of_incomplete_units(runs: Runs, treatments: Points, table: Table) -> None:
    for stratum in (each for each in runs.units.strata if each.is_complete):
        if units := incomplete_units(stratum, runs.points, treatments):
            names = table.cells[stratum.name].iloc[[np.argmax(stratum.labels == each) for each in units]]
            warnings.warn(
                f"In {table.source}, these units of {stratum.name!r} do not hold every treatment equally often: "
                f"{listing(names, 12)}. So the design may seem better than any that is allowed.",
                stacklevel=1,
            )


def _are_listed(factor: Continuous | Discrete, coded: Values) -> bool:
    levels = factor.code(factor.settings)
    return bool(np.abs(levels[nearest_index(levels, coded)] - coded).max() <= SAME_SETTING)


def warn_of_origins(models: Models) -> None:
    """Without its lower terms, what a product means depends on where a factor is 0, and coding moves that."""
    if not isinstance(models.primary, str) or models.primary in PRESET_DEGREES or models.origin == "natural":
        return
    present = {frozenset(Counter(column.parts).items()) for column in models.stated_columns}
    gaps = []
    for column in models.stated_columns:
        for part in column.parts:
            factor, lower = models.factors.get(part.name), Counter(column.parts) - Counter([part])
            is_moved = isinstance(factor, Continuous | Discrete) and factor.decode(0.0) != 0
            is_component = lower.total() == 1 and isinstance(models.factors.get(next(iter(lower)).name), Component)
            if factor and is_moved and lower and not is_component and frozenset(lower.items()) not in present:
                missing = ":".join(
                    each.group if power == 1 else f"{each.group}^{power}" for each, power in lower.items()
                )
                gaps.append((column.term, missing, f"{part.name} = {factor.decode(0.0):g}"))
    if gaps:
        (term, missing, middle), *others = dict.fromkeys(gaps)
        also = listing((f"{higher} without {lacking}" for higher, lacking, _ in others), 8)
        warnings.warn(
            f"The model has {term} without {missing}, so it takes {missing} to have no effect at {middle}, the middle "
            f'of its range, and not at 0. Add {missing} to make no such assumption, or set origin="natural" to make '
            "it at 0." + (f" The same holds for: {also}." if others else ""),
            stacklevel=1,
        )


def warn_of_redundant_columns(models: Models) -> None:
    if models.redundant_terms:
        warnings.warn(redundancy_remark(models), stacklevel=1)


def redundancy_remark(models: Models) -> str:
    if not models.redundant_terms:
        return ""
    count = len(models.stated_columns) - len(models.own_columns)
    which = "1 redundant column is" if count == 1 else f"{count} redundant columns are"
    return (
        f"Some labels go only with certain settings, so {which} left out of: {listing(models.redundant_terms)}. "
        f"The model keeps {1 + len(models.primary_columns)} parameters. That changes no prediction for an allowed run, "
        "but the tests of the lower terms take what is left out to be 0."
    )


def warn_of_crowded_levels(factors: Mapping[str, Factor]) -> None:
    for name, factor in factors.items():
        if isinstance(factor, Discrete) and factor.is_crowded:
            warnings.warn(
                f"Some levels of {name!r} differ by less than a millionth of its range, so the model can hardly tell "
                "them apart. For a dilution series, list the logarithms of the levels, or give them as labels.",
                stacklevel=1,
            )


def warn_of_unlisted_centers(pinning: Pinning) -> None:
    region, centers = pinning.region, pinning.pinned.points[pinning.n_fixed :][:1]
    unlisted = [
        f"{name} = {factor.decode(coded):g}"
        for (name, factor), coded in zip(region.factors.items(), centers.ravel(), strict=False)
        if isinstance(factor, Discrete) and not _are_listed(factor, coded[None])
    ]
    if unlisted:
        message = f"The center points lie at mid-range, on a level that is not listed: {listing(unlisted)}."
        warnings.warn(message + " If it cannot be run, set center_points=0 and put a run in fixed=.", stacklevel=1)


def warn_of_near_replicates(region: Region, natural: pd.DataFrame, source: str) -> None:
    """Runs that differ only as one number is another one rounded, such as 0.33 and 0.333."""
    points = code_table(natural, region.factors)
    merged = points.copy()
    for index, (name, factor) in enumerate(region.factors.items()):
        if isinstance(factor, Categorical) or is_logarithmic(factor):
            continue
        values, width = np.unique(natural[name].to_numpy(float)).tolist(), factor.high - factor.low
        for first, second in itertools.pairwise(values):
            is_near = SAME_SETTING * width < second - first <= NEAR * width
            if is_near and _is_rounding(first, second) and not np.isin([first, second], factor.settings).all():
                merged[natural[name] == second, index] = merged[natural[name] == first, index][0]
    if (merged != points).any():
        apart, together = treatment_labels(points), treatment_labels(merged)
        leaders = np.unique(together, return_index=True)[1][together]
        for run in np.flatnonzero(apart != apart[leaders])[:1]:
            name = list(region.factors)[np.argmax(points[run] != points[leaders[run]])]
            first, second = sorted(natural[name].iloc[[run, leaders[run]]])
            reason = f"{name!r} is {first:.12g} in one and {second:.12g} in the other"
            warnings.warn(
                f"In {source}, rows {natural.index[leaders[run]]} and {natural.index[run]} do not count as replicates: "
                f"{reason}. If they are replicates, write their settings alike.",
                stacklevel=1,
            )


def _is_rounding(first: float, second: float) -> bool:
    """Whether they agree to the last digit of the shorter one, which has fewer digits than the other."""
    places = [-int(Decimal(repr(each)).normalize().as_tuple().exponent) for each in (first, second)]
    return places[0] != places[1] and second - first < 10.0 ** -max(min(places), 0)
