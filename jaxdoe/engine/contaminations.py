"""The draws of the potential terms' coefficients, over τ, by which a search scores MSE_D."""

import math

import numpy as np
from jaxtyping import Float


def standard_draws(q: int, count: int | None, seed: int) -> Float[np.ndarray, "q draws"]:
    """Normal draws, whitened so that their second moment is exactly I. Fewer than q are made orthogonal."""
    count = count or (max(32, q) if q <= 64 else 32)
    left, _, right = np.linalg.svd(np.random.default_rng([seed, 0]).normal(size=(q, count)), full_matrices=False)
    return left @ right * math.sqrt(max(q, count))
