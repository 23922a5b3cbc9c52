"""Candidates, a tile of rows at a time: drawn here, or handed in by the caller."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.core.equations import Drawing
from psajax.kernels import draws
from psajax.kernels.hints import computed_once, materialised
from psajax.policy.structure import Structure
from psajax.space.box import Box, fold, unfold
from psajax.state.run import State
from psajax.state.search import Role


class Sampler(NamedTuple):
    """The part of the state that a generation's candidates depend on."""

    key: Array
    generation: Array
    mean: Array
    sigma: Array
    factor: Array
    popsize: Array
    mirrored: Array | None
    box: Box | None
    injected: tuple[Array, Array] | None  # the points, and how many are used up
    variant: Any


class Tile(NamedTuple):
    z: Array  # [n, rows, lanes], whitened steps
    x: Array  # [n, rows, lanes]
    stretch: Array | None = None  # [rows, lanes], by how much a foreign step was shortened
    tally: Array | None = None  # [rows, lanes], a variant's count


def sampler_of(structure: Structure, state: State) -> Sampler:
    search = state.search
    mirrors = structure.scheme is not None and structure.scheme.mirrored
    return Sampler(
        key=state.key,
        generation=state.generation,
        mean=search.mean,
        sigma=search.sigma,
        factor=search.factor,
        popsize=search.popsize,
        mirrored=search.role == int(Role.LOCAL) if mirrors else None,
        box=state.box,
        injected=None if state.injected is None else (state.injected, state.evaluations),
        variant=state.variant,
    )


def _per_row(box: Box) -> Box:
    return jax.tree.map(lambda bound: bound[:, None], box)


def _whiten(structure: Structure, sampler: Sampler, x: Array) -> Array:
    return structure.form.whiten(sampler.factor, (x - sampler.mean[:, None]) / sampler.sigma)


def sample(structure: Structure, sampler: Sampler, rows: Array) -> Tile:
    """The candidates with the row numbers `rows [rows, 1 or lanes]`."""
    n = structure.dim
    coordinate = jnp.arange(n, dtype=jnp.uint32)[:, None, None]
    row = rows if sampler.mirrored is None else jnp.where(sampler.mirrored, rows & ~1, rows)

    def draw(stream: Any) -> tuple[Array, Array]:
        position = row.astype(jnp.uint32) * n + coordinate
        z = draws.normal(sampler.key, stream, sampler.generation, position, sampler.mean.dtype)
        if sampler.mirrored is not None:
            z = computed_once(jnp.where(row == rows, z, -z))
        return z, sampler.mean[:, None] + sampler.sigma * structure.form.colour(sampler.factor, z)

    drawing = Drawing(draw, functools.partial(_whiten, structure, sampler), rows < sampler.popsize)
    z, x, tally = structure.equations.redraw(sampler.variant, drawing, *draw(draws.Stream.CANDIDATES))
    tile = Tile(z, x if sampler.box is None else fold(_per_row(sampler.box), x), tally=tally)
    if sampler.injected is not None:
        points, used = sampler.injected
        index = jnp.minimum(used, points.shape[1]) + rows
        waiting = jnp.take_along_axis(points, index[None], axis=1, mode="clip")
        tile = _replace_rows(structure, sampler, tile, waiting, index < points.shape[1])
    # The objective and `best_x` must see the same rounding of x.
    return tile._replace(x=materialised(tile.x))


def adopt(structure: Structure, sampler: Sampler, rows: Array, x: Array) -> Tile:
    """The tile for candidates `x` that the caller evaluated.

    Rows that are still our own keep their exact `z`: near convergence `x` has too few digits to give it back.
    """
    own = sample(structure, sampler, rows)
    size = jnp.abs(sampler.mean) + 4 * sampler.sigma * structure.form.deviations(sampler.factor)
    rounding = 8 * jnp.finfo(x.dtype).eps * (size[:, None] + jnp.abs(own.x))
    foreign = ~jnp.all(jnp.abs(x - own.x) <= rounding, axis=0) & (rows < sampler.popsize)
    return _replace_rows(structure, sampler, own, x, foreign)._replace(x=x)


def _replace_rows(structure: Structure, sampler: Sampler, tile: Tile, x: Array, replaced: Array) -> Tile:
    """Put foreign points into a tile, shortening steps that no normal sample would take.

    Paths and covariance learn from the shortened step, so a far-off point cannot wreck them
    (Hansen, arXiv 1110.4181); the mean follows the whole step.
    """
    mean = sampler.mean[:, None]
    unfolded = x if sampler.box is None else unfold(_per_row(sampler.box), x, mean)
    z = _whiten(structure, sampler, jnp.where(replaced, unfolded, mean))
    z = jnp.where(jnp.all(jnp.isfinite(z), axis=0), z, 0)
    largest = jnp.maximum(jnp.max(jnp.abs(z), axis=0), 1)
    length = largest * jnp.sqrt(jnp.sum((z / largest) ** 2, axis=0))
    stretch = jnp.maximum(length / (math.sqrt(structure.dim) + 6), 1)
    return tile._replace(
        z=jnp.where(replaced, z / stretch, tile.z),
        x=jnp.where(replaced, x, tile.x),
        stretch=jnp.where(replaced, stretch, 1 if tile.stretch is None else tile.stretch),
    )
