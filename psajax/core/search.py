"""This module builds the state of a search before its first generation."""

import jax.numpy as jnp
from jax import Array

from psajax.core.algorithm import Algorithm
from psajax.covariance import Covariance
from psajax.kernels.lanes import filled
from psajax.state.search import Search


def new_search(algorithm: Algorithm, mean: Array, sigma: Array, covariance: Covariance) -> Search:
    """Return a search with this distribution, the smallest population, and all paths and counters at zero."""
    zero, count = jnp.zeros_like(sigma), jnp.zeros_like(sigma, jnp.int32)
    adapts, followed = algorithm.adapts_population, covariance.followed(covariance.identity())
    return Search(
        mean=mean,
        sigma=sigma,
        covariance=covariance,
        size=zero + algorithm.min_popsize,
        popsize=count + algorithm.min_popsize,
        p_sigma=jnp.zeros_like(mean),
        p_c=jnp.zeros_like(mean),
        p_theta_mean=jnp.zeros_like(mean) if adapts else None,
        p_theta_cov=filled(sigma, (*followed.shape[:-1], len(sigma)), 0) if adapts else None,
        gamma_sigma=zero,
        gamma_c=zero,
        gamma_theta=zero,
        still=count,
        blind=count,
        stages={},
    )
