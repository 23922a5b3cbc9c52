"""An augmented Lagrangian whose multipliers and weights are fitted to recent candidates, so that none needs tuning."""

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

_FEWEST_POINTS = 3
_BRIEFLY = 3  # generations
_CLEARANCE = 2.0  # units, kept from a constraint beyond which there are no values
_OUTLIER = 2.0  # distances between the quartiles; a value further out weighs less
_RIDGE = 1e-3  # towards the last multipliers, which settles constraints that repeat each other
_RATE = 0.8
_LEAST_REST = 1e-7  # of the values' deviation; at a vertex the multipliers may explain all of it
_PUSH = 0.3  # over n, a generation
_RELIEF = 2.0
MOST_PRESSURE = math.log(1e4)


class Sample(NamedTuple):
    """Recent candidates, centred and weighted so that a row's length is its deviation."""

    points: Array  # [n, places, lanes]
    values: Array  # [places, lanes]
    excesses: Array  # [m, places, lanes], in units
    unit: Array
    latest: Array  # the mean excesses of the newest ones
    magnitude: Array  # of the values
    size: Array


def merit(penalty: Penalty, outputs: Array) -> Array:
    """`f + Σ (γ u + ω u² / 2)`, where `u` is an excess in units, but at least `−γ / ω`. Outputs are `[1 + m, rows]`."""
    value, largest = outputs[0], 1 / float(jnp.finfo(outputs.dtype).eps)
    unit, slope, stiffness = penalty.unit[:, None], penalty.slope[:, None], penalty.stiffness[:, None]
    u = _clipped(outputs[1:] / unit, where_or(stiffness > 0, -slope / stiffness, 0), largest)
    is_missing = ~jnp.isfinite(value) & (violation(outputs) > 0)
    u = jnp.where(is_missing, jnp.maximum(u, 0), u)
    total = jnp.where(is_missing, penalty.ceiling, value) + jnp.sum(u * (slope + stiffness * u / 2), axis=0)
    return where_or(violation(outputs) < jnp.inf, total, jnp.inf)


def violation(outputs: Array) -> Array:
    """The largest excess, or 0. One that is NaN counts as infinite."""
    return jnp.maximum(jnp.max(where_or(~jnp.isnan(outputs[1:]), outputs[1:], jnp.inf), axis=0), 0)


def most_active(dim: int) -> int:
    """An equality is two excesses."""
    return 2 * dim + 2


def _clipped(array: Array, low: Array | float, high: float) -> Array:
    """`jnp.clip` would bring a Python number into the program as a float64, which a TPU lacks."""
    return jnp.minimum(jnp.maximum(array, low), high)


def length(rows: Array) -> Array:
    """Over the last axis but the lanes, without overflow."""
    largest = jnp.maximum(jnp.max(jnp.abs(rows), axis=-2, keepdims=True), jnp.finfo(rows.dtype).tiny)
    return largest[..., 0, :] * jnp.sqrt(jnp.sum((rows / largest) ** 2, axis=-2))


def _count(mask: Array, dtype: jnp.dtype) -> Array:
    return jnp.sum(mask.astype(dtype), axis=-2)


def _weights(values: Array, usable: Array) -> tuple[Array, Array]:
    """Of the places, and their values. Where few values are finite, all count as equal."""
    finite = usable & jnp.isfinite(values)
    has_values = 4 * _count(finite, values.dtype) > _count(usable, values.dtype)
    usable = jnp.where(has_values, finite, usable)
    values = where_or(usable, where_or(has_values, values, 0), jnp.nan)
    low, high = quartiles(values, *rank_at_once(values), jnp.sum(usable, axis=0, dtype=jnp.int32))
    far, distance = _OUTLIER * (high - low), jnp.abs(values - (low / 2 + high / 2))
    weights = where_or(usable, where_or((distance > far) & (far > 0), (far / distance) ** 2, 1), 0)
    return weights, where_or(usable, values, 0)


