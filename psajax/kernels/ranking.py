"""From values to weights. A weight depends on rank alone, so candidates are never reordered."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from psajax.core.constants import Constants
from psajax.kernels.lanes import add_all, computed_once, filled

# values -> how many rivals are smaller, and how many are not larger. NaN rivals count for nothing.
Ranker = Callable[[Array], tuple[Array, Array]]

_LARGEST_COUNTED = 8192
_LARGEST_COUNTED_TILE = 1024
_STRIP = 16  # rivals compared per pass
_HALF_WORD = 16


def rank_counter(rivals: Array, live_rivals: Array, tile_rows: int) -> Ranker:
    """Rank by comparing all pairs, which vectorises. There must be fewer than 2¹⁵ rivals."""
    height = min(tile_rows, _STRIP)
    rivals = jnp.pad(rivals, ((0, -len(rivals) % height), (0, 0)), constant_values=rivals.dtype.type(np.nan))

    def wins(values: Array, strip: Array) -> Array:
        strip = computed_once(strip)
        # Both counts share one integer, which halves the work.
        return add_all(
            jnp.where(rival < values, np.int32(1 + (1 << _HALF_WORD)), (rival == values).astype(jnp.int32))
            for rival in (lax.slice_in_dim(strip, k, k + 1) for k in range(height))
        )

    def rank(values: Array) -> tuple[Array, Array]:
        values = computed_once(values)
        if len(rivals) == height:
            counts = computed_once(wins(values, rivals))
        else:
            counts = lax.fori_loop(
                jnp.zeros_like(live_rivals),
                (live_rivals + height - 1) // height,
                lambda k, counts: counts + wins(values, lax.dynamic_slice_in_dim(rivals, k * height, height)),
                filled(values, values.shape, 0, jnp.int32),
            )
        return counts >> _HALF_WORD, counts & ((1 << _HALF_WORD) - 1)

    return rank


def rank_searcher(rivals: Array) -> Ranker:
    """Rank by bisection, for populations too large to compare in pairs."""
    in_order = jnp.sort(rivals, axis=0, stable=False)

    def search(values: Array, side: str) -> Array:
        find = jax.vmap(lambda rivals, own: jnp.searchsorted(rivals, own, side=side), 1, 1)
        return find(in_order, values).astype(jnp.int32)

    return lambda values: (search(values, "left"), search(values, "right"))


def ranker(rivals: Array, live_rivals: Array, tile_rows: int) -> Ranker:
    if len(rivals) > _LARGEST_COUNTED or tile_rows > _LARGEST_COUNTED_TILE:
        return rank_searcher(rivals)
    return rank_counter(rivals, live_rivals, tile_rows)


def _log_factorial(k: Array, largest: int, dtype: Any) -> list[Array]:
    """ln k! as parts to be added. float32 needs two, or differences of neighbours would lose their digits."""
    exact = gammaln(np.arange(largest + 1) + 1.0)
    parts = [exact.astype(dtype)]
    if parts[0].itemsize < 8:
        parts.append((exact - parts[0]).astype(dtype))
    return [jnp.asarray(part).at[k].get(mode="clip") for part in parts]


def rank_weights(
    smaller: Array, not_larger: Array, popsize: Array, constants: Constants, capacity: int
) -> tuple[Array, Array]:
    """The positive and the negative weight of each row. Tied rows share the weights of the ranks they span."""
    dtype = constants.log_middle.dtype
    mu = popsize // 2
    first, last, middle = (
        [k.astype(dtype), *_log_factorial(k, capacity, dtype)] for k in (smaller, not_larger, mu[None])
    )

    def mean_raw_weight(clamped: tuple[Array, Array]) -> Array:
        ranks, *log_sums = (
            jnp.where(clamped[1], m, b) - jnp.where(clamped[0], m, a)
            for a, b, m in zip(first, last, middle, strict=True)
        )
        return (ranks * constants.log_middle - add_all(log_sums)) / jnp.maximum(last[0] - first[0], 1)

    positive = mean_raw_weight((smaller > mu, not_larger > mu)) * constants.positive_scale
    negative = mean_raw_weight((smaller < mu, not_larger < mu)) * constants.negative_scale
    return positive, negative
