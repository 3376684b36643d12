"""What a kind of move gives to a sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.exchange.fits import Fits
from jaxdoe.exchange.inverse import Vector
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.updates import Forms, Leaving, Preview

Settings: TypeAlias = Int[Array, "runs *setting"]  # for each run a candidate's index, or a level of each factor


class Options(NamedTuple):
    """What one run may be replaced by."""

    old: Vector  # the run's own row
    settings: Settings
    rows: Float[Array, "columns options"]  # options last: a product with the transpose takes several times as long
    allowed: Bool[Array, " options"]
    squares: Forms  # Δ'ΦΔ for each option


class Move(Protocol):
    def points(self, settings: Settings) -> Float[Array, "runs factors"]:
        """Coded points."""

    def treatments(self, settings: Settings) -> Int[Array, " runs"]:
        """Labels that are equal for replicates."""

    def allows(self, settings: Settings) -> Bool[Array, " runs"]:
        """Which lie in the region."""

    def among(self, options: Options, treatments: Int[Array, " n"], mask: Bool[Array, " n"]) -> Bool[Array, " options"]:
        """Which options repeat one of the masked runs."""

    def remember(self, objective: Objective, fits: Fits, batch: int) -> Any:
        """What the move keeps from one visit to the next."""

    def options(
        self, objective: Objective, fits: Fits, memory: Any, design: Settings, run: Array, dice: Array
    ) -> Options:
        """The replacements for a run. `dice` is a random non-negative integer."""

    def carry(self, objective: Objective, fits: Fits, memory: Any, left: Leaving, step: Vector, after: Preview) -> Any:
        """The memory after a change, from the fits before it."""


def in_batches(function: Callable[[Any], Any], arguments: Any, batch: int) -> Any:
    """vmap over the last axis of vectors and matrices, taking `batch` at a time if there are more than that."""
    if jax.tree.leaves(arguments)[0].shape[-1] <= batch:
        return jax.vmap(function, -1)(arguments)
    return jax.lax.map(function, jax.tree.map(lambda each: each.T, arguments), batch_size=batch)
