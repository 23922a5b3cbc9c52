"""A multiple of the identity plus a few outer products, and its Cholesky factor in O(n² rank)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels import matrices
from psajax.kernels.lanes import filled, lanes_first, lanes_last
from psajax.kernels.matrices import dot, gram
from psajax.kernels.triangular import solve_lower

_PANEL = 48  # columns at a time
_SOLVED_TOGETHER = 21  # OpenBLAS gives a larger system to its threads, which take longer to wake than to solve it
_BAND = 256  # rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LowRank:
    """`diagonal I + Σ weight v vᵀ`. It adds, and scales by lane, like the matrix that it stands for."""

    diagonal: Array  # [lanes]
    weights: Array  # [rank, lanes]
    vectors: Array  # [n, rank, lanes]

    def identity(self) -> "LowRank":
        n, dtype = len(self.vectors), self.vectors.dtype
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


def diagonal(matrix: Array | LowRank) -> Array:
    if not isinstance(matrix, LowRank):
        return matrices.diagonal(matrix)
    return matrix.diagonal + matrices.weighted_sum(matrix.weights, matrix.vectors**2)


def times_cholesky(left: Array, matrix: LowRank, vector: Array) -> tuple[Array, Array]:
    """`left L` and `L⁻¹ vector`, for the lower factor `L` of `matrix`, which is never formed.

    Eliminating a panel of `αI + V S Vᵀ` leaves that form with another small `S`. So below its diagonal blocks `L` is
    `V Wᵀ`, and `left V`, summed from the right, carries what a panel needs of all later ones.
    """
    result: tuple[Array, Array] = lax.map(lambda lane: _one_lane(*lane), lanes_first((left, matrix, vector)))
    return lanes_last(result)


def _solve_lower(lower: Array, right: Array) -> Array:
    rows, columns = right.shape
    groups = -(-columns // _SOLVED_TOGETHER)
    right = jnp.pad(right, ((0, 0), (0, -columns % groups))).reshape(rows, -1, groups)
    return solve_lower(jnp.repeat(lower[..., None], groups, axis=2), right).reshape(rows, -1)[:, :columns]


def _one_lane(left: Array, matrix: LowRank, vector: Array) -> tuple[Array, Array]:
    (n, rank), width = matrix.vectors.shape, min(_PANEL, len(left))
    # The last panel is the narrow one. Columns of the identity fill it up on the left; the one before overwrites them.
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
    """A band of rows at a time, which stays in the cache and ends at the diagonal."""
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
