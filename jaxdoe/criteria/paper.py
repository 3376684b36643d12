"""D, A and L, and the criteria of Egorova and Gilmour. Each gives its log, which a compound adds up.

p and q count the primary and the potential columns, d is the pure-error degrees of freedom, and F(m; g) is the
g quantile of F(m, d). `criteria/summary.py` defines the matrices M, A, B and S, and `joint.py` has F for strata.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxdoe.criteria.base import Criterion, per_interval_alpha, weight_array
from jaxdoe.criteria.joint import log_interval_squares, log_joint_f
from jaxdoe.criteria.summary import Scalar, Subset, Summary, TermWeights
from jaxdoe.errors import DesignError, shortened
from jaxdoe.problem.models.terms import columns_named
from jaxdoe.problem.problem import Problem


@dataclass(frozen=True, repr=False)
class D(Criterion):
    """det(M)^(-1/p): the size of the estimates' joint confidence region, if the error variance were known.

    With `terms`, a list of s terms or parameters, it is Ds: the determinant of their block of M⁻¹, to the power 1/s.
    """

    terms: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.terms is None or self.is_custom:
            return
        if type(self) not in (D, DP):
            raise DesignError(f"terms= is for D and DP, and not for {type(self).__name__}. Leave it out.")
        terms = (
            tuple(self.terms) if isinstance(self.terms, Iterable) and not isinstance(self.terms, str) else (self.terms,)
        )
        if not terms or not all(isinstance(each, str) for each in terms):
            raise DesignError(
                f"terms= takes a list of names, such as ['x1', 'x1^2']; you gave {shortened(self.terms)}."
            )
        object.__setattr__(self, "terms", terms)

    @property
    def _is_of_some(self) -> bool:
        return self.terms is not None and not self.is_custom

    @property
    def kind(self) -> type[Criterion] | None:
        return None if self._is_of_some else type(self)

    @property
    def shuns_singular(self) -> bool:  # type: ignore[override]
        return not self._is_of_some

    def log_value(self, summary: Summary) -> Scalar:
        if self._is_of_some:
            return summary.logdet_of_subset / len(summary.subset.positions)
        return -summary.logdet_information / summary.n_primary

    def term_weights(self, problem: Problem) -> TermWeights:
        if not self._is_of_some:
            return TermWeights()
        named = (columns_named(each, problem.judged_columns, problem.factors, "primary") for each in self.terms)
        return TermWeights(subset=Subset(tuple(sorted({position for each in named for position in each}))))


class A(Criterion):
    """tr(M⁻¹) / p: the mean variance of the estimates."""

    def log_value(self, summary: Summary) -> Scalar:
        return summary.xp.log(summary.variance / summary.n_primary)


@dataclass(frozen=True, repr=False)
class L(Criterion):
    """tr(W M⁻¹). By default W is diagonal, ¼ for a pure square and 1 otherwise, scaled to sum to 1.

    A given W is used unscaled. It is a list over `problem.primary_terms`, a mapping from terms, or a matrix.
    """

    W: Any = None

    def log_value(self, summary: Summary) -> Scalar:
        return summary.xp.log(summary.variance)

    def term_weights(self, problem: Problem) -> TermWeights:
        if self.W is None:
            weights = np.array([0.25 if column.is_pure_square else 1 for column in problem.judged_columns])
            return TermWeights(primary=weights / weights.sum())
        weights = weight_array("W", self.W, problem.judged_columns, problem)
        return TermWeights(primary=weights if weights.ndim == 1 else np.pad(weights, (1, 0)))

    @property
    def shuns_singular(self) -> bool:  # type: ignore[override]
        return self.W is None


@dataclass(frozen=True, repr=False)
class DP(D):
    """D · F(p; 1 - α): the size of the joint confidence region, with the error estimated from replicates.

    With `terms`, it is Ds · F(s; 1 - α).
    """

    alpha: float = 0.05
    needs_pure_error = True

    def log_value(self, summary: Summary) -> Scalar:
        subset = summary.subset if self._is_of_some else None
        return super().log_value(summary) + log_joint_f(summary, self.alpha, "primary", subset=subset)


@dataclass(frozen=True, repr=False, kw_only=True)
class LP(L):
    """L · F(1; (1 - α)^(1/p)): the mean squared length of the pure-error intervals.

    `correction` is "sidak", as written here, "bonferroni" or "none".
    """

    alpha: float = 0.05
    correction: str | None = "sidak"
    needs_pure_error = True

    def log_value(self, summary: Summary) -> Scalar:
        alpha = per_interval_alpha(self.alpha, str(self.correction), summary.n_primary)
        return log_interval_squares(summary, alpha, "variance")


@dataclass(frozen=True, repr=False)
class LoF_DP(Criterion):
    """det(S)^(-1/q) · F(q; 1 - α): the size of the credible region for the potential terms."""

    alpha: float = 0.05
    needs_potential = needs_pure_error = True
    needs_primary = shuns_singular = False

    def log_value(self, summary: Summary) -> Scalar:
        return -summary.logdet_posterior / summary.n_potential + log_joint_f(summary, self.alpha, "potential")


@dataclass(frozen=True, repr=False)
class LoF_LP(Criterion):
    """tr(PP' S⁻¹) / q · F(1; (1 - α)^(1/q)): the mean squared length of the potential terms' credible intervals.

    `PP` is the matrix PP', by default I, in the same forms as L's W but over `problem.potential_terms`.
    """

    alpha: float = 0.05
    correction: str | None = "sidak"
    PP: Any = None
    needs_potential = needs_pure_error = True
    needs_primary = shuns_singular = False

    def log_value(self, summary: Summary) -> Scalar:
        q = summary.n_potential
        alpha = per_interval_alpha(self.alpha, str(self.correction), q)
        return log_interval_squares(summary, alpha, "posterior_variance") - math.log(q)

    def term_weights(self, problem: Problem) -> TermWeights:
        if self.PP is None:
            return TermWeights()
        return TermWeights(potential=weight_array("PP", self.PP, problem.potential_columns, problem))


class MSE_D(D):
    """D · exp(E log(1 + β'Bβ) / p), β ~ N(0, τ²I): the determinant of the mean squared error matrix."""

    needs_potential = True

    def log_value(self, summary: Summary) -> Scalar:
        return super().log_value(summary) + summary.expected_log_bias / summary.n_primary


class MSE_D_point(D):
    """D · (1 + τ² 1'B1)^(1/p): MSE_D with every potential coefficient at τ."""

    needs_potential = True

    def log_value(self, summary: Summary) -> Scalar:
        return super().log_value(summary) + summary.xp.log(1 + summary.point_bias) / summary.n_primary


class MSE_L(Criterion):
    """(tr M⁻¹ + τ² tr AA') / p: the mean of the estimates' mean squared errors."""

    needs_potential = True

    def log_value(self, summary: Summary) -> Scalar:
        return summary.xp.log((summary.variance + summary.squared_bias) / summary.n_primary)


PAPER_CRITERIA = (D, A, L, DP, LP, LoF_DP, LoF_LP, MSE_D, MSE_D_point, MSE_L)
GUARD = L(name="L, capped")  # what `cap.py` limits
