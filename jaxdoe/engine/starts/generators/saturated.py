"""Two-level main effects that use up nearly all the runs, at sizes that no Hadamard matrix has."""

import math
from collections.abc import Iterator

import numpy as np

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.engine.starts.circulants import flattest_circulants, orbits_of_multipliers
from jaxdoe.support.hadamard import Signs, hadamard_recipe

FEWEST_RUNS, MOST_RUNS = 14, 260  # a smaller design is easy for the exchange
NEARLY_ALL = 0.85  # of the runs
WORK = 1.5e5  # at an effort of 1, times the square of the runs
MOST_WORK = 4e8
EXCESS_STARTS = 2000
EXCESS_NOISE = np.linspace(3.5, 0.5, 40)  # in each pass, so that a border can leave a poor summit


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    n, k = brief.runs, len(brief.two_level)
    if not FEWEST_RUNS <= n <= MOST_RUNS or not NEARLY_ALL * n <= k + 1 <= n or len(brief.terms) > len(brief.factors):
        return
    if hadamard_recipe(n) or (n % 4 < 3 and k < n - n % 4 and hadamard_recipe(n - n % 4)):  # then that is the best
        return
    if n % 4 == 1 and (recipe := hadamard_recipe(n - 1)):
        yield _core(brief, "bordered Hadamard matrix", _with_border(recipe(), rng))
    yield _core(brief, "pair of circulants", _of_two_circulants(brief, rng))


def _core(brief: Brief, kind: str, matrix: Signs) -> Core:
    """Columns come from both halves in turn, which keeps Ehlich and Wojtas's form when there are fewer factors."""
    in_turn = np.argsort(np.arange(len(matrix)) % math.ceil(len(matrix) / 2), stable=True)
    return brief.from_signs(kind, (matrix * matrix[:, :1])[:, in_turn[1 : 1 + len(brief.two_level)]])


def _of_two_circulants(brief: Brief, rng: np.random.Generator) -> Signs:
    """[[A, B], [-B', A']], with one more row and column if the order is odd.

    Its determinant is the product of |a|² + |b|² over the frequencies. A border adds 2ma to that at frequency 0.
    """
    m, has_border = divmod(brief.runs, 2)
    options: dict = {"first_sum": m, "at_zero": -m * m} if has_border else {"ideal": np.array([4 * m - 2, 2 * m - 2])}
    symmetries, found = orbits_of_multipliers(m), []
    shares = np.array([each.max() + 1 for each in symmetries]) ** 3.0
    for orbits, share in zip(symmetries, shares / shares.sum(), strict=True):
        work = share * brief.effort * min(WORK * brief.runs**2, MOST_WORK)
        circulants, merit, is_ideal = flattest_circulants(orbits, 2, work, rng, brief.goes_on, **options)
        found.append((merit, circulants[0]))
        if is_ideal:
            break
    first, second = max(found, key=lambda each: each[0])[1]
    matrix = np.block([[first, second], [-second.T, first.T]])
    if has_border:
        matrix = np.pad(matrix, (0, 1), constant_values=1)
        matrix[-1, :-1] = -1
    return matrix


def _with_border(hadamard: Signs, rng: np.random.Generator) -> Signs:
    """The determinant grows with u'Hv for a border u and v, so each in turn takes the signs that suit the other."""
    matrix, v = hadamard.astype(float), rng.choice([-1, 1], (len(hadamard), EXCESS_STARTS))
    for noise in EXCESS_NOISE:
        u = np.sign(matrix @ v + rng.normal(0, noise, v.shape))
        v = np.sign(matrix.T @ u + rng.normal(0, noise, v.shape))
    best = np.sum(u * (matrix @ v), axis=0).argmax()
    return np.block([[matrix, u[:, best, None]], [-v[:, best], 1]]).astype(int)
