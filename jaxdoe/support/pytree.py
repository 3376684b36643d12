"""Frozen dataclasses that JAX can trace."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def static(**options: Any) -> Any:
    """Mark a field as structure: a new value compiles a new program. The options are those of `field`."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[Tree]) -> type[Tree]:
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def cast_floats(tree: Tree, dtype: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree)
