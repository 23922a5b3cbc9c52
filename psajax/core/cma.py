"""This module holds the equations that update the mean, the step size and the covariance in CMA-ES.

They work in whitened coordinates, with `C = A Aᵀ` and `W = A⁻¹`. So `moments.first` is `W ȳ`, and `p_c` holds `W pc`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from psajax.core.algorithm import Algorithm
from psajax.core.constants import Constants, expected_norm
from psajax.core.weights import Moments
from psajax.kernels.lanes import squared_norm
from psajax.kernels.low_rank import LowRank
from psajax.state.search import Search


def cumulate(path: Array, rate: Array, gain: Array, step: Array) -> Array:
    """Add a step to an evolution path: `p' = (1 − c) p + √(c (2 − c) gain) step`, where c is the rate."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * gain) * step


def cumulate_variance(gamma: Array, rate: Array, fed: Array | float = 1.0) -> Array:
    """Return `γ' = (1 − c)² γ + fed c (2 − c)`, the variance under random selection of a path that began at zero."""
    return (1 - rate) ** 2 * gamma + fed * rate * (2 - rate)


def next_mean(search: Search, moments: Moments) -> Array:
    """Return the next mean, `m' = m + σ ȳ`."""
    step = moments.first if moments.shift is None else moments.shift
    return search.mean + search.sigma * search.covariance.colour(step[:, None])[:, 0]


def step_size_path(search: Search, step: Array, c: Constants) -> tuple[Array, Array, Array]:
    """Return the step-size path `pσ'`, its variance `γσ'` and its length `‖pσ'‖`, given the step `W ȳ`."""
    p_sigma = cumulate(search.p_sigma, c.c_sigma, c.mu_w, step)
    return p_sigma, cumulate_variance(search.gamma_sigma, c.c_sigma), jnp.sqrt(squared_norm(p_sigma))


def step_size_change(n: int, p_sigma_norm: Array, gamma_sigma: Array, c: Constants) -> Array:
    """Return `σ' / σ`, the factor by which cumulative step-size adaptation (CSA) changes σ."""
    return jnp.exp(c.c_sigma / c.d_sigma * (p_sigma_norm / expected_norm(n) - jnp.sqrt(gamma_sigma)))


def covariance_path(
    search: Search, moments: Moments, p_sigma_norm: Array, gamma_sigma: Array, c: Constants
) -> tuple[Array, Array]:
    """Return the covariance path `pc'` and its variance `γc'`. The path takes no new step while pσ is too long."""
    n = len(search.mean)
    h = (p_sigma_norm < (1.4 + 2 / (n + 1)) * expected_norm(n) * jnp.sqrt(gamma_sigma)).astype(search.mean.dtype)
    return cumulate(search.p_c, c.c_c, h * c.mu_w, moments.first), cumulate_variance(search.gamma_c, c.c_c, h)


def covariance_change(
    algorithm: Algorithm, search: Search, p_c: Array, gamma_c: Array, rank_mu: Any, c: Constants
) -> Any:
    """Return the next covariance in whitened coordinates, `W C' Wᵀ`.

    Here `C' = C + c1 (pc' pc'ᵀ − γc' C) + cμ (Σ w y yᵀ − C Σ w)`. The result is a `LowRank` if `rank_mu` is one, and
    otherwise an array.
    """
    form: Any = rank_mu if isinstance(rank_mu, LowRank) else search.covariance
    weight_sum = 1 - c.negative_sum if algorithm.active else 1
    return (
        (1 - c.c_1 * gamma_c - c.c_mu * weight_sum) * form.identity()
        + c.c_1 * form.outer(p_c[:, None])
        + c.c_mu * rank_mu
    )
