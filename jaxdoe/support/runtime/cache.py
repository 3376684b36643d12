"""Compiled programs on disk. A file is named by all that its program depends on, so it is never stale.

JAX's own cache is a global setting, and must trace a program to find its key, which takes seconds.
"""

import hashlib
import os
import platform
import sys
import uuid
import warnings
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from inspect import isfunction
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
import scipy

import jaxdoe

MOST_BYTES = 500e6  # beyond it, the programs that were used longest ago go


def folder() -> Path | None:
    """None if the cache is off, or if others could write to it: loading a program runs its code."""
    chosen = os.environ.get("JAXDOE_CACHE", "")
    if chosen.casefold() == "off" or jax.config.values["jax_compilation_cache_dir"]:
        return None
    with suppress(OSError, RuntimeError):
        path = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxdoe")
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_private(path, is_default=not chosen):
            return path
        warnings.warn(
            f"Others may be able to write to {str(path)!r}, so compiled programs are not kept there. Make it yours "
            "alone, as with chmod 700, or set JAXDOE_CACHE to another folder or to off.",
            stacklevel=1,
        )
    return None


def _is_private(path: Path, is_default: bool) -> bool:
    """Python cannot read a folder's permissions on Windows, so there only the one in the user's profile will do."""
    if sys.platform == "win32":
        return is_default
    status = path.stat()
    is_own = not hasattr(os, "getuid") or status.st_uid == os.getuid()
    return is_own and not status.st_mode & 0o022


def key_of(*parts: Any) -> str:
    """With the installation, the machine and JAX's settings."""
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr([_installation(), settings, parts]).encode()).hexdigest()


def described(value: Any, users_code: list[Any]) -> Any:
    """The whole of a static value, in a form that prints the same in every process.

    What a user's function or class computes cannot be described, so any that it holds are added to `users_code`.
    """
    kind = type(value)
    if value is None or isinstance(value, str | int | float | np.generic | jax.Device):
        return value
    if isinstance(value, type) or (
        isfunction(value) and str(value.__module__).startswith("jaxdoe.") and not value.__closure__
    ):
        return value.__module__, value.__qualname__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return described((value.node_data(), value.children()), users_code)
    if isinstance(value, frozenset):
        return sorted(value)
    if isinstance(value, tuple | list):
        return kind.__name__, [described(each, users_code) for each in value]
    if is_dataclass(value) and kind.__module__.startswith("jaxdoe."):
        return kind.__name__, [described(getattr(value, each.name), users_code) for each in fields(value)]
    return users_code.append(value)


@cache
def _installation() -> list[str]:
    source = b"".join(path.read_bytes() for path in sorted(Path(jaxdoe.__file__).parent.rglob("*.py")))
    processor = [platform.node()]  # hosts that share a home folder may differ in their instructions
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text("utf-8").splitlines()
        processor = [line for line in lines if line.startswith(("flags", "Features"))][:1] or processor
    versions = [platform.python_version(), *(each.__version__ for each in (jax, jaxlib, np, scipy))]
    with suppress(PackageNotFoundError):  # neither is imported unless it is needed
        versions += [version("optax"), version("diffrax")]
    return [hashlib.sha256(source).hexdigest(), platform.machine(), *processor, *versions]


def read(home: Path, key: str) -> bytes | None:
    """A file starts with a hash of its key and the rest, so one that is damaged counts as missing."""
    with suppress(OSError):
        saved = (path := home / f"program-{key}").read_bytes()
        if saved[:32] == hashlib.sha256(key.encode() + saved[32:]).digest():
            with suppress(OSError):
                os.utime(path)
            return saved[32:]
    return None


def write(home: Path, key: str, content: bytes) -> None:
    """Under a name of its own first, since another process may be writing the same program."""
    draft = home / f"program-{uuid.uuid4().hex}.tmp"
    with suppress(OSError):  # without the file, the next run is only slower
        draft.touch(0o600)
        draft.write_bytes(hashlib.sha256(key.encode() + content).digest() + content)
        draft.replace(home / f"program-{key}")
        _trim(home)
    with suppress(OSError):
        draft.unlink(missing_ok=True)


def _trim(home: Path) -> None:
    total = 0
    for status, path in sorted(
        ((each.stat(), each) for each in home.glob("program-*")), key=lambda each: -each[0].st_mtime
    ):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)
