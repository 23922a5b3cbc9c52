"""This module tabulates the constants of CMA-ES for every population size, so that a traced λ can look them up."""

import functools
import math
import statistics
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.covariance import Covariance
from psajax.covariance.form import Rates

_EXACT_ROWS = 256  # the rows of a long table for which `_progress` computes the exact sum
_MANY_QUANTILES = 20_000  # from this many on, `_normal_quantiles` uses SciPy


class Constants(NamedTuple):
    """Constants holds the numbers that depend on λ, either as columns of a table or as one entry for each lane."""

    mu_w: Array
    c_sigma: Array
    d_sigma: Array
    c_c: Array
    c_1: Array
    c_mu: Array
    weight_cubes: Array  # Σ w³
    progress: Array  # c, minus the weighted mean of the normal order statistics
    rho: Array  # ρ, see `optimal_step`
    log_middle: Array  # ln((λ + 1) / 2)
    positive_scale: Array  # the factor that turns ln((λ + 1) / 2) − ln i into the weight of rank i
    negative_scale: Array  # the same for the worse half, in an active update
    negative_sum: Array  # minus the sum of the negative weights
    negative_squares: Array  # the sum of their squares


def default_popsize(dim: int) -> int:
    """Return the usual population size of CMA-ES, `4 + ⌊3 ln n⌋`."""
    return 4 + math.floor(3 * math.log(dim))


def expected_norm(dim: int) -> float:
    """Return χ, the approximate expected length of a standard normal vector."""
    return math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))


def optimal_step(dim: int, progress: Any, mu_w: Any) -> Any:
    """Return ρ, the normalised step size that makes the fastest progress on a sphere function."""
    return dim * progress * mu_w / (dim - 1 + progress**2 * mu_w)


def _normal_quantiles(shares: NDArray[np.float64]) -> Any:
    """Return the standard normal quantiles of these probabilities.

    Short arrays use Python's own function, because importing SciPy takes as long as about a million calls of it.
    """
    if len(shares) < _MANY_QUANTILES:
        return np.fromiter(map(statistics.NormalDist().inv_cdf, shares.tolist()), float)
    from scipy.special import ndtri

    return ndtri(shares)


@functools.cache
def _exact_progress(popsize: int) -> float:
    """Return the progress coefficient c for one population size, by summing over the selected ranks."""
    ranks = np.arange(1, popsize // 2 + 1)
    weights = np.log((popsize + 1) / 2 / ranks)
    return float(-np.sum(weights * _normal_quantiles((ranks - 0.375) / (popsize + 0.25))) / np.sum(weights))


def _progress(sizes: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return the progress coefficient c for each population size.

    Exact sums for all sizes would cost O(λmax²). For large λ the value is smooth in ln λ, so polynomials for the even
    and the odd sizes replace the sums. They agree with them to 1e-9.
    """
    exact = np.arange(len(sizes)) < (_EXACT_ROWS if len(sizes) > 2 * _EXACT_ROWS else len(sizes))
    values = np.empty(len(sizes))
    values[exact] = [_exact_progress(int(size)) for size in sizes[exact]]
    for parity in (0, 1):
        wanted = ~exact & (sizes % 2 == parity)
        if wanted.any():
            knots = np.geomspace(sizes[wanted][0], sizes[wanted][-1], 64).astype(int) // 2 * 2 + parity
            fit = np.polynomial.Chebyshev.fit(np.log(knots), [_exact_progress(int(k)) for k in knots], 14)
            values[wanted] = fit(np.log(sizes[wanted]))
    return values


@functools.lru_cache(maxsize=32)
def constant_table(n: int, smallest: int, largest: int, form: type[Covariance]) -> Constants:
    """Return every constant for λ from `smallest` to `largest`, as NumPy columns with one row for each λ."""
    size = np.arange(smallest, largest + 1)
    mu = size // 2
    middle: Any = np.log((size + 1) / 2)
    logs = np.log(np.arange(1, largest + 1))
    log_powers = [np.concatenate([[0.0], np.cumsum(logs**power)]) for power in range(4)]

    def raw_sum(power: int, last: NDArray[np.int64]) -> Any:
        """Return the sum of `(ln((λ + 1) / 2) − ln i)^power` over i ≤ `last`, for each λ."""
        terms = (math.comb(power, k) * middle ** (power - k) * (-1) ** k * log_powers[k][last] for k in range(4))
        return sum(terms)

    positive, negative = raw_sum(1, mu), raw_sum(1, mu) - raw_sum(1, size)
    mu_w = positive**2 / raw_sum(2, mu)
    negative_mu_w = negative**2 / (raw_sum(2, size) - raw_sum(2, mu))
    c_sigma = (mu_w + 2) / (n + mu_w + 5)
    usual = Rates(
        c_sigma=c_sigma,
        d_sigma=1 + 2 * np.maximum(0, np.sqrt(np.maximum(mu_w - 1, 0) / (n + 1)) - 1) + c_sigma,
        c_c=(4 + mu_w / n) / (n + 4 + 2 * mu_w / n),
        c_1=2 / ((n + 1.3) ** 2 + mu_w),
        c_mu=2 * (mu_w - 2 + 1 / mu_w) / ((n + 2) ** 2 + mu_w),
    )
    c_sigma, d_sigma, c_c, c_1, c_mu = form.rates(n, mu_w, usual)
    c_mu = np.clip(c_mu, 0, 1 - c_1)
    some_c_mu = np.maximum(c_mu, 1e-12)
    # Hansen (arXiv 1604.00772) puts three limits on the negative weights. The last keeps C positive definite.
    negative_sum = np.minimum(1 + c_1 / some_c_mu, 1 + 2 * negative_mu_w / (mu_w + 2))
    if not form.is_large_scale:  # a large-scale form shrinks by factors, so it stays positive definite anyway
        negative_sum = np.minimum(negative_sum, (1 - c_1 - c_mu) / (n * some_c_mu))
    progress: Any = _progress(size)
    return Constants(
        mu_w=mu_w,
        c_sigma=c_sigma,
        d_sigma=d_sigma,
        c_c=c_c,
        c_1=c_1,
        c_mu=c_mu,
        weight_cubes=raw_sum(3, mu) / positive**3,
        progress=progress,
        rho=optimal_step(n, progress, mu_w),
        log_middle=middle,
        positive_scale=1 / positive,
        negative_scale=negative_sum / negative,
        negative_sum=negative_sum,
        negative_squares=negative_sum**2 / negative_mu_w,
    )


def look_up(table: Constants, row: Array, dtype: Any) -> Constants:
    """Return each lane's row of the table. The compiler drops the columns that go unused."""
    if len(table.mu_w) == 1:
        return Constants(*(jnp.asarray(column[0].astype(dtype)) for column in table))
    return Constants(*(jnp.take(column.astype(dtype), row, mode="clip") for column in table))
