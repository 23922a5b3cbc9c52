"""This module defines the space with integer coordinates, and the limits on an integer's standard deviation.

The search stays continuous, and each whole number stands for the cell of width 1 around it.
"""

import statistics
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.box import Box
from psajax.kernels.lanes import where_or
from psajax.state.search import Search

_CHANGED_SHARE = 0.25  # about this share of a settled search's candidates changes some integer
_FEWEST_SHARING = 5  # that share is divided among the integers, as if there were at least this many
_TRIES = 8  # how often each integer is expected to change before a search may end
_NARROW = 0.4  # the mean is pulled only in an integer whose deviation is below this
_FEW_CHANGES = 2  # with more changes per candidate than this, the best one's numbers are mostly chance
_PULL = 0.3  # the share of the way to the best candidate's number that the mean moves in a generation


class Lattice(NamedTuple):
    """A lattice is a `Space` that folds points into a box, and rounds the coordinates that `whole` marks."""

    box: Box  # an integer's bounds are the outer edges of its cells, with no margin
    whole: Array

    @property
    def narrowing(self) -> Array:
        return self.box.narrowing & ~self.whole

    def nearest(self, x: Array) -> Array:
        rounded = jnp.clip(jnp.round(x), jnp.ceil(self.box.lower), jnp.floor(self.box.upper))
        return jnp.where(self.whole, where_or(rounded != 0, rounded, 0), self.box.nearest(x))  # never −0

    def can_slide(self, x: Array) -> Array:
        return self.box.can_slide(x) & ~self.whole

    def fold(self, x: Array) -> Array:
        return self.nearest(self.box.fold(x))

    def unfold(self, x: Array, near: Array | None = None) -> Array:
        return self.box.unfold(x, near)

    def confined(self, search: Search, deviations: Array) -> tuple[Search, Array]:
        return self.box.confined(search, deviations)

    def named(self) -> dict[str, Any]:
        return self.box.named() | {"box.whole": self.whole}


def _chance_of_change(count: int) -> float:
    """Return the chance that one of `count` integers changes in a candidate of a settled search."""
    return _CHANGED_SHARE / max(count, _FEWEST_SHARING)


def _deviation_for(chance_of_change: float) -> float:
    """Return the standard deviation at which a draw from a cell's centre leaves the cell with this chance."""
    return -0.5 / statistics.NormalDist().inv_cdf(chance_of_change / 2)


def least_deviation(count: int) -> float:
    """Return the least standard deviation of each of `count` integers. Any narrower, a wrong number would stick."""
    return _deviation_for(_chance_of_change(count))


def settling_evaluations(count: int) -> int:
    """Return for how many evaluations the values must agree before a search with `count` integers may end."""
    return round(_TRIES / _chance_of_change(count))


def centred(lattice: Lattice, count: int, mean: Array, deviations: Array, best_x: Array, share: Array) -> Array:
    """Return the mean with each narrow integer pulled towards the best candidate's, at `share` of the full rate.

    Left to wander in its cell, the mean would make either most candidates change a number, or none.
    """
    narrow = min(_NARROW, _deviation_for(_FEW_CHANGES / max(count, _FEWEST_SHARING)))
    return mean + where_or(
        lattice.whole & (deviations < narrow), _PULL * share * (lattice.unfold(best_x, mean) - mean), 0
    )
