"""This module moves a batch's arrays between the host and a device, with as few copies as possible.

With a million runs on a GPU, one needless pass of the host over their states costs as much as dozens of generations.
"""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.arrays import is_repeated

_SMALLEST_PINNED = 2**16  # a lone array of fewer bytes is fetched in the ordinary way


def to_host(tree: Any) -> Any:
    """Return the arrays of a pytree as read-only NumPy arrays.

    A GPU writes them to page-locked memory, which NumPy then reads in place. That is many times as fast as an ordinary
    transfer, which ends with a copy into fresh memory.
    """
    leaves, structure = jax.tree.flatten(tree)
    pinned = {
        place: leaf
        for place, leaf in enumerate(leaves)
        if _is_on_a_gpu(leaf) and (len(leaves) > 1 or leaf.nbytes >= _SMALLEST_PINNED)
    }
    if pinned:
        pinned = jax.device_put(
            pinned, {k: leaf.sharding.with_memory_kind("pinned_host") for k, leaf in pinned.items()}
        )
    return jax.tree.unflatten(structure, [np.asarray(pinned.get(place, leaf)) for place, leaf in enumerate(leaves)])


def _is_on_a_gpu(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and [device.platform for device in leaf.devices()] == ["gpu"]


def rows_of(array: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """Return these rows of the array, or a single row if the array only repeats that one."""
    return array[:1] if is_repeated(array) else array.take(rows, axis=0)
