"""Two-level designs from quaternary codes (Xu and Wong, 2007), for models with all their interactions.

The runs are all u in the group Z₄ᵃ × Z₂ᵇ, in which Z₂ counts as 0 or 2. Each g of the group gives a column, which is
-1 where u·g mod 4 is 2 or 3. These columns are orthogonal, and a product of three lies on one of them or is shared
equally among four. The model is orthogonal when no chosen column, the constant included, has a share in the product
of three others. So the search counts shares, and never builds a design.

An element is an integer. Its lowest 2a bits are the digits from Z₄, and `low` marks the lower bit of each.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.support.hadamard import Signs

FEWEST_FACTORS = 7  # below, a regular fraction is as good
FEWEST_RUNS = 0.8  # over the model's columns. Added runs complete a code that is a little too small
CHAINS = 16
PASSES, LARGE_PASSES = 12, 4  # over the columns, in one try
TRIES = 12  # at an effort of 1
LARGE = 24  # factors. With more, no code is orthogonal, and many short, cool tries do better
CLOSE, MOST_COMPARED = 1.3, 64  # shares are a rough guide, so codes up to this multiple of the least are compared
POLISHED, POLISH_WORK, OFFERED = 6, 1.5e9, 16  # codes; their runs times their factors, squared; columns
KEPT = 3  # codes that score alike can finish some percent apart
TEMPERATURE, LARGE_TEMPERATURE = 0.8, 0.3
WHOLE_SHARE = 5.0  # against 1 for a quarter. Above 4, since it makes the model singular
MOST_SPARE = 64

Elements: TypeAlias = Int[np.ndarray, "..."]


class Code(NamedTuple):
    low: int
    chosen: Elements  # the constant, then one for each factor
    shares: float


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    k = len(brief.two_level)
    if k < FEWEST_FACTORS or len(brief.terms_in(brief.two_level)) < k * k / 4:
        return
    passes, temperature = (PASSES, TEMPERATURE) if k <= LARGE else (LARGE_PASSES, LARGE_TEMPERATURE)
    tries = brief.effort * TRIES * min(1, PASSES / passes * (LARGE / k) ** 4)
    for size in brief.near_sizes(2**bits for bits in range(5, 13) if 2**bits >= FEWEST_RUNS * k * (k + 1) / 2):
        codes: list[Code] = []
        for _ in range(math.ceil(tries)):
            codes += _search(size, k, math.ceil(passes * min(tries, 1)), temperature, rng, brief.goes_on)
            if (least := min(code.shares for code in codes)) == 0 or not brief.goes_on():
                break
        close = sorted((code for code in codes if code.shares <= CLOSE * least), key=lambda code: code.shares)
        compared = close[: math.ceil(brief.effort * MOST_COMPARED) if brief.goes_on() else 1]
        compared.sort(key=lambda code: -_promise(size, code, brief.runs))
        if least > 0 and (count := int(brief.effort * min(POLISHED, POLISH_WORK / (size * k) ** 2))):
            compared = [_polished(size, code, brief) for code in compared[:count]] + compared[count:KEPT]
            compared.sort(key=lambda code: -_promise(size, code, brief.runs))
        for code in compared[:KEPT]:
            yield brief.from_signs("quaternary code", code_columns(size, code.low, code.chosen[1:]), _spare(size, code))


def _interactions(size: int, code: Code) -> Float[np.ndarray, "runs terms"]:
    columns, (first, second) = code_columns(size, code.low, code.chosen), np.triu_indices(len(code.chosen), 1)
    return (columns[:, first] * columns[:, second]).astype(float)


def _ridge(size: int, runs: int) -> float:
    """It stands for the runs that are still to be added."""
    return max(runs - size, 2) / 2


def _promise(size: int, code: Code, runs: int) -> float:
    """log det of the interaction model."""
    model = _interactions(size, code)
    return round(np.linalg.slogdet(model.T @ model + _ridge(size, runs) * np.eye(model.shape[1]))[1], 6)


def _polished(size: int, code: Code, brief: Brief) -> Code:
    """One pass in which each factor takes the most promising of the columns with the least shares."""
    chosen, k, model = code.chosen.astype(int), len(code.chosen) - 1, _interactions(size, code)
    inverse = np.linalg.inv(model @ model.T + _ridge(size, brief.runs) * np.eye(size))
    triples = np.array(list(itertools.combinations(range(k), 3))).T[:, None]

    def updated(products: Float[np.ndarray, "k runs"], sign: int) -> Float[np.ndarray, "runs runs"]:
        solved = products @ inverse
        return inverse - solved.T @ np.linalg.solve(sign * np.eye(k) + solved @ products.T, solved)

    for place in itertools.takewhile(lambda _: brief.goes_on(), range(1, k + 1)):
        others = np.delete(chosen, place)
        shares = product_shares(size, np.array([[code.low]]), *others[triples])[0]
        shares[others], shares[chosen[place]] = np.inf, -1
        offered = np.argsort(shares, stable=True)[:OFFERED]
        products = code_columns(size, code.low, offered).T[:, None] * code_columns(size, code.low, others).T * 1.0
        inverse = updated(products[0], -1)
        solved = (products.reshape(-1, size) @ inverse).reshape(products.shape)
        best = np.linalg.slogdet(np.eye(k) + solved @ products.mT)[1].round(6).argmax()
        chosen[place], inverse = offered[best], updated(products[best], 1)
    return code._replace(chosen=chosen)


def code_columns(size: int, low: int, elements: Elements) -> Signs:
    u, g, count = np.arange(size)[:, None], elements, np.bitwise_count
    twos = count((u >> 1) & g & low) + count(u & (g >> 1) & low) + count(u & g & ~(3 * low))
    return np.where((count(u & g & low) + 2 * twos) & 2, -1, 1)


def _spare(size: int, code: Code) -> Signs:
    """The columns that have the least share in the interactions."""
    (low, chosen, _), others = code, np.setdiff1d(np.arange(size), code.chosen)
    first, second = np.triu_indices(len(chosen), 1)
    shares = product_shares(size, np.array([[low]]), np.zeros((1, 1), int), chosen[None, first], chosen[None, second])
    return code_columns(size, low, others[np.argsort(shares[0, others], stable=True)[:MOST_SPARE]])


def product_shares(size: int, low: Elements, a: Elements, b: Elements, c: Elements) -> Float[np.ndarray, "chains size"]:
    """For each chain, every column's shares in the products a b c, which run along the second axis."""
    total = a ^ b ^ c ^ (((a & b) ^ (a & c) ^ (b & c)) & low) << 1
    total += (size * np.arange(len(total))[:, None]).astype(total.dtype)  # each chain counts in bins of its own
    twice_a, twice_b, twice_c = ((each & low) << 1 for each in (a, b, c))
    on_first = (twice_c == twice_a) | (twice_c == twice_b)
    is_whole, bins = on_first | (twice_a == twice_b), len(total) * size
    four = np.stack([total ^ each for each in (twice_c, twice_b, twice_a, twice_a ^ twice_b ^ twice_c)])
    whole = np.where(on_first, four[0], four[1])[is_whole]
    quarters = np.bincount(four.ravel(), minlength=bins) - np.bincount(four[:, is_whole].ravel(), minlength=bins)
    return (quarters + WHOLE_SHARE * np.bincount(whole, minlength=bins)).reshape(-1, size)


