"""JAX's settings while jaxdoe computes. They hold for one thread, and the user's own come back afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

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
    """All of this host's, or the one that the user chose with `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)
