"""The prior on sets of terms, in which a term is likelier if its parents, the main effects, are active."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit

from jaxdoe.analysis.selection.terms import Terms

# A term's chance over that of a main effect: with no active parent, with some, and with all.
HEREDITIES = {"weak": (0.004, 0.12, 1.0), "strong": (0.0, 0.0, 1.0), "none": (1.0, 1.0, 1.0)}
LEAST_CHANCE_OF_NOTHING = 0.2  # many factors would otherwise make it so small that noise passes for many terms
IMPOSSIBLE = -1e4  # stands for the log of 0, so that differences stay numbers

Sets = Bool[np.ndarray, "models terms"]


class Heredity:
    def __init__(self, terms: Terms, kind: str, chance: float) -> None:
        self.mains = np.flatnonzero(terms.is_main)
        is_parent = (terms.factors @ terms.factors[self.mains].T) & ~(terms.is_main | terms.is_blend_product)[:, None]
        is_parent &= terms.of_neighbours[:, None] == terms.of_neighbours[self.mains]
        self.parents = is_parent.astype(float)  # terms x mains
        chances = chance * np.array(HEREDITIES[kind])
        with np.errstate(divide="ignore"):
            self.log_chances = np.maximum(np.log([1 - chances, chances]), IMPOSSIBLE)  # of being inert, and active
        self.bonus = 0.0  # for the set with no terms
        if kind != "none":
            nothing = self.log_priors(np.zeros((1, len(terms.names)), bool))[0][0]
            self.bonus = max(logit(LEAST_CHANCE_OF_NOTHING) - nothing + np.log1p(-np.exp(nothing)), 0)

    def _of_each_term(self, sets: Sets, active_parents: np.ndarray) -> Float[np.ndarray, "models terms"]:
        kinds = np.where(active_parents >= self.parents.sum(axis=1), 2, active_parents > 0)
        return self.log_chances[sets.astype(int), kinds]

    def log_priors(self, sets: Sets) -> tuple[Float[np.ndarray, " models"], Float[np.ndarray, "models terms"]]:
        """Of each set, and of the set once each term is added to it or taken out."""
        active_parents = sets[:, self.mains] @ self.parents.T
        now = self._of_each_term(sets, active_parents)
        changes = self._of_each_term(~sets, active_parents) - now
        gained, lost = ((self._of_each_term(sets, active_parents + step) - now) @ self.parents for step in (1, -1))
        changes[:, self.mains] += np.where(sets[:, self.mains], lost, gained)
        totals, sizes = now.sum(axis=1), sets.sum(axis=1)
        empties = sets & (sizes == 1)[:, None]
        return totals + self.bonus * (sizes == 0), totals[:, None] + changes + self.bonus * empties
