"""Fitting a rival model to the true means, for the criterion T."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoe.problem.models.likelihood import MeanFunction, by_output
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.factoring import inverse_and_pivots
from jaxdoe.support.pytree import pytree, static

CURVE_STEPS, LINEAR_STEPS = 60, 2
LEAST_DAMPING = 1e-12

Whitening = Callable[[Float[Array, "rows c"]], Float[Array, "rows c"]]


@pytree
class Rival:
    mean: MeanFunction
    guess: Float[AnyArray, " parameters"]
    copies: int = static()  # of a formula, one for each output

    def _with_slopes(self, points: Array, parameters: Array) -> tuple[Float[Array, " rows"], Float[Array, "rows p"]]:
        if self.mean.curve is None:
            columns = by_output(self.mean.columns(points), self.copies)
            return columns @ parameters, columns
        heights, slopes = self.mean.with_slopes(points, parameters[:, None])
        return heights[:, 0], slopes[:, :, 0]

    def missed(self, points: Array, means: Float[Array, " rows"], whitened: Whitening) -> Float[Array, " rows"]:
        """What its best fit leaves of the means, by Levenberg and Marquardt's method.

        At that fit a change in its parameters changes nothing, so the fit itself needs no gradient.
        """

        def linearised(points: Array, parameters: Array) -> Float[Array, "rows 1+p"]:
            heights, slopes = self._with_slopes(points, parameters)
            return whitened(jnp.column_stack([means - heights, slopes]))

        def step(_: Array, state: tuple[Array, Array, Array, Array]) -> Any:
            best, gram, damping, tried = state
            own = jax.lax.stop_gradient(linearised(points, tried))
            is_better = (own[:, 0] @ own[:, 0] <= gram[0, 0]) & jnp.isfinite(own).all()
            best, gram = jnp.where(is_better, tried, best), jnp.where(is_better, own.T @ own, gram)
            damping = jnp.maximum(damping * jnp.where(is_better, 0.1, 10), LEAST_DAMPING)
            damped = gram[1:, 1:] + jnp.diag(damping * jnp.diagonal(gram)[1:] + 1e-150)
            return best, gram, damping, best + inverse_and_pivots(damped)[0] @ gram[1:, 0]

        is_linear, guess = self.mean.curve is None, jnp.asarray(self.guess, points.dtype)
        unknown = jnp.full((1 + len(guess),) * 2, jnp.inf, points.dtype)
        start = guess, unknown, jnp.asarray(0 if is_linear else 1e-2, points.dtype), guess
        best = jax.lax.fori_loop(0, 1 + (LINEAR_STEPS if is_linear else CURVE_STEPS), step, start)[0]
        return linearised(points, jax.lax.stop_gradient(best))[:, 0]
