"""This module holds the two forms of the covariance that store the factor `A` as a full matrix."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.covariance.form import Rates
from psajax.kernels import lanes, low_rank, matrices, triangular

# Beyond this dimension, reports give the coordinates' deviations in place of the principal axes, which need an SVD.
LARGEST_DECOMPOSED = 100


class _Factor(NamedTuple):
    factor: Array


class _Matrix(_Factor):
    """This base class holds what the two full forms share. `Covariance` describes the methods."""

    takes_matrix: ClassVar[bool] = True
    is_large_scale: ClassVar[bool] = False

    @staticmethod
    def numbers(n: int) -> int:
        return n * n

    @staticmethod
    def free_entries(n: int) -> int:
        return n * n + n

    @staticmethod
    def rates(n: int, mu_w: Any, usual: Rates) -> Rates:
        return usual

    @classmethod
    def first(cls, mean: Array, cov: Array | None = None) -> Self:
        if cov is None:
            return cls(jnp.broadcast_to(jnp.eye(len(mean), dtype=mean.dtype)[..., None], (len(mean), *mean.shape)))
        return cls._from_lower(lanes.lanes_last(jnp.linalg.cholesky(lanes.lanes_first(cov))))

    @classmethod
    def _from_lower(cls, lower: Array) -> Self:
        """Return the covariance that has this lower Cholesky factor."""
        return cls(lower)

    def colour(self, z: Array) -> Array:
        return matrices.matmul(self.factor, z)

    def identity(self) -> Array:
        return jnp.eye(len(self.factor), dtype=self.factor.dtype)[..., None]

    def outer(self, vectors: Array, weights: Array | None = None) -> Array:
        return matrices.gram(vectors if weights is None else weights * vectors, vectors)

    def followed(self, statistic: Array) -> Array:
        return statistic

    def scaled(self, scale: Array) -> Self:
        return self._replace(factor=scale[:, None] * self.factor)

    def mirrored(self, sign: Array) -> Self:
        return self._replace(factor=self.outer(sign[:, None]) * self.factor)

    def deviations(self) -> Array:
        return matrices.row_norms(self.factor, jnp.abs(matrices.diagonal(self.factor)))

    def cov(self) -> Array:
        return jnp.einsum("...ik,...jk->...ij", self.factor, self.factor, precision=lax.Precision.HIGHEST)

    def trace(self) -> Array:
        if isinstance(self.factor, np.ndarray):  # einsum avoids a copy of all the matrices of a result
            return np.einsum("...ij,...ij->...", self.factor, self.factor)
        return (self.factor**2).sum(axis=(-2, -1))

    def axes(self, later: bool) -> Array:
        if self.factor.shape[-1] > LARGEST_DECOMPOSED:
            return jnp.linalg.norm(self.factor, axis=-1)  # type: ignore[no-any-return]
        return self.factor if later else jnp.linalg.svd(self.factor, compute_uv=False)


class Cholesky(_Matrix):
    """Cholesky stores a lower triangular `A`, and updates it by multiplying with the Cholesky factor of `M`."""

    takes_steps: ClassVar[bool] = True

    def whiten(self, y: Array) -> Array:
        return triangular.solve_lower(self.factor, y)

    def updated(self, change: Any, path: Array, c_1: Array) -> tuple[Self, Array]:
        if isinstance(change, low_rank.LowRank):
            factor, path = low_rank.times_cholesky(self.factor, change, path)
        else:
            lower, path = triangular.cholesky_and_solve(change, path)
            factor = matrices.matmul(self.factor, lower)
        return self._replace(factor=factor), path

    def conditional_deviations(self) -> Array:
        return matrices.diagonal(self.factor)


class Symmetric(_Matrix):
    """Symmetric stores `A = C^(1/2)`, as the equations are written. This costs one SVD per generation.

    The symmetric root would lose a coordinate that is narrower than the others by half the dtype's digits. If there is
    such a coordinate, the root is taken in units that make all coordinates equally wide.
    """

    takes_steps: ClassVar[bool] = False

    @classmethod
    def _from_lower(cls, lower: Array) -> Self:
        return cls(_symmetrized(lower))

    def whiten(self, y: Array) -> Array:
        units = _units(self.factor)[:, None]
        return lanes.lanes_last(jnp.linalg.solve(lanes.lanes_first(self.factor / units), lanes.lanes_first(y / units)))

    def updated(self, change: Array, path: Array, c_1: Array) -> tuple[Self, Array]:
        root = self._replace(factor=_symmetrized(self.colour(triangular.cholesky_and_solve(change, path)[0])))
        return root, root.whiten(self.colour(path[:, None]))[:, 0]

    def conditional_deviations(self) -> Array:
        units = _units(self.factor)
        inverse = lanes.lanes_last(jnp.linalg.inv(lanes.lanes_first(self.factor / units[:, None])))
        return units * lax.rsqrt(jnp.sum(inverse * inverse, axis=0))


def _units(factor: Array) -> Array:
    """Return the unit of each coordinate: its width relative to the widest if any is far narrower, and otherwise 1."""
    sizes, gap = jnp.max(jnp.abs(factor), axis=1), jnp.finfo(factor.dtype).nmant // 2
    ratio = sizes / jnp.max(sizes, axis=0)
    return lanes.where_or(jnp.min(ratio, axis=0) < 2.0**-gap, ratio, 1)


def _symmetrized(factor: Array) -> Array:
    """Return the square root of `factor factorᵀ` that is symmetric in the units of `_units`."""
    units = _units(factor)[:, None]
    axes, lengths = matrices.principal_axes(factor / units)
    return units * matrices.gram(axes * lengths[None], axes)
