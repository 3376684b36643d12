"""The score of a design that fills the space, and how it follows from changes in the criteria's energies."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoe.criteria.filling import LEAST_GAP, Axes, Discrepancy, Filling, Maximin, Scale
from jaxdoe.criteria.summary import Scalar
from jaxdoe.engine.pairs.tables import POWER, Table
from jaxdoe.engine.penalties import CAP_PENALTY, UNUSABLE, weighted_and_capped
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import cast_floats, pytree, static

TIE_BREAK = 1e-4  # the weight of Maximin's energy in a score, since many designs have the same least distance

Tables = tuple[Table, ...]  # one for each criterion


class Slope(NamedTuple):
    """Of the score in one criterion's energy, as it stands at the start of a step."""

    per_energy: Scalar
    least: Scalar | None  # squared distance, to which Maximin's energies are relative


@pytree
class PairObjective:
    """Σ weight · log value, plus a steep penalty on any value above its cap."""

    criteria: tuple[Filling, ...] = static()
    dtype: str = static()  # of the tables
    weights: Float[AnyArray, " criteria"]
    log_caps: Float[AnyArray, " criteria"]
    axes: Axes
    typical: Float[AnyArray, " factors"]  # term of MaxPro

    def log_values(self, points: Float[Array, "n factors"]) -> Float[Array, " criteria"]:
        """By the criteria's own definitions. Runs that coincide leave them finite."""

        def of_one(criterion: Filling) -> Scalar:
            if isinstance(criterion, Maximin):
                return jnp.minimum(criterion.log_of_points(points, Scale(self.axes)), -jnp.log(LEAST_GAP))
            return criterion.log_of_points(points, Scale(self.axes, sharpness=1.0))

        return jnp.stack([of_one(each) for each in self.criteria])

    def score(self, points: Float[Array, "n factors"], tables: Tables) -> Scalar:
        score = weighted_and_capped(self.log_values(points), self.weights, self.log_caps).sum()
        for criterion, table, weight in zip(self.criteria, tables, self.weights, strict=True):
            if isinstance(criterion, Maximin):
                least = table.least()
                score += TIE_BREAK * weight * (jnp.log(table.energy(least)) / POWER - jnp.log(least))
        return jnp.fmin(score, UNUSABLE)

    def scaled(self, points: Float[Array, "runs factors"]) -> Float[Array, "runs factors"]:
        return self.axes.scaled(points).astype(self.dtype)

    def tables(self, free: Float[Array, "free factors"], points: Float[Array, "n factors"]) -> Tables:
        axes, typical = cast_floats((self.axes, self.typical), self.dtype)
        return tuple(Table.of(each, self.scaled(free), self.scaled(points), axes, typical) for each in self.criteria)

    def slopes(self, points: Float[Array, "n factors"], tables: Tables) -> tuple[Slope, ...]:
        """A lone criterion's slope only sets the scale, which the temperature follows, so it needs no value."""
        (n, k), slopes = points.shape, []
        logs, weights = jnp.zeros(1), jnp.ones(1)
        if len(tables) > 1:
            logs = self.log_values(points)
            weights = self.weights + CAP_PENALTY * (logs > self.log_caps)
        for criterion, table, weight, log_value in zip(self.criteria, tables, weights, logs, strict=True):
            least = table.least() if isinstance(criterion, Maximin) else None
            if isinstance(criterion, Discrepancy):
                per_energy = 2 / n**2 / jnp.exp(log_value)
            else:
                per_energy = (1 / k if least is None else 1 / (2 * POWER)) / table.energy(least)
            slopes.append(Slope((weight * per_energy).astype(self.dtype), least))
        return tuple(slopes)


def changes_of(
    slopes: tuple[Slope, ...], before: Tables, after: Tables, counts: Bool[Array, "free n"]
) -> Float[Array, " free"]:
    """Of the score, to first order, if one free run alone had its new rows."""
    parts = zip(slopes, before, after, strict=True)
    first, *rest = (slope.per_energy * old.changes_to(new, slope.least, counts) for slope, old, new in parts)
    return sum(rest, first)
