"""Optimal weights on some points, by the multiplicative algorithm, and the equivalence theorem that checks them.

Each criterion's reciprocal is concave in the information F, and proportional to it. So is their geometric mean over a
compound and over a prior. Hence for any weights, no design's value is below theirs divided by the largest sensitivity.
A point's sensitivity is how fast it would lower the log of the value, and the weighted mean of that is 1.
"""

import math
from functools import partial
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.paper import A, D
from jaxdoe.criteria.prediction import I
from jaxdoe.criteria.summary import TermWeights
from jaxdoe.criteria.targeted import C
from jaxdoe.designs.bounds.aims import Aim, Matrices, OfUsersFunction, Reading
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points

Rows: TypeAlias = Float[np.ndarray, "draws rows m"]  # a row for each point and output
Shares: TypeAlias = Float[np.ndarray, " points"]

CLOSE_ENOUGH = 1e-8
SINGULAR_RIDGE = 1e-13
NUMBERS_AT_ONCE = 2**22


class Weighing:
    """Of some criteria of M alone, for the problem's runs with its pinned ones. A linear model has one draw."""

    def __init__(
        self,
        problem: Problem,
        aims: dict[Criterion, float],
        points: Points,
        draws: Draws | None = None,
        counts_pinned: bool = True,
    ) -> None:
        """The `points` can estimate the model, and give the basis in which rounding stays small."""
        self.problem, self.draws = problem, draws
        held = problem.pinning.settled if counts_pinned else points[:0]
        plain = self._plain_rows(np.vstack([held, points]))
        self.basis = np.linalg.inv(np.linalg.qr(plain, mode="r"))
        self.log_basis = np.linalg.slogdet(self.basis)[1].mean()
        self.n_outputs = problem.n_outputs
        pinned = plain[:, : self.n_outputs * len(held)] @ self.basis
        self.pinned, self.free = pinned.mT @ pinned, problem.runs - len(held)
        self.aims = [(share, self._aim_of(criterion, plain)) for criterion, share in aims.items()]
        self.ridge = SINGULAR_RIDGE * np.eye(plain.shape[2]) * any(each.allows_singular for each in aims)

    def _plain_rows(self, points: Points) -> Rows:
        if self.problem.likelihood is None or self.draws is None:
            return with_intercept(self.problem.model.primary(points))[None]
        return self.problem.likelihood.rows(points, self.draws)

    def rows(self, points: Points) -> Rows:
        return self._plain_rows(points) @ self.basis

    def _aim_of(self, criterion: Criterion, plain: Rows) -> Aim:
        """The columns are those of M, after any intercept that it leaves out."""
        problem, first = self.problem, int(self.problem.has_nuisance_intercept)
        if criterion.is_custom:
            return OfUsersFunction(problem, criterion, self.draws, self.basis, plain)
        if isinstance(criterion, D):
            subset = criterion.term_weights(problem).subset
            if subset is None and (problem.likelihood is None or not first):
                return self._of_determinant
            positions = np.arange(len(problem.judged_columns)) if subset is None else np.array(subset.positions)
            return partial(_of_block, self.basis[:, first + positions].mT)
        return partial(_of_trace, self._weight_of(criterion))

    def _of_determinant(self, inverses: Matrices) -> Reading:
        n, p = self.problem.runs, len(self.problem.judged_columns)
        log_value = (np.linalg.slogdet(inverses)[1].mean() + 2 * self.log_basis) / p
        if self.problem.likelihood is None:  # M leaves out the intercept, whose information is n
            return Reading(log_value + math.log(n) / p, inverses / p, -1 / p)
        return Reading(log_value, inverses / p, 0.0)

    def _weight_of(self, criterion: Criterion) -> Matrices:
        """W in the basis."""
        given: TermWeights = criterion.term_weights(self.problem)
        likelihood, p = self.problem.likelihood, len(self.problem.judged_columns)
        has_prior = not self.problem.has_nuisance_intercept
        if isinstance(criterion, C):
            gradients = criterion.gradients(self.problem, self.draws)[1:] if has_prior else given.gradient  # type: ignore[arg-type]
            roots = np.atleast_2d(np.transpose(gradients))[:, None] @ self.basis  # type: ignore[arg-type]
            return roots.mT @ roots
        if isinstance(criterion, I) and has_prior and likelihood is not None and self.draws is not None:
            moments = []
            for own in np.array_split(self.draws, math.ceil(len(self.draws) / 256)):
                predictors, slopes = likelihood.mean.in_numpy(np.asarray(given.region), own)
                rows = likelihood.family.link.slope(predictors)[:, :, None] * slopes
                moments.append(rows.mT @ rows / rows.shape[1])
            return self.basis.mT @ np.concatenate(moments) @ self.basis
        if given.primary_root is not None:
            return (given.primary_root @ self.basis).mT @ (given.primary_root @ self.basis)
        weight = np.full(p, 1 / p) if isinstance(criterion, A) else np.asarray(given.primary)
        weight = weight if weight.ndim == 2 else np.diag(np.pad(weight, (1, 0)))
        return self.basis.mT @ (weight[1:, 1:] if has_prior else weight) @ self.basis

    def information(self, rows: Rows, shares: Shares) -> Matrices:
        return self.pinned + self.free * (rows.mT * shares.repeat(self.n_outputs)) @ rows

    def _gains(self, rows: Rows, reading: Reading) -> Float[np.ndarray, " points"]:
        by_row = np.einsum("dpm,dpm->p", rows @ reading.form, rows) / len(rows)
        return np.maximum(by_row.reshape(-1, self.n_outputs).sum(axis=1), 0)

    def read(self, rows: Rows, shares: Shares) -> Reading:
        inverses = np.linalg.inv(self.information(rows, shares) + self.ridge)
        log_value, form, offset = 0.0, np.zeros_like(inverses), 0.0
        for share, aim in self.aims:
            own = aim(inverses)
            log_value, form, offset = (
                log_value + share * own.log_value,
                form + share * own.form,
                offset + share * own.offset,
            )
        offset += np.sum(form * self.pinned, axis=(1, 2)).mean()
        return Reading(float(log_value), self.free * form, float(offset))

    def sensitivities(self, reading: Reading, points: Points) -> Float[np.ndarray, " points"]:
        blocks = np.array_split(points, math.ceil(len(points) * self.basis[:, 0].size / NUMBERS_AT_ONCE))
        return np.concatenate([self._gains(self.rows(each), reading) for each in blocks]) + reading.offset

    def improved(self, rows: Rows, shares: Shares, iterations: int, distinct: int = 1) -> tuple[Shares, float]:
        """Better weights, and a value whose log no design on these points can beat.

        With so many `distinct` runs, each on a point of its own, no weight is above one over that number.
        """
        limit, power = -math.inf, 1 if all(aim == self._of_determinant for _, aim in self.aims) else 0.5
        for _ in range(iterations + 1):
            reading = self.read(rows, shares)
            gains = self._gains(rows, reading)
            most = mean_of_largest(gains, distinct) + reading.offset
            limit = max(limit, reading.log_value - math.log(most))
            if most < 1 + CLOSE_ENOUGH:
                break
            shares = shares * gains**power
            shares = (1 - 1e-10) * shares / shares.sum() + 1e-10 / len(shares)  # a singular W must not make F singular
            shares = capped(shares, distinct)
        return shares, limit


