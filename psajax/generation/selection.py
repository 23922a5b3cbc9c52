"""The first half of a generation: evaluate, rank, and reduce the population to a few moments.

It walks the buffer in tiles and stops after the last live row, so masked rows cost next to nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.core import weights
from psajax.core.weights import Moments
from psajax.generation.sampling import Tile
from psajax.kernels import ranking
from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import choose, filled, keep
from psajax.policy.structure import Structure
from psajax.state.values import Values

# row numbers -> the candidates and their values [rows, lanes]
Source = Callable[[Array], tuple[Tile, Array]]


class Selection(NamedTuple):
    values: Values
    moments: Moments


def select(structure: Structure, source: Source, popsize: Array, tile_rows: int, capacity: int) -> Selection:
    """Reduce one generation of at most `capacity` rows, `tile_rows` at a time."""
    tiles = -(-capacity // tile_rows)
    live_rows = jnp.max(popsize)
    live_tiles = (live_rows + tile_rows - 1) // tile_rows

    def evaluate(index: Array) -> tuple[Values, tuple[Array, Array | None, Array]]:
        rows = index * tile_rows + jnp.arange(tile_rows, dtype=jnp.int32)
        tile, values = source(rows)
        live = rows[:, None] < popsize
        # From here on +inf is a failed evaluation and NaN a masked row.
        values = computed_once(keep(live, keep(~jnp.isnan(values), values, jnp.inf), jnp.nan))
        return _summarize(tile, values, live, rows[0]), (tile.z, tile.stretch, values)

    if tiles == 1:
        summary, (z, stretch, values) = evaluate(jnp.int32(0))
        ranks = ranking.ranker(values, live_rows, tile_rows)(values)
        return Selection(summary, _moments(structure, z, stretch, values, ranks, popsize, capacity))

    def evaluate_next(index: Array, carry: tuple[Values, Any]) -> tuple[Values, Any]:
        summary, kept = evaluate(index)
        store = jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), carry[1], kept)
        return choose(index == 0, summary, _merge(carry[0], summary)), store

    summary, kept = jax.eval_shape(evaluate := jax.jit(evaluate), live_tiles)
    empty = (
        jax.tree.map(lambda leaf: filled(popsize, leaf.shape, 0, leaf.dtype), summary),
        jax.tree.map(lambda leaf: filled(popsize, (tiles, *leaf.shape), jnp.nan, leaf.dtype), kept),
    )
    summary, store = lax.fori_loop(jnp.zeros_like(live_tiles), live_tiles, evaluate_next, empty)
    rank = ranking.ranker(store[2].reshape(tiles * tile_rows, -1), live_rows, tile_rows)

    def add_tile(index: Array, total: Moments) -> Moments:
        z, stretch, values = jax.tree.map(lambda all_: lax.dynamic_index_in_dim(all_, index, keepdims=False), store)
        return jax.tree.map(jnp.add, total, _moments(structure, z, stretch, values, rank(values), popsize, capacity))

    vector = jnp.zeros_like(summary.best_x)
    matrix = filled(vector, (*structure.form.identity(structure.dim, vector.dtype).shape[:-1], len(popsize)), 0)
    zero = Moments(vector, matrix, None if store[1] is None else vector)
    return Selection(summary, lax.fori_loop(jnp.zeros_like(live_tiles), live_tiles, add_tile, zero))


def _summarize(tile: Tile, values: Array, live: Array, first_row: Array) -> Values:
    n, rows, lanes = tile.x.shape
    best = jnp.min(keep(live, values, jnp.inf), axis=0)
    row = jnp.arange(rows, dtype=values.dtype)[:, None]  # XLA reduces floats faster than integers
    best_row = jnp.min(jnp.where(values == best, row, rows - 1), axis=0).astype(jnp.int32)
    # A flat index, because a gather along one axis makes XLA transpose the whole tile.
    row_zero = jnp.arange(n, dtype=jnp.int32)[:, None] * (rows * lanes) + jnp.arange(lanes, dtype=jnp.int32)
    return Values(
        best_x=tile.x.reshape(-1).at[row_zero + best_row * lanes].get(mode="clip"),
        best_row=first_row + best_row,
        best=best,
        worst=jnp.max(keep(values < jnp.inf, values, -jnp.inf), axis=0),
        total=jnp.sum(jnp.where(live, values, 0), axis=0),
        tally=None if tile.tally is None else jnp.sum(jnp.where(live, tile.tally, 0), axis=0, dtype=jnp.int32),
    )


def _merge(a: Values, b: Values) -> Values:
    return Values(
        best_x=jnp.where(b.best < a.best, b.best_x, a.best_x),
        best_row=jnp.where(b.best < a.best, b.best_row, a.best_row),
        best=jnp.minimum(a.best, b.best),
        worst=jnp.maximum(a.worst, b.worst),
        total=a.total + b.total,
        tally=jax.tree.map(jnp.add, a.tally, b.tally),
    )


def _moments(
    structure: Structure,
    z: Array,
    stretch: Array | None,
    values: Array,
    ranks: tuple[Array, Array],
    popsize: Array,
    capacity: int,
) -> Moments:
    constants = structure.constants(popsize, z.dtype)
    by_rank = weights.rank_weights(*ranks, popsize, constants, capacity)
    positive, negative = (jnp.where(jnp.isnan(values), 0, weight) for weight in by_rank)
    for_cov = positive = computed_once(positive)
    if structure.active:
        for_cov = computed_once(weights.active_weights(positive, negative, z))
    stretch = None if stretch is None else jnp.where(values < jnp.inf, stretch, 1)
    return weights.moments(structure, z, positive, for_cov, stretch)
