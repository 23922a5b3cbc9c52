"""This module decides whether 32 bits can hold the caller's data. JAX would round or wrap them without a warning."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

_EPS32, _EPS64 = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
_LARGEST, _SMALLEST = 1e18, 1e-18  # beyond these, a square leaves the range of float32
_LEAST_VARIATION = 1e-3  # float32 keeps only four digits of a variation below this share of the values' size
_SHORTEST_LINE = 8  # fewer values along an axis may lie close together by chance
_MOST_READ = 4096  # only so many values along each axis are read, so that the check stays cheap for large data


class TooFewDigits(ValueError):
    """The data need 64 bits, and the search has 32."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"32 bits would merge, wrap or lose the values of {name}; pass dtype='float64' and start afresh, "
            "or subtract an offset from the data and scale them to about 1"
        )


def _lines(array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Yield the values as the rows of matrices: all together, and then along each axis, as a table's columns."""
    corner = array[(slice(_MOST_READ),) * array.ndim] if array.size > _MOST_READ**2 or array.ndim == 1 else array
    yield corner.reshape(1, -1)[:, :_MOST_READ]
    for axis in (axis for axis, size in enumerate(array.shape) if array.ndim > 1 and size >= _SHORTEST_LINE):
        part = corner[tuple(slice(_MOST_READ if each == axis else 64) for each in range(array.ndim))]
        yield np.moveaxis(part, axis, -1).reshape(-1, part.shape[axis])


def _lines_near_limits(lines: NDArray[Any], least_variation: float) -> NDArray[np.bool_]:
    """Say for each row whether its size, its variation or the steps between neighbours are near float32's limits."""
    lines = lines.astype(np.float64)
    is_finite = np.isfinite(lines)
    high, low = lines.max(axis=1, where=is_finite, initial=-np.inf), lines.min(axis=1, where=is_finite, initial=np.inf)
    size = np.maximum(np.maximum(high, -low), 0)
    is_near = (size > _LARGEST) | ((size < _SMALLEST) & (size >= least_variation * np.finfo(np.float64).tiny))
    if lines.shape[1] > 1:
        with np.errstate(invalid="ignore", over="ignore"):
            steps, floor = np.abs(np.diff(lines)), least_variation * np.abs(lines[:, 1:])
            merges = (steps >= floor) & (steps < 2 * _EPS32 * np.abs(lines[:, 1:]))
            is_narrow = (high - low >= least_variation * size) & (high - low < _LEAST_VARIATION * size)
        is_near |= is_narrow | (merges.mean(axis=1) > 0.9)
    return is_near  # type: ignore[no-any-return]


def _as_numbers(leaf: Any) -> NDArray[Any] | None:
    """Return a number or a numeric NumPy array as an array, and None for anything else or if it is empty."""
    is_plain = isinstance(leaf, np.ndarray | np.generic | float | int) or type(leaf).__name__ == "TypedNdArray"
    array = np.ma.getdata(leaf) if is_plain else np.empty(0)
    return array if array.size and array.dtype.kind in "iufc" else None


def needs_64_bits(leaf: Any) -> bool:
    """Say whether a number or a NumPy array would lose what matters of its values in 32 bits."""
    if (array := _as_numbers(leaf)) is None:
        return False
    if array.dtype.kind == "c":
        return needs_64_bits(np.stack([array.real, array.imag]))
    if array.dtype.itemsize < 8:
        return False
    if array.dtype.kind == "f":
        is_finite = np.isfinite(array)
        if max(array.max(where=is_finite, initial=0), -array.min(where=is_finite, initial=0)) > np.finfo("f").max:
            return True
        if array.ndim == 0:  # a lone number is often a tolerance or a penalty, which is never squared
            is_long_count = 2**24 < abs(array) < 2**53 and array % 1 == 0 and float(f"{array:.7g}") != array
            return bool(is_long_count or 0 < abs(array) < np.finfo(np.float32).tiny)
    else:
        limits = np.iinfo(np.int32 if array.dtype.kind == "i" else np.uint32)
        if array.min() < limits.min or array.max() > limits.max:
            return True
    return any(
        (_lines_near_limits(lines, 16 * _EPS64) & (lines.astype(np.float32) != lines).any(axis=1)).any()
        for lines in _lines(np.atleast_1d(array))
    )


def may_have_been_damaged(constant: Any) -> bool:
    """Say whether a constant of a program traced in 32 bits shows the marks of damage."""
    if (array := _as_numbers(constant)) is None or array.ndim == 0:
        return False
    if array.dtype.kind in "iu":
        return bool(max(int(array.max()), -int(array.min())) > 2**24)
    array = np.abs(array) if array.dtype.kind == "c" else array
    return bool(np.isinf(array).any()) or any(_lines_near_limits(lines, 0).any() for lines in _lines(array))


def _is_list_of_numbers(value: Any) -> bool:
    is_long = isinstance(value, list | tuple) and len(value) >= _SHORTEST_LINE
    return is_long and all(isinstance(item, float | int | np.number) for item in value)


def require_intact(name: str, tree: Any) -> None:
    """Raise `TooFewDigits` for the first leaf that 32 bits would damage."""
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_list_of_numbers):
        if needs_64_bits(np.array(leaf) if _is_list_of_numbers(leaf) else leaf):
            raise TooFewDigits(name + jax.tree_util.keystr(path))


def was_damaged_on_entry(rows: Any) -> Any:
    """Say for each row of traced data whether float32 has merged its values, or cannot hold their squares.

    A caller's `jit` rounds its arguments before psajax sees them. Values that have merged, as Unix times do, can still
    be recognised: they are in order, and each equals its neighbour or differs from it only in the last digit.
    """
    if rows.dtype != np.float32 or rows.ndim < 2 or rows.shape[-1] < _SHORTEST_LINE:
        return False
    steps, digit = rows[..., 1:] - rows[..., :-1], _EPS32 * abs(rows[..., 1:])
    is_ordered = (steps >= 0).all(axis=-1) | (steps <= 0).all(axis=-1)
    has_merged = is_ordered & (steps == 0).any(axis=-1) & (steps != 0).any(axis=-1) & (abs(steps) <= digit).all(axis=-1)
    size = abs(rows).reshape(len(rows), -1).max(axis=1)
    return has_merged.reshape(len(rows), -1).any(axis=1) | ((size > 0) & (size < _SMALLEST))