def mean_of_largest(sensitivities: Float[np.ndarray, " points"], count: int) -> float:
    """The most that a design with so many different points can have on average."""
    return float(sensitivities.max() if count == 1 else np.partition(sensitivities, -count)[-count:].mean())


def capped(shares: Shares, distinct: int) -> Shares:
    """The largest are cut to 1 / distinct, and the others grow in proportion."""
    if shares.max() <= 1 / distinct:
        return shares
    descending = np.sort(shares)[::-1]
    growths = (1 - np.arange(distinct) / distinct) / np.cumsum(descending[::-1])[::-1][:distinct]  # with so many cut
    return np.minimum(shares * growths.max(), 1 / distinct)


def _of_trace(weight: Matrices, inverses: Matrices) -> Reading:
    traces = np.sum(weight * inverses, axis=(1, 2), keepdims=True)
    return Reading(np.log(traces).mean(), inverses @ weight @ inverses / traces, 0.0)


def _of_block(picks: Float[np.ndarray, "draws m s"], inverses: Matrices) -> Reading:
    """Of the determinant of some terms' covariance."""
    solved, s = inverses @ picks, picks.shape[2]
    block = picks.mT @ solved
    return Reading(np.linalg.slogdet(block)[1].mean() / s, solved @ np.linalg.solve(block, solved.mT) / s, 0.0)


def default_iterations(rows: Rows, work: float) -> int:
    return int(np.clip(work / (rows.size * rows.shape[2]), 20, 20_000))
