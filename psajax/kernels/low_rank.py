"""A multiple of the identity plus a few outer products, and its Cholesky factor in O(n² rank)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels.lanes import filled, lanes_first, lanes_last
from psajax.kernels.matrices import dot, gram

_PANEL = 64  # columns at a time
_BAND = 128  # rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LowRank:
    """`diagonal I + Σ weight v vᵀ`. It adds, and scales by lane, like the matrix that it stands for."""

    diagonal: Array  # [lanes]
    weights: Array  # [rank, lanes]
    vectors: Array  # [n, rank, lanes]

    @staticmethod
    def identity(n: int, dtype: Any) -> "LowRank":
        return LowRank(jnp.ones(1, dtype), jnp.zeros((0, 1), dtype), jnp.zeros((n, 0, 1), dtype))

    @staticmethod
    def outer(vectors: Array, weights: Array | None = None) -> "LowRank":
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
    if not isinstance(matrix, LowRank):
        return matrix
    vectors = matrix.vectors
    identity = jnp.eye(len(vectors), dtype=vectors.dtype)[..., None]
    return matrix.diagonal * identity + gram(matrix.weights * vectors, vectors)


def times_cholesky(left: Array, matrix: LowRank, vector: Array) -> tuple[Array, Array]:
    """`left L` and `L⁻¹ vector`, for the lower factor `L` of `matrix`, which is never formed.

    Eliminating a panel of `αI + V S Vᵀ` leaves that form with another small `S`. So below its diagonal blocks `L` is
    `V Wᵀ`, and `left V`, summed from the right, carries what a panel needs of all later ones.
    """
    result: tuple[Array, Array] = lax.map(lambda lane: _one_lane(*lane), lanes_first((left, matrix, vector)))
    return lanes_last(result)


def _one_lane(left: Array, matrix: LowRank, vector: Array) -> tuple[Array, Array]:
    (n, rank), width = matrix.vectors.shape, min(_PANEL, len(left))
    # The first panel is the narrow one. It is filled up with columns of the identity, which change nothing.
    narrow = (n - 1) % width + 1

    def panels(rows: Array, fill: float = 0) -> Array:
        filling = filled(rows, (width - narrow, *rows.shape[1:]), fill)
        return jnp.concatenate([rows[:narrow], filling, rows[narrow:]]).reshape(-1, width, *rows.shape[1:])

    def eliminate(carry: tuple[Array, Array], panel: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (s, solved), (v, diagonal, right) = carry, panel
        vs = dot(v, s)
        block = lax.linalg.cholesky(jnp.diag(diagonal) + dot(vs, v.T), symmetrize_input=False)
        both = jnp.concatenate([vs, (right - dot(v, solved))[:, None]], axis=1)
        both = lax.linalg.triangular_solve(block, both, left_side=True, lower=True)
        w, part = both[:, :rank], both[:, rank]
        return (s - dot(w.T, w), solved + dot(part, w)), (block, w, part)

    v = panels(matrix.vectors)
    inputs = (v, panels(jnp.broadcast_to(matrix.diagonal, n), 1), panels(vector))
    blocks, w, parts = lax.scan(eliminate, (jnp.diag(matrix.weights), jnp.zeros_like(matrix.weights)), inputs)[1]
    return _times_panels(left, v, blocks, w), jnp.concatenate([parts[0, :narrow], parts[1:].ravel()])


def _times_panels(left: Array, v: Array, blocks: Array, w: Array) -> Array:
    """A band of rows at a time, which stays in the cache and ends at the diagonal."""
    n, (panels, width, rank) = len(left), v.shape
    bands, spare = -(-n // _BAND), panels * width - n
    height = -(-n // bands)

    def band(number: Array, product: Array) -> Array:
        top = jnp.minimum(number * height, n - height)
        last = (top + height - 1 + spare) // width

        def panel(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (product, later), j = carry, last - step
            corner = (top, jnp.maximum(j * width - spare, 0))
            columns = lax.dynamic_slice(left, corner, (height, width))
            new = dot(columns, blocks[j]) + dot(later, w[j].T)
            # The columns that fill up the first panel belong to the second, which is done.
            new = jnp.where(
                (j == 0) & (jnp.arange(width) >= width - spare), lax.dynamic_slice(product, corner, new.shape), new
            )
            return lax.dynamic_update_slice(product, new, corner), later + dot(columns, v[j])

        product, _ = lax.fori_loop(jnp.int32(0), last + 1, panel, (product, filled(left, (height, rank), 0)))
        return product

    result: Array = lax.fori_loop(jnp.int32(0), jnp.int32(bands), band, jnp.zeros_like(left))
    return result
