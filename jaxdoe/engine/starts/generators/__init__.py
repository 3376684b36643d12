"""The generators of structured starts. Each is a `propose(brief, rng)` that yields cores, or nothing.

The cores of one round compete for a few places in the exchange, and rounds run side by side. The first round compiles
nothing and is quick, so it can settle a search before the exchange is compiled.
"""

from jaxdoe.engine.starts.brief import Brief, Generator
from jaxdoe.engine.starts.generators import (
    arrays,
    codes,
    foldover,
    hadamard,
    incomplete_blocks,
    mixed_arrays,
    rotational,
    saturated,
    screening,
    supersaturated,
    symmetry,
)

LEADS_FROM = 130  # terms

ROUNDS: tuple[tuple[Generator, ...], ...] = (
    (
        hadamard.propose,
        arrays.propose,
        screening.propose,
        foldover.propose,
        codes.propose,
        mixed_arrays.propose,
        saturated.propose,
        supersaturated.propose,
        incomplete_blocks.propose,
        rotational.propose,
    ),
    (symmetry.propose,),
)


def structure_leads(brief: Brief, terms: int) -> bool:
    """Whether random starts end far short of a symmetric design, however long they are."""
    return terms > LEADS_FROM and symmetry.suits(brief)
