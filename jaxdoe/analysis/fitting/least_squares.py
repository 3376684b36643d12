"""The generalised least-squares fit of the units and the primary model, which diagnosis and analysis share."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.analysis.fitting.fit import Fit
from jaxdoe.analysis.fitting.reml import ErrorSpace, basis_of
from jaxdoe.criteria.scoring import matrices_of
from jaxdoe.designs.aliasing import aliased_products, complete_aliasing
from jaxdoe.designs.display import Section
from jaxdoe.errors import DesignError, check_matrix_fits, listing
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.models.products import product_terms, with_products
from jaxdoe.problem.models.redundancy import has_labels
from jaxdoe.problem.models.scatter import as_planned
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.region.points import Points, setting_labels
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import RUN, Columns, Units, rank_with

ERROR_SOURCES = ("auto", "pure error", "residual")


class Gls:
    """Coefficients begin with the intercept, which is the mean of the average unit. The others are the columns'."""

    def __init__(self, units: Units, columns: Columns) -> None:
        self.ratios, none = {each.name: each.variance_ratio for each in units.random}, units.fixed[:, :0]
        self.units, b = units, units.fixed.shape[1]
        self._random = UnitEffects.of_effects(none, units.random_columns, np.zeros(len(none)), units.covariance)
        self.columns = np.hstack([units.fixed, columns])
        self.basis, self.triangle = np.linalg.qr(self.whitened(self.columns))
        root = np.linalg.inv(self.triangle)
        self.root = np.vstack([units.effects.average @ units.fixed @ root[:b], root[b:]])  # its Gram matrix is Φ

    @property
    def precisions(self) -> Float[np.ndarray, " n"]:
        """The diagonal of V⁻¹."""
        return 1 - self._random.columns**2 @ (1 / self._random.sizes)

    def whitened(self, responses: Any) -> Float[np.ndarray, "n *responses"]:
        """Times the inverse square root of V."""
        return self._random.whitened(responses.reshape(len(responses), responses[0].size)).reshape(responses.shape)

    def coefficients(self, responses: Any) -> Float[np.ndarray, "1+p *responses"]:
        return self.root @ (self.basis.T @ self.whitened(responses))

    def residuals(self, responses: Any) -> Float[np.ndarray, "n *responses"]:
        """Whitened."""
        return self.whitened(responses) - self.basis @ (self.basis.T @ self.whitened(responses))


class LinearFit(Gls, Fit):
    """Of a problem's primary model, in coded units."""

    def __init__(self, problem: Problem, runs: Runs) -> None:
        problem = problem.for_runs(runs)
        runs = with_products(runs, problem.models.products, problem.models.coding, problem.unit_columns)
        count = problem.model.n_primary + problem.model.n_potential
        check_matrix_fits("Relating every pair of terms", count, count, "Use fewer potential terms.")
        self.problem, self.runs, self.matrices = problem, runs, matrices_of(problem, runs)
        (n, b), p = self.matrices.blocks.shape, problem.model.n_primary
        if (dependent := first_dependent_column(np.hstack([self.matrices.blocks, self.matrices.primary]))) is not None:
            if (
                runs.units.products
                and first_dependent_column(np.hstack([replace(runs.units, products=()).fixed, self.matrices.primary]))
                is None
            ):
                raise DesignError(
                    f"These {n} runs cannot estimate {listing(product_terms(problem.models.products))}: the settings "
                    "vary too little among units with like covariates. Add runs, or leave that out."
                )
            raise _inestimable(problem, problem.primary_columns[dependent - b], n)
        check_beyond_scatter(problem, runs)
        super().__init__(runs.units, np.asarray(self.matrices.primary))
        self.names = [problem.intercept_name, *problem.primary_terms]
        self.pure_error_df, self.residual_df = int(self.matrices.pure_error_df), n - b - p
        self.lack_of_fit_df = rank_with(runs.treatments, runs.units.fixed) - b - p

    def at_ratios(self, ratios: dict[str, float]) -> "LinearFit":
        """With other variance ratios."""
        if not self.ratios:
            return self
        return LinearFit(self.problem, self.runs._replace(units=self.runs.units.with_ratios(ratios)))

    @property
    def aliasing(self) -> list[str]:
        """In sentences. The scatter of measured settings would hide it, so they are taken as planned."""
        planned, matrices = as_planned(self.runs.points, self.problem.design_region), self.matrices
        if not np.array_equal(planned, self.runs.points):
            matrices = matrices_of(self.problem, self.runs._replace(points=planned))
        return complete_aliasing(self.problem, matrices) + aliased_products(self.problem, planned, matrices)

    def error_spaces(self) -> dict[str, ErrorSpace]:
        """By source, those from which the variances can be estimated."""
        residual = ErrorSpace.of_model("residual", self.runs, np.asarray(self.matrices.primary))
        pure = ErrorSpace.of_replicates(self.runs)
        spaces = [pure, residual] if pure.run_df > 0 and pure.names == residual.names else [residual]
        return {each.source: each for each in spaces if each.is_identified}

    @property
    def carriers(self) -> list[str]:
        """The stratum of each primary column."""
        strata = self.problem.models.term_strata
        return [strata.names[each] for each in strata.primary] if strata else [RUN] * self.problem.model.n_primary

    @property
    def term_contrasts(self) -> dict[str, Float[np.ndarray, "columns 1+p"]]:
        """For each primary term, the rows that pick its coefficients."""
        terms, unit = np.array([each.term for each in self.problem.primary_columns]), np.eye(len(self.names))[1:]
        return {term: unit[terms == term] for term in dict.fromkeys(terms.tolist())}

    def lack_of_fit(self) -> tuple[Gls, Float[np.ndarray, "lack_of_fit 1+p+lack_of_fit"]]:
        """The fit in which each treatment has its own mean, and the rows that pick what that adds."""
        labels, units, primary = self.runs.treatments, self.runs.units, np.asarray(self.matrices.primary)
        treatments, known = np.eye(labels.max() + 1)[labels], np.linalg.qr(np.hstack([units.fixed, primary]))[0]
        further = basis_of(treatments - known @ (known.T @ treatments))
        return Gls(units, np.hstack([primary, further])), np.eye(len(self.names) + further.shape[1])[len(self.names) :]

    def rows(self, points: Points) -> Float[np.ndarray, "points 1+p"]:
        return with_intercept(self.problem.model.primary(points))

    @property
    def largest_variance_at_a_run(self) -> float:
        """On a network, a run's row holds what it really receives."""
        rows = with_intercept(np.asarray(self.matrices.primary))
        return float(np.sum((rows @ self.root) ** 2, axis=1).max())


