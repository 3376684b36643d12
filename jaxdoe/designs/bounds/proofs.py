"""Proofs of optimality that need no look at the candidates. Few problems have a design that meets one.

All rest on one fact. In one run, the squares of a term's columns sum to at most their number, for coded numbers and
for labels alike. Blocks, strata and covariates can only take information away.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.compound import Compound
from jaxdoe.criteria.matrices import DesignMatrices
from jaxdoe.criteria.paper import DP, LP, MSE_D, MSE_L, A, D, L, MSE_D_point
from jaxdoe.criteria.prediction import IP, I
from jaxdoe.criteria.robust import Bayes_D
from jaxdoe.criteria.scoring import matrices_of
from jaxdoe.designs.block_efficiency import best_factors
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.runs import Runs
from jaxdoe.support.arrays import AnyArray

EXACT = 1e-9


class Proof(NamedTuple):
    reason: str
    holds: Callable[[DesignMatrices], bool]


class Ideal(NamedTuple):
    """The ways in which a design for a problem can be proven optimal."""

    problem: Problem
    proofs: list[Proof]

    def reason_for(self, runs: Runs) -> str | None:
        columns = self.problem.model.primary(runs.points)
        is_inside = np.sum(columns**2, axis=1) < (1 - EXACT) * columns.shape[1]
        if is_inside.sum() > len(self.problem.pinned.points):
            return None  # the quick way out, which most designs take
        design = matrices_of(self.problem, runs)
        return next((proof.reason for proof in self.proofs if proof.holds(design)), None)

    def is_met(self, runs: Runs) -> bool:
        return self.reason_for(runs) is not None


def ideal_of(problem: Problem, compound: Compound) -> Ideal | None:
    """None where no argument holds, or where powers put its limit out of reach."""
    if (
        problem.covariance is not None
        or problem.primary is None
        or not _is_on_the_cube(problem, problem.primary_columns)
    ):
        return None
    arguments = (_by_orthogonality, _by_determinant, _by_eigenvalues, _by_efficiency_factors)
    proofs = [proof for argument in arguments if (proof := argument(problem, list(compound.active)))]
    return Ideal(problem, proofs) if proofs else None


def _is_on_the_cube(problem: Problem, columns: list[Column]) -> bool:
    """Whether these are products of different factors, none of which a search can set beyond -1 or 1."""
    region = problem.design_region
    if any(not column.parts or len(column.parts) > len(column.factors) or column.of_neighbours for column in columns):
        return False
    if any(part.is_from_zero for column in columns for part in column.parts) or problem.models.redundant_terms:
        return False
    if problem.likelihood is not None or len(problem.pinning.open_runs) or problem.orthonormalize:
        return False
    if problem.region is not None or region.in_mixture.any():
        return False
    return region.table is None or _are_within(problem, region.table)


def _are_within(problem: Problem, points: Float[np.ndarray, "points factors"]) -> bool:
    return bool(np.abs(points[:, problem.design_region.is_process]).max(initial=0) <= 1 + EXACT)


def _are_among(criteria: list[Criterion], *kinds: type) -> bool:
    return all(criterion.kind in kinds for criterion in criteria)


def _evened(problem: Problem, values: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    """The mean within each term."""
    terms = np.unique([repr(column.factors) for column in problem.primary_columns], return_inverse=True)[1]
    return (np.bincount(terms, values) / np.bincount(terms))[terms]


def _weigh_each_term_evenly(problem: Problem, criteria: list[Criterion]) -> bool:
    for weight in (criterion.term_weights(problem).primary for criterion in criteria):
        if weight is not None:
            diagonal = weight if weight.ndim == 1 else np.diagonal(weight)[1:]
            off_diagonal = weight - np.diag(np.diagonal(weight)) if weight.ndim == 2 else 0
            unevenness = max(np.abs(diagonal - _evened(problem, diagonal)).max(), np.abs(off_diagonal).max())
            if unevenness > EXACT * diagonal.max():
                return False
    return True


def _is_near(values: AnyArray, wanted: AnyArray, design: DesignMatrices) -> bool:
    return bool(np.abs(values - wanted).max(initial=0) < EXACT * len(design.primary))


def _by_orthogonality(problem: Problem, criteria: list[Criterion]) -> Proof | None:
    """The trace of each term's block of M has a cap. By Hadamard's inequality, no design beats one whose M is diagonal
    and at those caps: not in det M, nor in tr(W M⁻¹) for a diagonal W that is even within each term. Bias is at best 0,
    and pure error takes at most the degrees of freedom that the model leaves.
    """
    needs_pure_error, columns = any(each.needs_pure_error for each in criteria), problem.primary_columns
    if not _are_among(criteria, D, A, L, I, DP, LP, IP, MSE_D, MSE_D_point, MSE_L):
        return None
    if needs_pure_error and not problem.unit_columns.units.is_plain:
        return None
    if any(each.of_neighbours for each in problem.potential_columns) and needs_pure_error:
        return None
    if not _weigh_each_term_evenly(problem, criteria):
        return None
    pinned = problem.model.primary(problem.pinned.points)
    whole = problem.runs - len(pinned) + _evened(problem, np.sum(pinned**2, axis=0))
    within_blocks = {
        column.term: _cap_within_blocks(problem, column) for column in {c.term: c for c in columns}.values()
    }
    caps = np.minimum(whole, [within_blocks[column.term] for column in columns])
    most_pure_error = problem.runs - len(problem.block_sizes) - len(columns) if needs_pure_error else 0

    def holds(design: DesignMatrices) -> bool:
        if design.pure_error_df < most_pure_error or not _is_near(design.information, np.diag(caps), design):
            return False
        predicts, has_bias = any(isinstance(each, I) for each in criteria), any(c.needs_potential for c in criteria)
        if predicts and not _is_near(design.average_block @ design.primary, 0, design):
            return False
        return not has_bias or _is_near(design.centered(design.primary).T @ design.potential, 0, design)

    if np.allclose(caps, whole):
        return Proof("the terms are orthogonal, and each has all the information that it can have", holds)
    return Proof("the labels are balanced, and the blocks take as little from them as they can", holds)


def _cap_within_blocks(problem: Problem, column: Column) -> float:
    """For a main effect of labels. A block takes least if its labels are as even as can be (Kiefer, 1958)."""
    if len(column.parts) > 1 or not column.parts[0].is_of_labels:
        return math.inf
    count, units, losses = len(column.parts[0].combination), problem.unit_columns.units, []
    for grouping in (each for each in (units.blocks, *units.strata, *units.classes) if each.is_fixed):
        sizes = np.bincount(grouping.labels)
        each, left_over = np.divmod(sizes, count)
        losses.append(np.sum((count * each**2 + left_over * (2 * each + 1)) / sizes))
    return count * (problem.runs - max(losses)) / (count - 1)


def _by_determinant(problem: Problem, criteria: list[Criterion]) -> Proof | None:
    """The greatest det X'X of c columns of signs, the intercept among them, in n runs that are no multiple of 4."""
    n, c, counts = problem.runs, 1 + len(problem.primary_columns), problem.design_region.grid.counts
    if not _are_among(criteria, D) or not n % 4 or (counts[problem.design_region.is_categorical] > 2).any():
        return None
    if not _are_within(problem, problem.pinned.points):
        return None
    if n % 4 == 2:
        name, eigenvalues = "Ehlich and Wojtas", [n - 2] * (c - 2) + [n - 2 + 2 * (c // 2), n - 2 + 2 * (c - c // 2)]
    elif n % 4 == 3 and n >= 2 * c - 5:
        name, eigenvalues = "Galil and Kiefer", [n + 1] * (c - 1) + [n + 1 - c]
    else:
        name, eigenvalues = "Barba", [n - 1] * (c - 1) + [n - 1 + c]
    limit = sum(map(math.log, eigenvalues)) - math.log(n)
    return Proof(
        f"its determinant meets the bound of {name}",
        lambda design: bool(np.linalg.slogdet(design.information)[1] > limit - EXACT),
    )


def _by_eigenvalues(problem: Problem, criteria: list[Criterion]) -> Proof | None:
    """det M is at most nᵖ. What the fit leaves of Xq has at most n - b - p eigenvalues, and their sum is at most nq."""
    if not _are_among(criteria, Bayes_D) or not _is_on_the_cube(problem, problem.potential_columns):
        return None
    if np.ptp(problem.prior_variances) or not _are_within(problem, problem.pinned.points):
        return None
    (n, b), p, q = problem.unit_columns.units.fixed.shape, problem.model.n_primary, problem.model.n_potential
    rank = min(q, n - b - p)

    def holds(design: DesignMatrices) -> bool:
        primary, potential = design.whitened(design.primary), design.whitened(design.potential)
        if not _is_near(design.information, n * np.eye(p), design) or not _is_near(primary.T @ potential, 0, design):
            return False
        return _is_near(np.linalg.svd(potential, compute_uv=False)[:rank] ** 2 / q, n / rank, design)

    return Proof("the information is as great as it can be, and equal in every direction", holds) if rank else None


def _by_efficiency_factors(problem: Problem, criteria: list[Criterion]) -> Proof | None:
    """Complete replicates make the replication equal, and then no design has better factors than `best_factors`."""
    units = problem.unit_columns.units
    if units.complete is None or problem.design_region.is_categorical.tolist() != [True] or len(problem.twins):
        return None
    if not _are_among(criteria, D, A, L) or not _weigh_each_term_evenly(problem, criteria):
        return None
    fixed = [each for each in (units.blocks, *units.strata) if each.is_fixed]
    best = problem.runs * best_factors(1 + len(problem.primary_columns), fixed, units.complete)
    return Proof(
        "its efficiency factor meets the bound for complete replicates",
        lambda design: _is_near(np.linalg.eigvalsh(design.information), best, design),
    )
