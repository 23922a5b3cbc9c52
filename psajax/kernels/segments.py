"""This module reduces over *segments*, which are groups of neighbouring lanes.

`head` gives, for each lane, the first lane of its segment.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels.lanes import Tree, choose
from psajax.kernels.packing import Layout, Packed, pack, transposed

_RADIX = 4  # the lanes that one turn of the loop combines


def reduce_to_heads(combine: Callable[[Tree, Tree], Tree], tree: Tree, head: Array, longest: Array) -> Tree:
    """Combine the lanes of each segment from left to right, and leave the result in the segment's first lane.

    `longest` is the length of the longest segment that matters. The order of the operations depends on the segment
    alone. A scatter-add would not be deterministic on a GPU, and differences of one prefix sum would let a segment's
    rounding, or its NaN, reach all later segments.
    """
    layout, place = Layout.of(tree), jnp.arange(len(head), dtype=jnp.int32)

    def join_groups(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        stride, by_lane = carry
        total = layout.unpack(transposed(by_lane))
        for other in (place + k * stride for k in range(1, _RADIX)):
            joins = (other < len(head)) & (head.at[other].get(mode="clip") == head)
            taken = {name: matrix.at[other].get(mode="clip") for name, matrix in by_lane.items()}
            total = choose(joins, combine(total, layout.unpack(transposed(taken))), total)
        return stride * _RADIX, transposed(pack(total))

    first = (jnp.ones_like(longest), transposed(pack(tree)))
    result: Tree = layout.unpack(transposed(lax.while_loop(lambda carry: carry[0] < longest, join_groups, first)[1]))
    return result
