"""What a selection has found, in a few plain sentences."""

from itertools import compress

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.analysis.selection.exploration import Weighed
from jaxdoe.analysis.selection.inert import DOUBTFUL, hidden_terms, unlikely_factors, unseen_terms
from jaxdoe.analysis.selection.likelihood import TermsLikelihood
from jaxdoe.errors import listing

RIVAL_ODDS = 3  # another model is a rival if the likeliest is less than so many times as likely
ALIKE = 1 - 1e-9  # the squared correlation of two columns that the runs cannot tell apart
TOO_NARROW = (
    "The terms were chosen from these same responses, so their intervals are too narrow, and their p-values too "
    "small. Confirm them with new runs."
)


def with_probabilities(names: list[str], probabilities: Float[np.ndarray, " names"], shown: np.ndarray) -> str:
    order = [index for index in np.argsort(-probabilities.round(9), stable=True) if shown[index]]
    return listing((f"{names[index]} ({_rounded(probabilities[index])})" for index in order), 12)


def _rounded(probability: float) -> str:
    return "over 0.99" if probability > 0.99 else f"{probability:.2f}"


def of_the_terms(likelihood: TermsLikelihood, found: Weighed, is_inert: Bool[np.ndarray, " factors"]) -> list[str]:
    names, factors, (low, high) = likelihood.terms.names, list(likelihood.terms.problem.factors), DOUBTFUL
    sentences = [f"None of the {len(names)} terms is clearly active."]
    if (is_clear := found.terms >= high).any():
        clear = with_probabilities(names, found.terms, is_clear)
        sentences = [f"Of {len(names)} terms, these are probably active, with their probabilities: {clear}."]
    if (is_doubtful := (found.terms > low) & ~is_clear).any():
        sentences.append(f"These are in doubt: {with_probabilities(names, found.terms, is_doubtful)}.")
    if (is_hidden := hidden_terms(likelihood, found)).any():
        sentences.append(
            "Do not trust the low probabilities of these terms, each of which is clear by least squares when added to "
            f"the likely ones: {listing(likelihood.terms.named(is_hidden), 12)}. A far larger effect, or an alias, can "
            "hide a term from this prior. Try them in analyze."
        )
    if is_inert.any():
        sentences.append(f"These factors are probably inert: {listing(compress(factors, is_inert))}.")
    if (is_open := unlikely_factors(likelihood, found) & ~is_inert).any():
        sentences.append(
            "These factors are unlikely to be active, but the runs cannot rule out an effect: "
            f"{listing(compress(factors, is_open))}."
        )
    if (is_unseen := unseen_terms(likelihood)).any():
        sentences.append(
            "These terms are constant, or confounded with the blocks or covariates, so the runs say nothing of them: "
            f"{listing(likelihood.terms.named(is_unseen), 12)}."
        )
    return sentences


def of_the_prior(likelihood: TermsLikelihood, heredity: str, chance: float) -> list[str]:
    """Without heredity, many terms make the prior expect more active ones than the runs could tell from noise."""
    expected = chance * len(likelihood.terms.names)
    if heredity != "none" or expected < likelihood.df / 3:
        return []
    return [
        f"This prior expects {expected:.0f} active terms, which is so many for these runs that noise can pass for "
        'effects. Lower chance=, or use heredity="weak".'
    ]


def of_the_models(likelihood: TermsLikelihood, found: Weighed) -> list[str]:
    terms, best = likelihood.terms, found.models[0]
    content = listing(terms.named(best), 12) or "no term"
    sentences = [f"The likeliest model has {content}. Its probability is {_rounded(found.probabilities[0])}."]
    twins = twins_of(likelihood, best)
    for term in np.flatnonzero(twins.any(axis=1))[:6]:
        sentences.append(
            f"These runs cannot tell {terms.names[term]} from {listing(terms.named(twins[term]), 6)}: they are "
            "aliased, so only the prior chooses among them. jd.follow_up plans runs that can."
        )
    is_close = found.probabilities * RIVAL_ODDS > found.probabilities[0]
    for other in found.models[is_close][1:]:
        dropped, added = best & ~other, other & ~best
        if dropped.any() and added.any() and not twins[dropped][:, added].any():
            sentences.append(
                f"The data cannot tell two explanations apart: {listing(terms.named(added), 6)} in place of "
                f"{listing(terms.named(dropped), 6)} fits about as well. jd.follow_up plans runs to settle that."
            )
            break
    return sentences


def twins_of(likelihood: TermsLikelihood, chosen: Bool[np.ndarray, " terms"]) -> Bool[np.ndarray, "terms terms"]:
    """For each chosen term, the others that have one of its columns, but for scale and the units."""
    of_column, matrix = likelihood.terms.of_column, likelihood.planned
    own, squares = np.flatnonzero(chosen[of_column]), np.sum(matrix**2, axis=0)
    is_same = ((matrix[:, own].T @ matrix) ** 2 > ALIKE * np.outer(squares[own], squares)) & (squares > 1e-12)
    rows, columns = np.nonzero(is_same)
    twins = np.zeros((len(chosen), len(chosen)), bool)
    twins[of_column[own[rows]], of_column[columns]] = True
    return twins & ~np.eye(len(chosen), dtype=bool) & (~chosen | np.tri(len(chosen), dtype=bool).T)
