"""This module ranks each lane's values, allowing for ties, in the ways that are fastest on a CPU.

A value's *rivals* are all values of its generation, itself included. Its rank is a pair of counts: the rivals that are
smaller, and those that are not larger. The two differ by the number of tied values.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels.hints import computed_once, materialised, where_rare
from psajax.kernels.lanes import add_all, filled, where_or

# A ranker maps values to their two counts. Rivals that are NaN are not counted.
Ranker = Callable[[Array], tuple[Array, Array]]
_Score = Callable[[list[Array], Array], Array]  # maps some rivals and the values to a count for each value

_ROUNDED_FROM = 48  # from this many rows on, float64 values are first ranked by float32 copies
_LARGEST_COUNTED = 1024  # with more rivals, a sort is cheaper than comparing all pairs
_STRIP = 16  # the rivals that are compared in one turn of the loop
_HALF_WORD = 16  # bits; the two counts share one int32


def wins(rival: Array, values: Array) -> Array:
    """Return what a rival adds to each value's two counts. Both counts share one integer, which halves the work."""
    return jnp.where(rival < values, np.int32(1 + (1 << _HALF_WORD)), (rival == values).astype(jnp.int32))


def both_counts(scores: Array) -> tuple[Array, Array]:
    """Split packed scores into the counts of smaller rivals and of rivals that are not larger."""
    return scores >> _HALF_WORD, scores & ((1 << _HALF_WORD) - 1)


def _add_over_rivals(score: _Score, rivals: Array, live_rivals: Array, height: int) -> Callable[[Array], Array]:
    """Return a function that adds up the scores of values against all live rivals, taken `height` at a time."""
    rivals = jnp.pad(rivals, ((0, -len(rivals) % height), (0, 0)), constant_values=rivals.dtype.type(np.nan))

    def against(strip: Array, values: Array) -> Array:
        strip = computed_once(strip)
        return score([lax.slice_in_dim(strip, k, k + 1) for k in range(height)], values)

    def total(values: Array) -> Array:
        values = computed_once(values)
        if len(rivals) == height:
            return computed_once(against(rivals, values))
        counts: Array = lax.fori_loop(
            jnp.zeros_like(live_rivals),
            (live_rivals + height - 1) // height,
            lambda k, counts: counts + against(lax.dynamic_slice_in_dim(rivals, k * height, height), values),
            filled(values, values.shape, 0, jnp.int32),
        )
        return counts

    return total


def _smaller(rivals: list[Array], values: Array) -> Array:
    return add_all((rival < values).astype(jnp.int32) for rival in rivals)


def _smaller_and_not_larger(rivals: list[Array], values: Array) -> Array:
    """Return both counts for each value, packed into one integer as `both_counts` expects."""
    not_larger = add_all((rival <= values).astype(jnp.int32) for rival in rivals)
    return (_smaller(rivals, values) << _HALF_WORD) + not_larger


def rank_counter(rivals: Array, live_rivals: Array, tile_rows: int) -> Ranker:
    """Return a ranker that compares all pairs, which vectorises well. There must be fewer than 2¹⁵ rivals."""
    total = _add_over_rivals(_smaller_and_not_larger, rivals, live_rivals, min(tile_rows, _STRIP))
    return lambda values: both_counts(total(values))


def _as_integers(values: Array) -> Array:
    """Map floats to integers in the same order, with NaN last. XLA sorts integers several times faster."""
    bits = lax.bitcast_convert_type(where_or(values != 0, values, 0), f"int{8 * values.dtype.itemsize}")
    largest = bits.dtype.type(np.iinfo(bits.dtype).max)
    return where_or(~jnp.isnan(values), jnp.where(bits < 0, bits ^ largest, bits), largest)


def _bisect(in_order: Array, values: Array) -> tuple[Array, Array]:
    """Rank values by binary search in `in_order`, which holds the rivals as sorted integers."""

    def search(side: str) -> Array:
        find = jax.vmap(lambda rivals, own: jnp.searchsorted(rivals, own, side=side), 1, 1)
        return find(in_order, _as_integers(values)).astype(jnp.int32)

    return search("left"), search("right")


def ranker(rivals: Array, live_rivals: Array, tile_rows: int) -> Ranker:
    """Return a ranker that compares all pairs while few rivals are live, and searches a sorted copy otherwise."""
    if len(rivals) <= _LARGEST_COUNTED:
        return rank_counter(rivals, live_rivals, tile_rows)

    def in_order() -> Array:
        return lax.sort(_as_integers(rivals), dimension=0, is_stable=False)

    if tile_rows > _LARGEST_COUNTED // 2:
        return functools.partial(_bisect, in_order())
    many, count = live_rivals > _LARGEST_COUNTED, rank_counter(rivals[:_LARGEST_COUNTED], live_rivals, tile_rows)
    bisect = functools.partial(_bisect, lax.cond(many, in_order, lambda: jnp.zeros_like(_as_integers(rivals))))
    return lambda values: lax.cond(many, bisect, count, values)


def rank_tile(values: Array, live_rows: Array) -> tuple[Array, Array]:
    """Rank each lane's values among themselves, on a CPU.

    Rounding either preserves the order of two values or makes them tie. So if float32 copies have no tie, they give the
    exact ranks at a fifth of the cost of float64.
    """

    def exactly() -> tuple[Array, Array]:
        return ranker(values, live_rows, len(values))(values)

    if values.dtype.itemsize < 8 or not _ROUNDED_FROM <= len(values) <= _LARGEST_COUNTED:
        return exactly()
    live = ~jnp.isnan(values)
    rounded = materialised((values - jnp.min(where_or(live, values, np.inf), axis=0)).astype(jnp.float32))
    smaller = _add_over_rivals(_smaller, rounded, live_rows, _STRIP)(rounded)
    count = jnp.sum(live, axis=0, dtype=jnp.int32)
    has_tie = 2 * jnp.sum(smaller, axis=0, dtype=jnp.int32) != count * (count - 1)
    return where_rare(has_tie, exactly, (smaller, smaller + 1))
