"""A pytree of lanes as one matrix per dtype: moving it is then one operation, not one per leaf."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Packed = dict[str, Array]


def pack(tree: Any, concatenate: Any = jnp.concatenate) -> Packed:
    groups: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(tree):
        groups.setdefault(leaf.dtype.name, []).append(leaf.reshape(-1, leaf.shape[-1]))
    return {name: concatenate(leaves) for name, leaves in groups.items()}


@dataclasses.dataclass(frozen=True)
class Layout:
    """How to undo `pack`, for any number of lanes."""

    structure: Any
    leaves: tuple[tuple[str, tuple[int, ...]], ...]

    @staticmethod
    def of(tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple((leaf.dtype.name, leaf.shape[:-1]) for leaf in leaves))

    def unpack(self, packed: Packed) -> Any:
        used, restored = dict.fromkeys(packed, 0), []
        for name, shape in self.leaves:
            start, used[name] = used[name], used[name] + math.prod(shape)
            restored.append(packed[name][start : used[name]].reshape(*shape, packed[name].shape[-1]))
        return self.structure.unflatten(restored)
