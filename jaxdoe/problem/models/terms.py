"""From a preset or a formula to named model columns."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.errors import DesignError, shortened, unknown
from jaxdoe.problem.models.formula import MAX_TERMS, NEIGHBOURS, Term, parse_formula
from jaxdoe.problem.region.factors import Categorical, Component, Factor
from jaxdoe.support.tables.reading import loose

PRESET_DEGREES = {"linear": 1, "interactions": 2, "quadratic": 2, "special cubic": 3, "cubic": 3}
PRESETS_WITH_POWERS = ("quadratic", "cubic")


class BasisColumn(NamedTuple):
    """A linear combination of features. A feature is (factor, None), or (factor, label position) for an indicator."""

    name: str
    group: str  # what the column is called in the name of its term
    combination: tuple[tuple[tuple[str, int | None], float], ...]
    is_blend_contrast: bool = False  # one of those that stand for a mixture's linear terms
    is_from_zero: bool = False  # it is 0 where its factors are 0 in natural units, and not where coding puts 0

    @property
    def factors(self) -> list[str]:
        return [name for (name, _), _ in self.combination]

    @property
    def is_of_labels(self) -> bool:
        return any(label is not None for (_, label), _ in self.combination)


class Column(NamedTuple):
    name: str
    term: str  # a term with a categorical factor has several columns
    parts: tuple[BasisColumn, ...] = ()
    of_neighbours: bool = False  # it is the sum of those parts' product over a unit's neighbours

    @property
    def is_pure_square(self) -> bool:
        return len(self.parts) == 2 and self.parts[0] == self.parts[1]

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.factors))


def model_columns(
    model: str, factors: Mapping[str, Factor], n_levels: Mapping[str, int], besides: str | None = None
) -> list[Column]:
    """The columns of a preset or a formula, leaving out those of the model `besides`."""
    taken = set() if besides is None else set(model_columns(besides, factors, n_levels))
    taken_terms = set() if besides is None else _with_margins(model_terms(besides, factors, n_levels), factors)
    terms = _with_margins(model_terms(model, factors, n_levels), factors) - taken_terms
    return [column for column in _columns(model, terms, taken_terms, factors) if column not in taken]


def _with_margins(terms: set[Term], factors: Mapping[str, Factor]) -> set[Term]:
    """A slope for each label is a common slope and contrasts of slopes, so as in R, x:label brings x along."""
    labelled = {name for name, factor in factors.items() if isinstance(factor, Categorical)}
    margins = {tuple(name for name in term if name != gone) for term in terms for gone in labelled.intersection(term)}
    return terms if margins <= terms | {()} else _with_margins(terms | (margins - {()}), factors)


def _columns(model: str, terms: set[Term], taken: set[Term], factors: Mapping[str, Factor]) -> list[Column]:
    """By degree, then pure powers before interactions, then in the order of the factors."""
    position = {name: index for index, name in enumerate(factors)}
    ordered = sorted(terms, key=lambda term: (len(term), len(set(term)), [position[name] for name in term]))
    components = sorted(name for name, factor in factors.items() if isinstance(factor, Component))
    columns: dict[Column, None] = {}
    for parts in _term_parts(ordered, taken, factors, components):
        choices = itertools.islice(itertools.product(*parts), MAX_TERMS + 1)
        columns.update(dict.fromkeys(map(product_column, choices)))
        _check_count(model, len(columns))
    if preset_in(model, factors) == "cubic":
        columns.update(dict.fromkeys(_cubic_blending(components)))
    return list(columns)


def neighbour_columns(
    model: Any, factors: Mapping[str, Factor], n_levels: Mapping[str, int], covariates: Sequence[str] = ()
) -> list[Column]:
    """Of a formula's terms in neighbours(...), which `model_columns` leaves out."""
    if not isinstance(model, str) or "(" not in model:
        return []
    terms = {term[1:] for term in _all_terms(model, factors, n_levels, covariates) if NEIGHBOURS in term}
    return [
        Column(f"neighbours({column.name})", f"neighbours({column.term})", column.parts, of_neighbours=True)
        for column in _columns("neighbours", _with_margins(terms, factors), set(), factors)
    ]


