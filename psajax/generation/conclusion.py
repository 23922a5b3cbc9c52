"""This module ends a generation: it decides which lanes accept their update, records the results, and stops runs."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.generation import stopping
from psajax.generation.adaptation import idle_info
from psajax.generation.records import Activity, Best, Offers, Update, Values
from psajax.generation.stage import Generation, activity_of
from psajax.generation.structure import Structure
from psajax.kernels.hints import computed_once, where_rare
from psajax.kernels.lanes import choose, where_or
from psajax.state.params import Params
from psajax.state.run import Info, State
from psajax.state.search import Search
from psajax.state.status import RUNNING, Status

# Scale drifts between σ and C. Once C's largest deviation is above this or below its reciprocal, this factor moves back
# into σ, which keeps both within the dtype's range. It is a power of two, so the move rounds nothing.
_DRIFT = 256.0
_WIDENING_IF_NO_VALUE, _WIDENING_IF_FLAT = 2, 4  # factors on σ; see `_widened`


class Pending(NamedTuple):
    """Pending holds the decisions of `learn` that `finish` still has to carry out."""

    handover: Array | None  # nonzero where another search takes over; None if no stage ever asks for that
    verdict: Array  # the status with which the run ends, or RUNNING


def learn(
    structure: Structure, state: State, update: Update, params: Params, offers: Offers
) -> tuple[State, Info, Pending]:
    """Apply the update in the running lanes, and test whether their searches have ended. Call `finish` afterwards."""
    generation, info = _apply_update(structure, state, update, params, offers)
    return generation.after, info, Pending(generation.handover, generation.verdict)


def finish(structure: Structure, state: State, pending: Pending, params: Params) -> State:
    """Begin the next search where one has ended, and stop the runs that are over."""
    handover = pending.handover

    def handed_over() -> State:
        return functools.reduce(lambda now, stage: stage.hand_over(structure, now, handover), state.stages, state)

    after = state if handover is None else where_rare(handover != 0, handed_over, state)
    return stopping.apply_limits(after, params, pending.verdict)


def _apply_update(
    structure: Structure, state: State, update: Update, params: Params, offers: Offers
) -> tuple[Generation, Info]:
    """Accept the update where it is valid, test for an end, record the best point, and call the stages' hooks."""
    activity, values, convergence = activity_of(state), update.values, structure.convergence
    search, deviations, rescaled = _in_range(structure, state, update)
    shape = computed_once(convergence.measure(state, search, deviations))

    learnt = activity.ranks & (values.best < jnp.inf) & shape.finite
    search = _widened(structure, state, choose(learnt, search, state.search), values, activity)
    still = computed_once(convergence.stillness(state, values, update.quartiles, shape, params))
    search = search._replace(still=jnp.where(activity.searches, still, search.still))
    verdict = computed_once(convergence.verdict(state, search, values, shape, params))

    best = Best(values.best_x, values.best, values.best_row, values.best < state.best_f)
    for stage in state.stages:
        best = stage.best(state, values, best)
    running = state.status == RUNNING
    best = best._replace(improves=best.improves & running)
    after = _recorded(state, values, best, running)._replace(search=search)

    facts = (structure, params, offers, state, activity, update, learnt, shape, search.sigma * deviations, best)
    generation = Generation(*facts, after, verdict, None, jnp.zeros_like(running), None)
    for stage in state.stages:
        generation = stage.learn(generation)
    for stage in state.stages:
        generation = stage.conclude(generation)
    if update.has_invalid_rule is not None:
        generation = _ended_where(update.has_invalid_rule & learnt, generation, Status.INVALID_RULE)

    info = update.info._replace(
        sigma_before=update.info.sigma_before * rescaled,
        sigma_after=update.info.sigma_after * rescaled,
        generation_best=best.value,
    )
    return generation, choose(running, info, idle_info(state))


def _ended_where(condition: Array, generation: Generation, status: Status) -> Generation:
    """End the whole run with this status where the condition holds, so that no other search takes over."""
    handover = None if generation.handover is None else where_or(~condition, generation.handover, 0)
    return generation._replace(verdict=where_or(~condition, generation.verdict, int(status)), handover=handover)


def _in_range(structure: Structure, state: State, update: Update) -> tuple[Search, Array, Array]:
    """Bring the adapted search within the range of the dtype, and within the limits of the stages and the space.

    Returns the search, its deviations `√C_ii`, and the factor that was moved from C into σ.
    """
    search, rescaled = update.search, jnp.ones_like(update.search.sigma)
    deviations = computed_once(search.covariance.deviations())
    if structure.equations.moves_scale:
        largest = jnp.max(deviations, axis=0)
        rescaled = where_or(~(largest > _DRIFT), where_or(~(largest < 1 / _DRIFT), rescaled, 1 / _DRIFT), _DRIFT)
        scale = (1 / rescaled)[None]
        search = search._replace(sigma=search.sigma * rescaled, covariance=search.covariance.scaled(scale))
        deviations *= scale
    for stage in state.stages:
        search, deviations = stage.confine(structure, state, update.values, search, deviations)
    return *state.space.confined(search, deviations), rescaled


def _widened(structure: Structure, state: State, search: Search, values: Values, activity: Activity) -> Search:
    """Increase σ where a generation gave nothing to rank, and count the generations without a finite value.

    That happens if no value was finite, or if the run has never seen values that differ by more than rounding. A wider
    search may reach a region where the values tell it something.
    """
    saw_values = values.best < jnp.inf
    is_level = (state.f_scale == 0) & jnp.isfinite(values.total) & ~stopping.values_differ(values)
    widens = activity.ranks & is_level & structure.convergence.widens_if_level
    sigma = jnp.where(widens, _WIDENING_IF_FLAT * search.sigma, search.sigma)
    return search._replace(
        sigma=jnp.where(activity.adapts & ~saw_values, _WIDENING_IF_NO_VALUE * search.sigma, sigma),
        blind=jnp.where(activity.searches, jnp.where(saw_values, 0, search.blind + 1), search.blind),
    )


def _recorded(state: State, values: Values, best: Best, running: Array) -> State:
    """Return the state with its counters, its best point and its scale of values updated for this generation."""
    sets_scale = running & (state.f_scale == 0) & stopping.values_differ(values)
    return state._replace(
        generation=state.generation + running.astype(jnp.int32),
        evaluations=state.evaluations + jnp.where(running, state.due, 0),
        best_x=jnp.where(best.improves, best.x, state.best_x),
        best_f=jnp.where(best.improves, best.value, state.best_f),
        f_scale=jnp.where(sets_scale, values.worst - values.best, state.f_scale),
    )
