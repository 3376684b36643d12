"""The two ways to make a model: of terms under heredity, or of factors with all their terms."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.analysis.selection.heredity import Heredity, Sets
from jaxdoe.analysis.selection.likelihood import TermsLikelihood

Choices = Bool[np.ndarray, "models items"]  # of terms, or of factors
Scores = tuple[Float[np.ndarray, " models"], Float[np.ndarray, "models items"]]

CHANCE = 0.25  # of a main effect, or of a factor
SLOWER_IN_LAPACK = 20  # an entry of an inverse, than one of a product


class Seen(NamedTuple):
    """Some models, and their neighbours, which differ from them in one item. A model that recurs has weight once."""

    choices: Choices
    weights: Float[np.ndarray, "models items+1"]  # of each neighbour, and last of the model itself. They sum to 1

    def each(self) -> Float[np.ndarray, " items"]:
        """The probability of each item."""
        flipped = np.where(self.choices, -1, 1) * self.weights[:, :-1]
        return self.weights.sum(axis=1) @ self.choices + flipped.sum(axis=0)

    def any_of(self, groups: Bool[np.ndarray, "items groups"]) -> Float[np.ndarray, " groups"]:
        members, flipped = groups.astype(float), self.weights[:, :-1]
        counts, added, removed = (
            each @ members for each in (self.choices, flipped * ~self.choices, flipped * self.choices)
        )
        return self.weights.sum(axis=1) @ (counts > 0) + np.sum(added * (counts == 0) - removed * (counts == 1), axis=0)

    def all_of(self, groups: Bool[np.ndarray, "items groups"]) -> Float[np.ndarray, " groups"]:
        return 1 - Seen(~self.choices, self.weights).any_of(groups)


class ModelSpace(Protocol):
    n_items: int
    likelihood: TermsLikelihood

    def terms_of(self, choices: Choices) -> Sets: ...

    def scores(self, choices: Choices) -> Scores:
        """The log posterior of each model, and of the model once each item is added to it or taken out."""

    def work(self, choices: Choices) -> float:
        """The multiplications that scoring one of these takes."""

    def probabilities(self, seen: Seen) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, " factors"]]: ...


def _width(likelihood: TermsLikelihood, sets: Sets) -> int:
    return int(sets[:, likelihood.terms.of_column].sum(axis=1).max()) + 5


class ByTerms:
    def __init__(self, likelihood: TermsLikelihood, heredity: str, chance: float) -> None:
        self.likelihood, self.prior = likelihood, Heredity(likelihood.terms, heredity, chance)
        self.n_items = len(likelihood.terms.names)

    def terms_of(self, choices: Choices) -> Sets:
        return choices

    def scores(self, choices: Choices) -> Scores:
        priors, likelihoods = self.prior.log_priors(choices), self.likelihood.with_neighbours(choices)
        return priors[0] + likelihoods[0], priors[1] + likelihoods[1]

    def work(self, choices: Choices) -> float:
        width = _width(self.likelihood, choices)
        return (width + 30) * width * len(self.likelihood.gram) + SLOWER_IN_LAPACK * width**3

    def probabilities(self, seen: Seen) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, " factors"]]:
        return seen.each(), seen.any_of(self.likelihood.terms.factors)


class ByFactors:
    """Box and Meyer's models. A factor that is in no term is no item."""

    def __init__(self, likelihood: TermsLikelihood, chance: float) -> None:
        self.likelihood, self.log_odds = likelihood, math.log(chance / (1 - chance))
        self.in_some_term = likelihood.terms.factors.any(axis=0)
        self.n_items = int(self.in_some_term.sum())

    def terms_of(self, choices: Choices) -> Sets:
        return (~choices).astype(float) @ self.likelihood.terms.factors[:, self.in_some_term].T == 0

    def _log_posteriors(self, choices: Choices) -> Float[np.ndarray, " models"]:
        return self.log_odds * choices.sum(axis=1) + self.likelihood.log_likelihoods(self.terms_of(choices))

    def scores(self, choices: Choices) -> Scores:
        changed = [self._log_posteriors(choices ^ flip) for flip in np.eye(self.n_items, dtype=bool)]
        return self._log_posteriors(choices), np.column_stack(changed)

    def work(self, choices: Choices) -> float:
        return SLOWER_IN_LAPACK * (self.n_items + 1) * _width(self.likelihood, self.terms_of(choices)) ** 3

    def probabilities(self, seen: Seen) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, " factors"]]:
        factors = np.zeros(len(self.likelihood.terms.problem.factors))
        factors[self.in_some_term] = seen.each()
        return seen.all_of(self.likelihood.terms.factors[:, self.in_some_term].T), factors
