"""The likelihood of a set of terms, with the coefficients and σ integrated out (Box and Meyer, 1993).

With the units taken out of X and y, and K = I + τ²XX', it is det(K)^(-1/2) S^(-df/2), where S = y'K⁻¹y. A term J that
enters or leaves multiplies det K by det D, for D = I ± τ² X_J'K⁻¹X_J. So one fit scores every such change.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from jaxdoe.analysis.selection.heredity import Sets
from jaxdoe.analysis.selection.terms import Terms
from jaxdoe.problem.models.scatter import as_planned
from jaxdoe.problem.units.runs import Runs

TAU2 = (1.0, 4.0, 16.0)  # of an active term, each as likely as the others


class RidgeFits(NamedTuple):
    """Of some sets of terms, at each τ². A set with fewer columns than others is filled up with a column of zeros."""

    columns: Int[np.ndarray, "models t"]
    inverse: Float[np.ndarray, "taus models t t"]  # of X'X + I/τ²
    coefficients: Float[np.ndarray, "taus models t"]
    logdet: Float[np.ndarray, "taus models"]  # of K
    squares: Float[np.ndarray, "taus models"]  # S


class TermsLikelihood:
    def __init__(self, terms: Terms, runs: Runs, responses: Float[np.ndarray, " n"], tau2: tuple[float, ...]) -> None:
        self.terms, self.tau2, effects = terms, np.array(tau2), runs.units.effects
        self.df = len(responses) - runs.units.fixed.shape[1]
        self.matrix = np.pad(effects.whitened(terms.matrix(runs)), ((0, 0), (0, 1)))
        planned = terms.matrix(runs._replace(points=as_planned(runs.points, terms.problem.design_region)))
        self.planned = effects.whitened(planned)  # it shows which terms are aliased, where settings were measured
        self.given, self.responses = responses, effects.whitened(responses[:, None])[:, 0]
        self.gram, self.products = self.matrix.T @ self.matrix, self.matrix.T @ self.responses
        sizes, ordered = np.bincount(terms.of_column), np.argsort(terms.of_column, stable=True)
        self._by_size = [  # the terms with so many columns, and those columns
            (np.flatnonzero(sizes == size), ordered[sizes[terms.of_column[ordered]] == size].reshape(-1, size))
            for size in np.unique(sizes)
        ]

    def with_tau2(self, tau2: tuple[float, ...]) -> "TermsLikelihood":
        changed = copy.copy(self)
        changed.tau2 = np.array(tau2)
        return changed

    def fits(self, sets: Sets) -> RidgeFits:
        is_in = sets[:, self.terms.of_column]
        columns = np.argsort(~is_in, axis=1, stable=True)[:, : is_in.sum(axis=1).max()]
        columns = np.where(np.take_along_axis(is_in, columns, axis=1), columns, len(self.terms.columns))
        tau2, products = self.tau2[:, None, None, None], self.products[columns]
        scaled = np.eye(columns.shape[1]) + tau2 * self.gram[columns[:, :, None], columns[:, None]]
        inverse = tau2 * np.linalg.inv(scaled)
        coefficients = (inverse @ products[..., None])[..., 0]
        squares = self.responses @ self.responses - np.sum(coefficients * products, axis=-1)
        return RidgeFits(columns, inverse, coefficients, np.linalg.slogdet(scaled)[1], squares)

    def at_each_tau2(self, logdet: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return -logdet / 2 - self.df / 2 * np.log(np.maximum(squares, 1e-300))

    def log_likelihoods(self, sets: Sets) -> Float[np.ndarray, " models"]:
        fits = self.fits(sets)
        return logsumexp(self.at_each_tau2(fits.logdet, fits.squares), axis=0)

    def with_neighbours(self, sets: Sets) -> tuple[Float[np.ndarray, " models"], Float[np.ndarray, "models terms"]]:
        """The log likelihood of each set, and of the set once each term is added to it or taken out."""
        fits = self.fits(sets)
        crosses = self.gram[fits.columns]
        solved = fits.inverse @ crosses
        residuals = self.products - (fits.coefficients[:, :, None] @ crosses)[:, :, 0]  # X'K⁻¹y
        changed = np.empty((len(self.tau2), *sets.shape))
        places = np.cumsum(sets[:, self.terms.of_column], axis=1) - 1  # of the columns, within each fit
        for own, columns in self._by_size:
            explained = np.einsum("mtji,amtjk->amjik", crosses[..., columns], solved[..., columns])
            left = self.gram[columns[:, :, None], columns[:, None]] - explained
            signed = self.tau2[:, None, None] * np.where(sets[:, own], -1, 1)
            ratio, residual = np.eye(columns.shape[1]) + signed[..., None, None] * left, residuals[..., columns]
            model, term = np.nonzero(sets[:, own])  # these leave, and their sums above cancel at a large τ²
            at, tau2 = places[model[:, None], columns[term]], self.tau2[:, None, None]
            ratio[:, model, term] = fits.inverse[:, model[:, None, None], at[:, :, None], at[:, None]] / tau2[..., None]
            residual[:, model, term] = fits.coefficients[:, model[:, None], at] / tau2
            if columns.shape[1] == 1:  # LAPACK would take ten times as long
                logdet, fall = np.log(ratio[..., 0, 0]), residual[..., 0] ** 2 / ratio[..., 0, 0]
            else:
                logdet = np.linalg.slogdet(ratio)[1]
                fall = np.sum(residual * np.linalg.solve(ratio, residual[..., None])[..., 0], axis=-1)
            changed[..., own] = self.at_each_tau2(
                fits.logdet[..., None] + logdet, fits.squares[..., None] - signed * fall
            )
        now = self.at_each_tau2(fits.logdet, fits.squares)
        return np.logaddexp.reduce(now), np.logaddexp.reduce(changed)
