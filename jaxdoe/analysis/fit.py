"""The least-squares fit of the blocks and the primary model, which diagnosis and analysis share."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.criteria.scoring import matrices_of
from jaxdoe.errors import DesignError, check_matrix_fits, listing
from jaxdoe.problem.averages import with_intercept
from jaxdoe.problem.checks import first_dependent_column
from jaxdoe.problem.factors import Categorical
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.runs import Points, Runs
from jaxdoe.results.display import Section


class Fit:
    """Coefficients are in coded units. They begin with the intercept, which is the mean of the block effects."""

    def __init__(self, problem: Problem, runs: Runs) -> None:
        problem = problem.for_runs(runs)
        count = problem.model.n_primary + problem.model.n_potential
        check_matrix_fits("Relating every pair of terms", count, count, "Use fewer potential terms.")
        self.problem, self.runs, self.matrices = problem, runs, matrices_of(problem, runs)
        columns = np.hstack([self.matrices.blocks, self.matrices.primary])
        (n, b), p = self.matrices.blocks.shape, problem.model.n_primary
        if (dependent := first_dependent_column(columns)) is not None:
            raise DesignError(
                f"These {n} runs cannot estimate the term {problem.primary_terms[dependent - b]}, given the terms "
                "before it. Add runs, which a search with fixed= can choose, or leave the term out."
            )
        self.basis, triangle = np.linalg.qr(columns)
        root = np.linalg.inv(triangle)
        self.root = np.vstack([root[:b].mean(axis=0), root[b:]])  # its Gram matrix is the covariance over σ²
        self.names = ["(intercept)" if "intercept" in problem.factors else "intercept", *problem.primary_terms]
        self.pure_error_df, self.residual_df = int(self.matrices.pure_error_df), n - b - p
        self.lack_of_fit_df = self.residual_df - self.pure_error_df

    def coefficients(self, responses: Any) -> Float[np.ndarray, "1+p *responses"]:
        return self.root @ (self.basis.T @ responses)

    def residuals(self, responses: Any) -> Float[np.ndarray, "n *responses"]:
        return responses - self.basis @ (self.basis.T @ responses)

    def rows(self, points: Points) -> Float[np.ndarray, "points 1+p"]:
        return with_intercept(self.problem.model.primary(points))

    def prediction_variances(self, points: Points) -> Float[np.ndarray, " points"]:
        return np.sum((self.rows(points) @ self.root) ** 2, axis=1)


def label_contrasts(problem: Problem) -> list[Section]:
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
    text = (
        "Each coefficient is a Helmert contrast of the labels' mean responses. An effect of 1 means that those means "
        "lie 1 sigma from their average, as a root mean square. So two labels differ by 2 sigma."
    )
    return [Section("What the labels' terms compare", text, by_term(rows, {"coefficient": list(rows.values())}))]


def by_term(terms: Iterable[str], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.Index(list(terms), name="term"))
