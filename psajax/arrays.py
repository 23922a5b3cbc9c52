"""This module has helpers for code that is written once and serves both NumPy arrays and traced ones.

Outside a trace such code runs at once in NumPy, compiles nothing, and skips the work that no run needs. Inside a trace
it has fixed shapes and masks.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from psajax.checks import is_traced
from psajax.compiler import key_type, without_hangs
from psajax.kernels.lanes import varying_like

Tree = TypeVar("Tree")


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any leaf of the values is traced, and NumPy otherwise."""
    return jnp if is_traced(values) else np


def is_repeated(array: Any) -> bool:
    """Say whether this is a NumPy array of one row, broadcast along its leading axis."""
    return isinstance(array, np.ndarray) and len(array) > 1 and array.strides[0] == 0


def may_hold(mask: Any) -> bool:
    """Say whether any entry of the mask is true, or could be because it is traced."""
    return is_traced(mask) or bool(mask.any())


def varying(tree: Tree) -> Tree:
    """Under `shard_map`, mark arrays as differing from device to device, as a loop's whole carry must."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return varying_like(lax.pcast(jnp.int32(0), axes, to="varying"), tree) if axes else tree


def example(shape: tuple[int, ...], dtype: Any) -> Any:
    """Return a placeholder argument of this shape and dtype, for tracing a function that the search will call."""
    is_sharded = jax.sharding.get_abstract_mesh().manual_axes
    return varying(jnp.zeros(shape, dtype)) if is_sharded else jax.ShapeDtypeStruct(shape, dtype)


def example_key() -> Any:
    """Return a placeholder PRNG key, for tracing a function that the search will call."""
    is_sharded = jax.sharding.get_abstract_mesh().manual_axes
    return jax.random.wrap_key_data(example((2,), np.uint32), impl="threefry2x32") if is_sharded else key_type()


def while_loop(goes_on: Callable[[Tree], Any], body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """Do what `lax.while_loop` does, in Python unless the carry is traced."""
    if is_traced(carry):
        return lax.while_loop(goes_on, lambda carry: varying(body(carry)), varying(carry))
    while goes_on(carry):
        carry = body(carry)
    return carry


def where_wanted(wanted: Any, function: Callable[..., Tree], otherwise: Tree, at_once: int | None = None) -> Tree:
    """Return `otherwise`, with the entries that are wanted computed by `function`.

    The function takes an array of indices for each axis of `wanted`, and returns a row for each entry. The leaves of
    `otherwise` begin with the shape of `wanted`. NumPy passes only the wanted entries, at most `at_once` in a call.
    A trace passes them all, unless none is wanted.
    """
    if is_traced(wanted):

        def merged(old: Any, new: Any) -> Any:
            mask = wanted.reshape(wanted.shape + (1,) * (old.ndim - wanted.ndim))
            return jnp.where(mask, new.reshape(old.shape).astype(old.dtype), old)

        def compute(carry: Any) -> Any:
            return False, jax.tree.map(merged, carry[1], function(*jnp.indices(wanted.shape).reshape(wanted.ndim, -1)))

        # Under `vmap` a `cond` would always run its branch, but a loop is still skipped if no entry is wanted.
        return while_loop(lambda carry: carry[0], compute, (wanted.any(), otherwise))[1]
    indices, found = np.array(np.nonzero(wanted)), jax.tree.map(np.array, otherwise)
    for start in range(0, indices.shape[1], at_once or max(wanted.size, 1)):
        some = tuple(indices[:, start : at_once and start + at_once])
        for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(function(*some)), strict=True):
            whole[some] = part
    return found  # type: ignore[no-any-return]


def decomposed(name: str, matrices: Any, **options: Any) -> Any:
    """Apply the routine of `numpy.linalg` with this name to a batch of finite matrices."""

    def routine(batch: Any) -> Any:
        return getattr(namespace(batch).linalg, name)(batch, **options)

    return _as_one_batch(routine)(matrices) if is_traced(matrices) else routine(matrices)


def _as_one_batch(routine: Callable[[Any], Any]) -> Any:
    """Make every enclosing `vmap` an axis of the routine's argument, where `without_hangs` can see it."""
    call = custom_vmap(without_hangs(routine))

    @call.def_vmap
    def batched(_size: int, _is_mapped: Any, matrices: Any) -> tuple[Any, Any]:
        results = _as_one_batch(routine)(matrices)
        return results, jax.tree.map(lambda _: True, results)

    return call


def lengths_along(array: Any, axis: int) -> Any:
    """Return the Euclidean norms along an axis. The entries are scaled first, so no square overflows or underflows."""
    xp = namespace(array)
    largest = xp.max(xp.abs(array), axis=axis, keepdims=True)
    unit = xp.where((largest > 0) & (largest < np.inf), largest, 1)
    return xp.linalg.norm(array / unit, axis=axis) * xp.squeeze(unit, axis)
