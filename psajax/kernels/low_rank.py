"""This module handles matrices that are a multiple of the identity plus a few outer products.

It multiplies by the Cholesky factor of such a matrix in O(n² rank), where a dense matrix would take O(n³).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels import matrices
from psajax.kernels.lanes import filled, lanes_first, lanes_last
from psajax.kernels.matrices import dot, gram
from psajax.kernels.triangular import solve_lower

_PANEL = 48  # the columns that are eliminated at a time
# The most right-hand sides in one solve. OpenBLAS gives a larger system to its threads, which take longer to wake than
# to solve it.
_SOLVED_TOGETHER = 21
_BAND = 256  # the most rows that are multiplied at a time, so that they stay in the cache


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LowRank:
    """LowRank stands for the matrix `diagonal I + Σ weight v vᵀ`, and supports addition and scaling by lane."""

    diagonal: Array  # [lanes]
    weights: Array  # [rank, lanes]
    vectors: Array  # [n, rank, lanes]

    def identity(self) -> "LowRank":
        """Return the identity matrix of the same size, with a single lane."""
        n, dtype = len(self.vectors), self.vectors.dtype
        return LowRank(jnp.ones(1, dtype), jnp.zeros((0, 1), dtype), jnp.zeros((n, 0, 1), dtype))

    @staticmethod
    def outer(vectors: Array, weights: Array | None = None) -> "LowRank":
        """Return `Σ weight v vᵀ`, summed over the rows of a tile."""
        weights = jnp.ones_like(vectors[0]) if weights is None else weights
        return LowRank(jnp.zeros_like(weights[0]), weights, vectors)

    def __mul__(self, scale: Array) -> "LowRank":
        return LowRank(scale * self.diagonal, scale * self.weights, self.vectors)

    __rmul__ = __mul__

    def __add__(self, other: "LowRank") -> "LowRank":
        terms = [each for each in (self, other) if len(each.weights)]
        return LowRank(
            self.diagonal + other.diagonal,
            jnp.concatenate([each.weights for each in terms]),
            jnp.concatenate([each.vectors for each in terms], axis=1),
        )


def dense(matrix: Array | LowRank) -> Array:
    """Return a `LowRank` as an array `[n, n, lanes]`. An array is returned as it is."""
    if not isinstance(matrix, LowRank):
        return matrix
    vectors = matrix.vectors
    identity = jnp.eye(len(vectors), dtype=vectors.dtype)[..., None]
    return matrix.diagonal * identity + gram(matrix.weights * vectors, vectors)


def diagonal(matrix: Array | LowRank) -> Array:
    """Return the diagonal `[n, lanes]` of an array or a `LowRank`."""
    if not isinstance(matrix, LowRank):
        return matrices.diagonal(matrix)
    return matrix.diagonal + matrices.weighted_sum(matrix.weights, matrix.vectors**2)


def times_cholesky(left: Array, matrix: LowRank, vector: Array) -> tuple[Array, Array]:
    """Return `left L` and `L⁻¹ vector`, where `L` is the Cholesky factor of `matrix` and `left` is lower triangular.

    `L` is never formed. Eliminating a panel of columns of `αI + V S Vᵀ` leaves the same form with another small `S`. So
    below its diagonal blocks `L` equals `V Wᵀ` for some W. A running sum of `left V`, taken from the right, then
    carries all that a panel needs from the later ones.
    """
    result: tuple[Array, Array] = lax.map(lambda lane: _one_lane(*lane), lanes_first((left, matrix, vector)))
    return lanes_last(result)


def _solve_lower(lower: Array, right: Array) -> Array:
    """Return `lower⁻¹ right` for one lane, in groups of columns that are small enough to stay on one thread."""
    rows, columns = right.shape
    groups = -(-columns // _SOLVED_TOGETHER)
    right = jnp.pad(right, ((0, 0), (0, -columns % groups))).reshape(rows, -1, groups)
    return solve_lower(jnp.repeat(lower[..., None], groups, axis=2), right).reshape(rows, -1)[:, :columns]


def _one_lane(left: Array, matrix: LowRank, vector: Array) -> tuple[Array, Array]:
    """Do what `times_cholesky` does, for arrays without an axis of lanes."""
    (n, rank), width = matrix.vectors.shape, min(_PANEL, len(left))
    # The last panel may be narrower than the others, so it is padded on the left with columns of the identity. In the
    # product, the panel before it overwrites those columns.
    whole, spare = (n - 1) // width * width, -n % width

    def panels(rows: Array, fill: float = 0) -> Array:
        filling = filled(rows, (spare, *rows.shape[1:]), fill)
        return jnp.concatenate([rows[:whole], filling, rows[whole:]]).reshape(-1, width, *rows.shape[1:])

    def eliminate(carry: tuple[Array, Array], panel: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (s, solved), (v, own, right) = carry, panel
        vs = dot(v, s)
        block = lax.linalg.cholesky(jnp.diag(own) + dot(vs, v.T), symmetrize_input=False)
        both = jnp.concatenate([vs, (right - dot(v, solved))[:, None]], axis=1)
        both = _solve_lower(block, both)
        w, part = both[:, :rank], both[:, rank]
        return (s - dot(w.T, w), solved + dot(part, w)), (block, w, part)

    v = panels(matrix.vectors)
    inputs = (v, panels(jnp.broadcast_to(matrix.diagonal, n), 1), panels(vector))
    blocks, w, parts = lax.scan(eliminate, (jnp.diag(matrix.weights), jnp.zeros_like(matrix.weights)), inputs)[1]
    return _times_panels(left, v, blocks, w), jnp.concatenate([parts[:-1].ravel(), parts[-1, spare:]])


def _times_panels(left: Array, v: Array, blocks: Array, w: Array) -> Array:
    """Return `left L`, given the diagonal blocks of `L` and the panels of V and W.

    The product is made one band of rows at a time. A band stays in the cache, and needs no panel beyond the diagonal.
    """
    n, (_, width, rank) = len(left), v.shape
    bands = -(-n // _BAND)
    height, blocks_and_v, w_transposed = -(-n // bands), jnp.concatenate([blocks, v], axis=2), w.mT

    def band(number: Array, product: Array) -> Array:
        top = jnp.minimum(number * height, n - height)
        last = (top + height - 1) // width

        def panel(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (product, later), j = carry, last - step
            corner = (top, jnp.minimum(j * width, n - width))
            own = dot(lax.dynamic_slice(left, corner, (height, width)), blocks_and_v[j])
            new = own[:, :width] + dot(later, w_transposed[j])
            return lax.dynamic_update_slice(product, new, corner), later + own[:, width:]

        product, _ = lax.fori_loop(jnp.int32(0), last + 1, panel, (product, filled(left, (height, rank), 0)))
        return product

    result: Array = lax.fori_loop(jnp.int32(0), jnp.int32(bands), band, jnp.zeros_like(left))
    return result
