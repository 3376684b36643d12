"""Seeing a user's function as it is now.

What a function computes may change with a global, a closure or an attribute, though it stays the same object. Only its
trace shows that. So each call traces it afresh, and what was compiled serves only while the trace is the same.
"""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from jaxdoe.support.runtime.settings import own_settings

MOST_REMEMBERED = 1024

_last_seen: dict[Hashable, str] = {}


def fingerprint(trace: ClosedJaxpr) -> str:
    """Equal for traces that compute the same."""
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", str(trace)).encode())
    for constant in (*trace.consts, *_constants_in(trace.jaxpr)):
        if isinstance(constant, jax.core.Tracer):  # of the user's own jit or grad, within which nothing is kept
            continue
        is_key = isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def equations_of(jaxpr: Any) -> Iterator[Any]:
    """With those of the traces within it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_of(inner)


def _constants_in(jaxpr: Any) -> Iterator[Any]:
    """A trace's text leaves out its arrays."""
    for equation in equations_of(jaxpr):
        yield from (each.val for each in equation.invars if isinstance(each, Literal))
        for given in equation.params.values():
            for each in given if isinstance(given, tuple) else [given]:
                yield from getattr(each, "consts", ())


def remember(code: Hashable, trace: ClosedJaxpr) -> None:
    """What a user's criterion computes now. Its programs are compiled for that."""
    _last_seen.pop(code, None)
    _last_seen[code] = fingerprint(trace)
    for oldest in list(_last_seen)[:-MOST_REMEMBERED]:
        _last_seen.pop(oldest, None)


def last_seen(code: Any) -> str | None:
    return _last_seen.get(code) if isinstance(code, Hashable) else None


class Snapshot:
    """A function of float64 vectors, as it is now. A fit keeps its own, and so goes on predicting as it was fitted."""

    def __init__(self, function: Callable[..., Any], *lengths: int) -> None:
        self.shapes = [jax.ShapeDtypeStruct((length,), np.float64) for length in lengths]
        with own_settings():  # JAX would remember the trace of a function that it has met, hence the lambda
            self.trace = jax.make_jaxpr(lambda *vectors: function(*vectors))(*self.shapes)
        self.fingerprint = fingerprint(self.trace)

    @property
    def operations(self) -> set[str]:
        """The names of those in its trace."""
        return {equation.primitive.name for equation in equations_of(self.trace.jaxpr)}

    def __call__(self, *vectors: Any) -> Any:
        with own_settings():
            (result,) = jaxpr_as_fun(self.trace)(*(each.astype(np.float64) for each in vectors))
            return result.astype(vectors[0].dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and other.fingerprint == self.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


class _ByIdentity:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__name__ = function, getattr(function, "__name__", type(function).__name__)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function itself, or a stand-in for one that cannot be a key, such as an instance of a plain dataclass."""
    try:
        hash(function)
    except TypeError:
        return _ByIdentity(function)
    return function
