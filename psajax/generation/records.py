"""What the parts of a generation hand to each other and to the stages. Every array has the lanes last."""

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
from psajax.kernels.hints import in_one_row
from psajax.state.run import Info
from psajax.state.search import Search
from psajax.state.space import Space

# What an objective can compute beside its values, by name: each a function of points [n, lanes].
Offers = Mapping[str, Callable[[Array], Any]]


class Sampler(NamedTuple):
    """The part of the state that a generation's candidates depend on."""

    key: Array
    generation: Array
    mean: Array
    sigma: Array
    covariance: Covariance
    popsize: Array
    space: Space
    stages: dict[Any, Any]  # those that have a say, and what they need for it

    @property
    def space_of_tile(self) -> Space:
        return jax.tree.map(lambda leaf: leaf[:, None], self.space)  # type: ignore[no-any-return]

    def normal(self, rows: Array, stream: Any = draws.Stream.CANDIDATES) -> Array:
        n = len(self.mean)
        position = rows.astype(jnp.uint32) * n + jnp.arange(n, dtype=jnp.uint32)[:, None, None]
        draw = functools.partial(draws.normal, self.key, stream, self.generation, dtype=self.mean.dtype)
        if self.covariance.is_large_scale and len(self.generation) == 1:
            return in_one_row(draw, position, self.generation[0] >= 0)
        return draw(position)

    def points(self, z: Array) -> Array:
        """`m + σ A z`, not yet folded."""
        return self.mean[:, None] + self.sigma * self.covariance.colour(z)

    def whiten(self, x: Array) -> Array:
        return self.covariance.whiten((x - self.mean[:, None]) / self.sigma)


class Tile(NamedTuple):
    z: Array  # [n, rows, lanes], whitened steps
    x: Array  # [n, rows, lanes]
    stretch: Array | None  # [rows, lanes], by how much a foreign step was shortened
    stages: dict[Any, Any]  # what they note of it


class Values(NamedTuple):
    """What is known of those by which a generation was ranked."""

    best_x: Array
    best_row: Array
    best: Array  # +inf if no value was finite
    worst: Array  # among the finite
    total: Array
    stages: dict[Any, Any]  # what they noted of the tiles


class Selection(NamedTuple):
    values: Values
    moments: Moments | None  # None if the search has nothing to learn


class Quartiles(enum.IntEnum):
    """Which of the values a generation reports beside the best and the worst."""

    NONE = 0
    LOWER_AND_UPPER = 1
    LOWER_AND_MEDIAN = 2


class Activity(NamedTuple):
    """What each lane does in its next generation. Each of the first three implies the one before."""

    searches: Array  # its candidates are its search's
    adapts: Array  # that search has a distribution to adapt
    ranks: Array  # and values that it can learn from
    resizes: Array | None  # it also adapts its population; None if all do
    explores: Array  # it is there for the global structure, and other searches for the basins
    is_given: Array  # some of its candidates are the caller's


class Shape(NamedTuple):
    """The geometry of a search, relative to the start."""

    width: Array  # the widest coordinate that is free to move
    resolved: Array  # no coordinate can move by more than its rounding
    pinched: Array  # an oblique direction is as thin as rounding: the search can only creep along a ridge
    singular: Array
    located: Array  # to a third of the dtype's digits
    tiny: Array  # no wider than the rounding of 1, or of the mean
    narrowed: Array  # in some direction
    frozen: Array  # a coordinate reached its rounding only because the search was busy with another
    finite: Array


class Update(NamedTuple):
    """What the equations make of a selection, in every lane. `conclude` decides where it counts."""

    search: Search
    values: Values
    quartiles: Array | None
    info: Info
    is_misruled: Array | None  # a rule gave an answer that makes no sense; None if none can


class Best(NamedTuple):
    """Of one generation."""

    x: Array
    value: Array
    row: Array
    improves: Array  # on the run's best
