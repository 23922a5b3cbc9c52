"""This module fits a smooth function to scattered values: a quadratic, plus a polyharmonic spline (r⁵) for the rest.

With enough points the fit is almost exact for a quadratic. With fewer it prefers a plane, or squares along the axes.
The functions here take a single lane, with one row for each point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.kernels.lanes import where_or
from psajax.kernels.matrices import dot

# These are the prior variances of the model's terms, relative to that of the spline.
_QUADRATIC = 1e4
_SIMPLE = 30 * _QUADRATIC  # for the constant and linear terms, and the squares along the axes
_RELATIVE_ERROR = 3e-6  # the error allowed in each value, so that a huge one does not bend the whole function
_TYPICAL = 0.6  # distances and values are measured in units of this quantile of theirs
_FARTHEST, _HIGHEST = 1e3, 1e12  # limits on distances and values in those units, so that their powers fit in float32
_DAMPINGS = (0, 4**-4, 4**-3, 4**-2, 4**-1, 1)  # `newton_point` takes the first that gives a short enough step


class Spline(NamedTuple):
    """A Spline is a fitted model. It works on points relative to `centre` and values relative to `base`."""

    centre: Array  # the best point
    radius: Array  # the unit of distance
    base: Array  # the best value
    unit: Array  # the unit of values
    knots: Array  # the fitted points, centred and scaled
    weights: Array
    axes: Array  # [n, n], a unit vector in each row


def _squares(points: Array, axes: Array) -> Array:
    """Return the square of each point's component along each axis."""
    return jnp.square(dot(points, axes.T))


def _kernel(points: Array, knots: Array, axes: Array) -> Array:
    """Return the prior covariance between the model's values at the points and at the knots."""
    inner = dot(points, knots.T)
    squared = jnp.maximum(jnp.sum(points**2, axis=1)[:, None] + jnp.sum(knots**2, axis=1) - 2 * inner, 0)
    simple = 1 + inner + dot(_squares(points, axes), _squares(knots, axes).T)
    return _SIMPLE * simple + _QUADRATIC * inner**2 - squared**2 * jnp.sqrt(squared)


def fit(points: Array, values: Array, axes: Array) -> Spline:
    """Fit a model to the values at these points, leaving out those that are not finite.

    Scale the points so that distances of about 1 in each coordinate are the ones that matter most.
    """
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
    """Return the model's prediction at each point."""
    kernel = _kernel((points - spline.centre) / spline.radius, spline.knots, spline.axes)
    return spline.base + spline.unit * dot(kernel, spline.weights)


def newton_point(spline: Spline, reach: float) -> Array:
    """Return the point after one Newton step on the model from the best point, damped to a length within `reach`."""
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
