"""Selection with a surrogate: it picks the candidates worth evaluating, learns their values, and ranks the rest."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.generation import sampling, selection
from psajax.generation.sampling import Sampler, Tile
from psajax.generation.selection import Selection
from psajax.kernels import spline
from psajax.kernels.hints import materialised
from psajax.kernels.lanes import choose, keep, lanes_first, lanes_last
from psajax.kernels.ranking import rank_at_once
from psajax.policy import surrogate as policy
from psajax.policy.structure import Structure
from psajax.state.run import State
from psajax.state.search import Surrogate

_REACH = 3  # of the step to the model's optimum, in lengths of a random step


class Shortlist(NamedTuple):
    """A whole generation, with the candidates that are due first."""

    tile: Tile
    ranks: Array  # as the model predicts them


def rows_of(structure: Structure) -> Array:
    return jnp.arange(structure.screened_rows, dtype=jnp.int32)[:, None]


def _surrogate(state: State) -> Surrogate:
    assert state.surrogate is not None
    return state.surrogate


def _model(structure: Structure, sampler: Sampler, surrogate: Surrogate) -> spline.Spline:
    """Of the whitened step, in which the objective is about as round as CMA-ES has learnt it. Lanes come first."""
    form, (n, lanes) = structure.form, sampler.mean.shape
    unit_steps = jnp.broadcast_to(jnp.eye(n, dtype=sampler.mean.dtype)[..., None], (n, n, lanes))
    axes = form.colour(sampler.factor, unit_steps) / form.deviations(sampler.factor)[:, None]
    points = sampling.whiten(structure, sampler, surrogate.points)
    return jax.vmap(spline.fit)(points.T, surrogate.values.T, lanes_first(axes))


def _points(structure: Structure, sampler: Sampler, tile: Tile) -> Array:
    """Rounded as the objective sees them, or the model would have to fit a staircase."""
    points = sampling.unfolded_points(structure, sampler, tile.whole_steps)
    if sampler.box is None or sampler.box.whole is None:
        return points
    return jnp.where(sampler.box.whole[:, None], jnp.round(points), points)


def _predicted(structure: Structure, sampler: Sampler, model: spline.Spline, tile: Tile) -> Array:
    steps = tile.whole_steps
    if structure.integers:
        steps = sampling.whiten(structure, sampler, _points(structure, sampler, tile))
    values = jax.vmap(spline.values_at, out_axes=1)(model, steps.T)
    return materialised(keep(jnp.isfinite(values), values, jnp.inf))


def shortlist(structure: Structure, state: State) -> Shortlist:
    sampler, rows, surrogate = sampling.sampler_of(structure, state), rows_of(structure), _surrogate(state)
    model, screens = _model(structure, sampler, surrogate), surrogate.due < sampler.popsize
    length = math.sqrt(structure.dim)
    optimum = lanes_last(jax.vmap(functools.partial(spline.newton_point, reach=_REACH * length))(model))
    is_optimum = (rows == 0) & screens & jnp.isfinite(optimum).all(axis=0)
    tile = sampling.sample(structure, sampler, rows)
    tile = sampling.with_step(structure, sampler, tile, optimum[:, None], is_optimum, length)

    ranks = rank_at_once(keep(rows < sampler.popsize, _predicted(structure, sampler, model, tile), jnp.nan))[0]
    urgency = jnp.where(screens & (rows < sampler.popsize), keep(~is_optimum, ranks, -1), rows)
    order = jnp.argsort(urgency, axis=0)
    return jax.tree.map(
        lambda leaf: jnp.take_along_axis(leaf, order[(None,) * (leaf.ndim - 2)], -2, mode="clip"),
        Shortlist(tile, ranks),
    )


def select(structure: Structure, state: State, listed: Shortlist, values: Array) -> Selection:
    """Only the `values` of the rows that were due are read, and only they can be the best."""
    sampler, rows, old = sampling.sampler_of(structure, state), rows_of(structure), _surrogate(state)
    tile, popsize = listed.tile, sampler.popsize
    summary, (_, _, true) = selection.evaluate(lambda _: (tile, values), rows, old.due)
    new = policy.taught(old, _points(structure, sampler, tile), true)
    predicted = keep(rows < popsize, _predicted(structure, sampler, _model(structure, sampler, new), tile), jnp.nan)
    blended = jnp.where(rows < old.due, true, predicted)
    ranks = rank_at_once(blended)

    # A few values agree too easily. So the span is that of the last population's worth, and of the model's.
    recent = keep(jnp.arange(len(new.values))[:, None] < popsize, new.values, jnp.inf)
    seen = jnp.concatenate([blended, recent])
    summary = summary._replace(
        worst=jnp.max(keep(seen < jnp.inf, seen, -jnp.inf), axis=0),
        total=jnp.sum(keep(rows < popsize, blended, 0), axis=0),
    )
    doubt = policy.next_doubt(old.doubt, listed.ranks, ranks[0], popsize)
    return Selection(
        summary,
        selection.moments(structure, tile.z, tile.stretch, blended, ranks, popsize, len(rows)),
        new._replace(doubt=choose(policy.is_ready(structure, old), doubt, old.doubt)),
    )
