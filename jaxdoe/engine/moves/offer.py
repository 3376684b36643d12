"""The table of moves that a step chooses from, and what the step leaves to chance."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Bool, Float, Int

from jaxdoe.engine.updates.changes import Changes
from jaxdoe.problem.units.pure_error import Repeats
from jaxdoe.support.arrays import AnyArray

Picks: TypeAlias = Int[AnyArray, "... picks"]  # positions along one axis of a table of moves
Mask: TypeAlias = Bool[AnyArray, "... places options"]  # an axis may have length 1
Slots: TypeAlias = Bool[AnyArray, "... slots"]  # the things that a kind of move can make tabu, such as the runs


class Randomness(NamedTuple):
    """What one step leaves to chance. All chains share the first three."""

    number: Int[AnyArray, ""]  # among the steps of its kind. It turns the panel
    dice: Int[AnyArray, " 3"]  # random integers, for a move that picks among its options
    climb_rate: Float[AnyArray, ""]  # the share of uphill moves that the temperature should let through
    is_grouped: Bool[AnyArray, "..."]  # whether a run takes its replicates with it
    tenure: Int[AnyArray, "..."]  # for how many steps the undoing of this move is tabu
    threshold: Float[AnyArray, "..."]  # the most that the move may cost, in temperatures. 0 only descends
    choices: Any = None  # what else the kind of move needs, from its own `choices`


class Picked(NamedTuple):
    """A few moves, written out. A unit's have an axis of m before the last."""

    runs: Float[AnyArray, "... picks n"]  # w
    changes: Float[AnyArray, "... picks columns"]  # Δ
    designs: Int[AnyArray, "... picks n setting"]


class Offer(NamedTuple):
    """The table of moves that one step chooses from."""

    shape: tuple[int, int]
    changes: Changes
    allowed: Mask
    is_tabu: Mask
    repeats: Repeats | None  # after each move
    pick: Callable[[Picks, Picks], Picked]
    bars: Callable[[Picks, Picks], AnyArray]  # for each slot, the share of the tenure for which one move makes it tabu
