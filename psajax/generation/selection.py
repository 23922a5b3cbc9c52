"""The first half of a generation: evaluate tiles, and reduce them to a few numbers. A plan joins these parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.core import weights
from psajax.core.weights import Moments
from psajax.generation import constrained
from psajax.generation.sampling import Tile
from psajax.kernels.hints import computed_once, materialised
from psajax.kernels.lanes import keep
from psajax.policy.structure import Structure
from psajax.state.search import Surrogate
from psajax.state.values import Values

# row numbers [rows, 1 or lanes] -> the candidates and their values [rows, lanes]
Source = Callable[[Array], tuple[Tile, Array]]
# What is needed of a tile once all ranks are known: z, the stretch and the values.
Kept = tuple[Array, Array | None, Array]


class Selection(NamedTuple):
    values: Values
    moments: Moments
    surrogate: Surrogate | None = None  # with what it learnt in this generation


# What a plan does with its selection. It may call this in several branches, whose moments have different forms.
Then = Callable[[Selection], Any]


def evaluate(source: Source, rows: Array, popsize: Array) -> tuple[Values, Kept]:
    tile, values = source(rows)
    live = rows < popsize
    # From here on +inf is a failed evaluation and NaN a masked row.
    values = materialised(keep(live, keep(~jnp.isnan(values), values, jnp.inf), jnp.nan))
    return _summarize(tile, values, live, rows[0]), (tile.z, tile.stretch, values)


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
        evidence=tile.evidence,
    )


def merge(a: Selection, b: Selection) -> Selection:
    """Of two tiles of one run, the earlier first."""
    return Selection(merge_values(a.values, b.values), jax.tree.map(jnp.add, a.moments, b.moments))


def merge_values(a: Values, b: Values) -> Values:
    return Values(
        best_x=jnp.where(b.best < a.best, b.best_x, a.best_x),
        best_row=jnp.where(b.best < a.best, b.best_row, a.best_row),
        best=jnp.minimum(a.best, b.best),
        worst=jnp.maximum(a.worst, b.worst),
        total=a.total + b.total,
        tally=jax.tree.map(jnp.add, a.tally, b.tally),
        evidence=None if a.evidence is None or b.evidence is None else constrained.merge(a.evidence, b.evidence),
    )


def moments(
    structure: Structure,
    z: Array,
    stretch: Array | None,
    values: Array,
    ranks: tuple[Array, Array],
    popsize: Array,
    capacity: int,
    low_rank: bool = False,
) -> Moments:
    constants = structure.constants(popsize, z.dtype)
    by_rank = weights.rank_weights(*ranks, popsize, constants, capacity)
    positive, negative = (jnp.where(jnp.isnan(values), 0, weight) for weight in by_rank)
    for_cov = positive = computed_once(positive)
    if structure.active:
        if stretch is not None:  # a far-off point that is bad says nothing of the directions near the mean
            negative = keep(~(stretch > 1), negative, 0)
        for_cov = computed_once(weights.active_weights(positive, negative, z))
    stretch = None if stretch is None else jnp.where(values < jnp.inf, stretch, 1)
    found = weights.moments(structure, z, positive, for_cov, stretch, low_rank)
    if not structure.takes_quartiles:
        return found
    # The worse half holds the candidates that try other whole numbers, however well the search has converged.
    return found._replace(quartiles=weights.quartiles(values, *ranks, popsize, median=structure.integers > 0))
