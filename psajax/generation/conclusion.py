"""The end of a generation: which lanes take their lesson, what they record, and which of them stop."""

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

_DRIFT = 256.0  # a power of two, so moving it between σ and C rounds nothing
_WIDENING_IF_BLIND, _WIDENING_IF_LEVEL = 2, 4


class Pending(NamedTuple):
    """What is left of a generation in which a search has ended."""

    handover: Array | None  # 0 in the lanes whose search goes on, and None if no stage ever asks for one
    verdict: Array


def learn(
    structure: Structure, state: State, update: Update, params: Params, offers: Offers
) -> tuple[State, Info, Pending]:
    """Take the lesson in the running lanes. `finish` then completes the generation."""
    generation, info = _judge(structure, state, update, params, offers)
    return generation.after, info, Pending(generation.handover, generation.verdict)


def finish(structure: Structure, state: State, pending: Pending, params: Params) -> State:
    """Begin the next search where one has ended, and stop the runs that are over."""
    handover = pending.handover

    def handed_over() -> State:
        return functools.reduce(lambda now, stage: stage.hand_over(structure, now, handover), state.stages, state)

    after = state if handover is None else where_rare(handover != 0, handed_over, state)
    return stopping.apply_limits(after, params, pending.verdict)


def _judge(
    structure: Structure, state: State, update: Update, params: Params, offers: Offers
) -> tuple[Generation, Info]:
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
    if update.is_misruled is not None:
        generation = _ended_where(update.is_misruled & learnt, generation, Status.INVALID_RULE)

    info = update.info._replace(
        sigma_before=update.info.sigma_before * rescaled,
        sigma_after=update.info.sigma_after * rescaled,
        generation_best=best.value,
    )
    return generation, choose(running, info, idle_info(state))


def _ended_where(condition: Array, generation: Generation, status: Status) -> Generation:
    """For the whole run: no other search takes over."""
    handover = None if generation.handover is None else where_or(~condition, generation.handover, 0)
    return generation._replace(verdict=where_or(~condition, generation.verdict, int(status)), handover=handover)


def _in_range(structure: Structure, state: State, update: Update) -> tuple[Search, Array, Array]:
    """The search where the dtype and the space can hold it, its `√C_ii`, and the scale that went from C back to σ."""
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
    """With nothing to rank, or nothing but rounding since the start, a search widens."""
    saw_values = values.best < jnp.inf
    is_level = (state.f_scale == 0) & jnp.isfinite(values.total) & ~stopping.values_differ(values)
    widens = activity.ranks & is_level & structure.convergence.widens_if_level
    sigma = jnp.where(widens, _WIDENING_IF_LEVEL * search.sigma, search.sigma)
    return search._replace(
        sigma=jnp.where(activity.adapts & ~saw_values, _WIDENING_IF_BLIND * search.sigma, sigma),
        blind=jnp.where(activity.searches, jnp.where(saw_values, 0, search.blind + 1), search.blind),
    )


def _recorded(state: State, values: Values, best: Best, running: Array) -> State:
    sets_scale = running & (state.f_scale == 0) & stopping.values_differ(values)
    return state._replace(
        generation=state.generation + running.astype(jnp.int32),
        evaluations=state.evaluations + jnp.where(running, state.due, 0),
        best_x=jnp.where(best.improves, best.x, state.best_x),
        best_f=jnp.where(best.improves, best.value, state.best_f),
        f_scale=jnp.where(sets_scale, values.worst - values.best, state.f_scale),
    )
