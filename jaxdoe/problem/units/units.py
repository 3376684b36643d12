"""The units on which the runs are made. Blocks are a stratum with η = ∞, and so is a covariate that holds labels."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.order import Matrix, RunOrder
from jaxdoe.problem.units.pure_error import Replication

RUN = "run"  # the name of the lowest stratum

Labels: TypeAlias = Int[np.ndarray, " n"]
Columns: TypeAlias = Float[np.ndarray, "n columns"]


def leaders_of(labels: Labels) -> Labels:
    """For each run, the first run with its label."""
    _, first, positions = np.unique(labels, return_index=True, return_inverse=True)
    return first[positions]


def combined(labelings: Iterable[np.ndarray]) -> Labels:
    """0, 1, ... for the combinations that occur, in their sorted order."""
    return np.unique(np.column_stack(list(labelings)), axis=0, return_inverse=True)[1].ravel()


def independent(columns: Columns) -> Columns:
    """Without each column that those before it span."""
    gram = columns.T @ columns
    lengths, kept = np.diagonal(gram).copy(), []
    for j, length in enumerate(lengths):
        if gram[j, j] > 1e-10 * length:
            kept.append(j)
            gram[j:, j:] -= np.outer(gram[j:, j], gram[j, j:] / gram[j, j])
    return columns[:, kept]


def less_group_means(columns: Columns, groups: Labels) -> Columns:
    totals = np.zeros((groups.max() + 1, columns.shape[1]))
    np.add.at(totals, groups, columns)
    return columns - totals[groups] / np.bincount(groups)[groups, None]


def rank_with(treatments: Labels, columns: Columns) -> int:
    """rank[T : Y], which is the treatments plus the rank of Y less its treatment means."""
    return int(treatments.max() + 1 + np.linalg.matrix_rank(less_group_means(columns, treatments), tol=1e-8))


class Grouping(NamedTuple):
    """The runs of one stratum's units."""

    name: str
    labels: Labels
    variance_ratio: float = math.inf
    factors: tuple[int, ...] = ()  # the positions of those that are set once for each unit
    is_complete: bool = False  # each unit holds every treatment equally often

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(np.unique(self.labels))

    @property
    def indicators(self) -> Columns:
        return (self.labels[:, None] == np.unique(self.labels)).astype(float)

    @property
    def is_fixed(self) -> bool:
        return math.isinf(self.variance_ratio)

    def is_within(self, other: "Grouping") -> bool:
        """Whether each of its units lies in one of the other's."""
        return bool((other.labels == other.labels[leaders_of(self.labels)]).all())


