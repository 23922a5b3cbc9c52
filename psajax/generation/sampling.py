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
from psajax.kernels.lanes import choose, keep
from psajax.policy.neighbours import are_due
from psajax.policy.schemes import Scheme
from psajax.policy.structure import Structure
from psajax.space import integers
from psajax.space.box import Box, fold, unfold
from psajax.state.constraints import Evidence, Penalty, Repair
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
    role: Array | None  # with `best_x`, if a scheme has a say in the candidates
    best_x: Array | None
    box: Box | None
    injected: tuple[Array, Array] | None  # the points, and how many are used up
    variant: Any
    penalty: Penalty | None  # with `repair`, if there are constraints
    repair: Repair | None
    neighbours: tuple[Array, Array, Array] | None  # whether they are due, of which point, and the first one's turn


class Tile(NamedTuple):
    z: Array  # [n, rows, lanes], whitened steps
    x: Array  # [n, rows, lanes]
    stretch: Array | None = None  # [rows, lanes], by how much a foreign step was shortened
    tally: Array | None = None  # [rows, lanes], a variant's count
    evidence: Evidence | None = None

    @property
    def whole_steps(self) -> Array:
        return self.z if self.stretch is None else self.z * self.stretch


def sampler_of(structure: Structure, state: State) -> Sampler:
    search, scheme = state.search, structure.scheme or Scheme()
    steers = scheme.mirrored or scheme.tries_start or scheme.probes > 0
    return Sampler(
        key=state.key,
        generation=state.generation,
        mean=search.mean,
        sigma=search.sigma,
        factor=search.factor,
        popsize=search.popsize,
        role=search.role if steers else None,
        best_x=state.best_x if steers else None,
        box=state.box,
        injected=None if state.injected is None else (state.injected, state.evaluations),
        variant=state.variant,
        penalty=None if search.lagrangian is None else search.lagrangian.penalty,
        repair=None if search.lagrangian is None else search.lagrangian.repair,
        neighbours=None if state.neighbours is None else (are_due(state), state.best_x, state.evaluations),
    )


def _per_row(box: Box) -> Box:
    return jax.tree.map(lambda bound: bound[:, None], box)


def _folded(sampler: Sampler, x: Array) -> Array:
    return x if sampler.box is None else fold(_per_row(sampler.box), x)


def whiten(structure: Structure, sampler: Sampler, x: Array) -> Array:
    return structure.form.whiten(sampler.factor, (x - sampler.mean[:, None]) / sampler.sigma)


def unfolded_points(structure: Structure, sampler: Sampler, z: Array) -> Array:
    return sampler.mean[:, None] + sampler.sigma * structure.form.colour(sampler.factor, z)


def sample(structure: Structure, sampler: Sampler, rows: Array) -> Tile:
    """The candidates with the row numbers `rows [rows, 1 or lanes]`."""
    n, scheme = structure.dim, structure.scheme or Scheme()
    coordinate = jnp.arange(n, dtype=jnp.uint32)[:, None, None]
    row = jnp.where(sampler.role != int(Role.GLOBAL), rows & ~1, rows) if scheme.mirrored else rows

    def draw(stream: Any) -> tuple[Array, Array]:
        position = row.astype(jnp.uint32) * n + coordinate
        z = draws.normal(sampler.key, stream, sampler.generation, position, sampler.mean.dtype)
        if sampler.role is not None:
            z = computed_once(keep(~_is_start(scheme, sampler, rows), jnp.where(row == rows, z, -z), 0))
        return z, unfolded_points(structure, sampler, z)

    drawing = Drawing(draw, functools.partial(whiten, structure, sampler), rows < sampler.popsize)
    z, x, tally = structure.equations.redraw(sampler.variant, drawing, *draw(draws.Stream.CANDIDATES))
    tile = Tile(z, _folded(sampler, x) if sampler.role is None else _steered(scheme, sampler, rows, z, x), tally=tally)
    if (repair := sampler.repair) is not None:
        z, x = choose((rows == 0) & repair.is_due, (repair.z[:, None], repair.x[:, None]), (tile.z, tile.x))
        tile = tile._replace(z=z, x=x)
    if sampler.neighbours is not None and sampler.box is not None:
        is_due, centre, turn = sampler.neighbours
        tile = tile._replace(x=jnp.where(is_due, integers.neighbours(sampler.box, centre, turn + rows), tile.x))
    if sampler.injected is not None:
        points, used = sampler.injected
        index = jnp.minimum(used, points.shape[1]) + rows
        waiting = jnp.take_along_axis(points, index[None], axis=1, mode="clip")
        tile = _replace_rows(structure, sampler, tile, waiting, index < points.shape[1])
    # The objective and `best_x` must see the same rounding of x.
    return tile._replace(x=materialised(tile.x))


