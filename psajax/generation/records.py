"""This module defines the records that the parts of a generation pass to each other and to the stages.

Every array has the lanes on its last axis.
"""

import enum
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.core.weights import Moments
from psajax.covariance import Covariance
from psajax.kernels import draws
from psajax.kernels.hints import apply_flat
from psajax.state.run import Info
from psajax.state.search import Search
from psajax.state.space import Space

# Offers name what an objective can compute besides its values. Each is a function of points [n, lanes].
Offers = Mapping[str, Callable[[Array], Any]]


class Sampler(NamedTuple):
    """A Sampler is the part of the state that a generation's candidates depend on."""

    key: Array
    generation: Array
    mean: Array
    sigma: Array
    covariance: Covariance
    popsize: Array
    space: Space
    stages: dict[Any, Any]  # the stages that take part in sampling, each with what its `for_sampling` returned

    @property
    def space_of_tile(self) -> Space:
        """Return the space with an axis of rows added, so that its arrays broadcast against a tile."""
        return jax.tree.map(lambda leaf: leaf[:, None], self.space)  # type: ignore[no-any-return]

    def normal(self, rows: Array, stream: Any = draws.Stream.CANDIDATES) -> Array:
        """Return standard normal vectors `[n, rows, lanes]` for the candidates with these row numbers."""
        n = len(self.mean)
        position = rows.astype(jnp.uint32) * n + jnp.arange(n, dtype=jnp.uint32)[:, None, None]
        draw = functools.partial(draws.normal, self.key, stream, self.generation, dtype=self.mean.dtype)
        if self.covariance.is_large_scale and len(self.generation) == 1:
            return apply_flat(draw, position, self.generation[0] >= 0)
        return draw(position)

    def points(self, z: Array) -> Array:
        """Return the points `m + σ A z`, which are not yet folded into the space."""
        return self.mean[:, None] + self.sigma * self.covariance.colour(z)

    def whiten(self, x: Array) -> Array:
        """Return the whitened steps `z` that lead to the points `x`. This is the inverse of `points`."""
        return self.covariance.whiten((x - self.mean[:, None]) / self.sigma)


class Tile(NamedTuple):
    """A Tile holds some rows of each lane's candidates."""

    z: Array  # [n, rows, lanes], whitened steps
    x: Array  # [n, rows, lanes], the candidates
    stretch: Array | None  # [rows, lanes], the factor by which each foreign step was shortened
    stages: dict[Any, Any]  # what each stage has recorded about this tile


class Values(NamedTuple):
    """Values summarises the values by which a generation was ranked."""

    best_x: Array
    best_row: Array
    best: Array  # +inf if no value was finite
    worst: Array  # the largest value below +inf
    total: Array  # the sum over the live rows
    stages: dict[Any, Any]  # what each stage recorded about the tiles, merged


class Selection(NamedTuple):
    """A Selection is all that the rest of a generation needs to know about the evaluated candidates."""

    values: Values
    moments: Moments | None  # None if the search has nothing to learn


class Quartiles(enum.IntEnum):
    """Quartiles says which quartiles of its values a generation reports, besides the best and the worst value."""

    NONE = 0
    LOWER_AND_UPPER = 1
    LOWER_AND_MEDIAN = 2


class Activity(NamedTuple):
    """Activity says what each lane does in its next generation. `ranks` implies `adapts`, which implies `searches`."""

    searches: Array  # the lane's candidates come from its search
    adapts: Array  # that search has a distribution to adapt
    ranks: Array  # the values are fit to learn from
    resizes: Array | None  # the search also adapts its population; None if all searches do
    explores: Array  # the search looks for the global structure, and leaves single basins to other searches
    is_given: Array  # some of the candidates are points that the caller gave


class Shape(NamedTuple):
    """Shape describes the geometry of a search, for the stopping tests. All fields but `width` are flags."""

    width: Array  # the largest deviation of a coordinate that is free to move, relative to its initial one
    resolved: Array  # no coordinate can move by more than its rounding
    pinched: Array  # an oblique direction is as thin as rounding: the search can only creep along a ridge
    singular: Array  # the covariance is singular in this dtype
    located: Array  # every coordinate is known to a third of the dtype's digits
    tiny: Array  # no deviation exceeds the rounding of 1 or of the mean, whichever is larger
    narrowed: Array  # in some direction the search is clearly narrower than at the start
    frozen: Array  # a coordinate reached its rounding only because the search was busy with another
    finite: Array  # the mean, the deviations and pc are all finite


class Update(NamedTuple):
    """An Update is what the equations make of a selection in every lane. `learn` decides which lanes accept it."""

    search: Search
    values: Values
    quartiles: Array | None
    info: Info
    has_invalid_rule: Array | None  # a caller's rule gave an invalid answer; None if no rule can


class Best(NamedTuple):
    """Best describes the best candidate of one generation."""

    x: Array
    value: Array
    row: Array
    improves: Array  # the candidate is better than the run's best point so far
