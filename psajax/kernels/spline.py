"""A smooth function through scattered values: a quadratic, plus a polyharmonic spline (r⁵) for what that leaves.

With enough points it is all but exact for a quadratic. With fewer it prefers a plane, or squares along the axes.
The functions take one lane, with a row for each point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.kernels.lanes import where_or
from psajax.kernels.matrices import dot

# Prior variances, the spline's being 1.
_QUADRATIC = 1e4
_SIMPLE = 30 * _QUADRATIC  # constant and linear terms, and squares along the axes
_RELATIVE_ERROR = 3e-6  # of a value, so that a huge one does not bend the whole function
_TYPICAL = 0.6  # this quantile of the distances, and of the values, is the unit
_FARTHEST, _HIGHEST = 1e3, 1e12  # in those units; their powers must fit in float32
_DAMPINGS = (0, 4**-4, 4**-3, 4**-2, 4**-1, 1)


class Spline(NamedTuple):
    centre: Array  # the best point
    radius: Array
    base: Array  # the best value
    unit: Array
    knots: Array
    weights: Array
    axes: Array  # [n, n], a unit vector in each row


def _squares(points: Array, axes: Array) -> Array:
    return jnp.square(dot(points, axes.T))


def _kernel(points: Array, knots: Array, axes: Array) -> Array:
    inner = dot(points, knots.T)
    squared = jnp.maximum(jnp.sum(points**2, axis=1)[:, None] + jnp.sum(knots**2, axis=1) - 2 * inner, 0)
    simple = 1 + inner + dot(_squares(points, axes), _squares(knots, axes).T)
    return _SIMPLE * simple + _QUADRATIC * inner**2 - squared**2 * jnp.sqrt(squared)


def fit(points: Array, values: Array, axes: Array) -> Spline:
    """Points whose value is not finite are left out. Distances of about 1 in each coordinate matter most."""
    known = jnp.isfinite(values) & jnp.isfinite(points).all(axis=1)
    values = where_or(known, values, np.inf)
    centre, base = points[jnp.argmin(values)], jnp.min(values)
    distances, gaps = where_or(known, jnp.linalg.norm(points - centre, axis=1), np.inf), values - base
    place = (_TYPICAL * jnp.sum(known, dtype=values.dtype)).astype(jnp.int32)
    distance, gap = jnp.sort(jnp.stack([distances, gaps]), stable=False)[:, place]
    radius = jnp.maximum(distance, len(centre) ** 0.5)
    unit = jnp.where(gap > 0, gap, jnp.maximum(jnp.max(where_or(known, gaps, 0)), jnp.finfo(gap.dtype).tiny))

    known &= distances < _FARTHEST * radius
    knots = where_or(known[:, None], (points - centre) / radius, 0)
    heights = where_or(known, jnp.minimum(gaps / unit, _HIGHEST), 0)
    matrix, error = _kernel(knots, knots, axes), jnp.square(_RELATIVE_ERROR * (1 + heights))
    scale = where_or(known, (jnp.diagonal(matrix) + error) ** -0.5, 0)
    matrix = jnp.fill_diagonal(scale[:, None] * matrix * scale, 1 + 4 * jnp.finfo(scale.dtype).eps, inplace=False)
    return Spline(centre, radius, base, unit, knots, scale * jnp.linalg.solve(matrix, scale * heights), axes)


def values_at(spline: Spline, points: Array) -> Array:
    kernel = _kernel((points - spline.centre) / spline.radius, spline.knots, spline.axes)
    return spline.base + spline.unit * dot(kernel, spline.weights)


def newton_point(spline: Spline, reach: float) -> Array:
    """One step downhill from the best point, damped until it is within `reach`."""
    knots, weights, axes = spline.knots, spline.weights, spline.axes
    length = jnp.linalg.norm(knots, axis=1)
    gradient = dot(weights * (_SIMPLE + 5 * length**3), knots)
    hessian = (
        dot(knots.T * weights * (2 * _QUADRATIC - 15 * length), knots)
        + 2 * _SIMPLE * dot(axes.T * dot(weights, _squares(knots, axes)), axes)
        - 5 * dot(weights, length**3) * jnp.eye(len(axes), dtype=axes.dtype)
    )
    # LAPACK may not return on input that is not finite.
    curvatures, directions = jnp.linalg.eigh(where_or(jnp.isfinite(hessian).all(), hessian, 0))
    slopes, longest = dot(gradient, directions), reach / spline.radius
    enough = jnp.linalg.norm(slopes) / longest
    steps = slopes / (
        jnp.maximum(jnp.abs(curvatures), enough / 1e3) + enough * np.array(_DAMPINGS, axes.dtype)[:, None]
    )
    step = steps[jnp.sum(jnp.linalg.norm(steps[:-1], axis=1) > longest)]
    return spline.centre - spline.radius * dot(directions, step)
