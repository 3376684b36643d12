"""What a generator is told about a problem, and what it gives back."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.problem import Problem
from jaxdoe.support.hadamard import Signs

MOST_DROPPED = 0.25  # of a core's runs. With fewer left, little of its structure is

Term: TypeAlias = tuple[int, ...]  # the positions of different factors


class Core(NamedTuple):
    """A structure, before it is fitted to the run size, the blocks and the region."""

    kind: str  # as a design reports it, such as "Hadamard matrix"
    points: Float[np.ndarray, "runs factors"]  # coded; NaN where the structure leaves a setting open
    spare: Int[np.ndarray, "runs columns"] | None = None  # balanced columns that no factor took, for the blocks
    is_in_blocks: bool = False  # it has all the runs, and they come block by block


class IncompleteBlocks(NamedTuple):
    """Of one size, and too small for all the labels of a problem's only factor."""

    labels: int
    n_blocks: int
    size: int
    is_resolvable: bool  # they lie within replicates that each hold every label once
    is_crossed: bool  # by other units, as rows are by columns
    order: Int[np.ndarray, " runs"]  # the runs of the first block, then those of the second, and so on


class Brief(NamedTuple):
    """The outline of a problem. A mixture's components are in no term, so every core leaves them open."""

    runs: int  # that are free
    labels: Int[np.ndarray, " factors"]  # how many each factor has; 0 for a number
    has_middle: Bool[np.ndarray, " factors"]  # a number with more than two levels
    is_curved: Bool[np.ndarray, " factors"]  # the primary model has a power of it
    terms: tuple[Term, ...]  # the primary terms without powers, and with every main effect
    has_potential: bool
    wants_replicates: bool
    fixed: Float[np.ndarray, "fixed factors"]  # coded
    incomplete_blocks: IncompleteBlocks | None = None
    effort: float = 1.0  # scales the steps of a generator that searches
    goes_on: Callable[[], bool] = lambda: True  # such a generator asks often, and stops when this is False

    @property
    def factors(self) -> list[int]:
        """Those that a structure should set."""
        return [term[0] for term in self.terms if len(term) == 1]

    @property
    def levels(self) -> Int[np.ndarray, " factors"]:
        """How many each factor needs."""
        return np.where(self.labels > 0, self.labels, 2 + self.is_curved)

    @property
    def two_level(self) -> list[int]:
        """Those that a column of signs can set."""
        return [factor for factor in self.factors if self.labels[factor] <= 2]

    def terms_in(self, factors: Iterable[int]) -> list[Term]:
        """The terms that hold only these factors, by position among them."""
        position = {factor: index for index, factor in enumerate(factors)}
        return [tuple(map(position.__getitem__, term)) for term in self.terms if position.keys() >= set(term)]

    def near_sizes(self, sizes: Iterable[int]) -> list[int]:
        """Of the sizes at which a structure exists, those worth fitting to the runs, with the likeliest first."""
        ordered = sorted(sizes)
        below = [size for size in ordered if size <= self.runs]
        above = [size for size in ordered if self.runs < size <= self.runs / (1 - MOST_DROPPED) + 2]
        near = below[-1:] if self.runs in below else below[-1:] + above[:1]
        if self.wants_replicates:  # a smaller structure leaves room for them
            near += below[-2:-1] + below[len(below) // 2 :][:1] + below[:1]
        return list(dict.fromkeys(near))

    def from_signs(self, kind: str, signs: Signs, spare: Signs | None = None) -> Core:
        """The core in which the two-level factors take these columns."""
        points, factors = np.full((len(signs), len(self.labels)), np.nan), self.two_level
        points[:, factors] = np.where(self.labels[factors] == 2, signs > 0, signs)
        return Core(kind, points, spare)

    def from_levels(self, kind: str, runs: int, columns: Mapping[int, np.ndarray], spare: Signs | None = None) -> Core:
        """The core in which some factors take these columns of 0, 1, ..."""
        points = np.full((runs, len(self.labels)), np.nan)
        for factor, column in columns.items():
            points[:, factor] = column if self.labels[factor] else np.array([-1, 1, 0])[column]
        return Core(kind, points, spare)


Generator: TypeAlias = Callable[[Brief, np.random.Generator], Iterator[Core]]


def brief_of(problem: Problem, wants_replicates: bool) -> Brief:
    region, position = problem.design_region, {name: index for index, name in enumerate(problem.factors)}
    settable = np.flatnonzero(~region.in_mixture).tolist()
    has_middle = region.is_process & (np.array(list(problem.models.n_levels.values())) > 2)

    def factors_of(column: Column) -> Term:
        return tuple(sorted(position[name] for name in column.factors))

    terms: dict[Term, None] = dict.fromkeys((factor,) for factor in settable)
    is_curved = np.zeros(len(position), bool)
    for column in problem.primary_columns:
        if column.parts and not any(region.in_mixture[position[name]] for name in column.factors):
            terms[factors_of(column)] = None
            is_curved[list(factors_of(column))] |= len(column.parts) > len(column.factors)
    if callable(problem.primary):  # only its size is known
        k, p = len(settable), len(problem.primary_columns)
        has_pairs = p >= k * (k + 1) // 2
        terms.update(dict.fromkeys(combinations(settable, 2) if has_pairs else []))
        is_curved[:] = p > len(terms)
    return Brief(
        runs=problem.runs - len(problem.pinned.points),
        labels=np.where(region.is_categorical, region.grid.counts, 0),
        has_middle=has_middle,
        is_curved=is_curved & has_middle,
        terms=tuple(terms),
        has_potential=bool(problem.potential_columns),
        wants_replicates=wants_replicates and problem.replicates,
        fixed=problem.pinned.points[: problem.pinning.n_fixed],
        incomplete_blocks=incomplete_blocks_of(problem),
    )


def incomplete_blocks_of(problem: Problem) -> IncompleteBlocks | None:
    region, units = problem.design_region, problem.pinning.searched
    if region.is_categorical.tolist() != [True] or units.hard or len(problem.pinned.points):
        return None
    if not problem.replicates:
        return None
    blocks, *others = sorted([units.blocks, *units.strata], key=lambda each: -each.count)
    labels, sizes, replicates = int(region.grid.counts[0]), np.bincount(blocks.labels), units.complete
    if np.ptp(sizes) or not 1 < sizes[0] < labels or (replicates and not blocks.is_within(replicates)):
        return None
    crossing = [each.labels for each in others if not blocks.is_within(each)]
    order = np.lexsort([*crossing, blocks.labels, *([replicates.labels] if replicates else [])])
    return IncompleteBlocks(labels, blocks.count, int(sizes[0]), replicates is not None, bool(crossing), order)
