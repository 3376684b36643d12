"""The terms among which a selection chooses, and the formula of a choice."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.criteria.scoring import columns_of
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.problem import Problem, refuse_covariance, refuse_prior, require_model
from jaxdoe.problem.units.runs import Runs

MOST_COLUMNS = 2_000
SIZE_OF_A_SQUARE = 0.5  # about its standard deviation, on three coded levels


def check_selectable(problem: Problem, what: str = "A selection") -> None:
    refuse_prior(problem, "selection of terms", "Read the tests of analyze, or select on a transformed response.")
    refuse_covariance(problem, "selection of terms", "Read the tests of analyze.")
    require_model(problem, "A selection of terms")
    columns = problem.primary_columns + problem.potential_columns
    if len(columns) > MOST_COLUMNS:
        raise DesignError(
            f"{what} takes at most {MOST_COLUMNS:,} columns, and the two models have {len(columns):,}. "
            "Use a smaller potential model."
        )
    if not all(column.parts for column in columns) or problem.orthonormalize:
        raise DesignError(f"{what} takes presets or formulas, and neither functions nor orthonormalize=True.")
    if problem.models.products:
        raise DesignError(f"{what} cannot weigh a product with a covariate. Leave it out of the primary model.")
    if any(len(set(part.factors)) > 1 and not part.is_blend_contrast for each in columns for part in each.parts):
        raise DesignError(f"{what} cannot weigh the terms ab(a - b) of a mixture. Use 'special cubic'.")


class Terms:
    """The primary terms, and then the potential ones."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.columns = problem, problem.primary_columns + problem.potential_columns
        self.first_columns: dict[str, Column] = {}
        for column in self.columns:
            self.first_columns.setdefault(column.term, column)
        self.names = list(self.first_columns)
        position = {name: index for index, name in enumerate(self.names)}
        self.of_column = np.array([position[column.term] for column in self.columns])
        self.is_potential = ~np.isin(self.names, [column.term for column in problem.primary_columns])
        self.of_neighbours = np.array([column.of_neighbours for column in self.first_columns.values()])
        self.is_main = np.array([len(column.parts) == 1 for column in self.first_columns.values()])

    @cached_property
    def factors(self) -> Bool[np.ndarray, "terms factors"]:
        """Which factors each term has."""
        own = (set(column.factors) for column in self.first_columns.values())
        return np.array([[name in each for name in self.problem.factors] for each in own])

    @cached_property
    def is_blending(self) -> Bool[np.ndarray, " terms"]:
        """The linear term of a mixture, which Scheffé's products need."""
        return self.is_main & ~self.of_neighbours & (self.factors @ self.problem.design_region.in_mixture)

    @cached_property
    def is_blend_product(self) -> Bool[np.ndarray, " terms"]:
        """Of components alone."""
        return ~self.is_main & ~self.of_neighbours & ~(self.factors @ ~self.problem.design_region.in_mixture)

    def matrix(self, runs: Runs) -> Float[np.ndarray, "n columns"]:
        """Coded. A product of components is tiny beside the others, and mostly a slope. So its bend is enlarged."""
        columns = np.hstack([columns_of(self.problem, runs, model) for model in ("primary", "potential")])
        if self.is_blend_product.any():
            (linear, products), (slopes, sizes) = self._blend_columns(columns), self._slopes_and_sizes
            columns[:, self.is_blend_product[self.of_column]] = SIZE_OF_A_SQUARE * (products - linear @ slopes) / sizes
        return columns

    @cached_property
    def _slopes_and_sizes(self) -> tuple[Float[np.ndarray, "linear products"], Float[np.ndarray, " products"]]:
        """Of the components' products over the region: the plane that fits each, and the spread about it."""
        model, pool = self.problem.model, self.problem.pool
        linear, products = self._blend_columns(np.hstack([model.primary(pool), model.potential(pool)]))
        slopes = np.linalg.lstsq(linear, products)[0]
        return slopes, np.maximum(np.std(products - linear @ slopes, axis=0), 1e-6)

    def _blend_columns(
        self, columns: Float[np.ndarray, "points columns"]
    ) -> tuple[Float[np.ndarray, "points linear"], Float[np.ndarray, "points products"]]:
        linear = with_intercept(columns[:, self.is_blending[self.of_column]])
        return linear, columns[:, self.is_blend_product[self.of_column]]

    def named(self, chosen: Bool[np.ndarray, " terms"]) -> list[str]:
        return [self.names[index] for index in np.flatnonzero(chosen)]

    def formula(self, chosen: Bool[np.ndarray, " terms"]) -> str:
        return formula_of(self.first_columns[name] for name in self.named(chosen))


def formula_of(columns: Iterable[Column]) -> str:
    """A formula that has the terms of these columns."""

    def written(column: Column) -> str:
        powers = Counter(tuple(dict.fromkeys(part.factors)) for part in column.parts)
        term = ":".join(_sum_of(names) + ("" if power == 1 else f"^{power}") for names, power in powers.items())
        return f"neighbours({term})" if column.of_neighbours else term

    return " + ".join(dict.fromkeys(map(written, columns))) or "1"


def _sum_of(names: tuple[str, ...]) -> str:
    """Several are a mixture's components."""
    quoted = [name if name.isidentifier() else f"`{name.replace('`', '``')}`" for name in names]
    return quoted[0] if len(names) == 1 else f"({' + '.join(quoted)})"