def check_beyond_scatter(problem: Problem, runs: Runs) -> None:
    """Refuse a term that only the scatter of measured settings could estimate."""
    planned, fixed = as_planned(runs.points, problem.design_region), runs.units.fixed
    if not isinstance(problem.primary, str) or np.array_equal(planned, runs.points):
        return
    if (dependent := first_dependent_column(np.hstack([fixed, problem.models.own_rows(planned)]))) is None:
        return
    column = problem.primary_columns[dependent - fixed.shape[1]]
    counts = dict(zip(problem.factors, setting_labels(planned).max(axis=0) + 1, strict=True))
    reason = "it differs from the terms before it only by the scatter of the settings"
    for part in (each for each in column.parts if 1 < counts[each.factors[0]] <= column.parts.count(each)):
        reason = f"the settings of {part.name} only scatter about {counts[part.factors[0]]} levels"
    way_out = "Leave the term out, or add runs at other settings."
    if not problem.design_region.in_mixture.any():
        way_out += " If settings so close are meant, list them as the factor's levels."
    raise DesignError(f"These {len(planned)} runs cannot estimate the term {column.name}: {reason}. {way_out}")


def _inestimable(problem: Problem, column: Column, n_runs: int) -> DesignError:
    message = (
        f"These {n_runs} runs cannot estimate the term {column.name}, given the terms before it. "
        "Add runs, which a search with fixed= can choose, or leave the term out."
    )
    if has_labels(column):
        message += (
            " If a label goes only with certain settings, as a control does with a dose of 0, "
            "say so in constraints=, or list the treatments in candidates=."
        )
    return DesignError(message)


def label_contrasts(problem: Problem, remark: str = "") -> list[Section]:
    """What the coefficient of each label's column compares."""
    rows = {
        f"{name}[{label}]": f"{math.sqrt(level / (level + 1) / len(factor.labels)):.4g} * ({label} - "
        + (f"mean of {listing(factor.labels[:level], 6)})" if level > 1 else f"{factor.labels[0]})")
        for name, factor in problem.factors.items()
        if isinstance(factor, Categorical) and any(name in column.factors for column in problem.primary_columns)
        for level, label in enumerate(factor.labels[1:], 1)
    }
    if not rows or problem.orthonormalize:
        return []
    if problem.likelihood is None:
        text = (
            "Each coefficient compares one label's mean response with those before it (a Helmert contrast). "
            "With two labels, their means differ by twice the coefficient."
        )
    else:
        text = (
            "Each coefficient compares one label with those before it (a Helmert contrast), on the link's scale. "
            "With two labels, they differ there by twice the coefficient."
        )
    table = by_term(rows, {"coefficient": list(rows.values())})
    return [Section("What the labels' terms compare", f"{text} {remark}".strip(), table)]


def by_term(terms: Iterable[str], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.Index(list(terms), name="term"))
