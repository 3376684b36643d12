"""The best design's value at each draw, against which over_prior="worst" measures."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.tracing import code_of
from jaxdoe.problem.problem import Problem
from jaxdoe.support.runtime.users_code import last_seen

_found: WeakKeyDictionary[Problem, dict[Any, np.ndarray]] = WeakKeyDictionary()


def best_log_values(problem: Problem, criterion: Criterion) -> Float[np.ndarray, " draws"]:
    from jaxdoe.engine.search import search_many  # the one place where a criterion rests on a search

    assert problem.likelihood is not None
    known = _found.setdefault(problem, {})
    key = criterion, last_seen(code_of(criterion)), problem.models.functions_state
    if key not in known:
        guesses = (dict(zip(problem.likelihood.names, each, strict=True)) for each in problem.likelihood.report_draws)
        with warnings.catch_warnings(action="ignore"):  # the problem itself has given them
            local = [problem.replace(prior=each, prior_draws=None, over_prior="log") for each in guesses]
            known[key] = np.log([each.value for each in search_many(local, criterion, progress=False)])
    return known[key]
