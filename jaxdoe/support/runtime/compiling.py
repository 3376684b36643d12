"""Compiling for the device in use, with options that suit many small operations."""

import hashlib
import pickle
import re
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxdoe.support.runtime import cache as disk
from jaxdoe.support.runtime.settings import host_device, local_devices, own_settings
from jaxdoe.support.runtime.users_code import last_seen

# XLA's defaults for a CPU suit a few large operations.
# `python -m experiments.benchmarks.speed compiler_options` gives the gain.
CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it keeps a sum from fusing with what is summed
}
QUICK_CPU_OPTIONS = CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}  # it compiles sooner, and may run slower
GPU_OPTIONS = {
    "xla_gpu_enable_triton_gemm": False,  # XLA's own kernels for products fail to compile for some shapes
    "xla_gpu_deterministic_ops": True,  # or a seed would not fix the design
}
MOST_STATES = 4  # of a user's criterion, for which one program stays compiled


def run(function: Callable[..., Any], static: tuple, arguments: tuple, quick: bool = False) -> Any:
    """`function(*static, *arguments)` as NumPy arrays, by a program that is compiled once for these shapes.

    `quick` is for a program that takes longer to compile than to run.
    """
    return jax.device_get(start(function, static, arguments, quick))


def start(function: Callable[..., Any], static: tuple, arguments: tuple, quick: bool = False) -> Any:
    """The same, with the results left on the device. They may be the arguments of another call."""
    compiled = prepare(function, static, arguments, quick)
    with own_settings():
        return compiled(*map(_as_array, jax.tree.leaves(arguments)))


def placed(tree: Any, device: Any) -> Any:
    """On a device, for arrays that many calls take."""
    with own_settings():
        return jax.device_put(tree, device)


def _as_array(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) and leaf.devices() == {local_devices()[0]} else np.asarray(leaf)


def run_on_cpu(function: Callable[..., Any], static: tuple, arguments: tuple) -> Any:
    """The same for a small program, which a GPU would only slow down."""
    with jax.default_device(host_device()):
        return run(function, static, arguments, quick=True)


def for_each(function: Callable[..., Any], arguments: tuple) -> Any:
    """`vmap`, but in turn on a CPU. That suits a solver, whose steps differ in number, and which may call LAPACK."""
    in_turn = partial(jax.lax.map, lambda own: function(*own))
    return jax.lax.platform_dependent(arguments, cpu=in_turn, default=lambda whole: jax.vmap(function)(*whole))


def in_blocks(function: Callable[..., Any], static: tuple, arguments: tuple, size: int, in_turn: bool) -> Any:
    """`function(*static, *row)` for each row of the arguments, on the CPU. One program serves any number of rows."""
    found, total = [], len(arguments[0])
    for start in range(0, total, size):
        block = [np.resize(each[start : start + size], (size, *each.shape[1:])) for each in arguments]
        found.append(run_on_cpu(_first_rows, (function, static, in_turn), (np.int32(min(size, total - start)), *block)))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:total], *found)


def _first_rows(function: Callable[..., Any], static: tuple, in_turn: bool, count: Any, *block: Any) -> Any:
    if not in_turn:
        return jax.vmap(partial(function, *static))(*block)
    one = jax.jit(partial(function, *static))  # so that it is traced once

    def add(index: Any, results: Any) -> Any:
        return jax.tree.map(lambda each, own: each.at[index].set(own), results, one(*(each[index] for each in block)))

    shapes = jax.eval_shape(one, *(each[0] for each in block))
    empty = jax.tree.map(lambda each: jax.numpy.zeros((len(block[0]), *each.shape), each.dtype), shapes)
    return jax.lax.fori_loop(0, count, add, empty)


def prepare(function: Callable[..., Any], static: tuple, arguments: tuple, quick: bool = False) -> Any:
    """Compile that program, or load it."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in map(_as_array, leaves))
    with own_settings():
        device = local_devices()[0]
        options = (QUICK_CPU_OPTIONS if quick else CPU_OPTIONS) if device.platform == "cpu" else GPU_OPTIONS
        return program(function, static, structure, shapes, tuple(options.items()), device).compiled()


class Program:
    def __init__(
        self, function: Callable[..., Any], static: tuple, structure: Any, shapes: tuple, options: tuple, device: Any
    ) -> None:
        self.function, self.static, self.structure, self.shapes = function, static, structure, shapes
        self.device, self.options = device, options
        self._lock, self._users_code, self._compiled = threading.Lock(), list[Any](), dict[tuple, Any]()
        self._name = disk.described((function.__module__, function.__name__, static, structure), self._users_code)

    def compiled(self) -> Any:
        with self._lock:
            state = tuple(map(last_seen, self._users_code))
            if state not in self._compiled:
                latest = dict(list(self._compiled.items())[1 - MOST_STATES :])
                self._compiled = latest | {state: self._kept_or_compiled()}
            return self._compiled[state]

    def _lowered(self) -> Any:
        def flat(*leaves: Any) -> Any:
            return self.function(*self.static, *jax.tree.unflatten(self.structure, leaves))

        flat.__name__, shapes = self.function.__name__, [jax.ShapeDtypeStruct(*each) for each in self.shapes]
        with jax.default_device(self.device):  # since JAX's own default may be one that jaxdoe cannot use
            return jax.jit(flat, compiler_options=known(self.options) or None).lower(*shapes)

    def _kept_or_compiled(self) -> Any:
        if jax.process_count() > 1 or (home := disk.folder()) is None:
            return self._lowered().compile()
        device, key = self.device, None
        target = (device, device.device_kind, device.client.platform_version, self.options)
        if not self._users_code:
            key = disk.key_of(target, self._name, self.shapes)
            if kept := self._loaded(disk.read(home, key)):
                return kept
        text = (lowered := self._lowered()).as_text()
        constants = _constants_outside_the_text(lowered)
        if constants is None or "callback" in text:  # into a Python function, which no file can hold
            return lowered.compile()
        # Lowering also readies the libraries that a program calls, such as LAPACK, so then it cannot be skipped.
        if key is None or re.search(r"custom_call @(?!Sharding|SPMD|xla\.sdy)", text):
            key = disk.key_of(target, text, constants, self.shapes)
            if kept := self._loaded(disk.read(home, key)):
                return kept
        compiled = lowered.compile()
        with suppress(Exception):  # the format is JAX's own and experimental, and without it a run is only slower
            disk.write(home, key, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled

    def _loaded(self, content: bytes | None) -> Any:
        if content is not None:
            with suppress(Exception):
                where = {"backend": self.device.client, "execution_devices": [self.device]}
                return serialize_executable.deserialize_and_load(*pickle.loads(content), **where)
        return None


program = lru_cache(maxsize=256)(Program)


def _constants_outside_the_text(lowered: Any) -> list[str] | None:
    """A newer JAX passes large constants as hidden arguments. None if they cannot be seen, as the list is private."""
    with suppress(AttributeError, TypeError):
        return [hashlib.sha256(np.asarray(each).tobytes()).hexdigest() for each in lowered._lowering.const_args]
    return None


def known(options: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The options are XLA's own and not stable, so a version goes without those that it does not know."""
    options = tuple(options)
    return dict(options if not options or _are_known(*options) else filter(_are_known, options))


@cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        with own_settings(), jax.default_device(local_devices()[0]):
            jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.float32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
