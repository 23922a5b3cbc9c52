"""A caller's residuals as an objective like any other, which can still be asked for them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psajax import checks


def _is_row(value: Any) -> bool:
    return type(value) in (list, tuple) and len(value) > 0 and all(np.isscalar(v) or _has_no_axes(v) for v in value)


def _has_no_axes(value: Any) -> bool:
    return getattr(value, "shape", None) == ()


def as_arrays(residuals: Any) -> Any:
    """A list of bare numbers is one array."""
    xp: Any = jnp if checks.is_traced(residuals) else np

    def checked(leaf: Any) -> Any:
        array = xp.asarray(checks.unmasked(leaf))
        if array.dtype.kind not in "iufV":
            remedy = "its real and imaginary parts apart" if array.dtype.kind == "c" else "NaN where it fails"
            raise TypeError(f"residuals must return real numbers, not of type {array.dtype}; return {remedy}")
        return array

    arrays = jax.tree.map(checked, residuals, is_leaf=_is_row)
    if not any(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError("residuals returned no number; return an array with the misfit of each observation")
    return arrays


def joined_leaves(arrays: Any, xp: Any, leading: int = 0) -> Any:
    """Behind so many `leading` axes."""
    leaves = [leaf for leaf in jax.tree.leaves(arrays) if leaf.size]
    return xp.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1)


class SumOfSquares:
    """It has the name and the signature of the function, and can be pickled if that can."""

    def __init__(self, function: Callable[..., Any], is_vectorized: bool, returns_more: bool) -> None:
        """A function that `returns_more` gives a tuple, with the residuals first."""
        self.__wrapped__, self._is_vectorized, self._returns_more = function, is_vectorized, returns_more
        self.__qualname__ = getattr(function, "__qualname__", type(function).__qualname__)

    def __call__(self, point: Any, *rest: Any) -> Any:
        result = self.__wrapped__(point, *rest)
        if not self._returns_more:
            return self._summed(as_arrays(result), point)
        if not isinstance(result, tuple | list) or len(result) < 2:
            raise TypeError("with constraints=True or equalities=True, residuals must return a tuple, themselves first")
        return self._summed(as_arrays(result[0]), point), *result[1:]

    def residuals(self, point: Any, *rest: Any) -> Any:
        result = self.__wrapped__(point, *rest)
        return as_arrays(result[0] if self._returns_more else result)

    def _summed(self, residuals: Any, point: Any) -> Any:
        if self._is_vectorized:
            rows = next(np.shape(leaf)[:1] for leaf in jax.tree.leaves(point) if np.ndim(leaf))
            for leaf in (leaf for leaf in jax.tree.leaves(residuals) if leaf.shape[:1] != rows):
                raise ValueError(f"residuals must have a row for each of {rows[0]} points, not shape {leaf.shape}")
        xp: Any = jnp if checks.is_traced(residuals) else np
        flat = joined_leaves(residuals, xp, int(self._is_vectorized))
        return self.total(flat if flat.dtype == np.float64 else flat.astype(np.float32 if xp is jnp else np.float64))

    @staticmethod
    def total(flat: Any) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):
            return (flat * flat).sum(axis=-1)