def _search(
    size: int, k: int, passes: int, temperature: float, rng: np.random.Generator, goes_on: Callable[[], bool]
) -> list[Code]:
    """Add columns one by one, then draw each again in turn. The chains take turns at the two largest a."""
    most = (size.bit_length() - 1) // 2
    low = ((4 ** np.resize([most, most - 1], CHAINS)[:, None] - 1) // 3).astype(np.uint16)  # for speed
    chains, chosen, shares = np.arange(CHAINS), np.zeros((CHAINS, k + 1), np.uint16), np.zeros((CHAINS, size))
    totals, best, least = np.zeros(CHAINS), chosen.copy(), np.full(CHAINS, np.inf)
    earlier, later = np.tril_indices(k, -1)
    for step in range(k * passes):
        place, count = 1 + step % k, min(step + 1, k)
        others = np.delete(chosen, place, axis=1)[:, :count]
        pairs = [others[:, each[: count * (count - 1) // 2]] for each in (earlier, later)]
        if step >= k:
            shares -= product_shares(size, low, chosen[:, place, None], *pairs)
            totals -= shares[chains, chosen[:, place]]
        drawn = shares + temperature * np.log(rng.standard_exponential(shares.shape))  # the Gumbel-max trick
        drawn[chains[:, None], others] = np.inf
        chosen[:, place] = drawn.argmin(axis=1)
        totals += shares[chains, chosen[:, place]]
        shares += product_shares(size, low, chosen[:, place, None], *pairs)
        if count == k:
            best[totals < least], least = chosen[totals < least], np.minimum(least, totals)
            if least.min() == 0 or not goes_on():
                break
    return list(map(Code, low[:, 0].tolist(), best, least.tolist()))
