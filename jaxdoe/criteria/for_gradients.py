"""Criteria of a linear model as functions of the coded runs, for gradients. `over_prior.py` has the other models."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.base import Criterion, log_values_of
from jaxdoe.criteria.matrices import design_matrices_of
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.criteria.summary import TermWeights
from jaxdoe.problem.models.builder import Model
from jaxdoe.problem.models.spillover import Spreading
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.units import Units
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static


@pytree
class OfLinearModel:
    """Some criteria, with all that they need of a problem."""

    criteria: tuple[Criterion, ...] = static()
    term_weights: tuple[TermWeights, ...]
    model: Model
    effects: UnitEffects
    tau2: Float[AnyArray, " q"]
    spreading: Spreading | None

    @classmethod
    def of(cls, scorer: Scorer, units: Units, places: Int[np.ndarray, " n"] | None) -> "OfLinearModel":
        """For runs on these units. Only a network needs their `places` in the problem's own table."""
        problem, spreading = scorer.problem, None
        if (spillover := problem.models.spillover) is not None and places is not None:
            spreading = spillover.spreading(places, problem.primary_columns + problem.potential_columns)
        effects = problem.effects_of(units)
        return cls(scorer.criteria, scorer.term_weights, problem.model, effects, problem.prior_variances, spreading)

    def columns(self, points: Float[Array, "n factors"]) -> Float[Array, "n p+q"]:
        columns = jnp.hstack([self.model.primary(points), self.model.potential(points)])
        return columns if self.spreading is None else self.spreading.applied(columns)

    def log_values(self, points: Float[Array, "n factors"], pure_error: tuple[Any, ...]) -> Float[Array, " criteria"]:
        primary, potential = jnp.split(self.columns(points), [self.model.n_primary], axis=1)
        design = design_matrices_of(self.effects, primary, potential, pure_error, self.tau2, points)
        return log_values_of(self.criteria, self.term_weights, design, jnp)
