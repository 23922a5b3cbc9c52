"""Products and factors of small matrices, side by side over lanes."""

import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels.hints import computed_once, for_cpu
from psajax.kernels.lanes import add_all, lanes_first, lanes_last

# Up to these sizes, elementwise code across lanes beats a library call per matrix.
_UNROLLED_TERMS = 16
_UNROLLED_CHOLESKY = 4
_LOOPED_CHOLESKY = 20


def dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _is_one_large(size: int, *matrices: Array) -> bool:
    """Then the axis of lanes is dropped: with it, XLA would transpose the matrix and not vectorise."""
    return for_cpu() and size > _UNROLLED_TERMS and all(matrix.shape[-1] == 1 for matrix in matrices)


def matmul(a: Array, b: Array) -> Array:
    """`[i, k, lanes]` times `[k, j, lanes]`."""
    rows, terms, _ = a.shape
    if _is_one_large(max(rows, terms), a, b):
        return dot(a[..., 0], computed_once(b[..., 0]))[..., None]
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
    if _is_one_large(max(n, rows), a, b):
        return dot(computed_once(a[..., 0]), computed_once(b[..., 0]).T)[..., None]
    a, b = computed_once((a, b))
    if n <= _UNROLLED_TERMS < rows and not for_cpu():
        return jnp.sum(a[:, None] * b[None], axis=2)  # one kernel, where a library's product needs three transposes
    if max(n, rows) <= _UNROLLED_TERMS:
        return add_all(
            lax.slice_in_dim(a, k, k + 1, axis=1) * lax.index_in_dim(b, k, 1, keepdims=False)[None] for k in range(rows)
        )
    return jnp.einsum("ikl,jkl->ijl", a, b, precision=lax.Precision.HIGHEST)


def row_norms(matrix: Array, unit: Array) -> Array:
    """`unit` is about each row's size, without which a tiny row's squares would underflow."""
    if matrix.ndim == 3 and _is_one_large(len(matrix), matrix):
        return row_norms(matrix[..., 0], unit[..., 0])[..., None]
    scaled = matrix * computed_once(1 / unit)[:, None]
    return unit * jnp.sqrt(jnp.sum(scaled * scaled, axis=1))


def solve_lower(lower: Array, right: Array) -> Array:
    """`lower⁻¹ right` for `[n, n, lanes]` and `[n, rows, lanes]`."""
    solved = lax.linalg.triangular_solve(lanes_first(lower), lanes_first(right), left_side=True, lower=True)
    return lanes_last(solved)


def cholesky_and_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The lower factor `L` of `matrix`, and `L⁻¹ vector`."""
    n = len(matrix)
    if n > (_LOOPED_CHOLESKY if for_cpu() else _UNROLLED_CHOLESKY):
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
