"""Bounds without rejection: the search runs unbounded and a smooth map folds it into the box.

The map is the identity except within a margin of each bound, where it is a parabola whose vertex
lands on the bound, and it mirrors beyond the vertices. An optimum on a bound thus becomes an
ordinary smooth minimum. pycma's `BoundTransform` has the same shape.
Everything here is elementwise, so it serves any layout.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.kernels.lanes import keep


class Box(NamedTuple):
    lower: Array
    upper: Array
    margin: Array
    whole: Array | None = None  # the integer coordinates, whose bounds are the outer edges of their cells


def make_box(lower: Array, upper: Array, deviation: Array, start: Array, whole: Array | None = None) -> Box:
    # Points within the margin are no finer than its rounding, which a bound such as 1e20 must not set.
    widest = jnp.maximum(jnp.abs(start), 1) * float(jnp.finfo(start.dtype).eps) ** -0.5
    margin = jnp.minimum(jnp.minimum((upper - lower) / 10, deviation / 2), widest)
    return Box(lower, upper, margin if whole is None else keep(~whole, margin, 0), whole)


def nearest(box: Box, x: Array) -> Array:
    """The point of the box that is closest to `x`."""
    inside = jnp.clip(x, box.lower, box.upper)
    if box.whole is None:
        return inside
    rounded = jnp.clip(jnp.round(x), jnp.ceil(box.lower), jnp.floor(box.upper))
    return jnp.where(box.whole, keep(rounded != 0, rounded, 0), inside)  # never −0


def widest_deviation(lower: Array, upper: Array) -> Array:
    """A wider search would see only the mirror images of the box."""
    return keep(lower < upper, (upper - lower) / 3, jnp.inf)


def _vertices(box: Box) -> tuple[Array, Array, Array]:
    """The two mirrors and the period, which is 0 unless both exist."""
    low, high = box.lower - box.margin, box.upper + box.margin
    period = 2 * (high - low)
    return low, high, jnp.where(jnp.isfinite(period), period, 0)


def _nearest_repeat(x: Array, centre: Array, period: Array) -> Array:
    repeats = period > 0
    return jnp.where(repeats, x - period * jnp.round((x - centre) / jnp.where(repeats, period, 1)), x)


def original(box: Box, x: Array) -> tuple[Array, Array]:
    """The point between the mirrors of which `x` is an image, and whether that image is reversed."""
    low, high, period = _vertices(box)
    x = _nearest_repeat(x, low + period / 4, period)
    return jnp.where(x < low, 2 * low - x, jnp.where(x > high, 2 * high - x, x)), (x < low) | (x > high)


def fold(box: Box, x: Array) -> Array:
    """From the search space into the box."""
    low, high, _ = _vertices(box)
    x = original(box, x)[0]
    span = 2 * jnp.where(box.margin > 0, box.margin, 1)
    near_lower = box.lower + box.margin * ((x - low) / span) ** 2
    near_upper = box.upper - box.margin * ((high - x) / span) ** 2
    x = jnp.where(x < box.lower + box.margin, near_lower, jnp.where(x > box.upper - box.margin, near_upper, x))
    return nearest(box, x)


def unfold(box: Box, x: Array, near: Array) -> Array:
    """Of all points that fold onto `x`, the one closest to `near`."""
    low, high, period = _vertices(box)
    x = jnp.clip(x, box.lower, box.upper)
    root = 2 * jnp.sqrt(box.margin)
    near_lower, near_upper = low + root * jnp.sqrt(x - box.lower), high - root * jnp.sqrt(box.upper - x)
    x = jnp.where(x < box.lower + box.margin, near_lower, jnp.where(x > box.upper - box.margin, near_upper, x))
    mirrored = jnp.where(jnp.isfinite(low), 2 * low - x, 2 * high - x)
    x, mirrored = _nearest_repeat(x, near, period), _nearest_repeat(mirrored, near, period)
    closest = jnp.where(jnp.abs(mirrored - near) < jnp.abs(x - near), mirrored, x)
    return jnp.where(box.lower < box.upper, closest, near)
