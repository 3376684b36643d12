"""Traced programs kept on disk, for the command line.

JAX's own cache holds compiled code, but it must trace a program to find its key, and tracing takes seconds.
A file here is named by all that its trace depends on, so it is never stale, and it can be deleted at any time.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

folder: Path | None = None  # None keeps nothing

_loaded: dict[Path, Callable[..., Any]] = {}


def kept_trace(function: Callable[..., Any], static: tuple, arguments: tuple) -> Callable[..., Any] | None:
    """`function` with its static arguments filled in, traced now or in an earlier run. None if it cannot be kept."""
    if folder is None or jax.device_count() > 1:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    try:
        described = _describe((function.__module__, function.__name__, static, structure))
    except _UsersCodeError:
        return None
    shapes = [(np.shape(leaf), np.result_type(leaf).name) for leaf in leaves]
    key = repr([_installation(), sorted(jax.config.values.items()), jax.devices()[0].device_kind, described, shapes])
    path = folder / f"trace-{hashlib.sha256(key.encode()).hexdigest()}"
    if path not in _loaded:
        flat = jax.jit(lambda *leaves: function(*static, *jax.tree.unflatten(structure, leaves)))
        content = _read(path) or _write(path, jax.export.export(flat)(*leaves).serialize())
        _loaded[path] = partial(_call_on_leaves, jax.export.deserialize(bytearray(content)))
    return _loaded[path]


def _call_on_leaves(exported: jax.export.Exported, *arguments: Any) -> Any:
    return exported.call(*jax.tree.leaves(arguments))


class _UsersCodeError(Exception):
    """What a user's function or class computes cannot be put in a key."""


def _describe(value: Any) -> Any:
    """The whole of a static value, in a form that prints the same in every process."""
    kind = type(value)
    if value is None or isinstance(value, str | int | float | np.generic | jax.Device):
        return value
    if isinstance(value, type):
        return value.__module__, value.__qualname__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, frozenset):
        return sorted(value)
    if isinstance(value, tuple | list):
        return kind.__name__, [_describe(each) for each in value]
    if is_dataclass(value) and kind.__module__.startswith("jaxdoe."):
        return kind.__name__, [_describe(getattr(value, each.name)) for each in fields(value)]
    raise _UsersCodeError


@cache
def _installation() -> list[str]:
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return [hashlib.sha256(source).hexdigest(), *(each.__version__ for each in (jax, jaxlib, np, scipy))]


def _read(path: Path) -> bytes | None:
    """A file starts with the hash of the rest, so that one that is damaged or half written counts as missing."""
    with suppress(OSError):
        saved = path.read_bytes()
        if saved[:32] == hashlib.sha256(saved[32:]).digest():
            return saved[32:]
    return None


def _write(path: Path, content: bytearray) -> bytearray:
    with suppress(OSError):  # without the file, the next run is only slower
        path.write_bytes(hashlib.sha256(content).digest() + content)
    return content
