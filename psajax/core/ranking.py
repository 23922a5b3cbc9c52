"""From values to weights. A weight depends on rank alone, so candidates are never reordered."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from psajax.core.constants import Constants
from psajax.core.lanes import add_all, computed_once, filled

STRIP = 16  # rivals compared per pass
_HALF_WORD = 16


def count_ranks(values: Array, rivals: Array, live_rivals: Array) -> tuple[Array, Array]:
    """For each value, how many rivals are smaller and how many are not larger. NaN rivals count for nothing.

    `rivals` has at most `STRIP` rows or a multiple of that, and fewer than 2¹⁵.
    """

    def wins(strip: Array) -> Array:
        # Both counts share one integer, which halves the work.
        return add_all(
            jnp.where(rival < values, np.int32(1 + (1 << _HALF_WORD)), (rival == values).astype(jnp.int32))
            for rival in (lax.slice_in_dim(strip, k, k + 1) for k in range(len(strip)))
        )

    if len(rivals) <= STRIP:
        counts = wins(rivals)
    else:
        counts = lax.fori_loop(
            jnp.zeros_like(live_rivals),
            (live_rivals + STRIP - 1) // STRIP,
            lambda k, counts: counts + wins(lax.dynamic_slice_in_dim(rivals, k * STRIP, STRIP)),
            filled(values, values.shape, 0, jnp.int32),
        )
    counts = computed_once(counts)
    return counts >> _HALF_WORD, counts & ((1 << _HALF_WORD) - 1)


def search_ranks(values: Array, sorted_rivals: Array) -> tuple[Array, Array]:
    """`count_ranks` by bisection, for populations too large to compare in pairs."""

    def search(side: str) -> Array:
        find = jax.vmap(lambda rivals, own: jnp.searchsorted(rivals, own, side=side), 1, 1)
        return find(sorted_rivals, values).astype(jnp.int32)

    return search("left"), search("right")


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