def model_terms(
    model: str, factors: Mapping[str, Factor], n_levels: Mapping[str, int], covariates: Sequence[str] = ()
) -> set[Term]:
    """In a unit's own settings."""
    return {term for term in _all_terms(model, factors, n_levels, covariates) if NEIGHBOURS not in term}


def _all_terms(
    model: str, factors: Mapping[str, Factor], n_levels: Mapping[str, int], covariates: Sequence[str]
) -> set[Term]:
    components = [name for name in factors if isinstance(factors[name], Component)]
    names = [*factors, *covariates]
    if model in PRESET_DEGREES:
        terms = list(_preset_terms(model, factors, n_levels))
    elif preset := _leading_preset(model, factors):
        first = _preset_terms(preset, factors, n_levels)
        terms = parse_formula(model.strip()[len(preset) :], factors, components, first, covariates)
    elif model.replace(" ", "").isalpha() and not any(name in model.split() or name == model for name in names):
        raise unknown("model or factor", model, [*PRESET_DEGREES, *factors])
    else:
        terms = parse_formula(model, factors, components, (), covariates)
    for name in {name for term in terms for name, power in Counter(term).items() if power > 1}:
        if isinstance(factors.get(name), Categorical):
            raise DesignError(f"{name!r} is categorical, so it has no powers. Remove them from {shortened(model)}.")
    position = {name: index for index, name in enumerate([NEIGHBOURS, *names])}
    return {tuple(sorted(term, key=position.__getitem__)) for term in terms}


def as_preset(model: Any, factors: Mapping[str, Factor]) -> Any:
    """A preset's name in any case and spacing becomes that preset. Any other model stays as it is."""
    if isinstance(model, str) and model.strip() not in factors and loose(model) in PRESET_DEGREES:
        return loose(model)
    return model


def preset_in(model: Any, factors: Mapping[str, Factor]) -> str | None:
    """The preset that a model is, or that its formula begins with."""
    if not isinstance(model, str):
        return None
    return model if model in PRESET_DEGREES else _leading_preset(model, factors)


def _leading_preset(model: str, factors: Mapping[str, Factor]) -> str | None:
    """Of a formula such as "quadratic - a:b". A factor's name comes before a preset's."""
    if any(model.strip().startswith(name) and loose(name).startswith(tuple(PRESET_DEGREES)) for name in factors):
        return None
    return next((each for each in PRESET_DEGREES if re.match(rf"{each}\s*[-+]", model.strip().lower())), None)


def _preset_terms(preset: str, factors: Mapping[str, Factor], n_levels: Mapping[str, int]) -> Iterator[Term]:
    def highest_power(name: str) -> int:
        has_powers = preset in PRESETS_WITH_POWERS and not isinstance(factors[name], Categorical | Component)
        return n_levels[name] - 1 if has_powers else 1

    highest = {name: highest_power(name) for name in factors}
    _check_count(preset, math.comb(len(factors), PRESET_DEGREES[preset]))
    for degree in range(1, PRESET_DEGREES[preset] + 1):
        for term in itertools.combinations_with_replacement(factors, degree):
            if all(term.count(name) <= highest[name] for name in term):
                yield term


def _check_count(model: str, count: int) -> None:
    if count > MAX_TERMS:
        raise DesignError(
            f"The model {shortened(model)} has more than {MAX_TERMS:,} columns. Use a lower order, or a formula."
        )


