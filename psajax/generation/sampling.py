"""This module draws the candidates of a generation, one tile of rows at a time."""

import functools
from typing import Any

from jax import Array

from psajax.generation.records import Sampler, Tile
from psajax.kernels.hints import materialised_tile
from psajax.state.run import State


def sampler_of(state: State) -> Sampler:
    """Extract the part of the state that drawing candidates needs."""
    search = state.search
    stages = {stage: own for stage in state.stages if (own := stage.for_sampling(state)) is not None}
    return Sampler(
        state.key, state.generation, search.mean, search.sigma, search.covariance, search.popsize, state.space, stages
    )


def sample(sampler: Sampler, rows: Array) -> Tile:
    """Draw the candidates whose row numbers are `rows [rows, 1 or lanes]`, and let the stages change them."""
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
