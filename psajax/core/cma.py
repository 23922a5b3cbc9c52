"""The CMA-ES update, in whitened coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.core.constants import Constants, expected_norm
from psajax.generation.selection import Moments
from psajax.kernels.lanes import computed_once, squared_norm
from psajax.policy.structure import Structure
from psajax.state.run import Search, State


class Adapted(NamedTuple):
    search: Search
    cov_change: Array  # W C' W
    sigma_change: Array  # σ' / σ
    p_sigma_norm: Array


def cumulate(path: Array, rate: Array, gain: Array, step: Array) -> Array:
    """`p' = (1 − c) p + √(c (2 − c) gain) step`."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * gain) * step


def cumulate_variance(gamma: Array, rate: Array, fed: Array | float = 1.0) -> Array:
    """`γ' = (1 − c)² γ + c (2 − c)`: the variance of a young path under random selection."""
    return (1 - rate) ** 2 * gamma + fed * rate * (2 - rate)


def adapt(structure: Structure, state: State, moments: Moments, c: Constants) -> Adapted:
    search, form, n = state.search, structure.form, structure.dim
    dtype = search.mean.dtype
    chi = expected_norm(n)

    shift = moments.first if moments.shift is None else moments.shift
    mean = search.mean + search.sigma * form.colour(search.factor, shift[:, None])[:, 0]

    p_sigma = cumulate(search.p_sigma, c.c_sigma, c.mu_w, moments.first)
    gamma_sigma = cumulate_variance(search.gamma_sigma, c.c_sigma)
    p_sigma_norm = jnp.sqrt(squared_norm(p_sigma))
    sigma_change = jnp.exp(c.c_sigma / c.d_sigma * (p_sigma_norm / chi - jnp.sqrt(gamma_sigma)))

    h = (p_sigma_norm < (1.4 + 2 / (n + 1)) * chi * jnp.sqrt(gamma_sigma)).astype(dtype)
    p_c, gamma_c = computed_once(
        (cumulate(search.p_c, c.c_c, h * c.mu_w, moments.first), cumulate_variance(search.gamma_c, c.c_c, h))
    )

    weight_sum = 1 - c.negative_sum if structure.active else 1
    cov_change = computed_once(
        (1 - c.c_1 * gamma_c - c.c_mu * weight_sum) * form.identity(n, dtype)
        + c.c_1 * form.outer(p_c[:, None], p_c[:, None])
        + c.c_mu * structure.equations.rank_mu(state, moments.second)
    )
    factor, p_c = form.update(search.factor, cov_change, p_c)

    search = search._replace(
        mean=mean,
        sigma=search.sigma * sigma_change,
        factor=computed_once(factor),
        p_sigma=p_sigma,
        p_c=p_c,
        gamma_sigma=gamma_sigma,
        gamma_c=gamma_c,
    )
    return Adapted(search, cov_change, sigma_change, p_sigma_norm)
