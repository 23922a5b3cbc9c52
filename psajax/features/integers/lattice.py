"""The search stays continuous, and each whole number owns the cell of width 1 around it."""

import statistics
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.box import Box
from psajax.kernels.lanes import where_or
from psajax.state.search import Search

_CHANGED_SHARE = 0.25  # of a settled search's candidates try another whole number somewhere
_FEWEST_SHARING = 5
_TRIES = 8  # of each coordinate's neighbours, before a search may end
_NARROW = 0.4
_FEW_CHANGES = 2  # in a candidate; with more, the best one's numbers are mostly chance
_PULL = 0.3


class Lattice(NamedTuple):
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
    return _CHANGED_SHARE / max(count, _FEWEST_SHARING)


def _deviation_for(chance_of_change: float) -> float:
    return -0.5 / statistics.NormalDist().inv_cdf(chance_of_change / 2)


def least_deviation(count: int) -> float:
    """For each of `count` integer coordinates. Narrower, a wrong value would never be left."""
    return _deviation_for(_chance_of_change(count))


def settling_evaluations(count: int) -> int:
    return round(_TRIES / _chance_of_change(count))


def centred(lattice: Lattice, count: int, mean: Array, deviations: Array, best_x: Array, share: Array) -> Array:
    """Draw a narrow coordinate towards the best candidate's number, at this `share` of the full rate.

    Left to wander in its cell, the mean would make most candidates change a number, or none.
    """
    narrow = min(_NARROW, _deviation_for(_FEW_CHANGES / max(count, _FEWEST_SHARING)))
    return mean + where_or(
        lattice.whole & (deviations < narrow), _PULL * share * (lattice.unfold(best_x, mean) - mean), 0
    )
