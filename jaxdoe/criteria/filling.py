"""Criteria that need no model, and ask only that the runs fill the space. Each factor is scaled to run from 0 to 1.

All three join one term for each factor and each pair of runs, so a change of one setting alters only n of those terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp

from jaxdoe.criteria.base import OfPoints
from jaxdoe.criteria.summary import Scalar, TermWeights
from jaxdoe.errors import true_or_false
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Component, Continuous
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.support.arrays import AnyArray, loop, namespace

LEAST_GAP = 1e-7  # that a search sees, so that it can still rank designs in which two settings are the same

Pairs = Float[AnyArray, "n n"]


class Axes(NamedTuple):
    """How each factor is scaled, or one of them. A label stays at its position."""

    low: Float[AnyArray, "*factors"]
    width: Float[AnyArray, "*factors"]
    widest_gap: Float[AnyArray, "*factors"] | None  # 1 between labels, and else infinite. None without any labels
    share: Float[AnyArray, "*factors"]  # 1/m for m listed levels or labels, and else 0

    @classmethod
    def of(cls, problem: Problem) -> "Axes":
        region = problem.design_region
        (low, high), is_label = region.coded_ranges.T, region.is_categorical
        shares = [
            0 if isinstance(each, Continuous | Component) else 1 / len(each.settings)
            for each in region.factors.values()
        ]
        is_constant = high - low < SAME_SETTING  # as a component may be
        width = np.where(is_label | is_constant, 1, high - low)
        return cls(
            low, width, np.where(is_label, 1, np.inf) if is_label.any() else None, np.where(is_constant, 1.0, shares)
        )

    @property
    def is_label(self) -> Bool[AnyArray, "*factors"]:
        return False if self.widest_gap is None else self.widest_gap == 1

    def scaled(self, coded: AnyArray) -> AnyArray:
        return (coded - self.low) / self.width

    def gap(self, first: AnyArray, second: AnyArray) -> AnyArray:
        """Between scaled settings."""
        gaps = abs(first - second)
        return gaps if self.widest_gap is None else namespace(first).minimum(gaps, self.widest_gap)


class Scale(NamedTuple):
    """What these criteria know of a problem."""

    axes: Axes
    sharpness: Any = None  # for a search: the power of a norm that stands for the least distance


def over_factors(join: Callable[..., Pairs], start: float, first: AnyArray, second: AnyArray, axes: Any) -> Pairs:
    """For each pair of scaled runs, `join(total, setting, other setting, axis)` for one factor after another."""

    def with_one(total: Pairs, own: tuple[AnyArray, AnyArray, Any]) -> Pairs:
        return join(total, own[0][:, None], own[1], own[2])

    totals = namespace(first).full((len(first), len(second)), start, first.dtype)
    return loop(with_one, totals, (first.T, second.T, axes))


def _log_sum_exp(logs: Pairs) -> Scalar:
    return logsumexp(logs) if namespace(logs) is np else jax.nn.logsumexp(logs)


@dataclass(frozen=True, repr=False)
class Filling(OfPoints):
    """With `distinct`, replicates count as one run. A compound with a pure-error criterion sets that."""

    distinct: bool = field(default=False, kw_only=True)

    allows_singular = True
    terms_add: ClassVar[bool] = False  # or else they multiply

    def __post_init__(self) -> None:
        object.__setattr__(self, "distinct", true_or_false("distinct", self.distinct))

    def term_weights(self, problem: Problem) -> TermWeights:
        return TermWeights(of_points=Scale(Axes.of(problem)))

    def term(self, first: AnyArray, second: AnyArray, axis: Axes) -> AnyArray:
        """Of two scaled settings of one factor."""
        raise NotImplementedError

    def log_of_scaled(self, scaled: Float[AnyArray, "n factors"], counts: Bool[AnyArray, " n"], scale: Scale) -> Scalar:
        """`counts` says which of the runs do."""
        raise NotImplementedError

    def log_of_points(self, points: Float[AnyArray, "n factors"], known: Scale) -> Scalar:
        xp, scaled = namespace(points), known.axes.scaled(points)
        counts = xp.ones(len(points), bool)
        if self.distinct:
            gaps = over_factors(lambda total, a, b, _: xp.maximum(total, abs(a - b)), 0, points, points, known.axes)
            counts = ~xp.tril(gaps < SAME_SETTING, -1).any(axis=1)
        return self.log_of_scaled(scaled, counts, known)

    def over_distinct_runs(self) -> "Filling":
        return replace(self, distinct=True)


def _pairs_of(counts: Bool[AnyArray, " n"]) -> Bool[AnyArray, "n n"]:
    return namespace(counts).tril(counts[:, None] & counts, -1)


class Maximin(Filling):
    """1 over the least distance between two runs. Different labels are 1 apart."""

    terms_add = True

    def term(self, first: AnyArray, second: AnyArray, axis: Axes) -> AnyArray:
        return axis.gap(first, second) ** 2

    def log_of_scaled(self, scaled: Float[AnyArray, "n factors"], counts: Bool[AnyArray, " n"], scale: Scale) -> Scalar:
        xp, is_pair = namespace(scaled), _pairs_of(counts)
        squares = over_factors(lambda total, *own: total + self.term(*own), 0, scaled, scaled, scale.axes)
        if scale.sharpness is None:
            found = -xp.log(xp.where(is_pair, squares, xp.inf).min()) / 2
        else:
            logs = -xp.log(squares + LEAST_GAP**2) / 2
            found = _log_sum_exp(xp.where(is_pair, scale.sharpness * logs, -xp.inf)) / scale.sharpness
        return xp.where(is_pair.any(), found, xp.inf)


class MaxPro(Filling):
    """(mean over pairs of runs of 1 / ∏ Δ²)^(1/k), which spreads the runs in every projection.

    It is Joseph, Gul and Ba's (2015). For m listed levels or labels, Δ has 1/m added, as in their paper of 2020.
    """

    def term(self, first: AnyArray, second: AnyArray, axis: Axes) -> AnyArray:
        return 1 / namespace(first).maximum(axis.gap(first, second) + axis.share, LEAST_GAP) ** 2

    def log_of_scaled(self, scaled: Float[AnyArray, "n factors"], counts: Bool[AnyArray, " n"], scale: Scale) -> Scalar:
        xp, is_pair = namespace(scaled), _pairs_of(counts)

        def with_log(total: Pairs, *own: Any) -> Pairs:
            term = self.term(*own)
            is_tie = (term > 0.99 / LEAST_GAP**2) & (scale.sharpness is None)
            return total + xp.where(is_tie, xp.inf, xp.log(term))

        logs = xp.where(is_pair, over_factors(with_log, 0, scaled, scaled, scale.axes), -xp.inf)
        found = (_log_sum_exp(logs) - xp.log(is_pair.sum())) / scaled.shape[1]
        return xp.where(is_pair.any(), found, xp.inf)


class Discrepancy(Filling):
    """Hickernell's (1998) squared centred L2 discrepancy: how far the runs are from an even spread over the whole box.

    Two labels count as settings at ¼ and ¾ would, and more labels alike.
    """

    def term(self, first: AnyArray, second: AnyArray, axis: Axes) -> AnyArray:
        gap = axis.gap(first, second)
        of_numbers = 1 + (abs(first - 0.5) + abs(second - 0.5) - gap) / 2
        return namespace(first).where(axis.is_label, 1.25 - gap / 4, of_numbers)

    def mean_term(self, scaled: AnyArray, axes: Axes) -> AnyArray:
        """Of a setting, with another that lies anywhere."""
        off_center = abs(scaled - 0.5)
        of_numbers = 1 + (off_center - off_center**2) / 2
        return namespace(scaled).where(axes.is_label, 1 + axes.share / 4, of_numbers)

    def log_of_scaled(self, scaled: Float[AnyArray, "n factors"], counts: Bool[AnyArray, " n"], scale: Scale) -> Scalar:
        xp, axes, shares = namespace(scaled), scale.axes, counts / counts.sum()
        products = over_factors(lambda total, *own: total * self.term(*own), 1, scaled, scaled, axes)
        anywhere = xp.where(axes.is_label, 1 + axes.share / 4, 13 / 12).prod()
        square = anywhere - 2 * shares @ self.mean_term(scaled, axes).prod(axis=1) + shares @ products @ shares
        return xp.log(xp.maximum(square, 1e-14 * anywhere))


def softened(weights: TermWeights, sharpness: float) -> TermWeights:
    """For a search, which needs slopes, and finite values to compare."""
    if not isinstance(weights.of_points, Scale):
        return weights
    return weights._replace(of_points=weights.of_points._replace(sharpness=np.float64(sharpness)))
