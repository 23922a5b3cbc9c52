"""This module applies the equations of `core` in order, to turn a generation's moments into the next search.

The calls of `computed_once` between the equations are only hints to the compiler, and change no value.
"""

import jax.numpy as jnp
from jax import Array

from psajax.core import cma, population, weights
from psajax.core.constants import Constants, expected_norm
from psajax.core.step import Step
from psajax.generation.records import Selection, Update, Values
from psajax.generation.stage import activity_of
from psajax.generation.structure import Structure
from psajax.kernels.hints import computed_once, where_rare
from psajax.kernels.lanes import squared_norm
from psajax.kernels.low_rank import dense
from psajax.state.params import Params
from psajax.state.run import Branch, Info, State
from psajax.state.search import Search

# From this dimension on pθ is costly, so it is skipped for searches that do not adapt their population.
_SKIP_PATH_FROM = 128


def adapt(structure: Structure, state: State, selection: Selection, params: Params) -> Update:
    """Apply the CMA-ES update, then adapt the population size, and then correct the step size."""
    if selection.moments is None:
        return unadapted(structure, state, selection.values)
    old, n = state.search, structure.dim
    equations, rules = structure.equations, structure.rules
    c = computed_once(structure.constants(old.popsize, old.mean.dtype))
    moments = weights.normalised(selection.moments, c.mu_w)

    p_sigma, gamma_sigma, p_sigma_norm = cma.step_size_path(old, equations.csa_step(moments.first, c.mu_w), c)
    sigma_change = cma.step_size_change(n, p_sigma_norm, gamma_sigma, c)
    p_c, gamma_c = computed_once(cma.covariance_path(old, moments, p_sigma_norm, gamma_sigma, c))
    rank_mu = equations.rank_mu(state, moments.second)
    cov_change = computed_once(cma.covariance_change(structure, old, p_c, gamma_c, rank_mu, c))
    covariance, p_c = old.covariance.updated(cov_change, p_c, c.c_1)
    search = old._replace(
        mean=cma.next_mean(old, moments),
        sigma=old.sigma * sigma_change,
        covariance=computed_once(covariance),
        p_sigma=p_sigma,
        p_c=p_c,
        gamma_sigma=gamma_sigma,
        gamma_c=gamma_c,
    )

    values = selection.values
    for stage in state.stages:
        values = stage.noted(structure, state, values, rank_mu, c)

    unknown, resizes = jnp.full_like(old.sigma, jnp.nan), activity_of(state).resizes
    step = Step(state.generation, n, old.size, old.size, p_sigma_norm, expected_norm(n), unknown, old.gamma_theta, None)
    step, wanted = rules.completed(step, search), old.size

    def with_path() -> tuple[Search, Array]:
        fisher = equations.fisher_step(
            state, moments.first, population.covariance_step(old, sigma_change, dense(cov_change))
        )
        return _with_parameter_path(structure, search, fisher, c, params)

    if structure.adapts_population:
        may_skip = resizes is not None and n >= _SKIP_PATH_FROM and not rules.reads_all_fields
        search, p_theta_squared = where_rare(resizes, with_path, (search, unknown)) if may_skip else with_path()  # type: ignore[arg-type]
        step = step._replace(p_theta_squared=p_theta_squared, gamma_theta=search.gamma_theta)
        step = step._replace(wanted=population.wanted_size(step, params))
        wanted = rules.next_size(step, params)
        for stage in state.stages:
            wanted = stage.next_size(state, wanted, params)
        wanted = wanted if resizes is None else jnp.where(resizes, wanted, old.size)
        search = population.resized(structure, search, wanted)

    ratio = equations.ratio(state, search.mean, search.sigma, c, structure.constants(search.popsize, old.mean.dtype))
    params = params._replace(kappa=structure.kappa(params.kappa, state.generation))
    room = structure.rho_at_edge(c.rho.dtype) / c.rho
    correction, branch = rules.correction(step._replace(next_size=search.size, ratio=ratio), params, room)
    correction, has_invalid_rule = rules.checked(step, wanted, correction)
    sigma = computed_once(search.sigma * correction)
    info = Info(
        sigma_before=search.sigma,
        sigma_after=sigma,
        branch=branch,
        ratio=ratio,
        p_sigma_norm=p_sigma_norm,
        p_theta_squared=step.p_theta_squared,
        popsize=state.due,
        size=search.size,
        generation_best=selection.values.best,
    )
    return Update(search._replace(sigma=sigma), values, moments.quartiles, info, has_invalid_rule)


def unadapted(structure: Structure, state: State, values: Values) -> Update:
    """Return an `Update` that reports the values and leaves the search as it is."""
    quartiles = jnp.stack([values.best, values.worst]) if structure.quartiles else None
    return Update(state.search, values, quartiles, idle_info(state)._replace(popsize=state.due), None)


def idle_info(state: State) -> Info:
    """Return the `Info` of a run that made no generation."""
    search = state.search
    unknown = jnp.full_like(search.sigma, jnp.nan)
    return Info(
        sigma_before=search.sigma,
        sigma_after=search.sigma,
        branch=jnp.full_like(search.popsize, int(Branch.SKIPPED)),
        ratio=unknown,
        p_sigma_norm=unknown,
        p_theta_squared=unknown,
        popsize=jnp.zeros_like(search.popsize),
        size=search.size,
        generation_best=unknown,
    )


def _with_parameter_path(
    structure: Structure, search: Search, fisher_step: tuple[Array, Array], c: Constants, params: Params
) -> tuple[Search, Array]:
    """Return the search with its parameter path pθ updated, and the squared length of the new path."""
    gain = computed_once(1 / population.expected_squared_step(search, c, structure.active))
    p_mean, p_cov = computed_once(population.parameter_path(search, *fisher_step, gain, params))
    gamma = cma.cumulate_variance(search.gamma_theta, params.beta)
    search = search._replace(p_theta_mean=p_mean, p_theta_cov=p_cov, gamma_theta=gamma)
    return search, squared_norm(p_mean) + squared_norm(p_cov)
