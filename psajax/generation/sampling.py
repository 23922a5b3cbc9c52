"""Candidates, a tile of rows at a time."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.covariance import Covariance
from psajax.kernels import draws
from psajax.kernels.hints import in_one_row, materialised_tile
from psajax.state.run import State
from psajax.state.space import Space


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


def sampler_of(state: State) -> Sampler:
    search = state.search
    stages = {stage: own for stage in state.stages if (own := stage.for_sampling(state)) is not None}
    return Sampler(
        state.key, state.generation, search.mean, search.sigma, search.covariance, search.popsize, state.space, stages
    )


def sample(sampler: Sampler, rows: Array) -> Tile:
    """The candidates with the row numbers `rows [rows, 1 or lanes]`."""
    draw: Any = sampler.normal
    for stage in sampler.stages:
        draw = functools.partial(stage.steps, sampler, draw=draw)
    z = draw(rows)
    tile = Tile(z, sampler.points(z), None, {})
    for stage in sampler.stages:
        tile = stage.steer(sampler, rows, tile)
    tile = tile._replace(x=sampler.space_of_tile.fold(tile.x))
    for stage in sampler.stages:
        tile = stage.propose(sampler, rows, tile)
    # The objective and `best_x` must see the same rounding of x.
    return tile._replace(x=materialised_tile(tile.x))