@dataclass(frozen=True, eq=False)
class Units:
    blocks: Grouping
    strata: tuple[Grouping, ...] = ()
    classes: tuple[Grouping, ...] = ()  # the covariates that hold labels
    measures: tuple[Float[np.ndarray, " n"], ...] = ()  # and those that hold numbers
    products: tuple[Float[np.ndarray, " n"], ...] = ()  # of covariates with factors, which only a fit has
    degrees: Float[np.ndarray, " n"] | None = None  # on a network whose spillover is fitted
    order: RunOrder | None = None  # where it matters

    @classmethod
    def of_blocks(cls, labels: Labels) -> "Units":
        return cls(Grouping("block", labels))

    def take(self, runs: Int[np.ndarray, " runs"]) -> "Units":
        def taken(groupings: Iterable[Grouping]) -> tuple[Grouping, ...]:
            return tuple(each._replace(labels=each.labels[runs]) for each in groupings)

        measures = tuple(each[runs] for each in self.measures)
        degrees = None if self.degrees is None else self.degrees[runs]
        order = self.order and self.order.take(runs)
        return Units(taken([self.blocks])[0], taken(self.strata), taken(self.classes), measures, (), degrees, order)

    def with_ratios(self, ratios: dict[str, float]) -> "Units":
        strata = (each._replace(variance_ratio=ratios.get(each.name, each.variance_ratio)) for each in self.strata)
        return replace(self, strata=tuple(strata))

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.blocks, *self.strata, *self.classes

    @property
    def is_plain(self) -> bool:
        return not (self.strata or self.classes or self._numbers or self.are_correlated)

    @property
    def are_correlated(self) -> bool:
        """Whether the runs' own errors have a stated covariance."""
        return self.order is not None and self.order.covariance is not None

    @cached_property
    def covariance(self) -> Matrix | None:
        """V₀, to which the random strata add. None is the identity."""
        return None if self.order is None else self.order.matrix

    @cached_property
    def _inverse_root(self) -> Matrix:
        variances, directions = np.linalg.eigh(cast(Matrix, self.covariance))
        return directions / np.sqrt(variances) @ directions.T

    def decorrelated(self, columns: Columns) -> Columns:
        """Times the inverse square root of V₀."""
        return self._inverse_root @ columns if self.are_correlated else columns

    def correlated(self, columns: Columns) -> Columns:
        """Times V₀."""
        return columns if self.covariance is None else self.covariance @ columns

    @property
    def in_time(self) -> Int[np.ndarray, " n"] | None:
        """The runs from the first to the last. None if they stand so already, or if their order does not matter."""
        if self.order is None or (np.diff(self.order.places) >= 0).all():
            return None
        return np.argsort(self.order.places, stable=True)

    @cached_property
    def _numbers(self) -> tuple[Float[np.ndarray, " n"], ...]:
        """The measures, and the degrees unless the other fixed effects span them."""
        if self.degrees is None:
            return self.measures
        others = replace(self, degrees=None).fixed
        is_new = independent(np.column_stack([others, self.degrees])).shape[1] > others.shape[1]
        return (*self.measures, self.degrees) if is_new else self.measures

    @property
    def random(self) -> list[Grouping]:
        return [each for each in self.strata if not each.is_fixed]

    @cached_property
    def varying_strata(self) -> list[Grouping]:
        """The random ones, but for those that fixed units absorb, as the blocks within a replicate do."""
        return [each for each in self.random if rank_with(each.labels, self.fixed) > self.fixed.shape[1]]

    @property
    def hard(self) -> list[Grouping]:
        """The strata on which factors are set, from the coarsest."""
        return sorted((each for each in self.strata if each.factors), key=lambda each: each.count)

    @property
    def complete(self) -> Grouping | None:
        """The finest of the complete strata."""
        return max((each for each in self.strata if each.is_complete), key=lambda each: each.count, default=None)

    @property
    def complete_labels(self) -> Labels:
        """Equal for runs that may swap their treatments."""
        return np.zeros_like(self.blocks.labels) if self.complete is None else self.complete.labels

    @property
    def hard_factors(self) -> list[int]:
        return [factor for each in self.hard for factor in each.factors]

    @cached_property
    def cells(self) -> Labels:
        """Equal for runs that nothing but their treatments tells apart."""
        places = [] if self.order is None else [self.order.places]
        return combined([*places, *(each.labels for each in self.groupings), *self.measures])

    def _finest(self, strata: Iterable[Grouping]) -> list[Grouping]:
        """Of the fixed effects and these strata, those that the others do not span."""
        finest: list[Grouping] = []
        fixed = [self.blocks, *(each for each in self.strata if each.is_fixed), *self.classes]
        for each in sorted([*fixed, *strata], key=lambda each: -each.count):
            if not any(other.is_within(each) for other in finest):
                finest.append(each)
        return finest

    def span(self, strata: Iterable[Grouping] = ()) -> Columns:
        """[Z, Zₛ for each of these strata], without its dependent columns. Numbers are standardized."""
        parts = [each.indicators for each in self._finest(strata)]
        parts += [((each - each.mean()) / each.std())[:, None] for each in self._numbers if np.ptp(each) > 0]
        parts += [(each / (np.abs(each).max() or 1))[:, None] for each in self.products]
        return parts[0] if len(parts) == 1 else independent(np.hstack(parts))

    @cached_property
    def fixed(self) -> Columns:
        """Z."""
        return self.span()

    @cached_property
    def effects(self) -> UnitEffects:
        if self.is_plain:
            return UnitEffects.of_blocks(self.fixed)
        # In the average unit, all the levels of a fixed effect weigh alike, and each number is at its mean.
        levels, numbers = [each.indicators for each in self._finest(())], [each - each.mean() for each in self._numbers]
        numbers += self.products  # which are 0 there
        columns = np.column_stack([*levels, *(each / (each.std() or 1) for each in numbers)])
        wanted = np.concatenate(
            [*(np.full(each.shape[1], 1 / each.shape[1]) for each in levels), np.zeros(len(numbers))]
        )
        average = np.linalg.lstsq(columns.T, wanted, rcond=1e-9)[0]
        return UnitEffects.of_effects(self.fixed, self.random_columns, average / average.sum(), self.covariance)

    @property
    def random_columns(self) -> Columns:
        """R, for V = V₀ + RR'."""
        return np.hstack([self.fixed[:, :0], *(each.variance_ratio**0.5 * each.indicators for each in self.random)])

    def stratum(self, name: str) -> Grouping:
        return next(each for each in self.strata if each.name == name)

    def around(self, name: str) -> tuple[list[Grouping], list[Grouping]]:
        """The strata of Z₋, which are those that are not nested in this one, and the same with it."""
        others = [each for each in self.strata if not each.is_within(self.stratum(name))]
        return others, [*others, self.stratum(name)]

    @cached_property
    def _spans(self) -> dict[str, list[Columns]]:
        spans = {each.name: [self.span(strata) for strata in self.around(each.name)] for each in self.strata}
        return {RUN: [self.span(self.strata)], **spans}

    def df(self, name: str) -> int:
        """All that a stratum has, for its terms, lack of fit and pure error."""
        ranks = [each.shape[1] for each in self._spans[name]]
        return len(self.fixed) - ranks[0] if name == RUN else ranks[1] - ranks[0]

    def pure_error_df(self, treatments: Labels, name: str) -> int:
        """n - rank[T, Z, every Zₛ] for the runs, and rank[T, Z₋, Zₛ] - rank[T, Z₋] for a stratum."""
        ranks = [rank_with(treatments, each) for each in self._spans[name]]
        return len(treatments) - ranks[0] if name == RUN else ranks[1] - ranks[0]

    def replication(self, names: Sequence[str]) -> Replication:
        """The same counts for the runs and these strata, as the search keeps them up."""
        spans: dict[tuple[str, ...], Columns] = {}

        def position(strata: Iterable[Grouping]) -> int:
            finest = self._finest(strata)
            if (key := tuple(each.name for each in finest)) not in spans:
                spans[key] = self.span(finest)[:, 1:]  # T spans the intercept
            return list(spans).index(key)

        position(self.strata)
        pairs = tuple((position(without), position(with_it)) for without, with_it in map(self.around, names))
        if not self.is_plain:
            spans[()] = np.zeros((len(self.cells), 0))
        return Replication(tuple(spans.values()), pairs)

    def carrier(self, factors: Iterable[int]) -> str:
        """The coarsest stratum in whose units a term in these factors cannot vary."""
        return next((name for name, constant in self._constant.items() if constant.issuperset(factors)), RUN)

    @cached_property
    def _constant(self) -> dict[str, set[int]]:
        ordered = sorted(self.strata, key=lambda each: each.count)
        return {s.name: {j for other in ordered if s.is_within(other) for j in other.factors} for s in ordered}

    def varying(
        self, points: Float[np.ndarray, "*designs n factors"]
    ) -> Iterator[tuple[Grouping, Bool[np.ndarray, "*designs n own"]]]:
        """For each stratum with factors, where they differ from those of the unit's first run."""
        for each in self.hard:
            own = points[..., each.factors]
            yield each, np.abs(own - own[..., leaders_of(each.labels), :]) >= SAME_SETTING
