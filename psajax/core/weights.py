"""From ranks to weights, and from weights to the moments of a generation. Candidates are never reordered."""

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
    first: Array  # Σ w z
    second: Array | LowRank  # Σ w z zᵀ
    shift: Array | None  # Σ w z with foreign steps at full length
    quartiles: Array | None = None  # [2], of the values; like the others a sum with weights by rank
    squares: Array | None = None  # Σ w², if `first` and `shift` have yet to be `normalised`


@dataclasses.dataclass(frozen=True)
class Weighting:
    """Of the mean's step: by rank. Any other needs a form whose steps are `normalised`."""

    sees_all_values: ClassVar[bool] = False

    def scale(self, values: Array) -> Any:
        """What it needs to know of a whole generation."""
        return None

    def within(self, scale: Any, rows: Array) -> Any:
        """The part of that for one tile."""
        return scale

    def for_mean(self, by_rank: Array, values: Array, ranks: tuple[Array, Array], popsize: Array, scale: Any) -> Array:
        return by_rank


@functools.lru_cache(maxsize=8)
def _log_factorials(largest: int) -> Any:
    return np.fromiter(map(math.lgamma, range(1, largest + 2)), float)


def _log_factorial(k: Array, largest: int, dtype: Any) -> list[Array]:
    """ln k! as parts to be added. float32 needs two, or differences of neighbours would lose their digits."""
    exact = _log_factorials(largest)
    parts = [exact.astype(dtype)]
    if parts[0].itemsize < 8:
        parts.append((exact - parts[0]).astype(dtype))
    return [jnp.take(part, k, mode="clip") for part in parts]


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


def active_weights(positive: Array, negative: Array, z: Array) -> Array:
    """For the covariance. At a fixed length a bad step cannot take away more variance than there is."""
    return positive + negative * len(z) / jnp.maximum(jnp.sum(z * z, axis=0), 1e-12)


def quartiles(values: Array, smaller: Array, not_larger: Array, popsize: Array, median: bool = False) -> Array:
    """These rows' share in the lower one, and in the upper one or the `median`. Masked rows are NaN, without a rank."""
    lower = (popsize - 1) // 4
    ranks = jnp.stack([lower, jnp.maximum((popsize - 1) // 2, 1) if median else popsize - 1 - lower])[:, None]
    share = values / jnp.maximum(not_larger - smaller, 1).astype(values.dtype)
    return jnp.sum(where_or((smaller <= ranks) & (ranks < not_larger), share, 0), axis=1)


def moments(
    covariance: Covariance, z: Array, weights: Array, cov_weights: Array, stretch: Array | None, stores_steps: bool
) -> Moments:
    shift = None if stretch is None else weighted_sum(weights * stretch, z)
    second = LowRank.outer(z, cov_weights) if stores_steps else covariance.outer(z, cov_weights)
    squares = jnp.sum(weights * weights, axis=0) if covariance.is_large_scale else None
    return Moments(weighted_sum(weights, z), second, shift, squares=squares)


def normalised(found: Moments, mu_w: Array) -> Moments:
    """As long as μw supposes. Ties shorten a step, and a fast CSA would answer by collapsing."""
    if found.squares is None:
        return found
    factor = (mu_w * found.squares) ** -0.5
    return found._replace(first=factor * found.first, shift=None if found.shift is None else factor * found.shift)
