"""JAX's settings while jaxdoe computes. They hold for one thread, and the user's own come back afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import jax

SUPPORTED = ("cpu", "gpu")  # a TPU cannot compile an LU factorisation in float64
SETTINGS = {
    "enable_x64": True,
    "threefry_partitionable": True,  # or a seed would give other random numbers
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "debug_infs": False,  # a design without pure error has an infinite value
    "debug_nans": False,
    "debug_key_reuse": False,
    "disable_jit": False,
    "transfer_guard": "allow",
    "default_matmul_precision": "highest",  # a GPU would otherwise round float32 products to TF32
}


@contextmanager
def own_settings() -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def local_devices() -> tuple[Any, ...]:
    """All of this host's, or the one that the user chose with `jax.default_device`. The CPU if those will not do."""
    chosen = chosen_devices()
    return chosen if chosen[0].platform in SUPPORTED else tuple(jax.local_devices(backend="cpu"))


def chosen_devices() -> tuple[Any, ...]:
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def host_device() -> Any:
    """A CPU, unless JAX was told to start without one."""
    if (first := local_devices()[0]).platform != "cpu":
        with suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return first
