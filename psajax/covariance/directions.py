"""This module holds the low-rank covariance, `C = D (I + V S Vᵀ) D`: a diagonal and a few long directions.

Time and memory are linear in n. The model is that of VkD-CMA (Akimoto and Hansen, GECCO 2016), but the update here
needs only sums over the candidates.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.covariance.form import Rates
from psajax.kernels import matrices, triangular
from psajax.kernels.lanes import filled, where_or

_FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 4, 12
# Between those limits the directions get about this many numbers, so a larger n has fewer of them. Each direction costs
# time for every candidate, and takes longer to learn the larger n is.
_NUMBERS_FOR_DIRECTIONS = 40_000
_RATE_SHARE = 0.4  # directions learn at this share of the diagonal's rates
_LEAST_EXCESS = 1e-4  # an unused direction keeps this much, so that all directions stay orthonormal


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply a matrix `[i, k, lanes]` by a vector `[k, lanes]`."""
    return matrices.matmul(matrix, vector[:, None])[:, 0]


def _transposed(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


class _Parts(NamedTuple):
    scales: Array  # D
    directions: Array  # V [n, k], orthonormal
    excess: Array  # S [k], by how much the variance along each direction exceeds 1


class Directions(_Parts):
    """Directions stores the factor `A = D B`, where B is the symmetric square root of `I + V S Vᵀ`.

    The statistic of a matrix M has the diagonal of M as its first column, followed by the columns of `M V`.
    `Covariance` describes the methods.
    """

    takes_matrix: ClassVar[bool] = False
    takes_steps: ClassVar[bool] = False
    is_large_scale: ClassVar[bool] = True

    @staticmethod
    def _count(n: int) -> int:
        """Return k, the number of directions in n dimensions."""
        return min(_MOST_DIRECTIONS, max(_NUMBERS_FOR_DIRECTIONS // n, _FEWEST_DIRECTIONS), max(n // 2, 1))

    @classmethod
    def numbers(cls, n: int) -> int:
        return n * (1 + cls._count(n))

    @staticmethod
    def free_entries(n: int) -> int:
        return 2 * n

    @staticmethod
    def rates(n: int, mu_w: Any, usual: Rates) -> Rates:
        """Return faster rates. The usual CSA needs n/μw generations to change σ, and this one needs `√(n/μw)`."""
        pace = np.sqrt(mu_w / n)
        return Rates(
            c_sigma=np.maximum(usual.c_sigma, np.minimum(pace, 0.5)),
            d_sigma=np.minimum(usual.d_sigma, pace * np.maximum(2 * pace, 1)),
            c_c=np.full_like(pace, min(np.sqrt(2 / n), 0.5)),
            c_1=usual.c_1 * (n + 2) / 3,
            c_mu=usual.c_mu * (n + 2) * 2 / 3,
        )

    @classmethod
    def first(cls, mean: Array, cov: Array | None = None) -> Self:
        (n, lanes), k = mean.shape, cls._count(len(mean))
        directions = jnp.broadcast_to(jnp.eye(n, k, dtype=mean.dtype)[..., None], (n, k, lanes))
        return cls(jnp.ones_like(mean) if cov is None else jnp.sqrt(cov), directions, filled(mean, (k, lanes), 0))

    def _along(self, vectors: Array) -> Array:
        """Return the components of a tile of vectors along the directions, `Vᵀ vectors`."""
        return matrices.matmul(_transposed(self.directions), vectors)

    def _stretched(self, vectors: Array, power: float) -> Array:
        """Return `B^power vectors`."""
        gains = (1 + self.excess) ** (power / 2) - 1
        return vectors + matrices.matmul(self.directions, gains[:, None] * self._along(vectors))

    def colour(self, z: Array) -> Array:
        return self.scales[:, None] * self._stretched(z, 1)

    def whiten(self, y: Array) -> Array:
        return self._stretched(y / self.scales[:, None], -1)

    def identity(self) -> Array:
        return jnp.concatenate([jnp.ones_like(self.scales)[:, None], self.directions], axis=1)

    def outer(self, vectors: Array, weights: Array | None = None) -> Array:
        weights = jnp.ones_like(vectors[0]) if weights is None else weights
        squares = matrices.weighted_sum(weights, vectors**2)
        return jnp.concatenate([squares[:, None], matrices.gram(vectors, weights * self._along(vectors))], axis=1)

    def followed(self, statistic: Array) -> Array:
        """Return only the diagonal. The directions change places, so a path along them would mean nothing."""
        return statistic[:, 0]

    def updated(self, change: Array, path: Array, c_1: Array) -> tuple[Self, Array]:
        """Update the diagonal and then the directions, and return the new covariance and the path in its coordinates.

        While D changes, the directions stay as they are in the caller's units. Then they turn and stretch. The path
        joins them as one more direction, and the shortest of the k + 1 is dropped.
        """
        old, lengths = self.directions, jnp.sqrt(1 + self.excess)
        gain = change - self.identity()
        turn = gain[:, 1:]
        among = self._along(turn)
        growth = self._growth_of_scales(gain[:, 0], turn, among)

        # Take the path's term out of the change, because it is added exactly below.
        along = self._along(path[:, None])[:, 0]
        turn, among = turn - c_1 * path[:, None] * along, among - c_1 * along[:, None] * along
        turn = _RATE_SHARE * (turn - matrices.matmul(old, among)) / lengths
        excess = (1 + self.excess) * jnp.exp(_RATE_SHARE * matrices.diagonal(among)) - 1
        excess = jnp.maximum(excess, _LEAST_EXCESS)

        # The part of the path outside the turned directions is the extra basis vector, unless it is only rounding.
        aside = path - _times(old, along) - _times(turn, lengths * along)
        size, whole = (jnp.sqrt(jnp.sum(each * each, axis=0)) for each in (aside, path))
        aside = where_or(size > jnp.finfo(size.dtype).eps ** 0.5 * whole, aside / size, 0)
        basis = jnp.concatenate([old + turn, aside[:, None]], axis=1) / growth[:, None]
        path_in_basis = jnp.concatenate([lengths * along, size[None]])
        k = len(excess)
        own = jnp.eye(k + 1, k, dtype=excess.dtype)[..., None] * jnp.sqrt(excess)
        columns = jnp.concatenate([own, jnp.sqrt(_RATE_SHARE * c_1) * path_in_basis[:, None]], axis=1)
        to_axes, from_axes, lengths = _longest_axes(basis, columns)
        whitened = path_in_basis + _times(to_axes, ((1 + lengths**2) ** -0.5 - 1) * _times(from_axes, path_in_basis))
        new = type(self)(growth * self.scales, matrices.matmul(basis, to_axes), lengths**2)
        return new, _times(basis, whitened)

    def _growth_of_scales(self, diagonal: Array, turn: Array, among: Array) -> Array:
        """Return the factor by which each entry of D grows.

        The factor comes from the diagonal of `B⁻¹ (M − I) B⁻¹`, so that D does not respond to selection along a long
        direction.
        """
        shrink = (1 + self.excess) ** -0.5 - 1
        inner = 2 * turn + matrices.matmul(self.directions, shrink[:, None] * among)
        gain = diagonal + _times(self.directions * inner, shrink)
        return jnp.where(gain > 0, jnp.sqrt(1 + gain), jnp.exp(gain / 2))

    def scaled(self, scale: Array) -> Self:
        return self._replace(scales=scale * self.scales)

    def mirrored(self, sign: Array) -> Self:
        return self._replace(directions=sign[:, None] * self.directions)

    def deviations(self) -> Array:
        return self.scales * jnp.sqrt(1 + _times(self.directions**2, self.excess))

    def conditional_deviations(self) -> Array:
        """Return D as a lower bound. It is close unless a direction lies along a coordinate axis."""
        return self.scales

    def cov(self) -> Array:
        """Return the diagonal of `C`."""
        return self.scales**2 * (1 + (self.directions**2 * self.excess[..., None, :]).sum(axis=-1))

    def trace(self) -> Array:
        return self.cov().sum(axis=-1)

    def axes(self, later: bool) -> Array:
        """Return the coordinates' deviations in place of the lengths of the principal axes."""
        return self.cov() ** 0.5


class OneDirection(Directions):
    """OneDirection is the low-rank form for noisy problems, where more directions would cost time and not be learnt."""

    @staticmethod
    def _count(n: int) -> int:
        return 1


def _longest_axes(basis: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Find the principal axes of `basis · columns`, and drop the shortest.

    Returns `basis⁺ axes`, `axesᵀ basis` and the lengths of the axes. The basis is nearly orthonormal, so working with
    its Gram matrix loses no digits. Its last vector may be 0.
    """
    gram, identity = matrices.matmul(_transposed(basis), basis), jnp.eye(len(columns), dtype=basis.dtype)[..., None]
    is_empty = matrices.diagonal(gram) == 0
    lower = triangular.cholesky_and_solve(jnp.where(is_empty, identity, gram), columns[:, 0])[0]
    axes, lengths = matrices.principal_axes(
        matrices.matmul(_transposed(lower), where_or(~is_empty[:, None], columns, 0))
    )
    inverse = triangular.solve_lower(lower, jnp.broadcast_to(identity, lower.shape))
    return (
        matrices.matmul(_transposed(inverse), axes[:, :-1]),
        _transposed(matrices.matmul(lower, axes[:, :-1])),
        lengths[:-1],
    )