def _is_start(scheme: Scheme, sampler: Sampler, rows: Array) -> Array:
    """Until the first value is in, `best_x` is the start. Among injected points it has a place of its own."""
    return (sampler.generation == 0) & (rows == 0) & (scheme.tries_start and sampler.injected is None)


def _steered(scheme: Scheme, sampler: Sampler, rows: Array, z: Array, x: Array) -> Array:
    """The folded candidates, but for the start and the probes. An axis gets a wide probe, then one of any scale."""
    assert sampler.best_x is not None
    n, best, probing = len(x), sampler.best_x[:, None], sampler.role == int(Role.AXES)
    turn = sampler.generation * sampler.popsize + rows
    probes = best + (x - sampler.mean[:, None]) * keep(turn & 1 == 1, jnp.abs(z), 2)
    stays = probing & (jnp.arange(n, dtype=jnp.int32)[:, None, None] != (turn >> 1) % n)
    return jnp.where(stays | _is_start(scheme, sampler, rows), best, _folded(sampler, jnp.where(probing, probes, x)))


def adopt(structure: Structure, sampler: Sampler, own: Tile, x: Array, live: Array) -> Tile:
    """The tile for candidates `x` that the caller evaluated in place of our `own`.

    Rows that are still our own keep their exact `z`: near convergence `x` has too few digits to give it back.
    """
    size = jnp.abs(sampler.mean) + 4 * sampler.sigma * structure.form.deviations(sampler.factor)
    rounding = 8 * jnp.finfo(x.dtype).eps * (size[:, None] + jnp.abs(own.x))
    foreign = ~jnp.all(jnp.abs(x - own.x) <= rounding, axis=0) & live
    return _replace_rows(structure, sampler, own, x, foreign)._replace(x=x)


def with_step(structure: Structure, sampler: Sampler, tile: Tile, z: Array, replaced: Array, longest: float) -> Tile:
    """Put the whitened step `z [n, 1, lanes]` into a tile."""
    x = _folded(sampler, unfolded_points(structure, sampler, z))
    tile = _shortened(tile, z, x, replaced & jnp.isfinite(x).all(axis=0), longest)
    return tile._replace(x=materialised(tile.x))


def _replace_rows(structure: Structure, sampler: Sampler, tile: Tile, x: Array, replaced: Array) -> Tile:
    mean = sampler.mean[:, None]
    unfolded = x if sampler.box is None else unfold(_per_row(sampler.box), x, mean)
    z = whiten(structure, sampler, jnp.where(replaced, unfolded, mean))
    z = jnp.where(jnp.all(jnp.isfinite(z), axis=0), z, 0)
    return _shortened(tile, z, x, replaced, math.sqrt(structure.dim) + 6)


def _shortened(tile: Tile, z: Array, x: Array, replaced: Array, longest: float) -> Tile:
    """Put foreign points into a tile, shortening steps that no normal sample would take.

    Paths and covariance learn from the shortened step, so a far-off point cannot wreck them
    (Hansen, arXiv 1110.4181); the mean follows the whole step.
    """
    largest = jnp.maximum(jnp.max(jnp.abs(z), axis=0), 1)
    length = largest * jnp.sqrt(jnp.sum((z / largest) ** 2, axis=0))
    stretch = jnp.maximum(length / longest, 1)
    return tile._replace(
        z=jnp.where(replaced, z / stretch, tile.z),
        x=jnp.where(replaced, x, tile.x),
        stretch=jnp.where(replaced, stretch, 1 if tile.stretch is None else tile.stretch),
    )
