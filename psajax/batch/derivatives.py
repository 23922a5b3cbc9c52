"""This module makes a derivative that does not exist NaN.

JAX would give 0, since a search sees its function only through ranks.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from psajax.kernels.lanes import varying_like

Tree = TypeVar("Tree")


def is_real(leaf: Any) -> bool:
    """Say whether a leaf is an array of floats, which can have a derivative."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def nan_tangents(tangents: list[Array], like: Tree, is_missing: Any = True) -> Tree:
    """Return tangents shaped `like` some results: NaN if the derivative is missing and is asked for, and otherwise 0.

    In reverse mode a result whose cotangent is 0 has not been asked for, so a caller can mask a failed run out.
    Multiplying by NaN would spoil that, and `custom_linear_solve` is the one linear operation that allows it.
    """

    def nan_unless_zero(array: Array) -> Array:
        def solve(_: Any, given: Array) -> Array:
            return jnp.where((given != 0) & is_missing, jnp.nan, jnp.zeros_like(given))

        return lax.custom_linear_solve(lambda same: same, varying_like(is_missing, array), solve, symmetric=True)

    total = sum(jnp.sum(nan_unless_zero(tangent)).real.astype(jnp.float32) for tangent in tangents)
    return jax.tree.map(lambda leaf: nan_unless_zero(jnp.zeros_like(leaf) + jnp.astype(total, leaf.dtype)), like)


@jax.custom_jvp
def _depending_on(results: list[Array], _sources: list[Array]) -> list[Array]:
    """Return the results unchanged. The custom rule makes their derivative with respect to the sources NaN."""
    return results


def _with_nan_tangents(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    moving = [tangent for tangent in tangents[1] if not isinstance(tangent, SymbolicZero)]
    return _depending_on(*primals), nan_tangents(moving, primals[0])


_depending_on.defjvp(_with_nan_tangents, symbolic_zeros=True)


def without_derivative(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call a function of pytrees, so that the derivative of each result with respect to any argument is NaN."""
    leaves, structure = jax.tree.flatten(function(*lax.stop_gradient(arguments)))
    real = iter(_depending_on(list(filter(is_real, leaves)), list(filter(is_real, jax.tree.leaves(arguments)))))
    return jax.tree.unflatten(structure, [next(real) if is_real(leaf) else leaf for leaf in leaves])  # type: ignore[no-any-return]
