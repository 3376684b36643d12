"""Finite fields. An element of GF(pᵐ) is an integer, whose digits in base p are a polynomial's coefficients."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int


def prime_of(order: int) -> int | None:
    """The prime of which `order` is a power, if it is one."""
    prime = next((divisor for divisor in range(2, math.isqrt(order) + 1) if order % divisor == 0), order)
    return prime if order > 1 and prime ** round(math.log(order, prime)) == order else None


def digits(base: int, length: int) -> Int[np.ndarray, "numbers length"]:
    """Of 0, 1, ... with the lowest digit first."""
    return np.arange(base**length)[:, None] // base ** np.arange(length) % base


class Field(NamedTuple):
    prime: int
    powers: Int[np.ndarray, " order-1"]  # of an element that generates all but 0

    @property
    def order(self) -> int:
        return len(self.powers) + 1

    @property
    def logs(self) -> Int[np.ndarray, " order"]:
        return np.concatenate([[0], np.argsort(self.powers)])

    def add(self, a: Int[np.ndarray, "..."], b: Int[np.ndarray, "..."], sign: int = 1) -> Int[np.ndarray, "..."]:
        """a + sign · b."""
        places = self.prime ** np.arange(round(math.log(self.order, self.prime)))
        return np.asarray(sum((a // place + sign * (b // place)) % self.prime * place for place in places))

    def multiply(self, a: Int[np.ndarray, "..."], b: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        logs = self.logs
        return np.where((a == 0) | (b == 0), 0, self.powers[(logs[a] + logs[b]) % (self.order - 1)])

    def character(self, a: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """1 for a square, -1 for any other element, and 0 for 0."""
        return np.where(a == 0, 0, 1 - 2 * (self.logs[a] % 2))


@lru_cache(maxsize=64)
def field(order: int) -> Field:
    """Try each rule xᵐ = a polynomial of lower degree, until the powers of x run through the whole field."""
    prime = prime_of(order)
    if prime is None:
        raise ValueError(f"No field has {order} elements.")
    degree = round(math.log(order, prime))
    for rule in itertools.product(range(1, prime), *[range(prime)] * (degree - 1)):
        power, powers = [1] + [0] * (degree - 1), dict[int, None]()
        while (element := sum(digit * prime**place for place, digit in enumerate(power))) not in powers:
            powers[element] = None
            power = [(lower + power[-1] * digit) % prime for lower, digit in zip([0, *power], rule, strict=False)]
        if len(powers) == order - 1:
            break
    return Field(prime, np.array(list(powers)))
