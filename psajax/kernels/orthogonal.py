"""This module decomposes one run's matrix in plain array operations, which suit an accelerator.

A GPU's library takes a batch of matrices one after another once they have more than 32 columns, and no CUDA graph can
hold its calls. Under `vmap`, these versions handle the whole batch in each kernel.
"""

import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels.lanes import where_or

_MOST_UNROLLED = 8  # a loop of up to this many steps is unrolled
_MOST_SWEEPS = 30  # a safeguard, since Jacobi's method takes about 3 to 10 sweeps


def _unit(matrix: Array, axis: int | None) -> Array:
    """Return the largest magnitude, or 1 if that is 0. Dividing by it keeps the squares within the dtype's range."""
    largest = jnp.max(jnp.abs(matrix), axis=axis, keepdims=True)
    return where_or(largest != 0, largest, 1)


def leading_rows_of_r(matrix: Array, count: int) -> Array:
    """Return the first `count` rows of R, where `matrix = QR`, by the modified Gram-Schmidt method.

    Its R is as accurate as Householder's. Only Q loses orthogonality, and Q is never formed.
    """
    units = _unit(matrix.T, 1)
    place = jnp.arange(len(units), dtype=jnp.int32)

    def eliminate(columns: Array, k: Array) -> tuple[Array, Array]:
        pivot = lax.dynamic_index_in_dim(columns, k)
        products = where_or(place >= k, jnp.sum(columns * pivot, axis=1), 0)
        square = lax.dynamic_index_in_dim(products, k)
        square = where_or(square != 0, square, 1)
        return columns - (products / square)[:, None] * pivot, products * lax.rsqrt(square)

    return lax.scan(eliminate, matrix.T / units, place[:count], unroll=count <= _MOST_UNROLLED)[1] * units.T


def singular_system(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return `Uᵀ right`, the singular values and `Vᵀ`, where the square `matrix` is `U diag(s) Vᵀ`.

    The values are in no order. A matrix of odd size gets one more, which is 0.

    One-sided Jacobi rotations make the rows orthogonal, pairing half of them with the other half in each round. The
    same rotations act on `right`, so U is never formed.
    """
    n, unit, eps = len(matrix), _unit(matrix, None), float(jnp.finfo(matrix.dtype).eps)
    half = -(-n // 2)
    rounds = 2 * half - 1  # in this many rounds, every row is paired with every other

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, made, quiet = carry
        top, bottom = rows[:half], rows[half:]
        a, b, c = (jnp.sum(u[:, :n] * v[:, :n], axis=1) for u, v in ((top, top), (bottom, bottom), (top, bottom)))
        # A row that is only rounding error never becomes orthogonal to the others. It matters to no caller, so it is
        # left alone.
        turns = (jnp.abs(c) > n**0.5 * eps * jnp.sqrt(a) * jnp.sqrt(b)) & (jnp.minimum(a, b) > eps**3)
        cotangent = (b - a) / (2 * where_or(turns, c, 1))
        tangent = where_or(turns, jnp.copysign(1 / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2)), cotangent), 0)[
            :, None
        ]
        cosine = lax.rsqrt(1 + tangent**2)
        top, bottom = cosine * (top - tangent * bottom), cosine * (bottom + tangent * top)
        # As in a round-robin tournament, the first row stays and the others move on by one seat.
        seats = [top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]] if half > 1 else [top, bottom]
        return jnp.concatenate(seats), made + 1, where_or(~jnp.any(turns), quiet + 1, 0)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[2] < rounds) & (carry[1] < _MOST_SWEEPS * rounds)

    rows = jnp.pad(jnp.concatenate([matrix / unit, right], axis=1), ((0, n % 2), (0, 0)))
    zero = jnp.zeros_like(unit[0, 0], jnp.int32)
    rows = lax.while_loop(goes_on, rotate, (rows, zero, zero))[0]
    lengths = jnp.sqrt(jnp.sum(rows[:, :n] ** 2, axis=1))
    return rows[:, n:], unit[0] * lengths, rows[:, :n] / where_or(lengths != 0, lengths, 1)[:, None]


def inverse(matrix: Array) -> Array:
    """Return the inverse of a square matrix, by Gauss-Jordan elimination with partial pivoting."""
    n = len(matrix)
    place = jnp.arange(n, dtype=jnp.int32)

    def eliminate(work: Array, k: Array) -> tuple[Array, None]:
        best = jnp.argmax(where_or(place >= k, jnp.abs(lax.dynamic_index_in_dim(work, k, 1, keepdims=False)), -1))
        pivot = lax.dynamic_index_in_dim(work, best)
        work = jnp.where((place == best.astype(jnp.int32))[:, None], lax.dynamic_index_in_dim(work, k), work)
        pivot = pivot / lax.dynamic_index_in_dim(pivot, k, 1)
        return jnp.where((place == k)[:, None], pivot, work - lax.dynamic_index_in_dim(work, k, 1) * pivot), None

    return lax.scan(eliminate, jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1), place)[0][:, n:]
