"""The equations of `core`, in their order. Between two stages the compiler is told what to compute only once."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from psajax.core import cma, correction, population
from psajax.core.algorithm import Algorithm
from psajax.core.constants import Constants, expected_norm
from psajax.generation.selection import Selection
from psajax.kernels.hints import computed_once, where_rare
from psajax.kernels.lanes import squared_norm
from psajax.kernels.low_rank import dense
from psajax.state.params import Params
from psajax.state.run import Info, State
from psajax.state.search import Role, Search

_DEAR_PATH_FROM = 128  # dimensions; from here a local search, which keeps its population, does without pθ


def next_search(algorithm: Algorithm, state: State, selection: Selection, params: Params) -> tuple[Search, Any, Info]:
    """CMA-ES, then the population size, then the correction. Also returns a variant's next data."""
    old, moments, equations, dtype = state.search, selection.moments, algorithm.equations, state.best_f.dtype
    c = computed_once(algorithm.constants(old.popsize, dtype))

    p_sigma, gamma_sigma, p_sigma_norm = cma.step_size_path(old, moments, c)
    sigma_change = cma.step_size_change(algorithm.dim, p_sigma_norm, gamma_sigma, c)
    p_c, gamma_c = computed_once(cma.covariance_path(old, moments, p_sigma_norm, gamma_sigma, c))
    rank_mu = equations.rank_mu(state, moments.second)
    cov_change = computed_once(cma.covariance_change(algorithm, p_c, gamma_c, rank_mu, c))
    factor, p_c = algorithm.form.update(old.factor, cov_change, p_c)
    search = old._replace(
        mean=cma.next_mean(algorithm, old, moments),
        sigma=old.sigma * sigma_change,
        factor=computed_once(factor),
        p_sigma=p_sigma,
        p_c=p_c,
        gamma_sigma=gamma_sigma,
        gamma_c=gamma_c,
    )

    def resized() -> tuple[Search, Array]:
        step = population.covariance_step(algorithm, sigma_change, dense(cov_change))
        return _resized(algorithm, state, search, equations.fisher_step(state, moments.first, step), c, params)

    kept = search, jnp.full_like(search.sigma, jnp.nan)
    if not algorithm.adapts_population:
        search, p_theta_squared = kept
    elif state.restarts is not None and algorithm.dim >= _DEAR_PATH_FROM:
        search, p_theta_squared = where_rare(old.role == int(Role.GLOBAL), resized, kept)
    else:
        search, p_theta_squared = resized()

    ratio, variant = equations.ratio(state, search.mean, search.sigma, c, algorithm.constants(search.popsize, dtype))
    path_is_short, kappa = p_sigma_norm < expected_norm(algorithm.dim), algorithm.kappa(params.kappa, state.generation)
    correction_factor, branch = correction.correct(ratio, path_is_short, search.size - old.size, kappa, params)
    sigma = computed_once(search.sigma * correction_factor)
    info = Info(
        sigma_before=search.sigma,
        sigma_after=sigma,
        branch=branch,
        ratio=ratio,
        p_sigma_norm=p_sigma_norm,
        p_theta_squared=p_theta_squared,
        popsize=state.due,
        size=search.size,
        generation_best=selection.values.best,
    )
    return search._replace(sigma=sigma), variant, info


def _resized(
    algorithm: Algorithm, state: State, search: Search, step: tuple[Array, Array], c: Constants, params: Params
) -> tuple[Search, Array]:
    """The search with its next λ, and `‖pθ'‖²`."""
    gain = computed_once(1 / population.expected_squared_step(algorithm, search, c))
    p_mean, p_cov = computed_once(population.parameter_path(search, *step, gain, params))
    gamma, p_theta_squared = (
        cma.cumulate_variance(search.gamma_theta, params.beta),
        squared_norm(p_mean) + squared_norm(p_cov),
    )
    wanted = algorithm.equations.next_size(state, population.wanted_size(search.size, p_theta_squared, gamma, params))
    search = search._replace(p_theta_mean=p_mean, p_theta_cov=p_cov, gamma_theta=gamma)
    return population.resized(algorithm, search, wanted), p_theta_squared
