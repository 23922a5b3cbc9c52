"""A digest of the numbers that define a problem. Files hold these digests, so the recipe is part of the format."""

import hashlib
import itertools
import mmap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.arrays import is_repeated

_BYTES_AT_ONCE = 2**16


def digest(value: Any) -> str:
    """Equal for equal numbers, strings and arrays, in equal tuples, lists and dicts."""
    total = hashlib.sha256()

    def add(value: Any) -> None:
        if value is None or isinstance(value, int | float | str | np.generic):
            total.update(repr((value,)).encode())
        elif isinstance(value, jax.Array | np.ndarray):
            total.update(f"{value.shape}{value.dtype}".encode())
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            for part in _bytes_of(np.asarray(value)):
                total.update(part)
        else:
            total.update(type(value).__qualname__.encode())
            for member in [part for item in value.items() for part in item] if isinstance(value, dict) else value:
                add(member)

    add(value)
    return total.hexdigest()


def _bytes_of(array: NDArray[Any]) -> Iterator[Any]:
    """Yield the array's bytes in order. One that repeats a row, as a start for many runs does, is not copied."""
    if array.ndim and array.size and is_repeated(array):
        row = array[:1].tobytes()
        rows = max(_BYTES_AT_ONCE // len(row), 1)
        yield from itertools.repeat(row * min(rows, len(array)), len(array) // rows)
        yield row * (len(array) % rows)
    else:
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def digest_of_arguments(arguments: Any) -> str | None:
    """Of the numbers, strings and arrays among them; None if reading those would be costly or mean nothing."""
    plain = int | float | str | np.generic | np.ndarray | jax.Array
    try:
        leaves = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, plain)]
    except ValueError:  # a dict whose keys cannot be sorted
        return None
    return digest(leaves) if all(map(is_at_hand, leaves)) else None


def is_at_hand(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return leaf.is_fully_addressable and not leaf.is_deleted()
    if isinstance(leaf, np.ndarray):
        return not leaf.dtype.hasobject and is_at_hand(leaf.base)
    return not isinstance(leaf, mmap.mmap)
