"""This module holds the diagonal covariance, whose time and memory are linear in n. It learns no correlations."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from psajax.covariance.form import Rates
from psajax.kernels import matrices


class _Vector(NamedTuple):
    factor: Array


class Diagonal(_Vector):
    """Diagonal stores the factor `A` as a vector of deviations. `Covariance` describes the methods."""

    takes_matrix: ClassVar[bool] = False
    takes_steps: ClassVar[bool] = False
    is_large_scale: ClassVar[bool] = False

    @staticmethod
    def numbers(n: int) -> int:
        return n

    @staticmethod
    def free_entries(n: int) -> int:
        return 2 * n

    @staticmethod
    def rates(n: int, mu_w: Any, usual: Rates) -> Rates:
        """Raise c1 and cμ, since n entries can be learnt faster than n² (Ros and Hansen, 2008)."""
        return usual._replace(c_1=usual.c_1 * (n + 2) / 3, c_mu=usual.c_mu * (n + 2) / 3)

    @classmethod
    def first(cls, mean: Array, cov: Array | None = None) -> Self:
        return cls(jnp.ones_like(mean) if cov is None else jnp.sqrt(cov))

    def colour(self, z: Array) -> Array:
        return self.factor[:, None] * z

    def whiten(self, y: Array) -> Array:
        return y / self.factor[:, None]

    def identity(self) -> Array:
        return jnp.ones((len(self.factor), 1), self.factor.dtype)

    def outer(self, vectors: Array, weights: Array | None = None) -> Array:
        return jnp.sum(vectors**2, axis=1) if weights is None else matrices.weighted_sum(weights, vectors**2)

    def followed(self, statistic: Array) -> Array:
        return statistic

    def updated(self, change: Array, path: Array, c_1: Array) -> tuple[Self, Array]:
        root = jnp.sqrt(change)
        return self.scaled(root), path / root

    def scaled(self, scale: Array) -> Self:
        return self._replace(factor=scale * self.factor)

    def mirrored(self, sign: Array) -> Self:
        return self

    def deviations(self) -> Array:
        return self.factor

    def conditional_deviations(self) -> Array:
        return self.factor

    def cov(self) -> Array:
        return self.factor * self.factor

    def trace(self) -> Array:
        return self.cov().sum(axis=-1)

    def axes(self, later: bool) -> Array:
        return self.factor
