"""Reductions over *segments*: neighbouring lanes that name the same first lane, their `head`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from psajax.kernels.lanes import Tree, choose

_RADIX = 8


def reduce_to_heads(combine: Callable[[Tree, Tree], Tree], tree: Tree, head: Array, longest: int) -> Tree:
    """Each head gets the first `longest` lanes of its segment, combined from left to right in groups.

    The order depends on the segment alone. A scatter-add would not be deterministic on a GPU, and differences of
    one prefix sum would let a segment's rounding, or its NaN, reach all later ones.
    """
    stride = 1
    while stride < longest:
        total = tree
        for distance in range(stride, min(_RADIX * stride, longest), stride):
            joins = _shifted(head, distance, -1) == head
            other = jax.tree.map(lambda leaf, distance=distance: _shifted(leaf, distance, 0), tree)  # type: ignore[misc]
            total = choose(joins, combine(total, other), total)
        tree, stride = total, stride * _RADIX
    return tree


def _shifted(array: Array, distance: int, fill: int) -> Array:
    padding = [(0, 0, 0)] * (array.ndim - 1) + [(-distance, distance, 0)]
    return jax.lax.pad(array, jnp.asarray(fill, array.dtype), padding)
