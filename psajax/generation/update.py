"""The second half of a generation: from the selection's moments to the next state."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from psajax.generation import constrained
from psajax.generation.ranges import keep_in_range
from psajax.generation.repair import Gradients
from psajax.generation.selection import Selection, Then
from psajax.generation.stages import next_search
from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import choose
from psajax.policy import feasibility, neighbours, progress, restarts, stopping, surrogate
from psajax.policy.structure import Structure
from psajax.state.params import Params
from psajax.state.run import Branch, Info, State
from psajax.state.search import Role
from psajax.state.values import Values


def update(
    structure: Structure,
    state: State,
    select: Callable[[Then], Any],
    params: Params,
    gradients: Gradients | None = None,
) -> tuple[State, Info]:
    """Advance the running lanes by one generation. The others come back unchanged."""
    running = state.status == stopping.RUNNING
    searching = running & ~neighbours.are_due(state) if structure.integers else running

    def learn(found: Selection) -> tuple[Any, ...]:
        return found.values, found.moments.quartiles, found.surrogate, *next_search(structure, state, found, params)

    values, quartiles, taught, search, variant, info = select(learn)
    search, deviations, rescaled = keep_in_range(structure, state, search, values.best_x)
    shape = computed_once(stopping.measure(structure, state, search, deviations))

    saw_values = values.best < jnp.inf
    adapts = searching if structure.scheme is None else searching & (state.search.role != int(Role.AXES))
    ranks = adapts if values.evidence is None else adapts & feasibility.can_rank(state.search)
    learns = ranks & saw_values & shape.finite
    search = choose(learns, search, state.search)
    still = stopping.stillness(structure, state, values, quartiles, shape, params)
    # With nothing to rank, or nothing but rounding since the start, look further afield.
    is_level = (state.f_scale == 0) & jnp.isfinite(values.total) & ~stopping.values_differ(values)
    widens = ranks & is_level & structure.equations.stops_on_convergence
    search = search._replace(
        sigma=jnp.where(adapts & ~saw_values, 2 * search.sigma, jnp.where(widens, 4 * search.sigma, search.sigma)),
        blind=jnp.where(searching, jnp.where(saw_values, 0, search.blind + 1), search.blind),
        still=jnp.where(searching, still, search.still),
    )
    verdict = stopping.search_verdict(structure, state, search, values, shape, params)
    if (evidence := values.evidence) is not None:
        known = constrained.taught(structure, state, search, shape, evidence, params, gradients)
        search = search._replace(lagrangian=choose(adapts, known, feasibility.lagrangian_of(search)))
        verdict = feasibility.verdict_of(search, verdict)
        info = info._replace(generation_best=constrained.feasible_value(evidence.finding))

    variant = choose(learns, structure.equations.carry(variant, values.tally), state.variant)
    after = _record(state, values, running)._replace(search=search, variant=variant)
    if structure.scheme is not None:
        bulk = progress.bulk_of(values, quartiles, state.popsize)
        after, verdict = restarts.advance(structure, searching, state, after, values, bulk, shape, verdict, params)
    if structure.integers:
        after, verdict = neighbours.advance(structure, state, after, verdict, search.sigma * deviations)
    if structure.surrogate:
        planned = surrogate.planned(structure, state, after._replace(surrogate=taught or state.surrogate))
        after = after._replace(surrogate=choose(running, planned, state.surrogate))

    info = info._replace(sigma_before=info.sigma_before * rescaled, sigma_after=info.sigma_after * rescaled)
    return stopping.apply_limits(after, params, verdict), choose(running, info, idle_info(state))


def _record(state: State, values: Values, running: Array) -> State:
    best_x, best_f, row, finding = values.best_x, values.best, values.best_row, None
    improved = running & (best_f < state.best_f)
    if values.evidence is not None and state.finding is not None:
        best_x, row, finding = values.evidence[:3]
        best_f, improved = constrained.feasible_value(finding), running & constrained.is_better(finding, state.finding)
    draw = jnp.stack([state.generation, row])
    return state._replace(
        generation=state.generation + running.astype(jnp.int32),
        evaluations=state.evaluations + jnp.where(running, state.due, 0),
        best_x=jnp.where(improved, best_x, state.best_x),
        best_f=jnp.where(improved, best_f, state.best_f),
        f_scale=jnp.where(
            running & (state.f_scale == 0) & stopping.values_differ(values), values.worst - values.best, state.f_scale
        ),
        best_draw=None if state.best_draw is None else jnp.where(improved, draw, state.best_draw),
        finding=choose(improved, finding, state.finding),
    )


def idle_info(state: State) -> Info:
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
