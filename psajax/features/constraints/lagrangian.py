"""This module holds the equations of the augmented Lagrangian.

Its multipliers and weights are fitted to recent candidates, and each excess is measured in units of its own standard
deviation, so the caller has nothing to tune or rescale.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.core.weights import quartiles
from psajax.features.constraints.state import Lagrangian, Penalty
from psajax.kernels.lanes import where_or
from psajax.kernels.matrices import row_dots, weighted_sum
from psajax.kernels.quadratic import nonnegative
from psajax.kernels.wide_ranking import rank_at_once

_FEWEST_POINTS = 3  # usable candidates before the penalty is switched on
_BRIEFLY = 3  # generations that a search may be infeasible before flat values get a penalty of their own
_CLEARANCE = 2.0  # units that a search stays inside a constraint beyond which the objective is not finite
_OUTLIER = 2.0  # a value more than this many interquartile ranges from the middle gets less weight
_RIDGE = 1e-3  # a pull towards the last multipliers, which makes them unique where constraints are redundant
_RATE = 0.8  # the share of the way that the multipliers move towards their new fit
_LEAST_UNEXPLAINED = 1e-7  # as a share of the values' deviation, all of which the multipliers may explain at a vertex
_PUSH = 0.3  # divided by n, the pressure's growth in a generation in which an excess's size stays the same
_RELIEF = 2.0  # the pressure changes by this multiple of the change in the logarithm of that size
MOST_PRESSURE = math.log(1e4)  # the stiffness grows at most 10,000-fold


class Sample(NamedTuple):
    """A sample holds recent candidates, centred and weighted so that each row's norm is its standard deviation."""

    points: Array  # [n, places, lanes]
    values: Array  # [places, lanes]
    excesses: Array  # [m, places, lanes], in units
    unit: Array  # the standard deviation of each excess
    latest: Array  # the mean excesses of the newest candidates
    magnitude: Array  # the absolute mean of the values
    size: Array  # how many candidates are usable


def merit(penalty: Penalty, outputs: Array) -> Array:
    """Return the merit `f + Σ (γ u + ω u² / 2)` of each candidate, from outputs `[1 + m, rows, lanes]`.

    `u` is an excess in its unit, but at least `−γ / ω`. An infeasible candidate without a finite value takes the
    penalty's ceiling for f, so such candidates rank last, in the order of their excesses.
    """
    value, largest = outputs[0], 1 / float(jnp.finfo(outputs.dtype).eps)
    unit, slope, stiffness = penalty.unit[:, None], penalty.slope[:, None], penalty.stiffness[:, None]
    u = _clipped(outputs[1:] / unit, where_or(stiffness > 0, -slope / stiffness, 0), largest)
    is_missing = ~jnp.isfinite(value) & (violation(outputs) > 0)
    u = jnp.where(is_missing, jnp.maximum(u, 0), u)
    total = jnp.where(is_missing, penalty.ceiling, value) + jnp.sum(u * (slope + stiffness * u / 2), axis=0)
    return where_or(violation(outputs) < jnp.inf, total, jnp.inf)


def violation(outputs: Array) -> Array:
    """Return each candidate's largest excess, or 0 if it is feasible. An excess that is NaN counts as infinite."""
    return jnp.maximum(jnp.max(where_or(~jnp.isnan(outputs[1:]), outputs[1:], jnp.inf), axis=0), 0)


def most_active(dim: int) -> int:
    """Return how many excesses can take part in a quadratic program. An equality counts as two."""
    return 2 * dim + 2


def _clipped(array: Array, low: Array | float, high: float) -> Array:
    """Clip an array without `jnp.clip`, which would bring a Python number in as a float64, which a TPU lacks."""
    return jnp.minimum(jnp.maximum(array, low), high)


def length(rows: Array) -> Array:
    """Return the Euclidean norm over the axis before the lanes, without overflow."""
    largest = jnp.maximum(jnp.max(jnp.abs(rows), axis=-2, keepdims=True), jnp.finfo(rows.dtype).tiny)
    return largest[..., 0, :] * jnp.sqrt(jnp.sum((rows / largest) ** 2, axis=-2))


