"""This module handles bounds without rejection: the search runs unbounded, and a smooth map folds it into the box.

The map is the identity except within a margin of each bound, where it is a parabola whose vertex lands on the bound,
and it mirrors beyond the vertices. An optimum on a bound thus becomes an ordinary smooth minimum. pycma's
`BoundTransform` has the same shape.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.kernels.lanes import where_or
from psajax.state.search import Search

# A margin is at most a tenth of a coordinate's range, and a standard deviation at most a third.
_MARGINS_IN_RANGE, _DEVIATIONS_IN_RANGE = 10, 3


class Box(NamedTuple):
    """A box is the `Space` between `lower` and `upper`, either of which may be infinite."""

    lower: Array
    upper: Array
    margin: Array

    @staticmethod
    def around(lower: Array, upper: Array, deviation: Array, start: Array) -> "Box":
        """Return the box for these bounds, with margins of at most half the initial `deviation`."""
        # Points in a margin are only as precise as the margin's own rounding, so a bound like 1e20 must not set it.
        widest = jnp.maximum(jnp.abs(start), 1) * float(jnp.finfo(start.dtype).eps) ** -0.5
        return Box(lower, upper, jnp.minimum(jnp.minimum((upper - lower) / _MARGINS_IN_RANGE, deviation / 2), widest))

    @property
    def narrowing(self) -> Array:
        return self.lower < self.upper

    @property
    def whole(self) -> None:
        return None

    def nearest(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def can_slide(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def fold(self, x: Array) -> Array:
        """Map a point of the unbounded search into the box."""
        low, high, _ = self._vertices()
        x = self._original(x)[0]
        span = 2 * jnp.where(self.margin > 0, self.margin, 1)
        near_lower = self.lower + self.margin * ((x - low) / span) ** 2
        near_upper = self.upper - self.margin * ((high - x) / span) ** 2
        return self.nearest(self._within_margins(x, near_lower, near_upper))

    def unfold(self, x: Array, near: Array | None = None) -> Array:
        """Return the point that folds onto `x` and is closest to `near`, or else to `x`."""
        low, high, period = self._vertices()
        x = self.nearest(x)
        near, root = x if near is None else near, 2 * jnp.sqrt(self.margin)
        x = self._within_margins(x, low + root * jnp.sqrt(x - self.lower), high - root * jnp.sqrt(self.upper - x))
        mirrored = jnp.where(jnp.isfinite(low), 2 * low - x, 2 * high - x)
        x, mirrored = _nearest_repeat(x, near, period), _nearest_repeat(mirrored, near, period)
        closest = jnp.where(jnp.abs(mirrored - near) < jnp.abs(x - near), mirrored, x)
        return jnp.where(self.lower < self.upper, closest, near)

    def confined(self, search: Search, deviations: Array) -> tuple[Search, Array]:
        """Limit each deviation to `widest_deviation`, and bring the search back from a far mirror image."""
        scale = jnp.minimum(1, widest_deviation(self.lower, self.upper) / (search.sigma * deviations))
        search, deviations = search._replace(covariance=search.covariance.scaled(scale)), deviations * scale
        return self._out_of_far_images(search, deviations), deviations

    def named(self) -> dict[str, Any]:
        return {"box.lower": self.lower, "box.upper": self.upper, "box.margin": self.margin}

    def _within_margins(self, x: Array, near_lower: Array, near_upper: Array) -> Array:
        """Return `near_lower` or `near_upper` where `x` is in that margin, and `x` elsewhere."""
        return jnp.where(
            x < self.lower + self.margin, near_lower, jnp.where(x > self.upper - self.margin, near_upper, x)
        )

    def _vertices(self) -> tuple[Array, Array, Array]:
        """Return the two points at which the map mirrors, and its period, which is 0 unless both are finite."""
        low, high = self.lower - self.margin, self.upper + self.margin
        period = 2 * (high - low)
        return low, high, jnp.where(jnp.isfinite(period), period, 0)

    def _original(self, x: Array) -> tuple[Array, Array]:
        """Return the point between the vertices of which `x` is an image, and whether that image is reversed."""
        low, high, period = self._vertices()
        x = _nearest_repeat(x, low + period / 4, period)
        return jnp.where(x < low, 2 * low - x, jnp.where(x > high, 2 * high - x, x)), (x < low) | (x > high)

    def _out_of_far_images(self, search: Search, deviations: Array) -> Search:
        """Move a narrow search from a mirror image far from 0 to the same place in the box, which has more digits."""
        home, is_reversed = self._original(search.mean)
        distance = jnp.abs(search.mean)
        is_fine = search.sigma * deviations < float(jnp.finfo(distance.dtype).eps) ** 0.5 * distance
        moves = is_fine & (2 * jnp.abs(home) < distance)
        sign = where_or(~(moves & is_reversed), jnp.ones_like(home), -1)
        signs = search.covariance.followed(search.covariance.outer(sign[:, None]))
        return search._replace(
            mean=jnp.where(moves, home, search.mean),
            covariance=search.covariance.mirrored(sign),
            p_sigma=sign * search.p_sigma,
            p_c=sign * search.p_c,
            p_theta_mean=None if search.p_theta_mean is None else sign * search.p_theta_mean,
            p_theta_cov=None if search.p_theta_cov is None else signs * search.p_theta_cov,
        )


def widest_deviation(lower: Array, upper: Array) -> Array:
    """Return the largest useful standard deviation. A wider search would mostly see mirror images of the box."""
    return where_or(lower < upper, (upper - lower) / _DEVIATIONS_IN_RANGE, jnp.inf)


def _nearest_repeat(x: Array, centre: Array, period: Array) -> Array:
    """Shift `x` by whole periods to lie as close to `centre` as possible. A period of 0 leaves it alone."""
    repeats = period > 0
    return jnp.where(repeats, x - period * jnp.round((x - centre) / jnp.where(repeats, period, 1)), x)
