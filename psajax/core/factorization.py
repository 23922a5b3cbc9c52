"""Three ways to hold the covariance as a factor `A`, with `C = A Aᵀ`.

`C` itself is never formed. A generation yields the whitened update `M = A⁻¹ C' A⁻ᵀ`, which is close
to the identity however ill-conditioned `C` is, and the new factor follows from `A` and `M`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels import lanes, low_rank, matrices


class Cholesky:
    """`A` is lower triangular."""

    def free_entries(self, n: int) -> int:
        """`E‖z zᵀ − I‖²` over the entries that this form adapts."""
        return n * n + n

    def learning_boost(self, n: int) -> float:
        return 1.0

    def identity(self, n: int, dtype: Any) -> Array:
        return jnp.eye(n, dtype=dtype)[..., None]

    def from_cov(self, cov: Array) -> Array:
        return lanes.lanes_last(jnp.linalg.cholesky(lanes.lanes_first(cov)))

    def colour(self, factor: Array, z: Array) -> Array:
        """`A z` for a tile."""
        return matrices.matmul(factor, z)

    def whiten(self, factor: Array, y: Array) -> Array:
        """`A⁻¹ y` for a tile."""
        return matrices.solve_lower(factor, y)

    def outer(self, vectors: Array, weights: Array | None = None) -> Array:
        """`Σ weight v vᵀ` over the rows of a tile."""
        return matrices.gram(vectors if weights is None else weights * vectors, vectors)

    def update(self, factor: Array, change: Any, path: Array) -> tuple[Array, Array]:
        """The factor of `A change Aᵀ`, and the whitened `path` in its coordinates."""
        if isinstance(change, low_rank.LowRank):
            return low_rank.times_cholesky(factor, change, path)
        lower, path = matrices.cholesky_and_solve(change, path)
        return matrices.matmul(factor, lower), path

    def scale_rows(self, factor: Array, scale: Array) -> Array:
        return scale[:, None] * factor

    def deviations(self, factor: Array) -> Array:
        """`√C_ii`."""
        return matrices.row_norms(factor, jnp.abs(self._diagonal(factor)))

    def conditional_deviations(self, factor: Array) -> Array:
        """What is left of each coordinate's deviation once others are known; tiny where `C` is singular."""
        return self._diagonal(factor)

    def _diagonal(self, factor: Array) -> Array:
        n = len(factor)
        return lax.slice_in_dim(factor.reshape(n * n, -1), 0, None, n + 1)


class Symmetric(Cholesky):
    """`A = C^(1/2)`, as the equations are written. It costs a decomposition per generation.

    A root would lose a coordinate that is narrower than the others by half the dtype's digits. So it is taken in units
    that leave no such gap, and these are all 1 unless there is one.
    """

    def from_cov(self, cov: Array) -> Array:
        return self._symmetrized(super().from_cov(cov))

    def whiten(self, factor: Array, y: Array) -> Array:
        units = self._units(factor)[:, None]
        return lanes.lanes_last(jnp.linalg.solve(lanes.lanes_first(factor / units), lanes.lanes_first(y / units)))

    def update(self, factor: Array, change: Array, path: Array) -> tuple[Array, Array]:
        root = self._symmetrized(super().update(factor, change, path)[0])
        return root, self.whiten(root, self.colour(factor, path[:, None]))[:, 0]

    def conditional_deviations(self, factor: Array) -> Array:
        units = self._units(factor)
        inverse = lanes.lanes_last(jnp.linalg.inv(lanes.lanes_first(factor / units[:, None])))
        return units * lax.rsqrt(jnp.sum(inverse * inverse, axis=0))

    def _units(self, factor: Array) -> Array:
        sizes, gap = jnp.max(jnp.abs(factor), axis=1), jnp.finfo(factor.dtype).nmant // 2
        ratio = sizes / jnp.max(sizes, axis=0)
        return lanes.keep(jnp.min(ratio, axis=0) < 2.0**-gap, ratio, 1)

    def _symmetrized(self, factor: Array) -> Array:
        units = self._units(factor)[:, None]
        factor = factor / units
        broken = ~jnp.all(jnp.isfinite(factor), axis=(0, 1))  # LAPACK's SVD may not return on such input
        axes, lengths, _ = jnp.linalg.svd(lanes.lanes_first(jnp.where(broken, 1, factor)))
        axes, lengths = lanes.lanes_last((axes, lengths))
        return lanes.keep(~broken, units * matrices.gram(axes * lengths[None], axes), np.nan)


class Diagonal(Cholesky):
    """`A` is a vector: time and memory are linear in n, and correlations are not learnt."""

    def free_entries(self, n: int) -> int:
        return 2 * n

    def learning_boost(self, n: int) -> float:
        """n entries are learnt faster than n² (Ros and Hansen, 2008)."""
        return (n + 2) / 3

    def identity(self, n: int, dtype: Any) -> Array:
        return jnp.ones((n, 1), dtype)

    def from_cov(self, cov: Array) -> Array:
        return jnp.sqrt(cov)

    def colour(self, factor: Array, z: Array) -> Array:
        return factor[:, None] * z

    def whiten(self, factor: Array, y: Array) -> Array:
        return y / factor[:, None]

    def outer(self, vectors: Array, weights: Array | None = None) -> Array:
        return jnp.sum(vectors**2, axis=1) if weights is None else matrices.weighted_sum(weights, vectors**2)

    def update(self, factor: Array, change: Array, path: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(change)
        return factor * root, path / root

    def scale_rows(self, factor: Array, scale: Array) -> Array:
        return scale * factor

    def deviations(self, factor: Array) -> Array:
        return factor

    def conditional_deviations(self, factor: Array) -> Array:
        return factor


FACTORIZATIONS = {"cholesky": Cholesky(), "symmetric": Symmetric(), "diagonal": Diagonal()}
