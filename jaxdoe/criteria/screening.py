"""Tsai, Gilmour and Mead's (2007) criterion for screening."""

from dataclasses import dataclass

import numpy as np

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.pair_aliasing import PairWeights
from jaxdoe.criteria.summary import Scalar, Summary, TermWeights
from jaxdoe.errors import DesignError, finite_number, whole_number
from jaxdoe.problem.problem import Problem

MOST_COLUMNS = 1_000
SQUARE_SCALE, SQUARE_SHIFT = 1.5, -1.0  # the orthogonal polynomial on three levels, 1/2, -1 and 1/2


@dataclass(frozen=True, repr=False)
class QB(Criterion):
    """Σ pᵢⱼ aᵢⱼ² / (aᵢᵢ² aⱼⱼ), with a = X'X: about the summed variance of whichever terms turn out to be active.

    pᵢⱼ is the chance that both terms are. `main` is that of a main effect, and `interaction` and `square` are those of
    such a term if its main effects are active. A square is coded as (3x² - 2) / 2.
    """

    main: float = 0.5
    interaction: float = 0.4
    square: float = 0.4
    needs_primary = False

    def __post_init__(self) -> None:
        for name in ("main", "interaction", "square"):
            chance = finite_number(name, getattr(self, name))
            if not 0 <= chance <= 1 or (name, chance) == ("main", 0):
                raise DesignError(f"In QB, {name} is a chance, such as 0.5; you gave {chance:g}.")
            object.__setattr__(self, name, chance)

    def log_value(self, summary: Summary) -> Scalar:
        return summary.xp.log(summary.aliasing)

    def term_weights(self, problem: Problem) -> TermWeights:
        _check_covered(problem)
        columns = problem.primary_columns + problem.potential_columns
        has = np.array([[False] * len(problem.factors), *([n in c.factors for n in problem.factors] for c in columns)])
        is_square = np.array([False, *(each.is_pure_square for each in columns)])
        own = np.where(is_square, self.square, np.where(has.sum(axis=1) == 2, self.interaction, 1))
        factors_in_either = len(problem.factors) - (~has).astype(float) @ ~has.T
        chances = self.main**factors_in_either * own[:, None] * np.where(np.eye(len(own)), 1, own)
        chances[0] = 0
        return TermWeights(pairs=PairWeights(chances, np.where(is_square, SQUARE_SCALE, 1), is_square * SQUARE_SHIFT))


def _check_covered(problem: Problem) -> None:
    region, columns = problem.design_region, problem.primary_columns + problem.potential_columns
    uncovered = {
        "blocks, strata or covariates": problem.is_blocked or bool(problem.strata) or problem.covariates is not None,
        "a covariance": problem.covariance is not None,
        "a network": problem.models.spillover is not None,
        "a mixture": region.in_mixture.any(),
        "a factor with more than two labels": (region.grid.counts[region.is_categorical] > 2).any(),
        "a curve or a family": problem.likelihood is not None,
        "a model that is a function": not all(each.parts for each in columns),
        "terms above the second order": any(len(each.parts) > 2 for each in columns),
        "orthonormalize=True or origin='natural'": problem.orthonormalize or problem.origin != "coded",
    }
    for what in (what for what, is_there in uncovered.items() if is_there):
        raise DesignError(f"QB is not defined for {what}. Leave that out, or use Bayes_D.")
    whole_number("The number of terms under QB", len(columns), 1, MOST_COLUMNS)