def _centred(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted deviations from the mean, and that mean. An entry that is not finite has no say."""
    weights = where_or(jnp.isfinite(rows), jnp.broadcast_to(weights, rows.shape), 0)
    weights /= jnp.maximum(jnp.sum(weights, axis=1, keepdims=True), jnp.finfo(rows.dtype).tiny)
    anchor = jnp.max(
        where_or(weights >= jnp.max(weights, axis=1, keepdims=True), rows, -jnp.inf), axis=1, keepdims=True
    )
    anchor = where_or(jnp.isfinite(anchor), anchor, 0)
    rows = where_or(weights > 0, rows - anchor, 0)  # so that equal entries leave no rounding
    mean = jnp.sum(weights * rows, axis=1, keepdims=True)
    return (rows - mean) * jnp.sqrt(weights), (anchor + mean)[:, 0]


def sample_of(points: Array, outputs: Array, usable: Array, newest: int) -> Sample:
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


def _rest(sample: Sample, slope: Array) -> Array:
    """The deviation of the Lagrangian `f + Σ γ u`."""
    return length(sample.values + jnp.sum(slope[:, None] * sample.excesses, axis=0))


def fitted(
    old: Lagrangian, sample: Sample, gain: Array, tolerance: Array, directions: Array | int
) -> tuple[Lagrangian, Array]:
    """With its next penalty, and which constraints are active. Values that differ by `tolerance`, relatively, agree.

    `gain` is by how much a narrow search has just lowered its best feasible value. The sample spans so many
    `directions`.
    """
    n, info = len(sample.points), jnp.finfo(sample.unit.dtype)
    spread, position = length(sample.values), _clipped(sample.latest / sample.unit, -1 / info.eps, 1 / info.eps)
    last = old.penalty.slope * where_or(old.penalty.slope > 0, sample.unit / old.penalty.unit, 0)

    # The penalty gets one direction's share in what the multipliers leave unexplained. Outside, flat values leave all.
    share = jnp.clip(_rest(sample, last), _LEAST_REST * spread, spread) / directions
    is_flat = (spread <= tolerance * sample.magnitude) & (old.outside > _BRIEFLY)
    flat_share = 1e3 * tolerance * where_or(sample.magnitude > 0, sample.magnitude, 1)
    share = jnp.where(is_flat, flat_share, jnp.maximum(share, 16 * info.eps * sample.magnitude))

    # The multipliers of a step that minimises the linear models, with curvature `share`.
    has_wall = jnp.any(~jnp.isfinite(old.outputs[0]) & (old.outputs[1:] > 0), axis=1)
    linear = (
        share * jnp.where(has_wall, position + _CLEARANCE, position)
        - weighted_sum(sample.values, sample.excesses)
        + _RIDGE * last
    )
    priority = where_or(~(last > 0), position, jnp.inf)
    slope = nonnegative(sample.excesses, linear, _RIDGE, jnp.zeros_like(last, bool), priority, most_active(n))
    is_active = slope > 0
    slope = last + _RATE * (slope * _credit(sample, slope, spread) - last)

    size = jnp.hypot(sample.unit, jnp.maximum(sample.latest, 0))
    growth = _PUSH / n + _RELIEF * where_or(old.size > 0, jnp.log(size / old.size), 0)
    # On its way along a constraint a search need not shrink. Made to, it would collapse short of the minimum.
    growth = jnp.where(gain > share, jnp.minimum(growth, 0) - 1, growth)
    pressure = _clipped(old.pressure + jnp.where(position > -2, growth, jnp.minimum(growth, 0)), -1, MOST_PRESSURE)
    is_ready = (sample.size >= _FEWEST_POINTS) | (old.penalty.stiffness[0] > 0)
    penalty = old.penalty._replace(
        unit=sample.unit,
        slope=where_or(is_ready & jnp.isfinite(slope), slope, 0),
        stiffness=where_or(is_ready, jnp.maximum(share, info.tiny) * jnp.exp(jnp.maximum(pressure, 0)), 0),
    )
    return old._replace(penalty=_with_ceiling(penalty, old.outputs), size=size, pressure=pressure), is_active


def _credit(sample: Sample, slope: Array, spread: Array) -> Array:
    """Multipliers that explain no more of the values than as many random ones would are mostly noise."""
    rest = (_rest(sample, slope) / spread) ** 2
    by_chance = jnp.minimum(_count(slope > 0, slope.dtype), len(sample.points)) / sample.size
    return where_or(rest < 1, jnp.maximum(1 - by_chance * rest / (1 - rest), 0), 1)


def _with_ceiling(penalty: Penalty, outputs: Array) -> Penalty:
    merits = merit(penalty, outputs)
    known = jnp.isfinite(outputs[0]) & jnp.isfinite(merits)
    low, high = jnp.min(where_or(known, merits, jnp.inf), axis=0), jnp.max(where_or(known, merits, -jnp.inf), axis=0)
    return penalty._replace(ceiling=where_or(low <= high, 2 * high - low, 0))


def step_onto(directions: Array, slopes: Array, excess: Array, is_active: Array) -> tuple[Array, Array]:
    """The shortest mix of `directions [n, places]` that meets the active constraints and breaks no other.

    `slopes [m, places]` say what each direction adds to an excess. Returns the step and the change of the excesses.
    """
    info = jnp.finfo(excess.dtype)
    scale = jnp.maximum(length(slopes), 16 * info.eps * jnp.abs(excess) + info.tiny**0.75)
    rows, linear = slopes / scale[:, None], _clipped(excess / scale, -1 / info.eps, 1 / info.eps)
    priority = where_or(~is_active, linear, jnp.inf)
    y = nonnegative(rows, linear, float(info.eps) ** 0.5, is_active, priority, most_active(len(directions)))
    mix = -jnp.sum(y[:, None] * rows, axis=0)[None]
    return row_dots(directions, mix), row_dots(slopes, mix)
