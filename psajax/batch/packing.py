"""A pytree of lanes as one matrix per dtype: moving it is then one operation, not one per leaf."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Packed = dict[str, Array]


def pack(tree: Any) -> Packed:
    groups: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(tree):
        groups.setdefault(leaf.dtype.name, []).append(leaf.reshape(-1, leaf.shape[-1]))
    return {name: jnp.concatenate(leaves) for name, leaves in groups.items()}


def unpacker(like: Any) -> Callable[[Packed], Any]:
    """The inverse of `pack` for trees shaped as `like`, with any number of lanes."""
    leaves, structure = jax.tree.flatten(like)
    layout = [(leaf.dtype.name, leaf.shape[:-1]) for leaf in leaves]

    def unpack(packed: Packed) -> Any:
        used, restored = dict.fromkeys(packed, 0), []
        for name, shape in layout:
            start, used[name] = used[name], used[name] + math.prod(shape)
            restored.append(packed[name][start : used[name]].reshape(*shape, packed[name].shape[-1]))
        return structure.unflatten(restored)

    return unpack
