"""This module puts *foreign* points, which the search did not draw itself, into the rows of a tile."""

import math

import jax.numpy as jnp
from jax import Array

from psajax.generation.records import Sampler, Tile

_LONGEST_BEYOND_NORMAL = 6  # a foreign step is shortened to √n plus this many deviations


def adopt(sampler: Sampler, own: Tile, x: Array, live: Array) -> Tile:
    """Return the tile for the candidates `x` that the caller evaluated, where `own` is the tile that the search drew.

    Rows that match `own` up to rounding keep their exact `z`, because near convergence `x` has too few digits to
    recover it. The other live rows become foreign points.
    """
    size = jnp.abs(sampler.mean) + 4 * sampler.sigma * sampler.covariance.deviations()
    rounding = 8 * jnp.finfo(x.dtype).eps * (size[:, None] + jnp.abs(own.x))
    foreign = ~jnp.all(jnp.abs(x - own.x) <= rounding, axis=0) & live
    return with_points(sampler, own, x, foreign)._replace(x=x)


def with_points(sampler: Sampler, tile: Tile, x: Array, replaced: Array) -> Tile:
    """Put the points `x` into the rows of the tile that `replaced` marks, and compute their whitened steps."""
    mean = sampler.mean[:, None]
    z = sampler.whiten(jnp.where(replaced, sampler.space_of_tile.unfold(x, mean), mean))
    z = jnp.where(jnp.all(jnp.isfinite(z), axis=0), z, 0)
    return shortened(tile, z, x, replaced, math.sqrt(len(x)) + _LONGEST_BEYOND_NORMAL)


def shortened(tile: Tile, z: Array, x: Array, replaced: Array, longest: float) -> Tile:
    """Put foreign points `x` and their whitened steps `z` into a tile, shortening steps that exceed `longest`.

    The paths and the covariance learn from the shortened step, so that a far-off point cannot wreck them (Hansen, arXiv
    1110.4181). The mean follows the whole step.
    """
    largest = jnp.maximum(jnp.max(jnp.abs(z), axis=0), 1)
    length = largest * jnp.sqrt(jnp.sum((z / largest) ** 2, axis=0))
    stretch = jnp.maximum(length / longest, 1)
    return tile._replace(
        z=jnp.where(replaced, z / stretch, tile.z),
        x=jnp.where(replaced, x, tile.x),
        stretch=jnp.where(replaced, stretch, 1 if tile.stretch is None else tile.stretch),
    )