def _count(mask: Array, dtype: jnp.dtype) -> Array:
    return jnp.sum(mask.astype(dtype), axis=-2)


def _weights(values: Array, usable: Array) -> tuple[Array, Array]:
    """Return a weight for each stored candidate, lower for outliers, and the values with unusable ones set to 0.

    If at most a quarter of the values are finite, all values count as equal, so that the excesses can still be learnt.
    """
    finite = usable & jnp.isfinite(values)
    has_values = 4 * _count(finite, values.dtype) > _count(usable, values.dtype)
    usable = jnp.where(has_values, finite, usable)
    values = where_or(usable, where_or(has_values, values, 0), jnp.nan)
    low, high = quartiles(values, *rank_at_once(values), jnp.sum(usable, axis=0, dtype=jnp.int32))
    far, distance = _OUTLIER * (high - low), jnp.abs(values - (low / 2 + high / 2))
    weights = where_or(usable, where_or((distance > far) & (far > 0), (far / distance) ** 2, 1), 0)
    return weights, where_or(usable, values, 0)


def _centred(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Return each row's weighted deviations from its mean, and that mean. Entries that are not finite are ignored."""
    weights = where_or(jnp.isfinite(rows), jnp.broadcast_to(weights, rows.shape), 0)
    weights /= jnp.maximum(jnp.sum(weights, axis=1, keepdims=True), jnp.finfo(rows.dtype).tiny)
    anchor = jnp.max(
        where_or(weights >= jnp.max(weights, axis=1, keepdims=True), rows, -jnp.inf), axis=1, keepdims=True
    )
    anchor = where_or(jnp.isfinite(anchor), anchor, 0)
    rows = where_or(weights > 0, rows - anchor, 0)  # subtracting an entry first makes equal ones cancel exactly
    mean = jnp.sum(weights * rows, axis=1, keepdims=True)
    return (rows - mean) * jnp.sqrt(weights), (anchor + mean)[:, 0]


def sample_of(points: Array, outputs: Array, usable: Array, newest: int) -> Sample:
    """Build a `Sample` from the `usable` stored candidates, of which the first `newest` are from this generation."""
    info = jnp.finfo(points.dtype)
    weights, values = _weights(outputs[0], usable)
    centred, means = _centred(jnp.concatenate([values[None], outputs[1:]]), weights)
    unit = jnp.maximum(length(centred[1:]), 16 * info.eps * jnp.abs(means[1:]) + info.tiny**0.75)
    has_new = jnp.any(weights[:newest] > 0, axis=0)
    latest = jnp.where(has_new, _centred(outputs[1:, :newest], weights[:newest])[1], means[1:])
    count = _count(weights > 0, points.dtype)
    return Sample(
        _centred(points, weights)[0], centred[0], centred[1:] / unit[:, None], unit, latest, jnp.abs(means[0]), count
    )


def _unexplained(sample: Sample, slope: Array) -> Array:
    """Return the standard deviation of `f + Σ γ u`: the variation in f that the multipliers do not explain."""
    return length(sample.values + jnp.sum(slope[:, None] * sample.excesses, axis=0))


def fitted(
    old: Lagrangian, sample: Sample, gain: Array, tolerance: Array, directions: Array | int
) -> tuple[Lagrangian, Array]:
    """Fit the next penalty to the sample, and return the new `Lagrangian` and which constraints are active.

    `gain` is by how much a narrow search has just lowered its best feasible value. Values within the relative
    `tolerance` count as equal. `directions` is the number of dimensions that the sample spans.
    """
    n, info = len(sample.points), jnp.finfo(sample.unit.dtype)
    spread, position = length(sample.values), _clipped(sample.latest / sample.unit, -1 / info.eps, 1 / info.eps)
    last = old.penalty.slope * where_or(old.penalty.slope > 0, sample.unit / old.penalty.unit, 0)

    # The base stiffness is one direction's share of what the multipliers leave unexplained. If the values are flat and
    # the search is infeasible, it is set far above their tolerance, so that the excesses decide the ranks.
    share = jnp.clip(_unexplained(sample, last), _LEAST_UNEXPLAINED * spread, spread) / directions
    is_flat = (spread <= tolerance * sample.magnitude) & (old.outside > _BRIEFLY)
    flat_share = 1e3 * tolerance * where_or(sample.magnitude > 0, sample.magnitude, 1)
    share = jnp.where(is_flat, flat_share, jnp.maximum(share, 16 * info.eps * sample.magnitude))

    # Find the multipliers of a step that minimises the linear models of f and the excesses, with curvature `share`.
    is_undefined_outside = jnp.any(~jnp.isfinite(old.outputs[0]) & (old.outputs[1:] > 0), axis=1)
    linear = (
        share * jnp.where(is_undefined_outside, position + _CLEARANCE, position)
        - weighted_sum(sample.values, sample.excesses)
        + _RIDGE * last
    )
    priority = where_or(~(last > 0), position, jnp.inf)
    slope = nonnegative(sample.excesses, linear, _RIDGE, jnp.zeros_like(last, bool), priority, most_active(n))
    is_active = slope > 0
    slope = last + _RATE * (slope * _shrinkage(sample, slope, spread) - last)

    # The stiffness of a nearby constraint grows for as long as its excess fails to shrink.
    size = jnp.hypot(sample.unit, jnp.maximum(sample.latest, 0))
    growth = _PUSH / n + _RELIEF * where_or(old.size > 0, jnp.log(size / old.size), 0)
    # A search that is still gaining along a constraint need not shrink. If forced to, it would collapse short of the
    # minimum.
    growth = jnp.where(gain > share, jnp.minimum(growth, 0) - 1, growth)
    pressure = _clipped(old.pressure + jnp.where(position > -2, growth, jnp.minimum(growth, 0)), -1, MOST_PRESSURE)
    is_ready = (sample.size >= _FEWEST_POINTS) | (old.penalty.stiffness[0] > 0)
    penalty = old.penalty._replace(
        unit=sample.unit,
        slope=where_or(is_ready & jnp.isfinite(slope), slope, 0),
        stiffness=where_or(is_ready, jnp.maximum(share, info.tiny) * jnp.exp(jnp.maximum(pressure, 0)), 0),
    )
    return old._replace(penalty=_with_ceiling(penalty, old.outputs), size=size, pressure=pressure), is_active


def _shrinkage(sample: Sample, slope: Array, spread: Array) -> Array:
    """Return a factor in [0, 1] that shrinks multipliers which explain little more than random ones would."""
    rest = (_unexplained(sample, slope) / spread) ** 2
    by_chance = jnp.minimum(_count(slope > 0, slope.dtype), len(sample.points)) / sample.size
    return where_or(rest < 1, jnp.maximum(1 - by_chance * rest / (1 - rest), 0), 1)


def _with_ceiling(penalty: Penalty, outputs: Array) -> Penalty:
    """Return the penalty with its ceiling set one range above the highest merit among recent candidates."""
    merits = merit(penalty, outputs)
    known = jnp.isfinite(outputs[0]) & jnp.isfinite(merits)
    low, high = jnp.min(where_or(known, merits, jnp.inf), axis=0), jnp.max(where_or(known, merits, -jnp.inf), axis=0)
    return penalty._replace(ceiling=where_or(low <= high, 2 * high - low, 0))


def step_onto(directions: Array, slopes: Array, excess: Array, is_active: Array) -> tuple[Array, Array]:
    """Return the shortest step that meets the active constraints and breaks no other, and the excesses' change.

    The step is a linear combination of `directions [n, places]`. `slopes [m, places]` give what each direction adds to
    each excess.
    """
    info = jnp.finfo(excess.dtype)
    scale = jnp.maximum(length(slopes), 16 * info.eps * jnp.abs(excess) + info.tiny**0.75)
    rows, linear = slopes / scale[:, None], _clipped(excess / scale, -1 / info.eps, 1 / info.eps)
    priority = where_or(~is_active, linear, jnp.inf)
    y = nonnegative(rows, linear, float(info.eps) ** 0.5, is_active, priority, most_active(len(directions)))
    mix = -jnp.sum(y[:, None] * rows, axis=0)[None]
    return row_dots(directions, mix), row_dots(slopes, mix)
