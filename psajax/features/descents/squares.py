"""This module wraps a caller's residual function as an ordinary objective that can still give its residuals."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psajax import checks
from psajax.arrays import namespace


def _is_row(value: Any) -> bool:
    """Return whether `value` is a non-empty list or tuple of scalars."""
    return type(value) in (list, tuple) and len(value) > 0 and all(np.isscalar(v) or _has_no_axes(v) for v in value)


def _has_no_axes(value: Any) -> bool:
    return getattr(value, "shape", None) == ()


def as_arrays(residuals: Any) -> Any:
    """Check the residuals and convert their leaves to arrays. A list of scalars becomes one array."""
    xp = namespace(residuals)

    def checked(leaf: Any) -> Any:
        array = xp.asarray(checks.unmasked(leaf))
        if array.dtype.kind not in "iufcV":
            raise TypeError(f"residuals must return numbers, not of type {array.dtype}; return NaN where it fails")
        return array

    arrays = jax.tree.map(checked, residuals, is_leaf=_is_row)
    if not any(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError("residuals returned no number; return an array with the misfit of each observation")
    return arrays


def joined_leaves(arrays: Any, xp: Any, leading: int = 0) -> Any:
    """Flatten a pytree into one real vector, keeping its `leading` axes. A complex number gives two entries."""
    leaves = [leaf for leaf in jax.tree.leaves(arrays) if leaf.size]
    parts = [part for leaf in leaves for part in ((leaf.real, leaf.imag) if leaf.dtype.kind == "c" else (leaf,))]
    return xp.concatenate([part.reshape(*part.shape[:leading], -1) for part in parts], axis=-1)


def names_of(residuals: Any) -> list[str]:
    """Return a name for each entry of `joined_leaves(residuals)`."""
    return [
        f"residuals{jax.tree_util.keystr(path)}{list(index) or ''}"
        for path, leaf in jax.tree.leaves_with_path(residuals)
        for _ in range(1 + (leaf.dtype.kind == "c"))
        for index in np.ndindex(leaf.shape)
    ]


class SumOfSquares:
    """This objective returns the sum of the squared residuals of a function.

    It has the name and the signature of that function, and can be pickled if the function can.
    """

    def __init__(self, function: Callable[..., Any], is_vectorized: bool, returns_more: bool) -> None:
        """Wrap `function`. With `returns_more`, it returns a tuple of the residuals and then constraints' values."""
        self.__wrapped__, self._is_vectorized, self._returns_more = function, is_vectorized, returns_more
        self._omitted: Any = None
        self.__qualname__ = getattr(function, "__qualname__", type(function).__qualname__)

    def __call__(self, point: Any, *rest: Any) -> Any:
        result = self.__wrapped__(point, *rest)
        if not self._returns_more:
            return self._summed(as_arrays(result), point)
        if not isinstance(result, tuple | list) or len(result) < 2:
            raise TypeError(
                "with constraints=True or equalities=True, residuals must return a tuple "
                "of the residuals followed by the constraints' values"
            )
        return self._summed(as_arrays(result[0]), point), *result[1:]

    def without(self, omitted: Any) -> "SumOfSquares":
        """Return a copy whose `vector` has 0 where the mask `omitted` is true."""
        other = copy.copy(self)
        other._omitted = omitted
        return other

    def as_given(self, point: Any, *rest: Any) -> Any:
        """Return the residuals exactly as the function gives them, without any constraints' values."""
        result = self.__wrapped__(point, *rest)
        return result[0] if self._returns_more else result

    def residuals(self, point: Any, *rest: Any) -> Any:
        """Return the residuals at `point` as a checked pytree of arrays."""
        return as_arrays(self.as_given(point, *rest))

    def vector(self, residuals: Any, leading: int = 0) -> Any:
        """Flatten the residuals into one vector, keeping their `leading` axes. Omitted ones are set to 0."""
        xp = namespace(residuals, self._omitted)
        flat = joined_leaves(residuals, xp, leading)
        if self._omitted is None or flat.shape[-1] != len(self._omitted):  # a failed call may return a single NaN
            return flat
        return xp.where(self._omitted[(None,) * leading], 0, flat)

    def _summed(self, residuals: Any, point: Any) -> Any:
        """Return the sum of squares, or one for each point if the function is vectorised."""
        if self._is_vectorized:
            rows = next(np.shape(leaf)[:1] for leaf in jax.tree.leaves(point) if np.ndim(leaf))
            for leaf in (leaf for leaf in jax.tree.leaves(residuals) if leaf.shape[:1] != rows):
                raise ValueError(f"residuals must have a row for each of {rows[0]} points, not shape {leaf.shape}")
        xp = namespace(residuals)
        flat = self.vector(residuals, int(self._is_vectorized))
        return self.total(flat if flat.dtype == np.float64 else flat.astype(np.float32 if xp is jnp else np.float64))

    @staticmethod
    def total(flat: Any) -> Any:
        """Return the sum of squares over the last axis, without NumPy's warnings about overflow."""
        with np.errstate(over="ignore", invalid="ignore"):
            return (flat * flat).sum(axis=-1)
