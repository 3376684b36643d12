"""Coded runs, with the units on which they are made."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.problem.region.points import Points, treatment_labels
from jaxdoe.problem.units.units import RUN, Units


class Runs(NamedTuple):
    """A design in coded units."""

    points: Points
    units: Units
    exposures: Float[np.ndarray, "n columns"] | None = None  # on a network: the columns in neighbours(...)

    @property
    def treatments(self) -> Int[np.ndarray, " n"]:
        """Equal for replicates, which on a network must also receive the same from their neighbours."""
        if self.exposures is None:
            return treatment_labels(self.points)
        return treatment_labels(np.hstack([self.points, self.exposures / (np.abs(self.exposures).max() or 1)]))

    def take(self, runs: Int[np.ndarray, " runs"]) -> "Runs":
        return Runs(self.points[runs], self.units.take(runs), None if self.exposures is None else self.exposures[runs])

    def in_order(self) -> "Runs":
        """From the first to the last, where the order matters."""
        return self if (runs := self.units.in_time) is None else self.take(runs)

    @property
    def blocks(self) -> Int[np.ndarray, " points"]:
        return self.units.blocks.labels

    @property
    def pure_error_df(self) -> int:
        return self.pure_error_of(RUN)

    def pure_error_of(self, stratum: str) -> int:
        return self.units.pure_error_df(self.treatments, stratum)
