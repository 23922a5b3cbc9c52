"""A search at its first generation."""

import jax.numpy as jnp
from jax import Array

from psajax.core.algorithm import Algorithm
from psajax.state.search import Role, Search


def new_search(algorithm: Algorithm, mean: Array, sigma: Array, factor: Array) -> Search:
    zero, count = jnp.zeros_like(sigma), jnp.zeros_like(sigma, jnp.int32)
    adapts = algorithm.adapts_population
    return Search(
        mean=mean,
        sigma=sigma,
        factor=factor,
        size=zero + algorithm.min_popsize,
        popsize=count + algorithm.min_popsize,
        p_sigma=jnp.zeros_like(mean),
        p_c=jnp.zeros_like(mean),
        p_theta_mean=jnp.zeros_like(mean) if adapts else None,
        p_theta_cov=jnp.zeros_like(factor) if adapts else None,
        gamma_sigma=zero,
        gamma_c=zero,
        gamma_theta=zero,
        role=count + int(Role.GLOBAL),
        still=count,
        blind=count,
    )
