"""The second half of a generation: from the selection's moments to the next state."""

import jax.numpy as jnp
from jax import Array

from psajax.core import cma, correction, population
from psajax.core.constants import expected_norm
from psajax.generation.selection import Selection, Values
from psajax.kernels.lanes import choose, computed_once, keep
from psajax.policy import restarts, stopping
from psajax.policy.structure import Structure
from psajax.space.box import Box, original, widest_deviation
from psajax.state.params import Params
from psajax.state.run import Branch, Info, Search, State

_DRIFT = 256.0  # a power of two, so moving it between σ and C rounds nothing


def update(structure: Structure, state: State, selection: Selection, params: Params) -> tuple[State, Info]:
    """Advance the running lanes by one generation. The others come back unchanged."""
    running = state.status == stopping.RUNNING
    values = selection.values
    search, variant, info = _next_search(structure, state, selection, params)
    search, deviations, rescaled = _keep_in_range(structure, state, search)
    shape = computed_once(stopping.measure(structure, state, search, deviations))

    saw_values = values.best < jnp.inf
    learns = running & saw_values & shape.finite
    search = choose(learns, search, state.search)
    agree = stopping.values_agree(state, values, shape, params)
    # With nothing to rank, or nothing but rounding since the start, look further afield.
    is_level = (state.f_scale == 0) & jnp.isfinite(values.total) & ~stopping.values_differ(values)
    widens = running & is_level & structure.equations.stops_on_convergence
    search = search._replace(
        sigma=jnp.where(running & ~saw_values, 2 * search.sigma, jnp.where(widens, 4 * search.sigma, search.sigma)),
        blind=jnp.where(running, jnp.where(saw_values, 0, search.blind + 1), search.blind),
        still=jnp.where(running, jnp.where(agree, search.still + 1, 0), search.still),
    )
    verdict = stopping.search_verdict(structure, state, search, values, shape, params)

    variant = choose(learns, structure.equations.carry(variant, values.tally), state.variant)
    after = _record(state, values, running)._replace(search=search, variant=variant)
    if structure.scheme is not None:
        after, verdict = restarts.advance(structure, state, after, values, shape, verdict, params)

    info = info._replace(sigma_before=info.sigma_before * rescaled, sigma_after=info.sigma_after * rescaled)
    return stopping.apply_limits(after, params, verdict), choose(running, info, _idle_info(state))


def _next_search(
    structure: Structure, state: State, selection: Selection, params: Params
) -> tuple[Search, object, Info]:
    """The equations proper: CMA-ES, then the population size, then the correction."""
    old, dtype = state.search, state.best_f.dtype
    constants = computed_once(structure.constants(old.popsize, dtype))
    adapted = cma.adapt(structure, state, selection.moments, constants)
    search, p_theta_squared = population.resize(structure, state, adapted, selection.moments.first, constants, params)

    next_constants = structure.constants(search.popsize, dtype)
    ratio, variant = structure.equations.ratio(state, search.mean, search.sigma, constants, next_constants)
    path_is_short = adapted.p_sigma_norm < expected_norm(structure.dim)
    kappa = structure.kappa(params.kappa, state.generation)
    factor, branch = correction.correct(ratio, path_is_short, search.size - old.size, kappa, params)
    sigma = computed_once(search.sigma * factor)
    info = Info(
        sigma_before=search.sigma,
        sigma_after=sigma,
        branch=branch,
        ratio=ratio,
        p_sigma_norm=adapted.p_sigma_norm,
        p_theta_squared=p_theta_squared,
        popsize=old.popsize,
        size=search.size,
        generation_best=selection.values.best,
    )
    return search._replace(sigma=sigma), variant, info


def _keep_in_range(structure: Structure, state: State, search: Search) -> tuple[Search, Array, Array]:
    """Narrow what outgrew the box, and move scale that drifted into C back to σ before either overflows.

    Returns the search, its `√C_ii` and the factor on σ.
    """
    deviations = computed_once(structure.form.deviations(search.factor))
    rescaled = jnp.ones_like(search.sigma)
    if structure.equations.moves_scale:
        largest = jnp.max(deviations, axis=0)
        rescaled = keep(~(largest > _DRIFT), keep(~(largest < 1 / _DRIFT), rescaled, 1 / _DRIFT), _DRIFT)
    scale = (1 / rescaled)[None]
    if state.box is not None:
        scale *= jnp.minimum(1, widest_deviation(state.box.lower, state.box.upper) / (search.sigma * deviations))
    search = search._replace(sigma=search.sigma * rescaled, factor=structure.form.scale_rows(search.factor, scale))
    if state.box is not None:
        search = _out_of_far_images(structure, state.box, search, deviations * scale)
    return search, deviations * scale, rescaled


def _out_of_far_images(structure: Structure, box: Box, search: Search, deviations: Array) -> Search:
    """A mirror image far from 0 has fewer digits than the box. Before that matters, move to the same search there."""
    home, is_reversed = original(box, search.mean)
    distance = jnp.abs(search.mean)
    is_fine = search.sigma * deviations < float(jnp.finfo(distance.dtype).eps) ** 0.5 * distance
    moves = is_fine & (2 * jnp.abs(home) < distance)
    sign = keep(~(moves & is_reversed), jnp.ones_like(home), -1)
    signs = structure.form.outer(sign[:, None], sign[:, None])
    return search._replace(
        mean=jnp.where(moves, home, search.mean),
        factor=signs * search.factor,
        p_sigma=sign * search.p_sigma,
        p_c=sign * search.p_c,
        p_theta_mean=None if search.p_theta_mean is None else sign * search.p_theta_mean,
        p_theta_cov=None if search.p_theta_cov is None else signs * search.p_theta_cov,
    )


def _record(state: State, values: Values, running: Array) -> State:
    improved = running & (values.best < state.best_f)
    draw = jnp.stack([state.generation, values.best_row])
    return state._replace(
        generation=state.generation + running.astype(jnp.int32),
        evaluations=state.evaluations + jnp.where(running, state.search.popsize, 0),
        best_x=jnp.where(improved, values.best_x, state.best_x),
        best_f=jnp.where(improved, values.best, state.best_f),
        f_scale=jnp.where(
            running & (state.f_scale == 0) & stopping.values_differ(values), values.worst - values.best, state.f_scale
        ),
        best_draw=None if state.best_draw is None else jnp.where(improved, draw, state.best_draw),
    )


def _idle_info(state: State) -> Info:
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
