"""Test functions for one point `x [n]`. Each has its minimum 0 at the origin.

>>> float(rastrigin(jnp.zeros(3)))
0.0
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

__all__ = ["ellipsoid", "rastrigin", "schaffer", "sector_sphere", "sphere"]


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def rastrigin(x: Array) -> Array:
    """`Σ x² + 10 (1 − cos 2πx)`, written with a sine so that float32 keeps its digits near the minimum."""
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def schaffer(x: Array) -> Array:
    """Rings around a cusp. It needs two coordinates or more."""
    if len(x) < 2:
        raise ValueError("schaffer needs a dimension of at least 2")
    squared_radius = x[:-1] ** 2 + x[1:] ** 2
    return jnp.sum(squared_radius**0.25 * (jnp.sin(50 * squared_radius**0.1) ** 2 + 1))


def ellipsoid(x: Array) -> Array:
    """Condition 1e6, under a fixed rotation."""
    n = len(x)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    matrix = (np.geomspace(1, 1e3, n)[:, None] * rotation).astype(x.dtype)
    return jnp.sum(jnp.dot(matrix, x, precision=lax.Precision.HIGHEST) ** 2)


def sector_sphere(x: Array) -> Array:
    """A sphere that is a million times steeper wherever a coordinate is negative."""
    return jnp.sum(jnp.where(x < 0, 1e6 * x**2, x**2))
