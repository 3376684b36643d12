"""Whether the potential terms would explain much that a fitted model leaves."""

import numpy as np

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.selection.large_effects import weighed_by_default
from jaxdoe.analysis.selection.likelihood import TAU2, TermsLikelihood
from jaxdoe.analysis.selection.models import CHANCE, ByTerms
from jaxdoe.analysis.selection.terms import Terms, check_selectable
from jaxdoe.errors import DesignError, listing

SURE = 0.85  # the probability of some potential term, above which it is worth a word
MUCH_LESS = 0.5  # the likeliest model's residual mean square, over the fitted one's
NO_SIGN, AMPLE_DF = 0.2, 4  # a test of lack of fit with such a p-value and such pure error settles the question
EFFORT = 0.3


def missing_terms(fitted: Fitted) -> list[str]:
    problem, fit = fitted.problem, fitted.fit
    try:
        check_selectable(problem)
    except DesignError:
        return []
    if not problem.potential_columns or (
        fit.pure_error_df >= AMPLE_DF and fitted.anova.loc["lack of fit", "p"] > NO_SIGN
    ):
        return []
    terms, responses = Terms(problem), fitted.mean.link.predictor(fitted.responses)
    likelihood = TermsLikelihood(terms, fit.runs, responses, TAU2)
    _, found = weighed_by_default(lambda tau2: ByTerms(likelihood.with_tau2(tau2), "weak", CHANCE), effort=EFFORT)
    best = found.models[0]
    if not (best & terms.is_potential).any() or found.seen.any_of(terms.is_potential[:, None])[0] < SURE:
        return []
    if fit.residual_df and not _mean_square(likelihood, best) < MUCH_LESS * _mean_square(
        likelihood, ~terms.is_potential
    ):
        return []
    return [
        "Potential terms would explain much more, so the tests above may miss real effects. "
        f"The likeliest model has: {listing(terms.named(best), 12)}. Use jd.select to weigh all the terms."
    ]


def _mean_square(likelihood: TermsLikelihood, chosen: np.ndarray) -> float:
    columns = likelihood.matrix[:, :-1][:, chosen[likelihood.terms.of_column]]
    coefficients, _, rank, _ = np.linalg.lstsq(columns, likelihood.responses, rcond=1e-9)
    squares = np.sum((likelihood.responses - columns @ coefficients) ** 2)
    return float(squares / (likelihood.df - rank)) if likelihood.df > rank else np.inf
