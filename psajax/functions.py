"""This module has test functions of one point `x` of shape `[n]`. Each has its minimum of 0 at the origin."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

__all__ = ["ellipsoid", "rastrigin", "schaffer", "sector_sphere", "sphere"]


def sphere(x: Array) -> Array:
    """Compute the sphere function `Σ x²`, the simplest unimodal problem.

    Args:
        x: A point of shape `[n]`.

    Returns:
        The value, as a scalar array.

    Example:
        >>> import jax.numpy as jnp
        >>> from psajax.functions import sphere
        >>> float(sphere(jnp.array([3.0, 4.0])))
        25.0
    """
    return jnp.sum(x**2)


def rastrigin(x: Array) -> Array:
    """Compute Rastrigin's function `Σ (x² + 10 (1 − cos 2πx))`, a bowl that is covered by a grid of local minima.

    The code uses a sine in place of `1 − cos`, so that float32 keeps its digits near the minimum.

    Args:
        x: A point of shape `[n]`.

    Returns:
        The value, as a scalar array.

    Example:
        >>> import jax.numpy as jnp
        >>> from psajax.functions import rastrigin
        >>> round(float(rastrigin(jnp.array([1.0, 0.5]))), 2)
        21.25
    """
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def schaffer(x: Array) -> Array:
    """Compute Schaffer's function, which has rings of local minima around a cusp.

    It is `Σ s^0.25 (sin²(50 s^0.1) + 1)`, where each s is the sum of the squares of two neighbouring coordinates.

    Args:
        x: A point of shape `[n]`, with n at least 2.

    Returns:
        The value, as a scalar array.

    Example:
        >>> import jax.numpy as jnp
        >>> from psajax.functions import schaffer
        >>> round(float(schaffer(jnp.array([1.0, 0.0]))), 2)
        1.07
    """
    if len(x) < 2:
        raise ValueError("schaffer needs a dimension of at least 2")
    squared_radius = x[:-1] ** 2 + x[1:] ** 2
    return jnp.sum(squared_radius**0.25 * (jnp.sin(50 * squared_radius**0.1) ** 2 + 1))


def ellipsoid(x: Array) -> Array:
    """Compute a convex quadratic with the condition number 10⁶, whose axes have a fixed random rotation.

    Args:
        x: A point of shape `[n]`.

    Returns:
        The value, as a scalar array.

    Example:
        >>> import jax.numpy as jnp
        >>> from psajax.functions import ellipsoid
        >>> float(ellipsoid(jnp.zeros(2)))
        0.0
    """
    n = len(x)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    matrix = (np.geomspace(1, 1e3, n)[:, None] * rotation).astype(x.dtype)
    return jnp.sum(jnp.dot(matrix, x, precision=lax.Precision.HIGHEST) ** 2)


def sector_sphere(x: Array) -> Array:
    """Compute a sphere function that is a million times steeper along each coordinate where that is negative.

    Args:
        x: A point of shape `[n]`.

    Returns:
        The value, as a scalar array.

    Example:
        >>> import jax.numpy as jnp
        >>> from psajax.functions import sector_sphere
        >>> float(sector_sphere(jnp.array([2.0, -1.0])))
        1000004.0
    """
    return jnp.sum(jnp.where(x < 0, 1e6 * x**2, x**2))
