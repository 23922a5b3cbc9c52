"""Population size adaptation (Nishida and Akimoto, 2018): grow λ while the updates look like noise."""

import math

import jax.numpy as jnp
from jax import Array

from psajax.core.cma import Adapted, cumulate, cumulate_variance
from psajax.core.constants import Constants, expected_norm
from psajax.kernels.lanes import computed_once, squared_norm
from psajax.policy.structure import Structure
from psajax.state.params import Params
from psajax.state.run import Role, Search, State


def expected_squared_step(structure: Structure, search: Search, c: Constants) -> Array:
    """E, the squared Fisher length of one update under random selection."""
    n = structure.dim
    a = 4 * search.gamma_sigma * (n / expected_norm(n) ** 2 - 1) * (c.c_sigma / c.d_sigma) ** 2
    squared_weights = 1 / c.mu_w
    if structure.active:
        # Steps of a fixed length vary less than normal ones: n² − n against n² + n.
        squared_weights += c.negative_squares * (n - 1) / (n + 1)
    per_entry = (
        c.c_mu**2 * squared_weights
        + c.c_c * (2 - c.c_c) * c.c_1 * c.c_mu * c.mu_w * c.weight_cubes
        + (c.c_1 * search.gamma_c) ** 2
    )
    b = structure.form.free_entries(n) * per_entry + n * (c.c_1 * (1 - search.gamma_c)) ** 2
    return n / c.mu_w + (n * a + (1 + 2 * a) * b) / 2


def resize(
    structure: Structure, state: State, adapted: Adapted, mean_step: Array, c: Constants, params: Params
) -> tuple[Search, Array]:
    """The search with its next λ, and `‖pθ'‖²`."""
    search = adapted.search
    if search.p_theta_mean is None or search.p_theta_cov is None:
        return search, jnp.full_like(search.sigma, jnp.nan)

    identity = structure.form.identity(structure.dim, search.mean.dtype)
    cov_step = (adapted.sigma_change**2 * adapted.cov_change - identity) * math.sqrt(0.5)
    mean_step, cov_step = structure.equations.fisher_step(state, mean_step, cov_step)
    gain = computed_once(1 / expected_squared_step(structure, search, c))
    p_mean, p_cov = computed_once(
        (
            cumulate(search.p_theta_mean, params.beta, gain, mean_step),
            cumulate(search.p_theta_cov, params.beta, gain, cov_step),
        )
    )
    gamma = cumulate_variance(search.gamma_theta, params.beta)
    p_theta_squared = squared_norm(p_mean) + squared_norm(p_cov)

    size = search.size * jnp.exp(params.beta * (gamma - p_theta_squared / params.alpha))
    size = jnp.clip(structure.equations.next_size(state, size), structure.min_popsize, structure.max_popsize)
    size = jnp.where((search.role == int(Role.GLOBAL)) & ~jnp.isnan(size), size, search.size)
    search = search._replace(
        size=size,
        popsize=jnp.round(size).astype(jnp.int32),
        p_theta_mean=p_mean,
        p_theta_cov=p_cov,
        gamma_theta=gamma,
    )
    return search, p_theta_squared
