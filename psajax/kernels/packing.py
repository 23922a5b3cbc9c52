"""This module packs a pytree of arrays with lanes last into one matrix for each dtype.

Moving or gathering lanes then takes one operation for each matrix, and not one for each leaf.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Packed = dict[str, Array]

# A leaf with more numbers in a lane gets its own matrix, because copying it costs more than moving it separately.
_LARGEST_JOINED = 2**12


def _group(place: int, leaf: Array) -> str:
    """Return the name of the matrix into which the leaf at this position is packed."""
    return leaf.dtype.str if math.prod(leaf.shape[:-1]) <= _LARGEST_JOINED else str(place)


def pack(tree: Any, concatenate: Any = jnp.concatenate) -> Packed:
    """Return the leaves of `tree` joined into matrices `[numbers, lanes]`. A `Layout` undoes this."""
    groups: dict[str, list[Array]] = {}
    for place, leaf in enumerate(jax.tree.leaves(tree)):
        groups.setdefault(_group(place, leaf), []).append(leaf.reshape(-1, leaf.shape[-1]))
    return {name: concatenate(leaves) for name, leaves in groups.items()}


def transposed(packed: Packed) -> Packed:
    """Swap the axes of each matrix. With a row for each lane, a lane is read or written in one piece."""
    return {name: matrix.T for name, matrix in packed.items()}


@dataclasses.dataclass(frozen=True)
class Layout:
    """A Layout records the structure and the shapes that are needed to undo `pack`, for any number of lanes."""

    structure: Any
    leaves: tuple[tuple[str, tuple[int, ...]], ...]

    @staticmethod
    def of(tree: Any) -> "Layout":
        """Return the layout in which `pack` stores this pytree."""
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple((_group(*each), each[1].shape[:-1]) for each in enumerate(leaves)))

    def unpack(self, packed: Packed) -> Any:
        """Rebuild the pytree from its packed matrices."""
        pieces = {
            name: iter(_split(joined, [math.prod(shape) for group, shape in self.leaves if group == name]))
            for name, joined in packed.items()
        }
        return self.structure.unflatten(
            [next(pieces[name]).reshape(*shape, packed[name].shape[-1]) for name, shape in self.leaves]
        )


def _split(joined: Any, sizes: list[int]) -> Any:
    """Split a matrix into pieces with these numbers of rows. One `lax.split` traces much faster than many slices."""
    return (
        np.split(joined, np.cumsum(sizes[:-1], dtype=int))
        if isinstance(joined, np.ndarray)
        else lax.split(joined, sizes)
    )