def _term_parts(
    terms: list[Term], taken: set[Term], factors: Mapping[str, Factor], components: list[str]
) -> Iterator[list[list[BasisColumn]]]:
    """For each term, the basis columns of each of its factors.

    Where every component multiplies the same rest, here or among the `taken` terms, those m terms sum to the rest.
    They enter as the rest itself (for the linear terms, the intercept) and orthonormal contrasts of those here.
    """
    basis = {name: _basis_columns(name, factor) for name, factor in factors.items()}

    def rest(term: Term) -> Term:
        return tuple(name for name in term if name not in components)

    linear: dict[Term, set[Term]] = defaultdict(set)  # by their rest, the terms that hold one component
    for term in (*terms, *taken):
        if len(rest(term)) == len(term) - 1:
            linear[rest(term)].add(term)
    for term in terms:
        if term in linear[rest(term)] and len(linear[rest(term)]) == len(components):
            here = [name for name in components if any(name in each for each in linear[rest(term)] - taken)]
            others = [basis[name] for name in rest(term)]
            yield from [others] if others else []
            yield [_contrasts(here, "mixture" if here == components else f"mixture({', '.join(here)})"), *others]
        else:
            yield [basis[name] for name in term]


def _contrasts(components: list[str], group: str) -> list[BasisColumn]:
    features = [(name, None) for name in components]
    return [
        BasisColumn(f"{group}[{number}]", group, tuple(zip(features, row, strict=True)), is_blend_contrast=True)
        for number, row in enumerate(_helmert(len(components)).tolist(), 1)
    ]


def _basis_columns(name: str, factor: Factor) -> list[BasisColumn]:
    if not isinstance(factor, Categorical):
        return [BasisColumn(name, name, (((name, None), 1.0),))]
    return label_columns(name, factor, list(range(len(factor.labels))))


def label_columns(name: str, factor: Categorical, among: list[int]) -> list[BasisColumn]:
    """Helmert contrasts among the labels at these positions, with mean square 1 over them."""
    features = [(name, position) for position in range(len(factor.labels))]
    rows = _helmert(len(among)) * np.sqrt(len(among)) @ np.eye(len(features))[among]
    return [
        BasisColumn(f"{name}[{factor.labels[position]}]", name, tuple(zip(features, row, strict=True)))
        for position, row in zip(among[1:], rows.tolist(), strict=True)
    ]


def _helmert(count: int) -> Float[np.ndarray, "count-1 count"]:
    """Orthonormal contrasts: each level against the mean of those before it."""
    level, position = np.arange(1, count)[:, None], np.arange(count)
    return (level * (position == level) - (position < level)) / np.sqrt(level * (level + 1))


def _cubic_blending(components: list[str]) -> Iterator[Column]:
    """Scheffé's terms a b (a - b). The components are sorted by name, so their given order changes no sign."""
    for a, b in itertools.combinations(components, 2):
        plain = [BasisColumn(name, name, (((name, None), 1.0),)) for name in (a, b)]
        name = f"({a} - {b})"
        yield product_column((*plain, BasisColumn(name, name, (((a, None), 1.0), ((b, None), -1.0)))))


def product_column(parts: tuple[BasisColumn, ...]) -> Column:
    def written(names: list[str]) -> str:
        return ":".join(name if power == 1 else f"{name}^{power}" for name, power in Counter(names).items())

    return Column(written([part.name for part in parts]), written([part.group for part in parts]), parts)


def columns_named(text: str, columns: list[Column], factors: Mapping[str, Factor], kind: str) -> list[int]:
    """The positions of the columns that a column's name, a preset or a formula picks out."""
    names = [column.name for column in columns]
    if text in names:
        return [names.index(text)]
    every_power = dict.fromkeys(factors, 4)
    own = _columns(text, model_terms(text, factors, every_power), set(), factors)
    named = {column.name for column in (*own, *neighbour_columns(text, factors, every_power))}
    if not named.intersection(names):
        raise unknown(f"{kind} term", text, names)
    return [index for index, name in enumerate(names) if name in named]


def unnamed_columns(kind: str, count: int) -> list[Column]:
    """The columns of a model that is a function."""
    return [Column(f"{kind}[{index}]", f"{kind}[{index}]") for index in range(count)]
