"""This module weights the mean's step by the candidates' values as well as by their ranks.

Ranks of noisy values reward a chance of doing well, as on a lucky episode. The values themselves reward the average.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.core.weights import Weighting
from psajax.kernels.lanes import where_or

_MOST_DEVIATIONS = 4  # standardised values are clipped here, so that a few outliers cannot outweigh the ranks
_SHARE_OF_RANKS = 0.5  # the weight of the standardised ranks beside the standardised values


@dataclasses.dataclass(frozen=True)
class ByValue(Weighting):
    """This weighting adds the standardised values and ranks to the usual weights."""

    sees_all_values: ClassVar[bool] = True

    def scale(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the best finite value, the mean's distance above it, and the standard deviation, without overflow."""
        is_finite = jnp.isfinite(values)
        count = jnp.maximum(jnp.sum(is_finite.astype(values.dtype), axis=0), 1)
        best = jnp.min(where_or(is_finite, values, jnp.inf), axis=0)
        above = where_or(is_finite, values - best, 0)
        span = jnp.max(above, axis=0)
        mean = jnp.sum(above / count, axis=0)
        variance = jnp.sum(where_or(is_finite, ((above - mean) / span) ** 2, 0), axis=0) / count
        return best, mean, span * jnp.sqrt(variance)

    def for_mean(self, by_rank: Array, values: Array, ranks: tuple[Array, Array], popsize: Array, scale: Any) -> Array:
        best, mean, deviation = scale
        by_value = jnp.clip((mean - (values - best)) / deviation, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        centred = (popsize - ranks[0] - ranks[1]).astype(values.dtype) / popsize.astype(values.dtype) * 3**0.5
        usual = popsize.astype(values.dtype) * by_rank  # these sum to more than 0, so the mean follows moved points
        weights = where_or(jnp.isfinite(values + by_value), by_value, 0) + _SHARE_OF_RANKS * centred + usual
        return where_or(~jnp.isnan(values), weights, 0)
