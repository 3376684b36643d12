"""Hadamard matrices, with H'H = nI, and conference matrices, which have a zero diagonal and C'C = (n - 1)I."""

import math
from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from jaxdoe.support.finite_fields import field, prime_of

Signs: TypeAlias = Int[np.ndarray, "runs columns"]  # -1 and 1, and 0 for a middle level
Recipe = Callable[[], Signs]  # so that asking whether a matrix exists does not build it


@cache
def conference_recipe(order: int) -> Recipe | None:
    """Paley's matrix over GF(order - 1), or an antisymmetric one doubled. The first is symmetric for order 4m + 2."""
    if order == 2:
        return lambda: np.array([[0, 1], [1, 0]])
    if order % 2 == 0 and prime_of(order - 1):
        return lambda: _paley(order)
    if order % 8 == 0 and (half := conference_recipe(order // 2)):
        return lambda: _doubled(half())
    return None


def _paley(order: int) -> Signs:
    numbers, elements = field(order - 1), np.arange(order - 1)
    matrix = np.ones((order, order), int)
    matrix[1:, 1:] = numbers.character(numbers.add(elements[:, None], elements, sign=-1))
    matrix[:, 0] = -1 if order % 4 == 0 else 1
    matrix[0, 0] = 0
    return matrix


def _doubled(half: Signs) -> Signs:
    unit = np.eye(len(half), dtype=int)
    return np.block([[half, half + unit], [half - unit, -half]])


@cache
def hadamard_recipe(order: int) -> Recipe | None:
    """From a conference matrix in either of Paley's ways, or as a product, as Sylvester's are.

    Paley's come first, since they spread the aliasing with interactions thinly, and a product concentrates it.
    """
    two = np.array([[1, 1], [1, -1]])
    if order == 2:
        return lambda: two
    if order % 4:
        return None
    if whole := conference_recipe(order):
        return lambda: whole() + np.eye(order, dtype=int)
    if order % 8 == 4 and (half := conference_recipe(order // 2)):
        return lambda: np.kron(half(), two) + np.kron(np.eye(order // 2, dtype=int), [[1, -1], [-1, -1]])
    for size in range(2, math.isqrt(order) + 1):
        if order % size == 0 and (left := hadamard_recipe(size)) and (right := hadamard_recipe(order // size)):
            return lambda: np.kron(left(), right())
    return None
