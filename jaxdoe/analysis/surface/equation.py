"""The fitted model as a polynomial in natural units."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.models.origins import points_from_zero
from jaxdoe.problem.models.terms import BasisColumn
from jaxdoe.problem.region.factors import Categorical, Component, Factor, is_logarithmic

Monomial: TypeAlias = tuple[str, ...]  # sorted names, one for each power


def plain_coefficients(fitted: Fitted) -> Float[np.ndarray, " 1+p"]:
    """Of the intercept and the coded columns, before any mixing, and with a mixture in plain proportions."""
    problem, mix = fitted.problem, fitted.problem.model.mixing
    estimates = np.append(fitted.estimates[0] if fitted.mean.has_intercept else 0, fitted.primary_estimates)
    if not problem.models.coding.is_in_proportions:  # both codings span the same surfaces
        coding = Coding(problem.factors)
        points = points_from_zero(coding, 4 * len(estimates) + 200)
        plain = with_intercept(coding.polynomial(problem.primary_columns)(points))
        return np.linalg.lstsq(plain, fitted.fit.rows(points) @ fitted.estimates, rcond=None)[0]
    if mix is None:
        return estimates
    return np.eye(1, len(estimates))[0] * estimates[0] + mix[: len(estimates), : len(estimates) - 1] @ estimates[1:]


def equation_of(fitted: Fitted) -> pd.Series:
    problem, intercept = fitted.problem, fitted.problem.intercept_name
    if fitted.mean.curve is not None:
        return fitted.coefficients["estimate"].rename("coefficient")
    if callable(problem.primary):
        raise DesignError("The primary model is a function, so it has no equation by term. Use predict.")
    coefficients, order = plain_coefficients(fitted), dict[str, tuple[int, int]]()
    total = defaultdict[Monomial, float](float, {(): coefficients[0]})
    for column, coefficient in zip(problem.primary_columns, coefficients[1:], strict=True):
        product: dict[Monomial, float] = {(): coefficient}
        for part in column.parts:
            product = _times(product, _linear_form(part, problem.factors, order))
        for monomial, value in product.items():
            total[monomial] += value
    _to_scheffe(total, {name: each for name, each in problem.factors.items() if isinstance(each, Component)})

    def name(monomial: Monomial) -> str:
        powers = Counter(sorted(monomial, key=order.__getitem__))
        return ":".join(each if power == 1 else f"{each}^{power}" for each, power in powers.items()) or intercept

    terms = sorted(total, key=lambda each: (len(each), len(set(each)), sorted(map(order.__getitem__, each))))
    return pd.Series([total[each] for each in terms], pd.Index(map(name, terms), name="term"), name="coefficient")


def formula_text(equation: pd.Series, factors: Mapping[str, Factor]) -> str:
    """As one would type it, such as 3.1 + 0.5*temp - 0.02*temp*time."""
    has_colons = any(":" in name for name in factors)
    text = ""
    for term, value in equation.items():
        is_intercept = term in ("intercept", "(intercept)") and term not in factors
        product = term if has_colons else term.replace(":", "*")
        text += f" {'-' if value < 0 else '+'} {abs(value):.9g}" + ("" if is_intercept else f"*{product}")
    return text[3:] if text[1] == "+" else f"-{text[3:]}"


def _linear_form(
    part: BasisColumn, factors: Mapping[str, Factor], order: dict[str, tuple[int, int]]
) -> dict[Monomial, float]:
    """A coded column in natural units. Labels are set against the first one. `order` learns where each name sorts."""
    position, factor = list(factors).index, factors[part.factors[0]]
    if isinstance(factor, Categorical):
        first, *others = (value for _, value in part.combination)
        names = [f"{part.factors[0]}[{label}]" for label in factor.labels[1:]]
        order.update({name: (position(part.factors[0]), level) for level, name in enumerate(names)})
        return {(): first} | {(name,): value - first for name, value in zip(names, others, strict=True)}
    if isinstance(factor, Component) and part.name == f"({' - '.join(part.factors)})" and len(part.factors) == 2:
        order[part.name] = (len(factors), 0)  # Scheffé's cubic keeps its difference whole
        return {(part.name,): factor.code(1.0)}
    order.update({name: (position(name), 0) for name in part.factors})
    if isinstance(factor, Component):
        return {(name,): value * factor.code(1.0) for (name, _), value in part.combination}
    name, slope = part.name, 2 / (factor.high - factor.low)
    if is_logarithmic(factor):
        name, slope = f"log({part.name})", 2 / np.log(factor.high / factor.low)
        order[name] = order[part.name]
    if part.is_from_zero or not factor.coded_zero:
        return {(name,): slope}
    return {(name,): slope, (): factor.coded_zero}


def _times(first: dict[Monomial, float], second: dict[Monomial, float]) -> dict[Monomial, float]:
    product = defaultdict[Monomial, float](float)
    for left, a in first.items():
        for right, b in second.items():
            product[tuple(sorted(left + right))] += a * b
    return product


def _to_scheffe(total: dict[Monomial, float], components: dict[str, Component]) -> None:
    """Where every component multiplies a term, such as the intercept, they take that term over."""
    for rest in [each for each in total if components and not set(each) & set(components)]:
        if all(tuple(sorted((*rest, name))) in total for name in components):
            value = total.pop(rest)
            for name, component in components.items():
                total[tuple(sorted((*rest, name)))] += value / component.total
