"""What a search is made of, whichever scorer it has."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxdoe.engine.effort.plan import Outline
from jaxdoe.engine.moves.move import Move, Rules
from jaxdoe.engine.setup.setup import Setup


class Parts(NamedTuple):
    setup: Setup
    rules: Rules
    objectives: Sequence[Any]  # for each goal: an `Objective`, or a `GeneralObjective`
    exploring_moves: Callable[[int], Sequence[Move]]  # by the goal's number
    polishing_moves: Callable[[int], Sequence[Move]]
    outline: Outline
    padded_runs: int  # in a chain's design. Any beyond the problem's own are padding
    has_left_levels: bool = False  # of the factors that have a range
