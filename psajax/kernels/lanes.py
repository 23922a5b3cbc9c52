"""Helpers for arrays whose last axis is lanes."""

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
    """`jnp.where` over two pytrees, with one condition per lane."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def where_or(condition: Array, array: Array, otherwise: float) -> Array:
    """`jnp.where` with a constant in the array's own dtype, so that a float32 program holds no float64."""
    return jnp.where(condition, array, np.asarray(otherwise, array.dtype))


def filled(like: Array, shape: tuple[int, ...], value: Any, dtype: Any = None) -> Array:
    """A constant that varies over the same mesh axes as `like`, as loop carries under `shard_map` must."""
    return jnp.full_like(like, value, dtype=dtype, shape=shape)


def if_any(lanes: Array, work: Callable[[], Tree]) -> Tree:
    """Its result, or zeros if no lane needs it."""
    work = jax.jit(work)  # so it is traced once
    nothing = jax.tree.map(lambda leaf: filled(lanes, leaf.shape, 0, leaf.dtype), jax.eval_shape(work))
    return lax.cond(jnp.any(lanes), work, lambda: nothing)  # type: ignore[no-any-return]


def varying_like(sources: Any, tree: Tree) -> Tree:
    """Under `shard_map`, a loop can carry a state only if all of it varies from device to device alike."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    anchor = sum(jnp.zeros_like(leaf, jnp.int32, shape=()) for leaf in jax.tree.leaves(sources)) == 0
    return jax.tree.map(lambda leaf: jnp.where(anchor, leaf, leaf), tree)


def add_all(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def squared_norm(array: Array) -> Array:
    """The sum of squares over everything but the lanes."""
    if array.ndim > 2:
        return jnp.sum(jnp.sum(array * array, axis=1), axis=0)
    return jnp.sum(array * array, axis=0)


def lanes_first(tree: Tree) -> Tree:
    """Like its inverse, it leaves a NumPy array on the host."""
    return jax.tree.map(lambda leaf: leaf.transpose(leaf.ndim - 1, *range(leaf.ndim - 1)), tree)


def lanes_last(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), tree)


@contextlib.contextmanager
def lane_broadcasting() -> Iterator[None]:
    """The core broadcasts over lanes on purpose, also for callers who forbid rank promotion in their own code."""
    with jax.numpy_rank_promotion("allow"):
        yield
