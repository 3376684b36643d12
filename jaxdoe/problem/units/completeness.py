"""Complete units, such as the replicates of a field trial, which each hold every treatment equally often."""

import numpy as np
from jaxtyping import Int

from jaxdoe.errors import DesignError, RunCountError
from jaxdoe.problem.region.points import Points, treatment_labels
from jaxdoe.problem.units.pinning import Pinning
from jaxdoe.problem.units.units import Grouping


def _missing(stratum: Grouping, points: Points, treatments: Points) -> tuple[Int[np.ndarray, "units kinds"], Points]:
    """How many more runs of each kind each unit needs, if these are the first runs; and a point of each kind."""
    everything = np.vstack([treatments, points])
    kinds = treatment_labels(everything)
    wanted = np.bincount(kinds[: len(treatments)], minlength=kinds.max() + 1)
    missing = np.outer(np.bincount(stratum.labels) // len(treatments), wanted)
    np.subtract.at(missing, (stratum.labels[: len(points)], kinds[len(treatments) :]), 1)
    return missing, everything[np.unique(kinds, return_index=True)[1]]


def incomplete_units(stratum: Grouping, points: Points, treatments: Points) -> list[int]:
    return np.flatnonzero(_missing(stratum, points, treatments)[0].any(axis=1)).tolist()


def completing_runs(pinning: Pinning, treatments: Points) -> Points:
    """A treatment for each free run of a search, in their order, that makes every complete unit so."""
    stratum, pinned = pinning.searched.complete, pinning.pinned.points
    assert stratum is not None
    missing, kinds = _missing(stratum, pinned, treatments)
    if missing.min() < 0:
        raise DesignError(
            f"The fixed runs and center points do not fit in complete units of {stratum.name!r}: one is no treatment, "
            "or comes too often in its unit. Correct them, or leave out complete=True."
        )
    runs = np.empty((len(stratum.labels) - len(pinned), kinds.shape[1]))
    runs[np.argsort(stratum.labels[len(pinned) :], stable=True)] = np.vstack(
        [kinds.repeat(each, 0) for each in missing]
    )
    return runs


def check_completable(pinning: Pinning, n_treatments: int) -> None:
    units = pinning.unit_columns.units
    for stratum in (each for each in units.strata if each.is_complete):
        for size in set(np.bincount(stratum.labels).tolist()):
            if size % n_treatments:
                raise RunCountError(
                    f"A complete unit of {stratum.name!r} holds each of the {n_treatments:,} treatments equally often, "
                    f"and one has {size} runs. Give each a multiple of {n_treatments:,}, or list fewer levels."
                )
        if not units.complete.is_within(stratum):  # type: ignore[union-attr]
            raise DesignError(
                f"Complete strata must be nested, and {stratum.name!r} crosses another. Leave complete=True off one: "
                "the search still balances it as far as it can."
            )
        for hard in units.hard:
            if hard is stratum or not hard.is_within(stratum):
                raise DesignError(
                    f"A complete unit of {stratum.name!r} must hold several whole units of {hard.name!r}, on which "
                    "factors are set. Nest those in it, or leave out complete=True."
                )
    if len(pinning.open_runs):
        raise DesignError("With complete units, a fixed run can have no empty cell. Fill it in.")
