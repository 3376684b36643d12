"""What a two-level design confounds: its word lengths, its alias chains, and the generators of a regular one."""

import itertools
import math
from collections import defaultdict
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxdoe.designs.display import Section, significant
from jaxdoe.designs.fractions.aberration import Signs, word_lengths
from jaxdoe.errors import listing
from jaxdoe.problem.models.scatter import at_their_levels
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Labels

ROMAN = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X"]
MEANINGS = {
    1: "some factor is not as often high as low",
    2: "some main effects are aliased with each other",
    3: "some main effects are aliased with interactions of two factors",
    4: "main effects are clear of interactions of two factors, but some of those are aliased with each other",
    5: "main effects and interactions of two factors are all clear of each other",
}
SHOWN_LENGTHS, SHOWN_CHAINS, SHOWN_TERMS = 6, 300, 40

Term = tuple[int, ...]  # the positions of its factors


def signs_in(problem: Problem, points: Points) -> tuple[Signs, np.ndarray] | None:
    """The runs other than center points, and which those are. None unless each factor has just two settings in them."""
    region = problem.design_region
    if region.in_mixture.any():
        return None
    for settings in (points, at_their_levels(points, region)):
        is_corner = np.ones(len(points), bool)
        if region.is_process.any():
            is_corner = (np.abs(settings[:, region.is_process]) >= SAME_SETTING).any(axis=1)
        if len(corners := settings[is_corner]) < 2:
            return None
        is_high, is_low = (np.abs(corners - end) < SAME_SETTING for end in (corners.max(axis=0), corners.min(axis=0)))
        if (is_high != is_low).all():
            return is_high, is_corner
    return None


def _as_bits(is_set: Bool[np.ndarray, " n"]) -> int:
    return int.from_bytes(np.packbits(is_set, bitorder="little").tobytes(), "little")


