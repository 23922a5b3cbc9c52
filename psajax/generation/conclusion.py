"""The end of a generation: which lanes take their lesson, what they record, and which of them stop."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.generation import stopping
from psajax.generation.adaptation import Lesson, idle_info
from psajax.generation.selection import Values
from psajax.generation.stage import Activity, activity_of
from psajax.generation.stopping import Shape
from psajax.generation.structure import Structure
from psajax.kernels.hints import computed_once, where_rare
from psajax.kernels.lanes import choose, keep
from psajax.state.params import Params
from psajax.state.run import Info, State
from psajax.state.search import Search
from psajax.state.status import RUNNING, Status

_DRIFT = 256.0  # a power of two, so moving it between σ and C rounds nothing
_WIDENING_IF_BLIND, _WIDENING_IF_LEVEL = 2, 4

# What an objective can compute beside its values, by name: each a function of points [n, lanes].
Offers = Mapping[str, Callable[[Array], Any]]


class Best(NamedTuple):
    """Of one generation."""

    x: Array
    value: Array
    row: Array
    improves: Array  # on the run's best


class Generation(NamedTuple):
    """As it passes through the stages. They may replace the last five fields."""

    structure: Structure
    params: Params
    offers: Offers
    before: State
    activity: Activity
    lesson: Lesson
    learnt: Array  # the lane took the lesson
    shape: Shape
    widths: Array  # of the search, in each coordinate
    best: Best
    after: State
    verdict: Array  # the status with which it ends, or RUNNING
    attained: Array | None  # the search's lowest true value, where its merits may promise less
    switches: Array  # its search does not make the next generation
    handover: Array | None  # 0, or why another search takes over, in the code of the stage that asks for it

    @property
    def running(self) -> Array:
        return self.before.status == RUNNING


def conclude(structure: Structure, state: State, lesson: Lesson, params: Params, offers: Offers) -> tuple[State, Info]:
    """Only the running lanes change."""
    generation, info = judge(structure, state, lesson, params, offers)
    state, handover = generation.after, generation.handover
    if handover is not None:
        state = where_rare(handover != 0, lambda: handed_over(structure, generation.after, handover), state)
    return stopping.apply_limits(state, params, generation.verdict), info


def handed_over(structure: Structure, state: State, handover: Array) -> State:
    for stage in state.stages:
        state = stage.hand_over(structure, state, handover)
    return state


def judge(
    structure: Structure, state: State, lesson: Lesson, params: Params, offers: Offers
) -> tuple[Generation, Info]:
    activity, values, convergence = activity_of(state), lesson.values, structure.convergence
    search, deviations, rescaled = _in_range(structure, state, lesson)
    shape = computed_once(convergence.measure(state, search, deviations))

    learnt = activity.ranks & (values.best < jnp.inf) & shape.finite
    search = _further_afield(structure, state, choose(learnt, search, state.search), values, activity)
    still = computed_once(convergence.stillness(state, values, lesson.quartiles, shape, params))
    search = search._replace(still=jnp.where(activity.searches, still, search.still))
    verdict = computed_once(convergence.verdict(state, search, values, shape, params))

    best = Best(values.best_x, values.best, values.best_row, values.best < state.best_f)
    for stage in state.stages:
        best = stage.best(state, values, best)
    running = state.status == RUNNING
    best = best._replace(improves=best.improves & running)
    after = _recorded(state, values, best, running)._replace(search=search)

    facts = (structure, params, offers, state, activity, lesson, learnt, shape, search.sigma * deviations, best)
    generation = Generation(*facts, after, verdict, None, jnp.zeros_like(running), None)
    for stage in state.stages:
        generation = stage.learn(generation)
    for stage in state.stages:
        generation = stage.conclude(generation)
    if lesson.is_misruled is not None:
        generation = _ended_where(lesson.is_misruled & learnt, generation, Status.INVALID_RULE)

    info = lesson.info._replace(
        sigma_before=lesson.info.sigma_before * rescaled,
        sigma_after=lesson.info.sigma_after * rescaled,
        generation_best=best.value,
    )
    return generation, choose(running, info, idle_info(state))


def _ended_where(condition: Array, generation: Generation, status: Status) -> Generation:
    """For the whole run: no other search takes over."""
    handover = None if generation.handover is None else keep(~condition, generation.handover, 0)
    return generation._replace(verdict=keep(~condition, generation.verdict, int(status)), handover=handover)


def _in_range(structure: Structure, state: State, lesson: Lesson) -> tuple[Search, Array, Array]:
    """The search where the dtype and the space can hold it, its `√C_ii`, and the scale that went from C back to σ."""
    search, rescaled = lesson.search, jnp.ones_like(lesson.search.sigma)
    deviations = computed_once(search.covariance.deviations())
    if structure.equations.moves_scale:
        largest = jnp.max(deviations, axis=0)
        rescaled = keep(~(largest > _DRIFT), keep(~(largest < 1 / _DRIFT), rescaled, 1 / _DRIFT), _DRIFT)
        scale = (1 / rescaled)[None]
        search = search._replace(sigma=search.sigma * rescaled, covariance=search.covariance.scaled(scale))
        deviations *= scale
    for stage in state.stages:
        search, deviations = stage.confine(structure, state, lesson.values, search, deviations)
    return *state.space.confined(search, deviations), rescaled


def _further_afield(structure: Structure, state: State, search: Search, values: Values, activity: Activity) -> Search:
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
