"""Small-matrix kernels and tree helpers for arrays whose last axis is lanes."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

# Up to these sizes, elementwise code across lanes beats a library call per matrix.
_UNROLLED_TERMS = 16
_UNROLLED_CHOLESKY = 4
_LOOPED_CHOLESKY = 20
_BARRIERS_STOP_FUSION = jax.__version_info__ >= (0, 12)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees, with one condition per lane."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def keep(condition: Array, array: Array, otherwise: float) -> Array:
    """`jnp.where` with a constant in the array's own dtype, so that a float32 program holds no float64."""
    return jnp.where(condition, array, np.asarray(otherwise, array.dtype))


def filled(like: Array, shape: tuple[int, ...], value: Any, dtype: Any = None) -> Array:
    """A constant that varies over the same mesh axes as `like`, as loop carries under `shard_map` must."""
    return jnp.full_like(like, value, dtype=dtype, shape=shape)


def computed_once(tree: Tree) -> Tree:
    """Stop XLA's CPU compiler from fusing a costly producer into each of its consumers.

    An accelerator's compiler weighs that cost itself, and would pay for a barrier with a kernel launch.
    """
    if jax.default_backend() != "cpu":
        return tree
    if not _BARRIERS_STOP_FUSION:
        # Older XLA drops barriers before it fuses, but it never repeats a division.
        tree = jax.tree.map(_divided_by_hidden_one, tree)
    return lax.optimization_barrier(tree)


def _divided_by_hidden_one(leaf: Array) -> Array:
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    return lax.div(leaf, lax.select(lax.ne(leaf, leaf), leaf, lax.full_like(leaf, 1)))


def add_all(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def any_in_each(tests: Sequence[Array]) -> list[Array]:
    """`any` over the first axis of each test. One reduction carries them all, unless XLA may have to partition it."""
    if jax.sharding.get_abstract_mesh().auto_axes:
        return [jnp.any(test, axis=0) for test in tests]
    bits = jnp.bitwise_or.reduce(add_all(test.astype(jnp.int32) << bit for bit, test in enumerate(tests)), axis=0)
    return [bits & (1 << bit) != 0 for bit in range(len(tests))]


def squared_norm(array: Array) -> Array:
    """The sum of squares over everything but the lanes."""
    if array.ndim > 2:
        return jnp.sum(jnp.sum(array * array, axis=1), axis=0)
    return jnp.sum(array * array, axis=0)


def matmul(a: Array, b: Array) -> Array:
    """`[i, k, lanes]` times `[k, j, lanes]`."""
    rows, terms, _ = a.shape
    a, b = computed_once((a, b))
    if max(rows, terms) <= _UNROLLED_TERMS:
        return add_all(
            lax.slice_in_dim(a, k, k + 1, axis=1) * lax.slice_in_dim(b, k, k + 1).reshape(1, *b.shape[1:])
            for k in range(terms)
        )
    return jnp.einsum("ikl,kjl->ijl", a, b, precision=lax.Precision.HIGHEST)


def gram(a: Array, b: Array) -> Array:
    """`a bᵀ` for two `[n, rows, lanes]` tiles."""
    n, rows, _ = a.shape
    a, b = computed_once((a, b))
    if max(n, rows) <= _UNROLLED_TERMS:
        return add_all(
            lax.slice_in_dim(a, k, k + 1, axis=1) * lax.index_in_dim(b, k, 1, keepdims=False)[None] for k in range(rows)
        )
    return jnp.einsum("ikl,jkl->ijl", a, b, precision=lax.Precision.HIGHEST)


def solve_lower(lower: Array, right: Array) -> Array:
    """`lower⁻¹ right` for `[n, n, lanes]` and `[n, rows, lanes]`."""
    solved = lax.linalg.triangular_solve(lanes_first(lower), lanes_first(right), left_side=True, lower=True)
    return lanes_last(solved)


def cholesky_and_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The lower factor `L` of `matrix`, and `L⁻¹ vector`."""
    n = len(matrix)
    if n > _LOOPED_CHOLESKY:
        lower = lanes_last(lax.linalg.cholesky(lanes_first(matrix), symmetrize_input=False))
        return lower, solve_lower(lower, vector[:, None])[:, 0]

    # With the vector as one more column, eliminating the matrix also solves for it.
    work = jnp.concatenate([matrix, vector[:, None]], axis=1)
    row_index = jnp.arange(n, dtype=jnp.int32)[:, None, None]
    column_index = jnp.arange(n + 1, dtype=jnp.int32)[None, :, None]

    def eliminate(k: Array | int, work: Array) -> Array:
        row = lax.dynamic_index_in_dim(work, k, keepdims=False)
        row = computed_once(row * lax.rsqrt(lax.dynamic_index_in_dim(row, k)))
        return jnp.where(row_index == k, row[None], work - jnp.where(row_index > k, row[:n, None], 0) * row[None])

    if n <= _UNROLLED_CHOLESKY:
        for k in range(n):
            work = eliminate(k, work)
    else:
        work = lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, work)
    upper = jnp.where(column_index >= row_index, work, 0)
    return jnp.swapaxes(upper[:, :n], 0, 1), upper[:, n]


def lanes_first(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def lanes_last(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)
