"""Ranks, with ties, for each lane's values."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels.hints import computed_once, materialised, where_rare
from psajax.kernels.lanes import add_all, filled, keep

# values -> how many rivals are smaller, and how many are not larger. NaN rivals count for nothing.
Ranker = Callable[[Array], tuple[Array, Array]]
_Score = Callable[[list[Array], Array], Array]  # rivals, values -> a count for each value

_ROUNDED_FROM = 48  # rows
_LARGEST_COUNTED = 1024  # rivals; beyond, a sort is cheaper than all pairs
_STRIP = 16  # rivals compared per pass
_HALF_WORD = 16
_PAIRS_AT_ONCE = 2**27
_ROWS_AT_ONCE = 256
_WINDOWS_WORTH_IT = 4


def _wins(rival: Array, values: Array) -> Array:
    """Both counts share one integer, which halves the work."""
    return jnp.where(rival < values, np.int32(1 + (1 << _HALF_WORD)), (rival == values).astype(jnp.int32))


def _both_counts(wins: Array) -> tuple[Array, Array]:
    return wins >> _HALF_WORD, wins & ((1 << _HALF_WORD) - 1)


def _add_over_rivals(score: _Score, rivals: Array, live_rivals: Array, height: int) -> Callable[[Array], Array]:
    """A function of values that adds up their scores against strips of `height` rivals."""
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
    not_larger = add_all((rival <= values).astype(jnp.int32) for rival in rivals)
    return (_smaller(rivals, values) << _HALF_WORD) + not_larger


def rank_counter(rivals: Array, live_rivals: Array, tile_rows: int) -> Ranker:
    """Rank by comparing all pairs, which vectorises. There must be fewer than 2¹⁵ rivals."""
    total = _add_over_rivals(_smaller_and_not_larger, rivals, live_rivals, min(tile_rows, _STRIP))
    return lambda values: _both_counts(total(values))


def _as_integers(values: Array) -> Array:
    """In the same order, with NaN last. XLA sorts integers several times faster."""
    bits = lax.bitcast_convert_type(keep(values != 0, values, 0), f"int{8 * values.dtype.itemsize}")
    largest = bits.dtype.type(np.iinfo(bits.dtype).max)
    return keep(~jnp.isnan(values), jnp.where(bits < 0, bits ^ largest, bits), largest)


def _bisect(in_order: Array, values: Array) -> tuple[Array, Array]:
    def search(side: str) -> Array:
        find = jax.vmap(lambda rivals, own: jnp.searchsorted(rivals, own, side=side), 1, 1)
        return find(in_order, _as_integers(values)).astype(jnp.int32)

    return search("left"), search("right")


def ranker(rivals: Array, live_rivals: Array, tile_rows: int) -> Ranker:
    """By counting while few rivals are live, and by bisection once they are many."""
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
    """Each lane's values among themselves, on a CPU.

    Rounding keeps an order or makes a tie, so float32 copies without a tie rank exactly, at a fifth of float64's cost.
    """

    def exactly() -> tuple[Array, Array]:
        return ranker(values, live_rows, len(values))(values)

    if values.dtype.itemsize < 8 or not _ROUNDED_FROM <= len(values) <= _LARGEST_COUNTED:
        return exactly()
    live = ~jnp.isnan(values)
    rounded = materialised((values - jnp.min(keep(live, values, np.inf), axis=0)).astype(jnp.float32))
    smaller = _add_over_rivals(_smaller, rounded, live_rows, _STRIP)(rounded)
    count = jnp.sum(live, axis=0, dtype=jnp.int32)
    has_tie = 2 * jnp.sum(smaller, axis=0, dtype=jnp.int32) != count * (count - 1)
    return where_rare(has_tie, exactly, (smaller, smaller + 1))


def _counts_pairs(rivals: int, values: int) -> bool:
    """On an accelerator that is one kernel, where a sort is dozens."""
    return rivals <= _ROWS_AT_ONCE or rivals * values <= _PAIRS_AT_ONCE


def rank_at_once(values: Array) -> tuple[Array, Array]:
    """Each lane's values among themselves, without a loop."""
    rows, lanes = values.shape
    if not _counts_pairs(rows, values.size):
        return _sorted_ranks(values, jnp.arange(lanes, dtype=jnp.int32), rows)
    counts = jnp.sum(_wins(values[:, None], values[None]), axis=0, dtype=jnp.int32)
    return _both_counts(counts)


def rank_segments(values: Array, head: Array, longest: int) -> tuple[Array, Array]:
    """Among the values of all neighbouring lanes with the same `head`, of which at most `longest` are not NaN."""
    rows, lanes = values.shape
    if not _counts_pairs(rows * longest, values.size):
        return _sorted_ranks(values, head, rows * longest)
    window = head + jnp.arange(longest, dtype=jnp.int32)[:, None]
    is_rival = (window < lanes) & (head.at[window].get(mode="clip") == head)
    rivals = keep(is_rival, values.at[:, window].get(mode="clip"), np.nan)
    return _both_counts(jnp.sum(_wins(rivals[:, :, None], values[None, None]), axis=(0, 1), dtype=jnp.int32))


def _sort_short_segments(first: Array, values: Array, place: Array, longest: int) -> tuple[Array, ...]:
    """By `first`, which is sorted already, and then by value.

    A GPU's sort makes about log² of its length in passes over memory. A segment lies whole in one of a row of windows
    twice its length, or in one of those shifted by half, so sorting both rows of windows sorts it.
    """
    size, half = len(first), 2 ** (longest - 1).bit_length()
    arrays = (first, values, place)
    if size <= _WINDOWS_WORTH_IT * 2 * half:
        return lax.sort(arrays, num_keys=2, is_stable=False)
    for shift in (0, half):
        padding = (shift, -(shift + size) % (2 * half))
        ends = (np.int32(-1), np.int32(size)), arrays[1].dtype.type(0), np.int32(0)
        windows = [
            jnp.pad(a, padding, constant_values=e).reshape(-1, 2 * half) for a, e in zip(arrays, ends, strict=True)
        ]
        arrays = tuple(a.ravel()[shift : shift + size] for a in lax.sort(windows, num_keys=2, is_stable=False))  # type: ignore[assignment]
    return arrays


def _sorted_ranks(values: Array, head: Array, longest: int) -> tuple[Array, Array]:
    rows, lanes = values.shape
    place, first = jnp.arange(rows * lanes, dtype=jnp.int32), jnp.repeat(head * rows, rows)
    _, in_order, source = _sort_short_segments(first, values.T.ravel(), place, longest)
    opens = (place == first) | (in_order != jnp.roll(in_order, 1))
    smaller = lax.cummax(jnp.where(opens, place, 0))
    not_larger = lax.cummin(jnp.where(jnp.roll(opens, -1), place + 1, rows * lanes), reverse=True)
    counts = jnp.stack([smaller - first, not_larger - first], axis=1)
    counts = jnp.zeros_like(counts).at[source].set(counts, unique_indices=True, mode="promise_in_bounds")
    return counts[:, 0].reshape(lanes, rows).T, counts[:, 1].reshape(lanes, rows).T
