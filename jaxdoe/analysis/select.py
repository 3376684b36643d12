"""Which of many terms are active: `select`, and what it tells the experimenter."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxdoe.analysis.analyze import Analysis, analysis_of
from jaxdoe.analysis.fitting.box_cox import scale_for
from jaxdoe.analysis.fitting.observed import Observed, as_declared, read_responses
from jaxdoe.analysis.fitting.response import fitted_response
from jaxdoe.analysis.selection import explanations
from jaxdoe.analysis.selection.exploration import Weighed, weighed
from jaxdoe.analysis.selection.heredity import HEREDITIES
from jaxdoe.analysis.selection.inert import DOUBTFUL, inert_factors
from jaxdoe.analysis.selection.large_effects import weighed_by_default
from jaxdoe.analysis.selection.likelihood import TAU2, TermsLikelihood
from jaxdoe.analysis.selection.models import CHANCE, ByFactors, ByTerms
from jaxdoe.analysis.selection.terms import Terms, check_selectable
from jaxdoe.analysis.verdict.cautions import FEW_DF
from jaxdoe.designs.display import Section, Sections, model_remarks
from jaxdoe.errors import DesignError, listing, positive_number, probability, unknown, whole_number
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.support.tables.writing import check_writable

LEAST_TAU2, MOST_TAU2, MOST_MIXED = 1e-4, 1e4, 20
SHOWN = 10  # rows of a printed table, besides any more that are in doubt


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Sections):
    """Which terms are probably active, under the prior that `select` describes."""

    observed: Observed
    likelihood: TermsLikelihood
    found: Weighed
    by: str
    transform: Any
    goal: str | float | None
    _cautions: tuple[str, ...] = ()
    chance: float = CHANCE

    @property
    def problem(self) -> Problem:
        return self.likelihood.terms.problem

    @property
    def terms(self) -> pd.DataFrame:
        """The `probability` that each term is active."""
        return pd.DataFrame({"probability": self.found.terms}, pd.Index(self.likelihood.terms.names, name="term"))

    @property
    def factors(self) -> pd.DataFrame:
        """The `probability` that each factor is in some active term."""
        return pd.DataFrame({"probability": self.found.factors}, pd.Index(list(self.problem.factors), name="factor"))

    @property
    def models(self) -> pd.DataFrame:
        """Up to 100 of the likeliest, with their `probability`, their `factors` and their `terms`."""
        terms, names = self.likelihood.terms, np.array(list(self.problem.factors), object)
        has_factor = self.found.models @ terms.factors
        if self.by == "factors":
            has_factor[:, terms.factors.any(axis=0)] = self.found.choices
        return pd.DataFrame(
            {
                "probability": self.found.probabilities,
                "factors": [", ".join(names[each]) for each in has_factor],
                "terms": [" + ".join(terms.named(each)) for each in self.found.models],
            }
        )

    @cached_property
    def is_inert(self) -> Bool[np.ndarray, " factors"]:
        """The factors that are unlikely to be active, and whose effect the runs would have shown."""
        return inert_factors(self.likelihood, self.found, self.chance)

    @cached_property
    def best(self) -> Analysis:
        """The analysis of the likeliest model. Its intervals are too narrow, since the same data chose it."""
        terms, likeliest = self.likelihood.terms, self.found.models[0]
        chosen = _estimable(self.likelihood, likeliest | terms.is_blending)
        changes = {"primary": terms.formula(chosen), "potential": None, "tau2": 1.0, "origin": "coded"}
        problem = Problem.unchecked(**self.problem.arguments | changes)
        notes = [explanations.TOO_NARROW] if chosen.any() else []
        if lost := terms.named(likeliest & ~chosen):
            notes.append(f"The runs are too few to fit these terms of the likeliest model too: {listing(lost, 12)}.")
        observed = self.observed.under(problem)
        source = "auto" if observed.runs.pure_error_df > FEW_DF else "residual"
        fitted = fitted_response(problem, observed, source, 0.05, self.transform)
        return analysis_of(replace(fitted, notes=(*fitted.notes, *notes)), self.goal)

    def verdict(self) -> list[str]:
        """Which terms are active, which are in doubt, and what the data cannot tell apart."""
        sentences = explanations.of_the_terms(self.likelihood, self.found, self.is_inert)
        sentences += explanations.of_the_models(self.likelihood, self.found)
        if self.by == "factors":
            sentences.insert(1, "A term counts here whenever its factors do, even if these runs cannot show it.")
        if self.found.models[0].any():
            sentences.append(explanations.TOO_NARROW)
        if self.observed.left_out:
            sentences.append(f"Left out for lack of a response: {listing(self.observed.left_out)}.")
        return [*sentences, *self.observed.notes, *self._cautions, *filter(None, [model_remarks(self.problem)])]

    def _own_sections(self) -> list[Section]:
        def likeliest(table: pd.DataFrame) -> pd.DataFrame:
            count = max(SHOWN, int((table["probability"] > DOUBTFUL[0]).sum()))
            return table.round(3).sort_values("probability", ascending=False, kind="stable").head(count)

        models = self.models[["probability", self.by]].head(SHOWN // 2).round(3).replace("", "none")
        return [
            Section("Verdict", "\n".join(self.verdict()), None),
            Section("The likeliest terms", "The probability that each is active.", likeliest(self.terms)),
            Section(
                "The likeliest factors", "The probability that each is in an active term.", likeliest(self.factors)
            ),
            Section("The likeliest models", "The probability that just these are active.", models),
        ]

    def all_sections(self) -> list[Section]:
        if not self.found.models[0].any():
            return self._own_sections()
        findings, *tables = self.best.all_sections()
        return [*self._own_sections(), findings._replace(title="The likeliest model, fitted"), *tables]

    def _repr_html_(self) -> str:
        from jaxdoe.plots import selection
        from jaxdoe.plots.pages.page import picture  # matplotlib is slow to import

        findings, terms, *others = self._own_sections()
        parts = [findings.as_html(), terms.as_html(picture(selection, self, (6.4, 4.4))), *map(Section.as_html, others)]
        if self.found.models[0].any():
            parts += ["<h1>The likeliest model, fitted</h1>", self.best._repr_html_()]
        return "\n".join(parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what a notebook shows, as one HTML page that needs no other file."""
        from jaxdoe.plots.pages.page import SUFFIXES, write_page

        write_page(check_writable(path, SUFFIXES), f"Which terms change {self.observed.name}", self._repr_html_())

    def to_dict(self) -> dict[str, Any]:
        """The findings and the tables, in plain Python."""
        return {
            "response": self.observed.name,
            "verdict": self.verdict(),
            "terms": self.terms.to_dict("index"),
            "factors": self.factors.to_dict("index"),
            "models": self.models.to_dict("records"),
            "best": self.best.to_dict(),
        }


