"""Ranks, with ties, for each lane's values."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import add_all, filled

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
