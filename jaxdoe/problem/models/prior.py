"""What is believed of the parameters beforehand: a number or a distribution for each, or a table of draws."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.errors import DesignError, by_name, is_number, shortened
from jaxdoe.problem.models.beliefs import belief_from, belief_record, checked_belief, quantiles_of
from jaxdoe.problem.models.prior_table import read_draws

Prior: TypeAlias = dict[str, Any] | pd.DataFrame
Draws: TypeAlias = Float[np.ndarray, "draws p"]

MOST_DRAWS = 2**16
MOST_CORNERED = 6  # parameters


def checked_prior(given: Any, parameters: Sequence[str] | None = None, may_lack: bool = False) -> Prior:
    """The model's `parameters`, where they are known, pick a table's columns. With `may_lack`, some need none."""
    given = by_name(given)
    is_columns = isinstance(given, Mapping) and given and all(np.ndim(each) == 1 for each in given.values())
    if isinstance(given, Mapping) and not is_columns:
        return {str(name): checked_belief(str(name), each) for name, each in given.items()}
    if is_columns and max(map(len, given.values())) == 2:
        raise DesignError(
            "In prior=, a pair of numbers could be a range or two draws. For a range, use scipy.stats.uniform."
        )
    if not is_columns and not isinstance(given, str | os.PathLike | pd.DataFrame):
        raise DesignError(
            f"prior maps each parameter to a number or a SciPy distribution, or is a table of draws; "
            f"you gave {shortened(given)}."
        )
    return read_draws(
        {name: np.asarray(each) for name, each in given.items()} if is_columns else given, parameters, may_lack
    )


def draws_of(prior: Prior, parameters: Sequence[str], count: int, seed: int) -> Draws:
    """Sobol points, or rows of a table. A parameter that is left out is 0, and a prior of numbers has one draw."""
    if isinstance(prior, pd.DataFrame):
        rows = np.random.default_rng(seed).permutation(len(prior))[:count]
        return prior.reindex(columns=list(parameters), fill_value=0.0).to_numpy(float)[rows]
    uncertain = sorted(name for name, each in prior.items() if not is_number(each))
    shares = _sobol(len(uncertain), count, seed) if uncertain else np.zeros((1, 0))
    columns = {name: quantiles_of(prior[name], own) for name, own in zip(uncertain, shares.T, strict=True)}
    return np.column_stack([columns.get(name, np.full(len(shares), prior.get(name, 0.0))) for name in parameters])


def extreme_draws(prior: Prior, parameters: Sequence[str], count: int) -> Draws:
    """Those over which a worst case is taken: all the rows of a table, or so many draws and the corners of ranges."""
    if isinstance(prior, pd.DataFrame):
        return prior.reindex(columns=list(parameters), fill_value=0.0).to_numpy(float)
    draws = draws_of(prior, parameters, count, 0)
    ends = {
        j: quantiles_of(prior[name], np.array([0.0, 1.0])) for j, name in enumerate(parameters) if np.ptp(draws[:, j])
    }
    ends = {j: each for j, each in ends.items() if np.isfinite(each).all()}
    if not 0 < len(ends) <= MOST_CORNERED:
        return draws
    corners = np.tile(np.median(draws, axis=0), (2 ** len(ends), 1))
    corners[:, list(ends)] = list(itertools.product(*ends.values()))
    return np.vstack([corners, draws])


@lru_cache(maxsize=16)
def _sobol(dimensions: int, count: int, seed: int) -> Float[np.ndarray, "draws dimensions"]:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=seed).random_base2(math.ceil(math.log2(count)))[:count].clip(1e-12, 1 - 1e-12)


def prior_record(prior: Prior) -> dict[str, Any]:
    if isinstance(prior, pd.DataFrame):
        return {"draws": prior.to_dict("list")}
    return {"parameters": {name: belief_record(each) for name, each in prior.items()}}


def prior_from(record: dict[str, Any]) -> Prior:
    if "draws" in record:
        return pd.DataFrame(record["draws"])
    return {name: belief_from(each) for name, each in record["parameters"].items()}
