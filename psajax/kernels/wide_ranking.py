"""This module ranks values, allowing for ties, as suits an accelerator: in a few kernels that each take all lanes.

A value's *rivals* are all values of its generation. The ranking functions return, for every value, how many rivals are
smaller and how many are not larger.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels.hints import materialised
from psajax.kernels.lanes import filled, where_or
from psajax.kernels.ranking import both_counts, wins

# On an H100 a sort takes as long as comparing each value with about this many rivals, and never less time than
# comparing this many pairs.
_RIVALS_PER_SORT, _PAIRS_PER_SORT = 400, 2**27
_MOST_PAIRS = 2**29  # with more pairs, a count could outgrow its half of an int32
_FEW_PAIRS = 2**23  # this many pairs take no longer than one more turn of a loop
_NARROWEST_STRIP = 32  # the fewest rivals that a lane is compared with at a time
_WINDOWS_WORTH_IT = 4  # an array of up to this many windows is sorted whole


def _most_pairs(values: Array) -> int:
    """Return how many pairs may be compared before a sort is quicker."""
    return max(_PAIRS_PER_SORT, _RIVALS_PER_SORT * values.size)


def rank_at_once(values: Array) -> tuple[Array, Array]:
    """Rank each lane's values among themselves, without a loop."""
    rows, lanes = values.shape
    if rows * values.size > _most_pairs(values):
        return _sorted_ranks(values, jnp.arange(lanes, dtype=jnp.int32), rows)
    return both_counts(jnp.sum(wins(values[:, None], values[None]), axis=0, dtype=jnp.int32))


def rank_segments(values: Array, head: Array, count: Array, longest: int) -> tuple[Array, Array]:
    """Rank each value within its segment, which is all neighbouring lanes that have the same `head`.

    A segment's values are taken lane after lane. Only the first `count` of them are live, and `count` is at most
    `longest`. Comparing pairs is quickest while most segments are short, and a sort takes over when the pairs would be
    too many.
    """
    rows, lanes = values.shape
    width = min(max(rows, _NARROWEST_STRIP), longest)
    is_live = (jnp.arange(lanes, dtype=jnp.int32) - head) * rows < count
    strips = where_or(is_live, (count + (width - 1)) // width, 0)
    by_pairs = functools.partial(_ranks_by_strips, values, head, count, strips, width, longest)
    most_pairs = min(_most_pairs(values), _MOST_PAIRS)
    if values.size * longest <= most_pairs:
        return by_pairs()
    is_cheap = jnp.sum(strips.astype(jnp.float32)) <= most_pairs / (rows * width)
    return lax.cond(is_cheap, by_pairs, lambda: _sorted_ranks(values, head, -(-longest // rows) * rows))  # type: ignore[no-any-return]


def _ranks_by_strips(
    values: Array, head: Array, count: Array, strips: Array, width: int, longest: int
) -> tuple[Array, Array]:
    """Rank by comparing each lane with its segment's values, cut into as many strips of `width` as `strips` says.

    All these comparisons are laid end to end, so a long segment adds no work for the short ones.
    """
    (rows, lanes), by_lane, ends = values.shape, values.T, jnp.cumsum(strips, dtype=jnp.int32)
    at_once = min(max(2 * lanes, _FEW_PAIRS // (rows * width)), lanes * -(-longest // width))

    def compare(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, scores = carry
        strip = start + jnp.arange(at_once, dtype=jnp.int32)
        # Beyond the last strip this gives `lanes`, whose scores are dropped.
        lane = materialised(jnp.searchsorted(ends, strip, side="right", method="scan_unrolled"))
        own, own_head, own_count, first = (a.at[lane].get(mode="clip") for a in (by_lane, head, count, ends - strips))
        place = ((strip - first) * width)[:, None] + jnp.arange(width, dtype=jnp.int32)
        rivals = by_lane.ravel().at[own_head[:, None] * rows + place].get(mode="clip")
        own, rivals = materialised((own, where_or(place < own_count[:, None], rivals, np.nan)))
        found = jnp.sum(wins(rivals[:, :, None], own[:, None]), axis=1, dtype=jnp.int32)
        return start + at_once, scores.at[lane].add(found, mode="drop")

    first = (jnp.zeros_like(ends[0]), filled(ends, (lanes, rows), 0))
    return both_counts(lax.while_loop(lambda carry: carry[0] < ends[-1], compare, first)[1].T)


def _sort_short_segments(first: Array, values: Array, place: Array, longest: int) -> tuple[Array, ...]:
    """Sort the three arrays by `first`, which is in order already, and then by value.

    A GPU's sort makes about log²(length) passes over memory, so short sorts are cheaper. Cut the array into windows
    twice as long as the longest segment, and again into windows shifted by half. Every segment lies whole in a window
    of one of the two cuts, so sorting the windows of both sorts all segments.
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
    """Rank each value within its segment by sorting. No segment may have more than `longest` values."""
    rows, lanes = values.shape
    place, first = jnp.arange(rows * lanes, dtype=jnp.int32), jnp.repeat(head * rows, rows)
    _, in_order, source = _sort_short_segments(first, values.T.ravel(), place, longest)
    opens = (place == first) | (in_order != jnp.roll(in_order, 1))
    smaller = lax.cummax(jnp.where(opens, place, 0))
    not_larger = lax.cummin(jnp.where(jnp.roll(opens, -1), place + 1, rows * lanes), reverse=True)
    counts = jnp.stack([smaller - first, not_larger - first], axis=1)
    counts = jnp.zeros_like(counts).at[source].set(counts, unique_indices=True, mode="promise_in_bounds")
    return counts[:, 0].reshape(lanes, rows).T, counts[:, 1].reshape(lanes, rows).T