class Confounding:
    """Of two-level runs. A contrast is held as a whole number, with a bit for each run in which it is low."""

    def __init__(self, names: list[str], signs: Signs, blocks: Labels | None = None) -> None:
        self.names, self.signs, self.everywhere = names, signs, 2 ** len(signs) - 1
        self.columns = [_as_bits(~each) for each in signs.T]
        self.blocks = [] if blocks is None else [_as_bits(blocks == each) for each in np.unique(blocks)]

    def name_of(self, term: Term) -> str:
        return ":".join(self.names[j] for j in term) or "intercept"

    def contrast_of(self, term: Term) -> tuple[int, bool]:
        """With its first run high; and whether that takes a change of sign."""
        bits = 0
        for j in term:
            bits ^= self.columns[j]
        return (bits ^ self.everywhere, True) if bits & 1 else (bits, False)

    @cached_property
    def word_lengths(self) -> dict[int, float]:
        return {
            length: int(count) if count.is_integer() else count for length, count in word_lengths(self.signs).items()
        }

    @property
    def resolution(self) -> float:
        return next((length for length, count in self.word_lengths.items() if count), math.inf)

    @cached_property
    def short_terms(self) -> dict[int, list[Term]]:
        """The intercept, the main effects and the products of two, by their contrast."""
        found = defaultdict(list)
        for term in itertools.chain(*(itertools.combinations(range(len(self.names)), size) for size in (0, 1, 2))):
            found[self.contrast_of(term)[0]].append(term)
        return dict(found)

    @property
    def chains(self) -> list[list[Term]]:
        return [each for each in self.short_terms.values() if len(each) > 1]

    def chain_text(self, chain: list[Term], most: int | None = None) -> str:
        """With the signs. Its contrast estimates this sum."""
        text, is_turned = self.name_of(chain[0]), self.contrast_of(chain[0])[1]
        for term in chain[1:most]:
            text += f" {'+' if self.contrast_of(term)[1] == is_turned else '-'} {self.name_of(term)}"
        return text + " + ..." * (len(chain) > (most or len(chain)))

    @cached_property
    def _as_products(self) -> list[Term]:
        """Each factor as a product of the basic ones, which are the first that no others give."""
        reduced, products = list[tuple[int, set[int]]](), []
        for j in range(len(self.names)):
            bits, factors = self.contrast_of((j,))[0], set[int]()
            for other, own in reduced:
                if bits ^ other < bits:
                    bits, factors = bits ^ other, factors ^ own
            if bits:
                reduced.append((bits, factors ^ {j}))
            products.append((j,) if bits else tuple(sorted(factors)))
        return products

    @property
    def basic(self) -> list[int]:
        return [j for j, product in enumerate(self._as_products) if product == (j,)]

    @property
    def is_regular(self) -> bool:
        """Whether the runs are a full factorial in the basic factors, or copies of one."""
        counts = np.unique(self.signs, axis=0, return_counts=True)[1]
        return len(counts) == 2 ** len(self.basic) and not np.ptp(counts)

    @property
    def generators(self) -> list[str]:
        added = [(j, each) for j, each in enumerate(self._as_products) if each != (j,) and self.is_regular]
        signs = ["-" * (self.contrast_of((j,))[1] != self.contrast_of(product)[1]) for j, product in added]
        return [
            f"{self.names[j]} = {sign}{self.name_of(product)}" for (j, product), sign in zip(added, signs, strict=True)
        ]

    def every_contrast(self) -> dict[int, list[Term]]:
        """Of a regular fraction, each with its short terms, or else with one of its shortest."""
        found, latest = (
            dict(self.short_terms),
            [each[0] for each in self.short_terms.values()],
        )
        while latest:
            longer = (tuple(sorted({*term, j})) for term in latest for j in range(len(self.names)) if j not in term)
            latest = [term for term in longer if found.setdefault(self.contrast_of(term)[0], own := [term]) is own]
        return {bits: terms for bits, terms in found.items() if bits}

    @property
    def lost_to_blocks(self) -> list[Term]:
        """The terms that are constant in each block, from the shortest. A longer product stands for its aliases."""
        if len(self.blocks) < 2:
            return []
        contrasts = self.every_contrast() if self.is_regular else self.short_terms
        lost = [
            terms
            for bits, terms in contrasts.items()
            if bits and all(bits & block in (0, block) for block in self.blocks)
        ]
        return sorted(itertools.chain(*lost), key=lambda term: (len(term), term))

    def verdict(self) -> list[str]:
        lines = [self._of_resolution()] if len(self.names) >= 3 else []
        if lost := self.lost_to_blocks:
            names = listing(map(self.name_of, lost), 15)
            lines.append(f"These terms are confounded with the blocks, and cannot be estimated: {names}.")
        return lines

    def _of_resolution(self) -> str:
        if math.isinf(resolution := self.resolution):
            return "The runs are a full two-level factorial, so no interaction is aliased with another."
        name, meaning = (
            ROMAN[int(resolution) - 1] if resolution <= len(ROMAN) else resolution,
            MEANINGS[min(int(resolution), 5)],
        )
        if self.is_regular:
            return f"The runs are a regular two-level fraction of resolution {name}: {meaning}."
        partly = meaning.replace("are aliased", "are partly or fully aliased")
        return f"The runs are a two-level design of resolution {name}, and no regular fraction: {partly}."

    def sections(self) -> list[Section]:
        if len(self.names) < 3 or math.isinf(self.resolution):
            return []
        shown = list(self.word_lengths.items())[int(self.resolution) - 1 :][:SHOWN_LENGTHS]
        lengths = pd.DataFrame([{f"length {length}": significant(count, 6) for length, count in shown}])
        text = "How many products of so many factors are constant, or how nearly. Fewer short ones are better."
        found = [Section("Word lengths", f"{text}\n{self.generators_text}".strip(), lengths)]
        return [*found, Section("Alias chains", self.chains_text("\n"), None)] if self.chains else found

    @property
    def generators_text(self) -> str:
        return f"Generators: {', '.join(self.generators)}." if self.generators else ""

    def chains_text(self, between: str) -> str:
        if not self.chains:
            return ""
        lines = [self.chain_text(each, SHOWN_TERMS) for each in self.chains[:SHOWN_CHAINS]]
        if len(self.chains) > SHOWN_CHAINS or max(map(len, self.chains)) > SHOWN_TERMS:
            lines.append("The diagnosis has them all in alias_chains.")
        opening = "The runs estimate only the sum of each chain's terms. Longer products are left out."
        return f"{opening}\n{between.join(lines)}"


def confounding_of(problem: Problem, runs: Runs) -> Confounding | None:
    found = signs_in(problem, runs.points)
    return found and Confounding(list(problem.factors), found[0], runs.units.blocks.labels[found[1]])
