"""What is believed of one parameter: a number, or a distribution of SciPy's."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxdoe.errors import DesignError, finite_number, is_number, positive_number, shortened, unknown

SHORTHANDS = ("uniform", "normal", "lognormal")
SCORES = np.linspace(-6, 6, 385)  # the normal scores at which a distribution's quantiles are tabulated
SOLVED_ONE_BY_ONE = ("ksone", "kstwo")  # although they have a method of their own
MOST_COUNTS = 10**6  # over which a discrete distribution's chances are summed

Shares = Float[np.ndarray, " draws"]


@dataclass(frozen=True)
class Quantiles:
    """Any continuous distribution, by its values at `SCORES`."""

    values: tuple[float, ...]

    def ppf(self, shares: Shares) -> Float[np.ndarray, " draws"]:
        from scipy.interpolate import PchipInterpolator  # slow to import

        return PchipInterpolator(SCORES, self.values)(ndtri(shares).clip(SCORES[0], SCORES[-1]))


def checked_belief(name: str, given: Any) -> Any:
    if is_number(given):
        return finite_number(f"The prior of {name!r}", given)
    if isinstance(given, Mapping) and len(given) == 1:
        return _from_shorthand(name, *next(iter(given.items())))
    if isinstance(given, Quantiles):
        return given
    from scipy import stats  # slow to import

    is_object = hasattr(given, "icdf") and not isinstance(given, type)  # such as stats.Normal(mu=2, sigma=0.5)
    kind = getattr(given, "dist", None)
    if not is_object and (kind is None or type(getattr(stats, str(kind.name), None)) is not type(kind)):
        raise DesignError(
            f"The prior of {name!r} must be a number or one of SciPy's distributions, such as "
            f"scipy.stats.norm(2, 0.5); you gave {shortened(given)}. For any other, give a table of draws."
        )
    if np.ndim(middle := given.icdf(0.5) if is_object else given.ppf(0.5)) or not np.isfinite(middle):
        raise DesignError(f"The prior of {name!r} is no proper distribution of one number. Check its arguments.")
    return _in_a_form_to_save(name, given) if is_object else given


def _in_a_form_to_save(name: str, given: Any) -> Any:
    from scipy import stats

    if isinstance(given, stats.Normal):
        return stats.norm(float(given.mean()), float(given.standard_deviation()))
    if isinstance(given, stats.Uniform):
        return stats.uniform(float(given.a), float(given.b - given.a))
    if type(given) is getattr(stats, "Binomial", None):
        return stats.binom(float(given.n), float(given.p))
    values = given.icdf(ndtr(SCORES))
    if not np.isfinite(values).all() or (values % 1 == 0).all():
        raise DesignError(f"The prior of {name!r} is discrete, or has no quantiles. Give a table of its draws instead.")
    return Quantiles(tuple(values.tolist()))


def _from_shorthand(name: str, kind: str, numbers: Any) -> Any:
    """As in a problem file."""
    from scipy import stats

    if kind not in SHORTHANDS:
        raise unknown(f"distribution in the prior of {name!r}", kind, SHORTHANDS)
    if not isinstance(numbers, list | tuple) or len(numbers) != 2:
        raise DesignError(f"The {kind} prior of {name!r} takes two numbers; you gave {shortened(numbers)}.")
    first, second = (finite_number(f"A number in the prior of {name!r}", each) for each in numbers)
    if kind == "uniform":
        return stats.uniform(first, positive_number(f"The width of the prior of {name!r}", second - first))
    spread = positive_number(f"The standard deviation in the prior of {name!r}", second)
    return stats.norm(first, spread) if kind == "normal" else stats.lognorm(spread, scale=math.exp(min(first, 700)))


def quantiles_of(belief: Any, shares: Shares) -> Float[np.ndarray, " draws"]:
    """Where SciPy has no formula for them, it would solve for each in turn. They are then read from a table."""
    from scipy import stats

    if isinstance(belief, Quantiles):
        return belief.ppf(shares)
    if type(belief.dist)._ppf is not stats.rv_continuous._ppf and belief.dist.name not in SOLVED_ONE_BY_ONE:
        return belief.ppf(shares)
    if isinstance(belief.dist, stats.rv_continuous):
        return _tabulated(belief).ppf(shares)
    low, high = belief.ppf([shares.min(), shares.max()])
    if high - low > MOST_COUNTS:
        return belief.ppf(shares)
    chances = belief.cdf(low) + np.cumsum(np.append(0, belief.pmf(np.arange(low + 1, high))))
    return np.minimum(low + np.searchsorted(chances, shares), high)


@lru_cache(maxsize=64)
def _tabulated(belief: Any) -> Quantiles:
    """A few quantiles bracket the others, which are then solved for all at once."""
    from scipy.optimize.elementwise import find_root

    shares, gap = ndtr(SCORES), 32
    anchors = pd.Series([_quantile_or_nan(belief, each) for each in shares[::gap]]).ffill().bfill()
    values = np.repeat(anchors.to_numpy(), gap)[: len(shares)]
    inner = np.flatnonzero(np.arange(len(shares)) % gap)
    bracket = values[inner], values[(inner // gap + 1) * gap]
    found = find_root(
        lambda x, share: belief.cdf(x) - share, bracket, args=(shares[inner],), tolerances={"xrtol": 1e-9}
    )
    values[inner] = np.where(found.success, found.x, bracket[0])
    return Quantiles(tuple(np.maximum.accumulate(values).tolist()))


def _quantile_or_nan(belief: Any, share: float) -> float:
    """SciPy's solver can fail far out in a tail."""
    try:
        return float(belief.ppf(share))
    except (ValueError, RuntimeError):
        return math.nan


def belief_record(belief: Any) -> Any:
    if is_number(belief):
        return belief
    if isinstance(belief, Quantiles):
        return {"quantiles": belief.values}
    arguments = [np.asarray(each, float).tolist() for each in belief.args]
    keywords = {name: np.asarray(each, float).tolist() for name, each in belief.kwds.items()}
    return {"distribution": belief.dist.name, "arguments": arguments, "keywords": keywords}


def belief_from(record: Any) -> Any:
    """Formats 3 and 4 have null for an infinite argument. Its sign is the one that makes a distribution."""
    from scipy import stats

    if is_number(record):
        return record
    if "quantiles" in record:
        return Quantiles(tuple(np.reshape(record["quantiles"], len(SCORES)).astype(float).tolist()))
    kind = getattr(stats, record["distribution"])
    if not isinstance(kind, stats.rv_continuous | stats.rv_discrete):
        raise KeyError(record["distribution"])
    names, count = list(record["keywords"]), len(record["arguments"])
    saved = [*record["arguments"], *record["keywords"].values()]
    choices = [(math.inf, -math.inf) if each is None else (np.asarray(each, float).tolist(),) for each in saved]
    for values in itertools.product(*choices):
        belief = kind(*values[:count], **dict(zip(names, values[count:], strict=True)))
        if not np.isnan(belief.support()).any():
            return belief
    raise ValueError(f"{record['distribution']} has impossible arguments")
