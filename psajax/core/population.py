"""This module holds the equations of population size adaptation (Nishida and Akimoto, 2018).

The path pθ accumulates the updates of the mean and the covariance. While they look like noise, it stays short and λ
grows.
"""

import math

import jax.numpy as jnp
from jax import Array

from psajax.core.algorithm import Algorithm
from psajax.core.cma import cumulate
from psajax.core.constants import Constants, expected_norm
from psajax.core.step import Step
from psajax.state.params import Params
from psajax.state.search import Search


def expected_squared_step(search: Search, c: Constants, active: bool) -> Array:
    """Return E, the expected squared length of one update in the Fisher metric, under random selection."""
    n = len(search.mean)
    a = 4 * search.gamma_sigma * (n / expected_norm(n) ** 2 - 1) * (c.c_sigma / c.d_sigma) ** 2
    squared_weights = 1 / c.mu_w
    if active:
        # The negative weights act on steps of a fixed length, which vary less than normal ones: n² − n against n² + n.
        squared_weights += c.negative_squares * (n - 1) / (n + 1)
    per_entry = (
        c.c_mu**2 * squared_weights
        + c.c_c * (2 - c.c_c) * c.c_1 * c.c_mu * c.mu_w * c.weight_cubes
        + (c.c_1 * search.gamma_c) ** 2
    )
    b = search.covariance.free_entries(n) * per_entry + n * (c.c_1 * (1 - search.gamma_c)) ** 2
    return n / c.mu_w + (n * a + (1 + 2 * a) * b) / 2


def covariance_step(search: Search, sigma_change: Array, cov_change: Array) -> Array:
    """Return the covariance's part of the update in the Fisher metric, `U = ((σ'/σ)² W C' Wᵀ − I) / √2`."""
    covariance = search.covariance
    return covariance.followed(sigma_change**2 * cov_change - covariance.identity()) * math.sqrt(0.5)


def parameter_path(search: Search, u: Array, big_u: Array, gain: Array, params: Params) -> tuple[Array, Array]:
    """Return the mean's and the covariance's parts of `pθ'`, given the steps `u = W ȳ` and U, and `gain = 1 / E`."""
    assert search.p_theta_mean is not None
    assert search.p_theta_cov is not None
    return cumulate(search.p_theta_mean, params.beta, gain, u), cumulate(search.p_theta_cov, params.beta, gain, big_u)


def wanted_size(step: Step, params: Params) -> Array:
    """Return the next population size before clipping, `λ exp(β (γθ' − ‖pθ'‖² / α))`."""
    return step.size * jnp.exp(params.beta * (step.gamma_theta - step.p_theta_squared / params.alpha))


def resized(algorithm: Algorithm, search: Search, wanted: Array) -> Search:
    """Return the search with `λ'` set to `wanted`, clipped to its range, and `λr'` rounded. NaN leaves λ as it is."""
    size = jnp.where(jnp.isnan(wanted), search.size, jnp.clip(wanted, algorithm.min_popsize, algorithm.max_popsize))
    step = algorithm.popsize_step
    return search._replace(size=size, popsize=jnp.round(size / step).astype(jnp.int32) * step)