def _estimable(likelihood: TermsLikelihood, chosen: Bool[np.ndarray, " terms"]) -> Bool[np.ndarray, " terms"]:
    """Those of the terms that least squares can fit after the ones before, with a degree of freedom to spare."""
    kept = np.zeros_like(chosen)
    for term in np.flatnonzero(chosen):
        kept[term] = True
        columns = likelihood.planned[:, kept[likelihood.terms.of_column]]
        is_seen = np.abs(columns).max(axis=0).min() > 1e-9
        kept[term] = is_seen and columns.shape[1] < likelihood.df and first_dependent_column(columns) is None
    return kept


def select(
    problem: Problem,
    table: Any,
    response: str = "y",
    heredity: str = "weak",
    *,
    by: str = "terms",
    chance: float = CHANCE,
    tau2: Any = None,
    transform: str | float | None = None,
    goal: str | float | None = None,
    seed: int = 0,
) -> Selection:
    """Find the probability that each primary and potential term is active. There may be more terms than runs.

    Args:
        problem: the experiment.
        table (DataFrame, Design, mapping or path): the runs in natural units, with their responses.
        response: the column that holds the responses. One that the problem declares has its own goal and
            transformation by default.
        heredity: "weak" makes a term unlikely without the main effects of its factors, "strong" rules it out, and
            "none" gives every term the same chance.
        by: "terms", or "factors" for Box and Meyer's models, which have all the terms of a set of factors.
        chance: that a main effect, or a factor, is active.
        tau2 (float or list): the variance of an active coefficient over that of the noise, or a list of equally likely
            ones. By default they are 1, 4 and 16, with larger ones if an effect calls for them.
        transform: as in `analyze`, but for "box-cox".
        goal: for the best settings of the likeliest model.
        seed: of the search among the models. With 14 terms or fewer, all are weighed.

    Returns:
        The probabilities, and the analysis of the likeliest model.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(4), 13, "linear", "quadratic")
    >>> runs = jd.definitive_screening(problem).eval("y = 5 * x1 + 4 * x1 * x2 + 3 * x2 + index % 3 / 10")
    >>> jd.select(problem, runs).best.problem.primary_terms
    ['x1', 'x2', 'x1:x2']
    """
    check_selectable(checked_problem(problem))
    for name, given, known in (("heredity", heredity, HEREDITIES), ("choice of by", by, ("terms", "factors"))):
        if not isinstance(given, str) or given not in known:
            raise unknown(name, given, known)
    chance, variances, seed = probability("chance", chance), _checked_tau2(tau2), whole_number("seed", seed, 0)
    response, goal, transform = as_declared(problem, response, goal, transform)
    observed = read_responses(problem, table, response)
    observed.check_varies()
    responses = scale_for(transform, None, observed).predictor(observed.responses)
    likelihood = TermsLikelihood(Terms(problem.for_runs(observed.runs)), observed.runs, responses, variances)
    _check_choice(likelihood, responses)

    def space_for(values: tuple[float, ...]) -> ByTerms | ByFactors:
        own = likelihood.with_tau2(values)
        return ByTerms(own, heredity, chance) if by == "terms" else ByFactors(own, chance)

    cautions = explanations.of_the_prior(likelihood, heredity, chance) if by == "terms" else []
    if tau2 is None:
        space, found = weighed_by_default(space_for, seed)
    else:
        space = space_for(variances)
        found = weighed(space, seed)
    return Selection(observed, space.likelihood, found, by, transform, goal, tuple(cautions), chance)


def _checked_tau2(given: Any) -> tuple[float, ...]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    whole_number("The number of values of tau2", len(listed), 1, MOST_MIXED)
    variances = tuple(positive_number("tau2", each) for each in (TAU2 if given is None else listed))
    if not LEAST_TAU2 <= min(variances) <= max(variances) <= MOST_TAU2:
        raise DesignError(f"In a selection, tau2 must lie between {LEAST_TAU2:g} and {MOST_TAU2:g}. Try 4.")
    return variances


def _check_choice(likelihood: TermsLikelihood, responses: np.ndarray) -> None:
    if len(likelihood.terms.names) < 2:
        raise DesignError(
            "There is nothing to choose from: the models have only one term. Set potential=, or use analyze."
        )
    if likelihood.df < 2 or np.abs(likelihood.matrix).max() < 1e-9:
        raise DesignError("There is nothing to choose from: beyond any blocks, these runs show too little. Add runs.")
    if np.abs(likelihood.responses).max() < 1e-12 * np.abs(responses).max():
        raise DesignError(
            "The response varies only with the blocks or covariates, so no term can explain it. Check it."
        )
