"""Terms such as neighbours(offer), whose columns are A times those of the term in the brackets.

A design's rows hold what each unit really receives. At a lone point, as for a prediction, the unit is one of typical
degree, and all its neighbours have its own settings: that is the response if everyone is treated alike.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.errors import DesignError, check_matrix_fits
from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.columns import UnitColumns
from jaxdoe.problem.units.links import Links
from jaxdoe.problem.units.units import Columns, Units
from jaxdoe.support.arrays import AnyArray, namespace, take
from jaxdoe.support.pytree import pytree


@pytree
class Spreading:
    """On a network, some columns of a design's rows are A times what the model gives for each point."""

    links: Links
    positions: Int[AnyArray, " received"]  # of those columns
    is_received: Bool[AnyArray, " columns"]

    def applied(self, rows: Float[AnyArray, "... n columns"]) -> Float[AnyArray, "... n columns"]:
        received = self.links.received(take(rows, self.positions, axis=-1))
        in_place = take(received, namespace(rows).maximum(self.is_received.cumsum() - 1, 0), axis=-1)
        return namespace(rows).where(self.is_received, in_place, rows)

    def treatments(self, own: Int[AnyArray, "*batch n"], rows: Float[AnyArray, "*batch n columns"]) -> AnyArray:
        """A hash of each run's own treatment and of what it receives."""
        multipliers = np.random.default_rng(0).uniform(2**24, 2**25, len(self.positions))
        received = namespace(rows).round(take(rows, self.positions, axis=-1) @ multipliers)
        return own.astype(np.int64) * (2**31 - 1) + received.astype(np.int64)


class Spillover(NamedTuple):
    """These columns come last in each model."""

    links: Links
    primary: list[Column]
    potential: list[Column]
    typical_degree: float

    def for_units(self, units: Units) -> "Spillover":
        """With the degree of their average unit, which is the one that a fit's intercept is for."""
        if units.degrees is None:
            return self
        return self._replace(
            typical_degree=float(f"{units.effects.average @ units.degrees:.12g}") or self.typical_degree
        )

    def exposures(self, coding: Coding, points: Points, places: Int[np.ndarray, " n"]) -> Columns:
        """The primary and then the potential columns, of runs that are made on these units."""
        columns = coding.polynomial(self.primary + self.potential)(points)
        return self.links.received(columns[np.argsort(places)])[places]

    def spreading(self, places: Int[np.ndarray, " n"], columns: list[Column], before: int = 0) -> Spreading:
        """For runs on these units, whose rows hold the model's `columns` after so many others."""
        is_received = np.pad([each.of_neighbours for each in columns], (before, 0))
        links = self.links.among(places)
        links = replace(links, weights=links.weights / self.typical_degree)  # the model's rows are for such a unit
        return Spreading(links, np.flatnonzero(is_received).astype(np.int32), is_received)

    def mixing(self, own: Float[np.ndarray, "1+own own"] | None, p: int, q: int) -> Float[np.ndarray, "1+c c"]:
        """For a lone point. `own` is any mixing of the other primary columns."""
        scales = np.ones(p + q if self.potential else p)
        check_matrix_fits("A potential term with neighbours", len(scales), len(scales), "Use fewer potential terms.")
        scales[p - len(self.primary) : p] = scales[len(scales) - len(self.potential) :] = self.typical_degree
        mixing = np.eye(1 + len(scales), len(scales), -1) * scales
        if own is not None:
            mixing[: own.shape[0], : own.shape[1]] = own
        return mixing

    def at_random(self, rows: Float[np.ndarray, "points p"]) -> Float[np.ndarray, "2*points p"]:
        """From those at lone points, rows that vary as they would if the units were treated at random."""
        is_received, means = np.arange(rows.shape[1]) >= rows.shape[1] - len(self.primary), rows.mean(axis=0)
        spread = np.sqrt(np.sum(self.links.weights**2) / self.links.n) / self.typical_degree
        return means + 2**0.5 * np.vstack([(rows - means) * ~is_received, (rows - means) * is_received * spread])

    def check_estimable(self, units: Units, own: list[Column]) -> None:
        """Random numbers stand for the treatments. If they cannot tell the terms apart, no design can."""
        n, rng, parts = self.links.n, np.random.default_rng(0), {each.parts for each in (*own, *self.primary)}
        if not self.primary or n < units.fixed.shape[1] + len(own) + len(self.primary):  # that has its own message
            return
        treated = {each: rng.normal(size=(n, 1)) for each in sorted(parts, key=repr)}
        direct = np.hstack([units.fixed[:, :0], *(treated[each.parts] for each in own)])
        received = self.links.received(np.hstack([treated[each.parts] for each in self.primary]))
        if first_dependent_column(np.hstack([units.fixed, received])) is not None:
            cause = (
                "too few of its units differ in who their neighbours are, beyond what the degree and any blocks explain"
            )
        elif first_dependent_column(np.hstack([units.fixed, direct, received])) is not None:
            cause = "what a unit receives follows from its own treatment, as where a whole block are neighbours"
        else:
            return
        raise DesignError(
            f"On this network no design can estimate {self.primary[-1].term}: {cause}. "
            "Check the edges, use fewer blocks or labels, or make it a potential term."
        )


def spillover_of(unit_columns: UnitColumns, primary: list[Column], potential: list[Column]) -> Spillover | None:
    if not primary and not potential:
        return None
    if (links := unit_columns.links) is None:
        raise DesignError(
            f"The term {(primary + potential)[0].term} needs to know who the neighbours are. "
            "Give the problem network=jd.Network(edges)."
        )
    feared = [column for column in potential if column not in primary]
    return Spillover(links, primary, feared, float(links.degrees.mean())).for_units(unit_columns.units)
