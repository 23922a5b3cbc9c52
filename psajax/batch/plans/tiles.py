"""This module makes a selection on a CPU. It walks the buffer in tiles and stops after the last live row.

So masked rows cost little, however large λmax is.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.evaluators import Evaluator
from psajax.batch.objective import Data
from psajax.batch.plans.buckets import Bucket
from psajax.core.weights import Moments
from psajax.generation import selection
from psajax.generation.records import Quartiles, Sampler, Selection, Values
from psajax.generation.structure import Structure
from psajax.kernels import ranking
from psajax.kernels.lanes import choose, filled, varying_like, where_or


def select(
    structure: Structure, sampler: Sampler, evaluator: Evaluator, data: Data, run: Array, bucket: Bucket
) -> Selection:
    """Return one generation's selection, for runs that fit the bucket.

    A first pass over the tiles evaluates them. Once all values are known, a second pass ranks each tile and adds up the
    moments.
    """
    source = functools.partial(evaluator.tile, data, sampler, run)
    capacity, tile_rows, popsize = bucket.capacity, bucket.tile_rows, sampler.popsize
    tiles = -(-capacity // tile_rows)
    live_rows = jnp.max(popsize)
    live_tiles = (live_rows + tile_rows - 1) // tile_rows

    def rows_of(index: Array) -> Array:
        return index * tile_rows + jnp.arange(tile_rows, dtype=jnp.int32)[:, None]

    def evaluate(index: Array) -> tuple[Values, Any]:
        summary, (z, stretch, values) = selection.evaluate(structure, sampler, source, rows_of(index), popsize)
        return summary, (None if bucket.draws_twice else z, stretch, values)

    def all_at_once(z: Array, stretch: Array | None, values: Array) -> Moments:
        ranks = ranking.rank_tile(values, live_rows)
        return selection.moments(structure, sampler, z, stretch, values, ranks, capacity, bucket.stores_steps)

    if tiles == 1:
        summary, evaluated = evaluate(jnp.int32(0))
        return Selection(summary, all_at_once(*evaluated))

    def evaluate_next(index: Array, carry: tuple[Values, Any]) -> tuple[Values, Any]:
        summary, evaluated = evaluate(index)
        store = jax.tree.map(
            lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), carry[1], evaluated
        )
        return choose(index == 0, summary, selection.merge_values(carry[0], summary)), store

    summary, evaluated = jax.eval_shape(evaluate := jax.jit(evaluate), live_tiles)
    empty = (
        jax.tree.map(lambda leaf: filled(popsize, leaf.shape, 0, leaf.dtype), summary),
        jax.tree.map(lambda leaf: filled(popsize, (tiles, *leaf.shape), jnp.nan, leaf.dtype), evaluated),
    )
    # Tiles after the last live row are never read, and here they would be costly to clear.
    if structure.form.is_large_scale and not bucket.draws_twice:
        empty = (
            empty[0],
            (varying_like(popsize, lax.empty((tiles, *evaluated[0].shape), evaluated[0].dtype)), *empty[1][1:]),
        )
    summary, store = lax.fori_loop(jnp.zeros_like(live_tiles), live_tiles, evaluate_next, empty)
    if bucket.stores_steps:
        z, stretch, values = jax.tree.map(_end_to_end, store)
        return Selection(summary, all_at_once(where_or(~jnp.isnan(values), z, 0), stretch, values))
    all_values = store[2].reshape(tiles * tile_rows, -1)
    rank, scale = ranking.ranker(all_values, live_rows, tile_rows), structure.weighting.scale(all_values)

    def add_tile(index: Array, total: Moments) -> Moments:
        z, stretch, values = jax.tree.map(lambda all_: lax.dynamic_index_in_dim(all_, index, keepdims=False), store)
        if bucket.draws_twice:
            z = evaluator.candidates(data, sampler, run, rows_of(index)).z
        own = structure.weighting.within(scale, rows_of(index))
        return jax.tree.map(
            jnp.add, total, selection.moments(structure, sampler, z, stretch, values, rank(values), capacity, scale=own)
        )

    vector = jnp.zeros_like(summary.best_x)
    matrix = filled(vector, (*sampler.covariance.identity().shape[:-1], len(popsize)), 0)
    quartiles = None if structure.quartiles == Quartiles.NONE else filled(vector, (2, len(popsize)), 0)
    squares = vector[0] if structure.form.is_large_scale else None
    zero = Moments(vector, matrix, None if store[1] is None else vector, quartiles, squares)
    return Selection(summary, lax.fori_loop(jnp.zeros_like(live_tiles), live_tiles, add_tile, zero))


def _end_to_end(tiles: Array) -> Array:
    """Join stacked tiles `[tiles, ..., rows, lanes]` along their axis of rows."""
    return jnp.moveaxis(tiles, 0, -3).reshape(*tiles.shape[1:-2], -1, tiles.shape[-1])
