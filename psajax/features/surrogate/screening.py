"""This module selects with a model, which picks the candidates to evaluate, learns their values and ranks the rest."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.features.surrogate import trust
from psajax.features.surrogate.trust import Memory
from psajax.generation import foreign, sampling, selection
from psajax.generation.records import Sampler, Selection, Tile
from psajax.generation.stage import Stage
from psajax.generation.structure import Structure
from psajax.kernels import spline
from psajax.kernels.hints import materialised
from psajax.kernels.lanes import choose, lanes_first, lanes_last, where_or
from psajax.kernels.wide_ranking import rank_at_once
from psajax.state.run import State

_REACH = 3  # the step to the model's optimum is at most this many times √n, the length of a random step


class Shortlist(NamedTuple):
    """A shortlist is a whole generation, reordered so that the candidates to be evaluated come first."""

    tile: Tile
    ranks: Array  # as the model predicts them


def rows_of(structure: Structure) -> Array:
    """Return the row numbers `[rows, 1]` of the largest population that a model assists."""
    return jnp.arange(trust.screened_rows(structure), dtype=jnp.int32)[:, None]


def _model(sampler: Sampler, memory: Memory) -> spline.Spline:
    """Fit a spline to the remembered points in each lane. The result has lanes first.

    The fit is in whitened coordinates, where the objective is as close to round as CMA-ES has learnt to make it.
    """
    covariance, (n, lanes) = sampler.covariance, sampler.mean.shape
    unit_steps = jnp.broadcast_to(jnp.eye(n, dtype=sampler.mean.dtype)[..., None], (n, n, lanes))
    axes = covariance.colour(unit_steps) / covariance.deviations()[:, None]
    return jax.vmap(spline.fit)(sampler.whiten(memory.points).T, memory.values.T, lanes_first(axes))


def _unshortened_steps(tile: Tile) -> Array:
    """Return the tile's whitened steps, with those of foreign points back at their full length."""
    return tile.z if tile.stretch is None else tile.z * tile.stretch


def _points(sampler: Sampler, tile: Tile) -> Array:
    """Return the tile's points with integers rounded, since otherwise the model would have to fit a staircase."""
    points, whole = sampler.points(_unshortened_steps(tile)), sampler.space.whole
    return points if whole is None else jnp.where(whole[:, None], jnp.round(points), points)


def _predicted(sampler: Sampler, model: spline.Spline, tile: Tile) -> Array:
    """Return the model's value for each candidate, or infinity where that is not finite."""
    steps = _unshortened_steps(tile) if sampler.space.whole is None else sampler.whiten(_points(sampler, tile))
    values = jax.vmap(spline.values_at, out_axes=1)(model, steps.T)
    return materialised(where_or(jnp.isfinite(values), values, jnp.inf))


def _with_step(sampler: Sampler, tile: Tile, z: Array, replaced: Array) -> Tile:
    """Put the whitened step `z` into the rows that are `replaced`, as a foreign point."""
    x = sampler.space_of_tile.fold(sampler.points(z))
    tile = foreign.shortened(tile, z, x, replaced & jnp.isfinite(x).all(axis=0), math.sqrt(len(x)))
    return tile._replace(x=materialised(tile.x))


def shortlist(stage: Stage, structure: Structure, state: State) -> Shortlist:
    """Draw a generation, and order it by the model's ranks, with the model's optimum in place of one candidate."""
    sampler, rows, memory = sampling.sampler_of(state), rows_of(structure), stage.of(state)
    model, screens = _model(sampler, memory), memory.due < sampler.popsize
    reach = _REACH * math.sqrt(structure.dim)
    optimum = lanes_last(jax.vmap(functools.partial(spline.newton_point, reach=reach))(model))
    is_optimum = (rows == 0) & screens & jnp.isfinite(optimum).all(axis=0)
    tile = _with_step(sampler, sampling.sample(sampler, rows), optimum[:, None], is_optimum)

    ranks = rank_at_once(where_or(rows < sampler.popsize, _predicted(sampler, model, tile), jnp.nan))[0]
    urgency = jnp.where(screens & (rows < sampler.popsize), where_or(~is_optimum, ranks, -1), rows)
    order = jnp.argsort(urgency, axis=0)
    z, x, stretch, ranks = jax.tree.map(
        lambda leaf: jnp.take_along_axis(leaf, order[(None,) * (leaf.ndim - 2)], -2, mode="clip"), (*tile[:3], ranks)
    )
    return Shortlist(Tile(z, x, stretch, tile.stages), ranks)


def select(stage: Stage, structure: Structure, state: State, listed: Shortlist, values: Array) -> Selection:
    """Refit the model to the new true values, and select by those values and by predictions for the other rows.

    Only the `values` of the rows that were due are read, and only those rows can become the best point.
    """
    sampler, rows, old = sampling.sampler_of(state), rows_of(structure), stage.of(state)
    tile, popsize = listed.tile, sampler.popsize
    summary, (_, _, true) = selection.evaluate(structure, sampler, lambda _: (tile, values), rows, old.due)
    new = old.with_newest(_points(sampler, tile), true)
    predicted = where_or(rows < popsize, _predicted(sampler, _model(sampler, new), tile), jnp.nan)
    blended = jnp.where(rows < old.due, true, predicted)
    ranks = rank_at_once(blended)

    # A few values agree too easily. So the span that decides convergence covers the last λ true values, and the
    # predictions too.
    recent = where_or(jnp.arange(len(new.values))[:, None] < popsize, new.values, jnp.inf)
    seen = jnp.concatenate([blended, recent])
    summary = summary._replace(
        worst=jnp.max(where_or(seen < jnp.inf, seen, -jnp.inf), axis=0),
        total=jnp.sum(where_or(rows < popsize, blended, 0), axis=0),
    )
    error = trust.next_rank_error(old.rank_error, listed.ranks, ranks[0], popsize)
    return Selection(
        stage.put(summary, new._replace(rank_error=choose(old.is_ready, error, old.rank_error))),
        selection.moments(structure, sampler, tile.z, tile.stretch, blended, ranks, len(rows)),
    )
