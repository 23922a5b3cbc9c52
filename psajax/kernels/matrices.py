"""This module multiplies small matrices side by side over lanes, in the way that suits their size and the device."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels.hints import VECTOR_LANES, computed_once, for_cpu, is_single_run
from psajax.kernels.lanes import add_all, filled, lanes_first, lanes_last, where_or

# Up to this size, elementwise code across the lanes is faster than a library call for each matrix.
_UNROLLED_TERMS = 16
# On a CPU that holds up to this larger size, if there are enough lanes to fill its vectors.
_LARGEST_ACROSS_LANES = 64
_STRIP = 32  # the most terms of a sum that are unrolled; a longer sum loops over such strips


def dot(a: Array, b: Array) -> Array:
    """Multiply matrices at full precision. By default a GPU would round float32 products to about three digits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _fills_vectors(array: Array) -> bool:
    """Say whether a CPU should use elementwise code for this array, because it is small and has enough lanes."""
    return for_cpu() and array.shape[-1] >= VECTOR_LANES and len(array) <= _LARGEST_ACROSS_LANES


def _sum_of_products(a: Array, b: Array, axis: int) -> Array:
    """Return `Σ a b` over an axis. For a CPU it is spelled out, in strips, so that it vectorises over the lanes."""
    if not for_cpu():
        return jnp.sum(a * b, axis=axis)  # a GPU's compiler would copy the slices before it used them
    terms = a.shape[axis]
    strips = -(-terms // _STRIP)
    width = -(-terms // strips)

    def strip(a: Array, b: Array) -> Array:
        a, b = computed_once((a, b))
        return add_all(
            lax.mul(lax.slice_in_dim(a, k, k + 1, axis=axis), lax.slice_in_dim(b, k, k + 1, axis=axis))
            for k in range(width)
        )

    if strips == 1:
        return strip(a, b).squeeze(axis)
    a, b = computed_once((a, b))

    def add_strip(k: Array, total: Array) -> Array:
        start = jnp.minimum(k * width, terms - width)
        left, right = (lax.dynamic_slice_in_dim(each, start, width, axis) for each in (a, b))
        if terms % width:  # the last strip overlaps the one before
            left = where_or(start + lax.broadcasted_iota(jnp.int32, left.shape, axis) >= k * width, left, 0)
        return total + strip(left, right).squeeze(axis)

    shape = jnp.broadcast_shapes(*(each.shape[:axis] + each.shape[axis + 1 :] for each in (a, b)))
    total: Array = lax.fori_loop(jnp.int32(0), jnp.int32(strips), add_strip, filled(a, shape, 0))
    return total


def _operand(matrix: Array) -> Array:
    """Apply `computed_once` to the operand of a product if it is a vector.

    XLA fuses a producer into a product with a vector. It does not with a matrix, where the hint would only cost a copy.
    """
    return computed_once(matrix) if 1 in matrix.shape else matrix


def matmul(a: Array, b: Array) -> Array:
    """Multiply `[i, k, lanes]` by `[k, j, lanes]` in each lane."""
    if is_single_run(a, b):
        return dot(a[..., 0], _operand(b[..., 0]))[..., None]
    if max(a.shape[:2]) <= _UNROLLED_TERMS or _fills_vectors(a):
        return _sum_of_products(a[:, :, None], b[None], 1)
    return jnp.einsum("ikl,kjl->ijl", *computed_once((a, b)), precision=lax.Precision.HIGHEST)


def gram(a: Array, b: Array) -> Array:
    """Return `a bᵀ` in each lane, for two tiles `[n, rows, lanes]`."""
    n, rows, _ = a.shape
    if is_single_run(a, b):
        return dot(_operand(a[..., 0]), computed_once(b[..., 0]).T)[..., None]
    # On an accelerator the plain sum is one kernel for any number of rows, whereas a library's product needs three
    # transposes.
    if max(n, rows if for_cpu() else 1) <= _UNROLLED_TERMS or _fills_vectors(a):
        return _sum_of_products(a[:, None], b[None], 2)
    return jnp.einsum("ikl,jkl->ijl", *computed_once((a, b)), precision=lax.Precision.HIGHEST)


def row_dots(a: Array, b: Array) -> Array:
    """Return `Σ a b`, summed over the rows of two tiles."""
    return _sum_of_products(a, b, 1) if _fills_vectors(b) else jnp.sum(a * b, axis=1)


def weighted_sum(weights: Array, tile: Array) -> Array:
    """Return the sum of a tile's rows, `[n, lanes]`, with the `weights [rows, lanes]`."""
    if is_single_run(weights, tile):
        return dot(tile[..., 0], weights[:, 0])[:, None]
    return row_dots(weights[None], tile)


def row_norms(matrix: Array, unit: Array) -> Array:
    """Return each row's Euclidean norm. Dividing by `unit`, a row's rough size, stops its squares underflowing."""
    if is_single_run(matrix):
        scaled = matrix[..., 0] * computed_once(1 / unit)
        return unit * jnp.sqrt(jnp.sum(scaled * scaled, axis=1, keepdims=True))
    scaled = matrix * computed_once(1 / unit)[:, None]
    return unit * jnp.sqrt(row_dots(scaled, scaled))


def diagonal(matrix: Array) -> Array:
    """Return the diagonal `[n, lanes]` of matrices `[n, n, lanes]`."""
    n = len(matrix)
    return lax.slice_in_dim(matrix.reshape(n * n, -1), 0, None, n + 1)


def principal_axes(factor: Array) -> tuple[Array, Array]:
    """Return the left singular vectors of `factor` as columns, and its singular values in descending order.

    The values are NaN in lanes where the factor is not finite.
    """
    broken = ~jnp.all(jnp.isfinite(factor), axis=(0, 1))  # LAPACK's SVD may not return on such input
    axes, lengths, _ = jnp.linalg.svd(lanes_first(jnp.where(broken, 1, factor)))
    return lanes_last(axes), where_or(~broken, lanes_last(lengths), np.nan)
