"""Products of factors with covariates, such as dose:age. They are fitted with the units, and no search sees them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.formula import Term
from jaxdoe.problem.models.terms import PRESET_DEGREES, Column, model_columns, model_terms
from jaxdoe.problem.region.factors import Factor
from jaxdoe.problem.units.columns import UnitColumns
from jaxdoe.problem.units.covariates import is_measure
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Columns

Products: TypeAlias = Mapping[str, list[Column]]  # for a covariate, the columns that it multiplies


def split_off_products(
    model: Any, factors: Mapping[str, Factor], n_levels: Mapping[str, int], covariates: Sequence[str]
) -> tuple[Any, Products]:
    """The model in the factors alone, and its products. A covariate by itself is fitted anyway."""
    if not isinstance(model, str) or model in PRESET_DEGREES or not covariates:
        return model, {}
    terms = model_terms(model, factors, n_levels, covariates)
    plain = {term for term in terms if not set(term) & set(covariates)}
    if plain == terms:
        return model, {}
    multiplied = defaultdict(list)
    for term in sorted(terms - plain):
        own, rest = [name for name in term if name in covariates], tuple(name for name in term if name in factors)
        if len(own) > 1:
            raise DesignError(
                f"The term {':'.join(term)} multiplies covariates. Add that product to covariates= as a column."
            )
        if rest and rest not in plain:
            raise DesignError(f"The model has {':'.join(term)} without {':'.join(rest)}. Add it, as * does.")
        if rest:
            multiplied[own[0]].append(rest)
    names = [name for name in covariates if name in multiplied]
    return _formula(plain), {name: model_columns(_formula(multiplied[name]), factors, n_levels) for name in names}


def _formula(terms: Iterable[Term]) -> str:
    written = (":".join(f"`{name}`^{power}" for name, power in Counter(term).items()) for term in sorted(terms))
    return " + ".join(written) or "1"


def product_terms(products: Products) -> list[str]:
    return list(dict.fromkeys(f"{column.term}:{name}" for name, columns in products.items() for column in columns))


def all_products(first: Columns, second: Columns) -> Columns:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def with_products(runs: Runs, products: Products, coding: Coding, unit_columns: UnitColumns) -> Runs:
    """Each covariate is centred, so that the model's own terms are the effects in the average unit."""
    if not products:
        return runs
    units = replace(runs.units, products=())
    numeric = [name for name in unit_columns.fitted_covariates if is_measure(unit_columns.covariates[name])]
    centred = {name: (each - each.mean())[:, None] for name, each in zip(numeric, units.measures, strict=True)}
    centred |= {each.name: each.indicators[:, 1:] - 1 / each.count for each in units.classes}
    parts = [all_products(coding.polynomial(columns)(runs.points), centred[name]) for name, columns in products.items()]
    extended = replace(units, products=tuple(np.hstack(parts).T))
    if extended.fixed.shape[1] < units.fixed.shape[1] + len(extended.products):
        raise DesignError(
            f"These runs cannot estimate all of: {listing(product_terms(products))}. Add runs, or leave those out."
        )
    return runs._replace(units=extended)
