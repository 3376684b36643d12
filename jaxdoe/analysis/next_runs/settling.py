"""New runs to settle which terms are active."""

from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, softmax

from jaxdoe.analysis.next_runs.extension import NewRuns, extended, least_new_runs, too_few_runs
from jaxdoe.analysis.select import Selection
from jaxdoe.analysis.selection.explanations import twins_of, with_probabilities
from jaxdoe.analysis.selection.inert import unlikely_factors
from jaxdoe.analysis.selection.likelihood import TermsLikelihood
from jaxdoe.analysis.selection.terms import formula_of
from jaxdoe.criteria.paper import L
from jaxdoe.designs.design import Design
from jaxdoe.errors import listing
from jaxdoe.problem.models.scatter import as_planned

LEAST_PROBABILITY, NEEDED = 0.1, 0.3  # of a term that is worth estimating, and of one that must be
TWIN_PROBABILITY = 0.15  # at least, for a term that is aliased with one of the likeliest model, or not ruled out
LEAST_DOUBT = 0.01  # so that terms that are sure keep some weight
OTHER_TERMS = 0.1  # the weight of all the terms that are unlikely
TRIALS = 1000
WORTHWHILE = 0.2  # the fall in the number of misjudged terms


class Settling:
    """The likely terms are primary, and each counts by its doubt, p(1 - p). All others are potential."""

    def __init__(self, selection: Selection, new: NewRuns) -> None:
        self.selection, self.runs, terms = selection, new.number, selection.likelihood.terms
        found = selection.found
        twins = twins_of(selection.likelihood, found.models[0] | (found.terms > NEEDED))
        self.is_open = unlikely_factors(selection.likelihood, found) & ~selection.is_inert
        is_unsettled = twins.any(axis=0) | (terms.is_main & (terms.factors @ self.is_open))
        priorities = np.maximum(found.terms, TWIN_PROBABILITY * is_unsettled)
        doubts = np.maximum(priorities * (1 - priorities), TWIN_PROBABILITY * twins.any(axis=1))
        self.is_primary = self._affordable(np.where(terms.is_blending, 1, priorities))
        self.is_doubtful = self.is_primary & (doubts >= LEAST_PROBABILITY * (1 - LEAST_PROBABILITY))

        primary = terms.formula(self.is_primary)
        potential = None if self.is_primary.all() else formula_of(terms.columns)
        self.problem = extended(terms.problem, selection.observed, new, primary=primary, potential=potential)
        by_term = dict(zip(terms.names, doubts.tolist(), strict=True))
        weights = [max(by_term.get(each.term, 0), LEAST_DOUBT) for each in self.problem.primary_columns]
        self.criterion: dict[Any, float] = {L(W=weights, name="doubtful terms"): 1 - OTHER_TERMS}
        self.criterion["Bayes_D" if self.problem.potential_columns else "D"] = OTHER_TERMS

    def _affordable(self, priorities: Float[np.ndarray, " terms"]) -> Bool[np.ndarray, " terms"]:
        """The likeliest terms, as far as the new runs can make them estimable. Their block takes one of those."""
        likelihood, made = self.selection.likelihood, self.selection.observed.runs
        terms, planned = likelihood.terms, as_planned(made.points, likelihood.terms.problem.design_region)

        def runs_needed(chosen: Bool[np.ndarray, " terms"]) -> int:
            columns = list(compress(terms.columns, chosen[terms.of_column]))
            return least_new_runs(made, terms.problem.models.coding.polynomial(columns), planned)

        chosen = priorities >= min(NEEDED, priorities.max())
        if (needed := runs_needed(chosen)) > self.runs:
            raise too_few_runs(f"To settle {listing(terms.named(chosen), 12)}", made, needed, self.runs)
        for term in np.argsort(-priorities, stable=True)[: np.count_nonzero(priorities >= LEAST_PROBABILITY)]:
            if runs_needed(more := chosen | (np.arange(len(chosen)) == term)) <= self.runs:
                chosen = more
        return chosen

    def finished(self, design: Design) -> tuple[Design, list[str]]:
        terms, found = self.selection.likelihood.terms, self.selection.found
        aim = "No term is in much doubt, so the new runs can only confirm the likeliest model."
        if self.is_doubtful.any():
            doubtful = with_probabilities(terms.names, found.terms, self.is_doubtful)
            aim = f"The new runs aim to settle these terms, whose probabilities are now: {doubtful}."
        now, after = self._misjudged(design)
        gain = (
            f"If the truth is among the likeliest models, you would now misjudge about {now:.1f} terms, "
            f"and after the new runs about {after:.1f}."
        )
        if self.is_open.any():
            names = listing(compress(terms.problem.factors, self.is_open), 12)
            gain += f" They may also show an effect that the runs so far could have missed, of: {names}."
        elif now - after < WORTHWHILE:
            gain += " So they are probably not worth making."
        return design, [aim, gain, "Afterwards, give the whole sheet to jd.select, with this design's problem."]

    def _misjudged(self, design: Design) -> tuple[float, float]:
        """How many terms would be on the wrong side of 1/2, now and by simulating the new responses."""
        old, found, rng = self.selection.likelihood, self.selection.found, np.random.default_rng(0)
        runs, n = design.problem.code_quietly(design.table), len(design.table)
        fits, chances = old.fits(found.models), found.probabilities / found.probabilities.sum()
        joint = softmax(old.at_each_tau2(fits.logdet, fits.squares), axis=0) * chances
        taus, models = np.divmod(rng.choice(joint.size, TRIALS, p=joint.ravel()), len(chances))

        sigmas = np.sqrt(fits.squares[taus, models] / rng.chisquare(old.df, TRIALS))[:, None]
        spread = np.linalg.cholesky(fits.inverse)[taus, models] @ rng.normal(size=(TRIALS, fits.columns.shape[1], 1))
        coefficients = fits.coefficients[taus, models] + sigmas * spread[..., 0]
        rows = np.pad(old.terms.matrix(runs), ((0, 0), (0, 1)))
        noise = rng.normal(size=(TRIALS, n))
        for each in runs.units.random:
            noise += each.variance_ratio**0.5 * rng.normal(size=(TRIALS, each.count))[:, each.labels]
        responses = np.einsum("nrt,rt->rn", rows[:, fits.columns[models]], coefficients) + sigmas * noise
        origins = np.array(design.origins)
        responses[:, origins >= 0] = old.given[origins[origins >= 0]]

        new = TermsLikelihood(old.terms, runs, responses[0], tuple(old.tau2))
        own, whitened = new.fits(found.models), runs.units.effects.whitened(responses.T)
        products = (new.matrix.T @ whitened)[own.columns]
        squares = np.sum(whitened**2, axis=0) - np.sum(products * (own.inverse @ products), axis=2)
        gains = logsumexp(new.at_each_tau2(own.logdet[..., None], squares), axis=0).T - old.log_likelihoods(
            found.models
        )
        now, after = chances @ found.models, softmax(np.log(chances + 1e-300) + gains, axis=1) @ found.models
        return float(np.minimum(now, 1 - now).sum()), float(np.minimum(after, 1 - after).sum(axis=1).mean())
