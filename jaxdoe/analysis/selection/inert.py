"""Which factors the runs have cleared. A low probability is not enough, since it may be little more than the prior."""

import numpy as np
from jaxtyping import Bool
from scipy import stats

from jaxdoe.analysis.fitting.reml import basis_of
from jaxdoe.analysis.selection.exploration import Weighed
from jaxdoe.analysis.selection.likelihood import TermsLikelihood

DOUBTFUL = (0.2, 0.8)  # the probabilities between which a term is neither inert nor active
ALPHA, POWER = 0.05, 0.8
CLEAR = 1e-3  # the chance that noise makes some term pass for a hidden one
LEAST_FALL = 2  # of a factor's odds, from the prior's


def unlikely_factors(likelihood: TermsLikelihood, found: Weighed) -> Bool[np.ndarray, " factors"]:
    """Of those that are in some term, and whose main effect is not lost in the blocks."""
    terms = likelihood.terms
    is_hidden = terms.factors[(unseen_terms(likelihood) & terms.is_main) | hidden_terms(likelihood, found)].any(axis=0)
    return (found.factors <= DOUBTFUL[0]) & terms.factors.any(axis=0) & ~is_hidden


def unseen_terms(likelihood: TermsLikelihood) -> Bool[np.ndarray, " terms"]:
    return np.bincount(likelihood.terms.of_column, np.abs(likelihood.planned).max(axis=0)) < 1e-9


def hidden_terms(likelihood: TermsLikelihood, found: Weighed) -> Bool[np.ndarray, " terms"]:
    """Unlikely terms that are clear by least squares. One τ² cannot suit effects that differ a thousandfold."""
    is_hidden, (basis, residuals) = np.zeros(len(found.terms), bool), _likely_fit(likelihood, found)
    left = likelihood.planned - basis @ (basis.T @ likelihood.planned)
    squares, df = np.sum(left**2, axis=0), likelihood.df - basis.shape[1] - 1
    if df >= 3 and (total := residuals @ residuals) > 1e-20 * likelihood.responses @ likelihood.responses:
        explained = np.where(squares > 1e-9, (residuals @ left) ** 2 / np.maximum(squares, 1e-9), 0)
        is_clear = explained * df > stats.f.isf(CLEAR / len(squares), 1, df) * (total - explained)
        is_hidden[likelihood.terms.of_column[is_clear]] = True
    return is_hidden & (found.terms < 1 / 2)


def _likely_fit(likelihood: TermsLikelihood, found: Weighed) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the terms that are more likely than not, and their residuals."""
    basis = basis_of(likelihood.planned[:, (found.terms > 1 / 2)[likelihood.terms.of_column]])
    return basis, likelihood.responses - basis @ (basis.T @ likelihood.responses)


def inert_factors(likelihood: TermsLikelihood, found: Weighed, chance: float) -> Bool[np.ndarray, " factors"]:
    """The runs have lowered such a factor's odds, and would have shown its main effect, by least squares.

    That is for an effect as large as σ, or as the smallest term that is clearly active if that is larger.
    """
    terms, planned = likelihood.terms, likelihood.planned
    is_inert = unlikely_factors(likelihood, found)
    is_inert &= LEAST_FALL * found.factors * (1 - chance) <= chance * (1 - found.factors)
    is_fitted = (found.terms > 1 / 2)[terms.of_column]
    coefficients = np.linalg.lstsq(planned[:, is_fitted], likelihood.responses, rcond=1e-9)[0]
    sizes = np.sqrt(np.bincount(terms.of_column[is_fitted], coefficients**2, len(terms.names)))
    smallest = min(sizes[found.terms >= DOUBTFUL[1]], default=0.0)

    basis, residuals = _likely_fit(likelihood, found)
    for factor in np.flatnonzero(is_inert):
        has_it = np.flatnonzero(terms.factors[:, factor])
        own = planned[:, terms.of_column == has_it[terms.is_main[has_it].argmax()]]
        df = likelihood.df - basis.shape[1] - own.shape[1]
        is_inert[factor] = _would_show(own - basis @ (basis.T @ own), residuals, df, smallest)
    return is_inert


def _would_show(columns: np.ndarray, residuals: np.ndarray, df: int, size: float) -> bool:
    """Whether the F test of these columns finds nothing, and has the power to."""
    directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    if df < 1 or lengths[-1] < 1e-7:
        return False
    count, explained, total = columns.shape[1], np.sum((residuals @ directions) ** 2), residuals @ residuals
    variance = max((total - explained) / df, 1e-18 * size**2, 1e-300)
    critical = stats.f.isf(ALPHA, count, df)
    noncentrality = min(lengths[-1] ** 2 * max(size**2 / variance, 1), 1e6)
    return bool(explained / count / variance < critical and stats.ncf.sf(critical, count, df, noncentrality) >= POWER)
