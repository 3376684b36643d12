"""Compiling for the device in use, with options that suit many small operations."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxdoe.runtime.settings import local_devices, own_settings
from jaxdoe.runtime.traces import kept_trace

# XLA's defaults for a CPU suit a few large operations. `python -m experiments.speed compiler_options` gives the gain.
CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
}
QUICK_CPU_OPTIONS = CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}  # half the compiling, and half the speed


def program(function: Callable[..., Any], static: tuple, arguments: tuple, quick: bool) -> Any:
    """`function(*static, *arguments)`, as a jitted function of the arguments alone.

    `quick` is for a program that takes longer to compile than to run.
    """
    kept, platform = kept_trace(function, static, arguments), local_devices()[0].platform
    return jitted(function, static, platform, quick) if kept is None else jitted(kept, (), platform, quick)


@lru_cache(maxsize=256)
def jitted(function: Callable[..., Any], static: tuple, platform: str, quick: bool) -> Any:
    return jax.jit(partial(function, *static), compiler_options=_cpu_options(quick) if platform == "cpu" else None)


def _cpu_options(quick: bool) -> dict[str, Any]:
    """The options are XLA's own and not stable, so a version goes without those that it does not know."""
    return dict(filter(_is_known, (QUICK_CPU_OPTIONS if quick else CPU_OPTIONS).items()))


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        with own_settings():
            jax.jit(lambda x: x, compiler_options=dict([option])).lower(np.float32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
