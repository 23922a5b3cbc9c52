"""This module evaluates tiles of candidates and reduces them to a `Selection`.

That is the first half of a generation. The plans in `batch/plans` decide how to join these functions.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psajax.core import weights
from psajax.core.weights import Moments
from psajax.generation.records import Quartiles, Sampler, Selection, Tile, Values
from psajax.generation.structure import Structure
from psajax.kernels.hints import computed_once, for_cpu, materialised
from psajax.kernels.lanes import where_or

# A source maps row numbers [rows, 1 or lanes] to the candidates and their values [rows, lanes].
Source = Callable[[Array], tuple[Tile, Array]]
# Once all ranks are known, `moments` needs these parts of a tile: z, the stretch and the values.
EvaluatedTile = tuple[Array, Array | None, Array]


def evaluate(
    structure: Structure, sampler: Sampler, source: Source, rows: Array, count: Array
) -> tuple[Values, EvaluatedTile]:
    """Evaluate the tile with these row numbers, and return a summary of its values and what `moments` needs of it.

    Only the first `count` rows of a generation are live.
    """
    tile, values = source(rows)
    for stage in sampler.stages:
        tile, values = stage.rank(structure, sampler, rows, tile, values)
    live = rows < count
    # From here on +inf is a failed evaluation and NaN a masked row.
    values = materialised(where_or(live, where_or(~jnp.isnan(values), values, jnp.inf), jnp.nan))
    return _summarize(tile, values, live, rows[0]), (tile.z, tile.stretch, values)


def _summarize(tile: Tile, values: Array, live: Array, first_row: Array) -> Values:
    """Return the best point of a tile, and the best, the worst and the sum of its live values."""
    rows = len(values)
    best = jnp.min(where_or(live, values, jnp.inf), axis=0)
    row = jnp.arange(rows, dtype=values.dtype)[:, None]  # XLA reduces floats faster than integers
    best_row = jnp.min(jnp.where(values == best, row, rows - 1), axis=0).astype(jnp.int32)
    return Values(
        best_x=_at_row(tile.x, best_row),
        best_row=first_row + best_row,
        best=best,
        worst=jnp.max(where_or(values < jnp.inf, values, -jnp.inf), axis=0),
        total=jnp.sum(jnp.where(live, values, 0), axis=0),
        stages=tile.stages,
    )


def _at_row(x: Array, row: Array) -> Array:
    """Return each lane's point in this row. A gather along one axis would make XLA transpose the whole tile."""
    n, rows, lanes = x.shape
    if not for_cpu():  # an accelerator's tile may have any layout, which a flat index would change
        return jnp.sum(where_or(jnp.arange(rows, dtype=jnp.int32)[:, None] == row, x, 0), axis=1)
    row_zero = jnp.arange(n, dtype=jnp.int32)[:, None] * (rows * lanes) + jnp.arange(lanes, dtype=jnp.int32)
    return x.reshape(-1).at[row_zero + row * lanes].get(mode="clip")


def merge(a: Selection, b: Selection) -> Selection:
    """Combine the selections of two tiles of the same run. `a` must be the earlier tile."""
    return Selection(merge_values(a.values, b.values), jax.tree.map(jnp.add, a.moments, b.moments))


def merge_values(a: Values, b: Values) -> Values:
    """Combine the summaries of two tiles of the same run. In a tie the best point comes from `a`."""
    return Values(
        best_x=jnp.where(b.best < a.best, b.best_x, a.best_x),
        best_row=jnp.where(b.best < a.best, b.best_row, a.best_row),
        best=jnp.minimum(a.best, b.best),
        worst=jnp.maximum(a.worst, b.worst),
        total=a.total + b.total,
        stages={stage: stage.merge(earlier, b.stages[stage]) for stage, earlier in a.stages.items()},
    )


def moments(
    structure: Structure,
    sampler: Sampler,
    z: Array,
    stretch: Array | None,
    values: Array,
    ranks: tuple[Array, Array],
    capacity: int,
    stores_steps: bool = False,
    scale: Any = None,
) -> Moments:
    """Weight a tile's rows by their ranks, and return the tile's share of the generation's moments.

    `ranks` counts, for each row, the values that are smaller and those that are not larger. `capacity` is an upper
    bound on the population. If the tile is not the whole generation, pass the weighting's `scale`.
    """
    popsize = sampler.popsize
    constants = structure.constants(popsize, z.dtype)
    by_rank = weights.rank_weights(*ranks, popsize, constants, capacity)
    positive, negative = (jnp.where(jnp.isnan(values), 0, weight) for weight in by_rank)
    for_cov = positive = computed_once(positive)
    if structure.active:
        if stretch is not None:  # a far-off point that is bad says nothing of the directions near the mean
            negative = where_or(~(stretch > 1), negative, 0)
        for_cov = computed_once(weights.active_weights(positive, negative, z))
    scale = structure.weighting.scale(values) if scale is None else scale
    for_mean = structure.weighting.for_mean(positive, values, ranks, popsize, scale)
    if stretch is not None:  # the mean goes all the way towards a good point, but not as far away from a bad one
        stretch = jnp.where((values < jnp.inf) & (for_mean > 0), stretch, 1)
    found = weights.moments(sampler.covariance, z, for_mean, for_cov, stretch, stores_steps)
    if structure.quartiles == Quartiles.NONE:
        return found
    median = structure.quartiles == Quartiles.LOWER_AND_MEDIAN
    return found._replace(quartiles=weights.quartiles(values, *ranks, popsize, median))
