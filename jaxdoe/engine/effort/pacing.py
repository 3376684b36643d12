"""How many places each kind of move looks at in one step, and how many steps it has in a round."""

import math
from collections.abc import Sequence
from dataclasses import replace

from jaxdoe.engine.effort.work import HopSizes, PairSizes, Sizes
from jaxdoe.engine.moves.anneal import AnnealingMove
from jaxdoe.engine.moves.carried import CarriedMove
from jaxdoe.engine.moves.move import Move
from jaxdoe.engine.moves.units import ResetMove, UnitSwapMove

TABLE_WORK = {"numpy": 4e4, "cpu": 1.5e5, "gpu": 1e6}  # of scoring one step's moves
REBUILD_SHARE = {"numpy": 1 / 4, "cpu": 1 / 30, "gpu": 1 / 30}  # of a round's work
FEWEST_STEPS, MOST_STEPS = 12, 256  # of the leading kind in a round. With more, rounding would build up
SIDE_SHARE = 0.15  # of the leading kind's work, for each other kind
POLISH_NUMBERS = 5e6  # that a polish may hold for each design
POLISH_SHORTLIST = 32
MOST_WRITTEN_OUT = 1024  # moves of one step


def sweeps_of(move: Move) -> float:
    """In one round. A sweep looks at every place, and has steps enough to move a quarter of them."""
    return 1 if isinstance(move, AnnealingMove) else move.steps * min(move.panel, 4) / move.places


def always_moves(move: Move) -> bool:
    """Whether a panel is large enough to hold a good move nearly every time."""
    return 4 * move.panel >= move.places


def moves_hard_units(move: Move) -> bool:
    """Those are few, so a round has one such step."""
    return isinstance(move, ResetMove | UnitSwapMove)


def paced(moves: Sequence[Move], sizes: Sizes | HopSizes | PairSizes, platform: str, anneal: bool) -> tuple[Move, ...]:
    """For exploring. A step looks at as many places as its table may hold, or as cost what the rest of it does."""
    if not isinstance(sizes, Sizes):  # a round is one step
        return tuple(moves)
    if not anneal:
        return for_plain_exchange(moves)
    table_work, rebuild_share = TABLE_WORK[platform], REBUILD_SHARE[platform]
    if platform == "numpy" and any(sizes.spans):  # a brief chain lines up its replicates sooner if it is less greedy
        table_work /= 3

    def with_panel(move: Move) -> Move:
        panel = max(table_work, sizes.step_work(on_panel(move, 1)) / 2) / sizes.place_work(move)
        if sizes.is_network:  # whose chains do better by annealing, which a small panel brings
            panel = min(panel, move.places // 5)
        is_whole = isinstance(move, CarriedMove) or 1.5 * panel > move.places
        return on_panel(move, move.places if is_whole else max(round(panel), 1))

    leading, *others = map(with_panel, moves)
    step_work = sizes.step_work(leading)
    steps = max(round(sizes.rebuild_work / rebuild_share / step_work), FEWEST_STEPS)
    steps = min(max([steps, *(math.ceil(sizes.step_work(each) / step_work) for each in others)]), MOST_STEPS)
    found = [replace(leading, steps=1 if moves_hard_units(leading) else steps)]
    for move in others:
        affordable = SIDE_SHARE * found[0].steps * step_work / sizes.step_work(move)
        found.append(replace(move, steps=1 if moves_hard_units(move) else max(round(affordable), 1)))
    return tuple(found)


def for_plain_exchange(moves: Sequence[Move]) -> tuple[Move, ...]:
    """One run after another takes the best of all its options. A round is one pass."""
    exact = [replace(each, shortlist=each.shortlist and MOST_WRITTEN_OUT) for each in moves]
    return _in_passes([on_panel(each, each.places if moves_hard_units(each) else 1) for each in exact], 1)


def for_polishing(moves: Sequence[Move], sizes: Sizes | HopSizes | PairSizes, anneal: bool) -> tuple[Move, ...]:
    """A round offers every move, alone and with its replicates, on panels that are as large as memory allows."""
    if not isinstance(sizes, Sizes) or not anneal:
        return paced(moves, sizes, "numpy", anneal)

    def fits(move: Move) -> bool:
        is_listed_whole = move.ranking is not None or move.panel * move.options <= MOST_WRITTEN_OUT
        added = sizes.chain_numbers([move]) - sizes.chain_numbers([on_panel(move, 1)])
        return moves_hard_units(move) or (is_listed_whole and added < POLISH_NUMBERS)

    found = []
    for move in (replace(each, shortlist=each.shortlist and POLISH_SHORTLIST) for each in moves):
        panel = move.places
        while panel > 1 and not fits(on_panel(move, panel)):
            panel = math.ceil(panel / 2)
        found.append(on_panel(move, panel))
    return _in_passes(found, 2 if sizes.spans else 1)


def _in_passes(moves: Sequence[Move], passes: int) -> tuple[Move, ...]:
    return tuple(
        replace(each, steps=1 if moves_hard_units(each) else passes * math.ceil(each.places / each.panel))
        for each in moves
    )


def on_panel(move: Move, panel: int) -> Move:
    shortlist = MOST_WRITTEN_OUT if move.ranking is None else move.shortlist
    return replace(move, panel=panel, shortlist=shortlist and min(shortlist, panel * move.options))
