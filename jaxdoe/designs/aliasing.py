"""The potential terms that a design cannot tell apart, however large they are."""

import math

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.matrices import DesignMatrices
from jaxdoe.designs.fractions.confounding import signs_in
from jaxdoe.errors import listing
from jaxdoe.problem.models.estimability import SPANNED, unexplained
from jaxdoe.problem.models.terms import model_columns
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.region.points import Points

MOST_GROUPS = 6  # that are named
MOST_FACTORS = 40  # whose products are looked at, and columns in one product


def complete_aliasing(problem: Problem, design: DesignMatrices) -> list[str]:
    """In sentences. Two terms are aliased if the primary model leaves the same of both, but for a factor."""
    if not problem.potential_columns:
        return []
    names, fitted = np.array(problem.potential_terms), np.hstack([design.blocks, design.primary])
    left = unexplained(np.asarray(design.potential), fitted)
    lengths = np.linalg.norm(left, axis=0)
    shows = lengths > SPANNED
    groups = [names[shows][each].tolist() for each in _parallel_columns(left[:, shows] / lengths[shows])]

    sentences = []
    if groups:
        named = "; ".join(listing(group, 8) for group in groups[:MOST_GROUPS])
        if len(groups) > MOST_GROUPS:
            named += f"; and {len(groups) - MOST_GROUPS} more such groups"
        sentences.append(f"These runs cannot tell apart the terms within each of these aliased groups: {named}.")
    if not shows.all():
        sentences.append(
            f"These potential terms are aliased with the fitted ones, so no test can show them: "
            f"{listing(names[~shows].tolist(), 8)}."
        )
    return sentences


def aliased_products(problem: Problem, points: Points, design: DesignMatrices) -> list[str]:
    """With no potential terms: the fitted terms that these runs cannot tell from a product of two other factors."""
    n_factors, columns = len(problem.factors), problem.primary_columns
    if problem.potential_columns or not isinstance(problem.primary, str) or n_factors > MOST_FACTORS:
        return []
    if problem.design_region.in_mixture.any() or math.prod(sorted(_widths(problem))[-2:]) > MOST_FACTORS:
        return []
    products = model_columns("interactions", problem.factors, problem.models.n_levels, problem.models.primary)
    products = [each for each in products if len(each.factors) == 2]
    if not products:
        return []
    matrix = np.hstack([design.primary, problem.models.coding.polynomial(products)(points)])
    # A center run must have some label, which sets that apart from a product, but only a little.
    two_level = signs_in(problem, points) if problem.design_region.is_categorical.any() else None
    runs = slice(None) if two_level is None else two_level[1]
    left = unexplained(matrix[runs], np.asarray(design.blocks)[runs])
    lengths, names = np.linalg.norm(left, axis=0), np.array([each.name for each in (*columns, *products)])
    shows = np.flatnonzero(lengths > SPANNED)
    groups = [shows[each] for each in _parallel_columns(left[:, shows] / lengths[shows])]
    named = [f"{names[first]} with {listing(names[others], 4)}" for first, *others in groups if first < len(columns)]
    if not named:
        return []
    rest = f"; and {len(named) - MOST_GROUPS} more" if len(named) > MOST_GROUPS else ""
    return [
        "These fitted terms are aliased with products that the model leaves out, so an effect may belong to either: "
        f"{'; '.join(named[:MOST_GROUPS])}{rest}."
    ]


def _widths(problem: Problem) -> list[int]:
    return [len(each.labels) - 1 if isinstance(each, Categorical) else 1 for each in problem.factors.values()]


def _parallel_columns(unit: Float[np.ndarray, "n q"]) -> list[list[int]]:
    """The groups of two or more. Such columns cast equal shadows on any direction, so not every pair is compared."""
    shadows = np.abs(np.random.default_rng(0).normal(size=len(unit)) @ unit)
    order, groups = np.argsort(shadows), []
    for near in np.split(order, 1 + np.flatnonzero(np.diff(shadows[order]) > SPANNED)):
        while len(near) > 1:
            is_parallel = np.abs(unit[:, near[0]] @ unit[:, near]) > 1 - 1e-10
            if is_parallel.sum() > 1:
                groups.append(sorted(near[is_parallel].tolist()))
            near = near[~is_parallel]
    return sorted(groups)
