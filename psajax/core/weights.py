"""This module turns ranks into weights, and weights into the moments that the equations use.

Candidates are never sorted. Each row gets the weight of its rank where it stands.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.core.constants import Constants
from psajax.covariance import Covariance
from psajax.kernels.lanes import add_all, where_or
from psajax.kernels.low_rank import LowRank
from psajax.kernels.matrices import weighted_sum


class Moments(NamedTuple):
    """Moments holds weighted sums over a generation's whitened steps z. The sums of its tiles can be added up."""

    first: Array  # Σ w z
    second: Array | LowRank  # Σ w z zᵀ
    shift: Array | None  # Σ w z for the mean, with foreign steps at their full length; None if there are none
    quartiles: Array | None = None  # [2, lanes], quartiles of the values, also found as sums over the rows
    squares: Array | None = None  # Σ w², present only if `first` and `shift` still have to be `normalised`


@dataclasses.dataclass(frozen=True)
class Weighting:
    """A Weighting gives the weights of the mean's step. This default uses the weights by rank.

    A subclass with other weights needs a form of the covariance whose steps are `normalised`.
    """

    sees_all_values: ClassVar[bool] = False  # whether `scale` needs the values of the whole generation at once

    def scale(self, values: Array) -> Any:
        """Return what `for_mean` needs to know about the values of the whole generation."""
        return None

    def within(self, scale: Any, rows: Array) -> Any:
        """Return the part of `scale` that belongs to the tile with these row numbers."""
        return scale

    def for_mean(self, by_rank: Array, values: Array, ranks: tuple[Array, Array], popsize: Array, scale: Any) -> Array:
        """Return each row's weight in the mean's step, given its weight by rank."""
        return by_rank


@functools.lru_cache(maxsize=8)
def _log_factorials(largest: int) -> Any:
    """Return a table of ln k! for k from 0 to `largest`."""
    return np.fromiter(map(math.lgamma, range(1, largest + 2)), float)


def _log_factorial(k: Array, largest: int, dtype: Any) -> list[Array]:
    """Return ln k! as a list of terms to add up. float32 needs two, or close values would cancel when subtracted."""
    exact = _log_factorials(largest)
    parts = [exact.astype(dtype)]
    if parts[0].itemsize < 8:
        parts.append((exact - parts[0]).astype(dtype))
    return [jnp.take(part, k, mode="clip") for part in parts]


def rank_weights(
    smaller: Array, not_larger: Array, popsize: Array, constants: Constants, capacity: int
) -> tuple[Array, Array]:
    """Return the positive and the negative weight of each row. Tied rows share the weights of the ranks they span.

    `smaller` and `not_larger` count the generation's values that are below the row's own, and that are at most it.
    """
    dtype = constants.log_middle.dtype
    mu = popsize // 2
    first, last, middle = (
        [k.astype(dtype), *_log_factorial(k, capacity, dtype)] for k in (smaller, not_larger, mu[None])
    )

    def mean_raw_weight(clamped: tuple[Array, Array]) -> Array:
        """Average `ln((λ + 1) / 2) − ln i` over each row's ranks. `clamped` says which ends of that span move to μ."""
        ranks, *log_sums = (
            jnp.where(clamped[1], m, b) - jnp.where(clamped[0], m, a)
            for a, b, m in zip(first, last, middle, strict=True)
        )
        return (ranks * constants.log_middle - add_all(log_sums)) / jnp.maximum(last[0] - first[0], 1)

    positive = mean_raw_weight((smaller > mu, not_larger > mu)) * constants.positive_scale
    negative = mean_raw_weight((smaller < mu, not_larger < mu)) * constants.negative_scale
    return positive, negative


def active_weights(positive: Array, negative: Array, z: Array) -> Array:
    """Return the weights of an active covariance update.

    Steps with a negative weight count as if their length were √n, so that a long bad step cannot take away more
    variance than there is.
    """
    return positive + negative * len(z) / jnp.maximum(jnp.sum(z * z, axis=0), 1e-12)


def quartiles(values: Array, smaller: Array, not_larger: Array, popsize: Array, median: bool = False) -> Array:
    """Return these rows' contribution to the lower quartile, and to the upper quartile or, if asked, the median.

    Adding the results of all tiles gives the quartiles. Masked rows are NaN and have no rank, so they add nothing.
    """
    lower = (popsize - 1) // 4
    ranks = jnp.stack([lower, jnp.maximum((popsize - 1) // 2, 1) if median else popsize - 1 - lower])[:, None]
    share = values / jnp.maximum(not_larger - smaller, 1).astype(values.dtype)
    return jnp.sum(where_or((smaller <= ranks) & (ranks < not_larger), share, 0), axis=1)


def moments(
    covariance: Covariance, z: Array, weights: Array, cov_weights: Array, stretch: Array | None, stores_steps: bool
) -> Moments:
    """Return the moments of a tile of steps `z`, with `weights` for the mean and `cov_weights` for the covariance.

    `stretch` is the factor by which each foreign step was shortened. With `stores_steps` the second moment is a
    `LowRank` that holds the steps themselves.
    """
    shift = None if stretch is None else weighted_sum(weights * stretch, z)
    second = LowRank.outer(z, cov_weights) if stores_steps else covariance.outer(z, cov_weights)
    squares = jnp.sum(weights * weights, axis=0) if covariance.is_large_scale else None
    return Moments(weighted_sum(weights, z), second, shift, squares=squares)


def normalised(found: Moments, mu_w: Array) -> Moments:
    """Rescale the mean's step as if `Σ w² = 1 / μw`, where the moments hold that sum.

    Ties shorten the step, and the fast CSA of a large-scale form would respond by collapsing σ.
    """
    if found.squares is None:
        return found
    factor = (mu_w * found.squares) ** -0.5
    return found._replace(first=factor * found.first, shift=None if found.shift is None else factor * found.shift)
