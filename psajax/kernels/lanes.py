"""This module has helpers for arrays whose last axis is lanes, with one entry for each run."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two pytrees, with one condition for each lane."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def where_or(condition: Array, array: Array, otherwise: float) -> Array:
    """Return `array` where the condition holds, and elsewhere the constant `otherwise`.

    The constant gets the array's dtype, so that a float32 program holds no float64.
    """
    return jnp.where(condition, array, np.asarray(otherwise, array.dtype))


def filled(like: Array, shape: tuple[int, ...], value: Any, dtype: Any = None) -> Array:
    """Return a constant array that varies over the same mesh axes as `like`, as loops under `shard_map` need."""
    return jnp.full_like(like, value, dtype=dtype, shape=shape)


def if_any(lanes: Array, work: Callable[[], Tree]) -> Tree:
    """Return `work()` if the mask `lanes` has a true entry, and otherwise zeros of the same shapes."""
    work = jax.jit(work)  # `eval_shape` and `cond` then share one trace
    nothing = jax.tree.map(lambda leaf: filled(lanes, leaf.shape, 0, leaf.dtype), jax.eval_shape(work))
    return lax.cond(jnp.any(lanes), work, lambda: nothing)  # type: ignore[no-any-return]


def varying_like(sources: Any, tree: Tree) -> Tree:
    """Return `tree` unchanged, but marked as varying over every mesh axis that `sources` vary over.

    Under `shard_map`, a loop's carry must vary from device to device in the same way before and after its body.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    anchor = sum(jnp.zeros_like(leaf, jnp.int32, shape=()) for leaf in jax.tree.leaves(sources)) == 0
    return jax.tree.map(lambda leaf: jnp.where(anchor, leaf, leaf), tree)


def add_all(terms: Iterable[Array]) -> Array:
    """Add up the terms, without the initial 0 that `sum` would put into the program."""
    return functools.reduce(operator.add, terms)


def squared_norm(array: Array) -> Array:
    """Return each lane's sum of squares, for a vector or a matrix."""
    if array.ndim > 2:
        return jnp.sum(jnp.sum(array * array, axis=1), axis=0)
    return jnp.sum(array * array, axis=0)


def lanes_first(tree: Tree) -> Tree:
    """Move the last axis of every leaf to the front. NumPy arrays stay on the host."""
    return jax.tree.map(lambda leaf: leaf.transpose(leaf.ndim - 1, *range(leaf.ndim - 1)), tree)


def lanes_last(tree: Tree) -> Tree:
    """Move the first axis of every leaf to the end. NumPy arrays stay on the host."""
    return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), tree)


@contextlib.contextmanager
def lane_broadcasting() -> Iterator[None]:
    """Allow rank promotion, which the code for lanes relies on, even if the caller forbids it in their own code."""
    with jax.numpy_rank_promotion("allow"):
        yield
