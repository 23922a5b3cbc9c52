"""This module replaces a search that has ended or paused with the next one."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.core.search import new_search
from psajax.features.restarts.kind import Situation, Start, Successor
from psajax.features.restarts.schemes import Scheme
from psajax.features.restarts.state import (
    APART,
    NOBODY,
    Distribution,
    Progress,
    Restarts,
    Rival,
    progress_of,
    replaced,
    restarts_of,
)
from psajax.generation.stage import Stage
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import add_all, choose, where_or
from psajax.state.run import State
from psajax.state.search import Search

_AS_LOW = 1e-3  # a search within this relative gap of the rival's level counts as just as low
_LOTS = 3  # how many random numbers a `Situation` holds


@dataclasses.dataclass(frozen=True)
class StartInputs(Stage):
    """This stage stores the traced values that the caller's function for random starts closes over.

    They may differ from run to run, so each run keeps its own in its state, where a restart reads them.
    """

    name: ClassVar[str] = "start_inputs"


class Reasons(NamedTuple):
    """These flags say why a search hands over. They travel as the bits of `Generation.handover`."""

    ended: Array
    pauses: Array
    converged: Array  # a search has converged on the best value, as judged before any later stage can withdraw that

    def code(self) -> Array:
        """Pack the flags into an integer, which is 0 if the search neither ends nor pauses."""
        bits = add_all(reason.astype(jnp.int32) << place for place, reason in enumerate(self))
        return where_or(self.ended | self.pauses, bits, 0)

    @staticmethod
    def of(code: Array) -> "Reasons":
        """Unpack the flags from an integer that `code` made."""
        return Reasons(*(code & (1 << place) != 0 for place in range(len(Reasons._fields))))


def no_progress(scheme: Scheme, search: Search, role: Array, number: Array) -> Progress:
    """Return the `Progress` of a new search, with the initial private state of each kind."""
    kinds = {kind.name: own for kind in scheme.by_role if (own := kind.begin(search)) is not None}
    progress = Progress.none_yet(role, number, search.sigma, kinds)
    return progress._replace(scatter=progress.level) if scheme.lead_margin else progress


def switch(structure: Structure, scheme: Scheme, state: State, reasons: Reasons) -> State:
    """Return the state with its next search: the paused one if its turn has come, and otherwise a new one.

    The search is replaced in every lane. The caller uses the result only in the lanes that hand over.
    """
    own, (ended, pauses, converged) = progress_of(state.search), reasons
    for kind in scheme.by_role:
        state = kind.leave(own.kinds.get(kind.name), state, ended & (own.role == int(kind.role)))
    restarts = restarts_of(state)
    untested = jnp.zeros_like(ended) if restarts.untested is None else restarts.untested
    restarts = restarts._replace(rival=_next_rival(state, restarts.rival, ended))
    counts, parked, begins = restarts.counts, restarts.parked, ended | pauses
    distance = where_or(restarts.rival.level < jnp.inf, _distance_to_best(state, restarts.rival.x), 0)
    n, dtype = structure.dim, distance.dtype
    normal = draws.normal(state.key, draws.Stream.RESTART, counts.searches, jnp.arange(n + _LOTS)[:, None], dtype)
    facts = (scheme.has(own.role, "adapts"), pauses, converged, untested, state.best_f < jnp.inf, distance)
    lots = computed_once(draws.as_uniform(normal[n:]))
    plan = computed_once(scheme.plan(Situation(structure, counts, *facts, *lots)._replace(state=state)))
    following = _planned_search(structure, scheme, state, restarts, plan, normal[:n])
    if parked is not None:
        waiting = progress_of(parked)
        resumes = computed_once(ended & scheme.has(plan.role, "resizes") & (waiting.number != NOBODY))
        following, begins = choose(resumes, parked, following), begins & ~resumes
        emptied = replaced(parked, waiting._replace(number=jnp.where(resumes, NOBODY, waiting.number)))
        # Only one search can be paused. Of two, the one with the lower level stays.
        parked = choose(pauses & ((waiting.number == NOBODY) | (own.level < waiting.level)), state.search, emptied)
    counts = counts._replace(searches=counts.searches + begins.astype(jnp.int32))
    return replaced(state._replace(search=following), restarts._replace(counts=counts, parked=parked))


def _distance_to_best(state: State, x: Array) -> Array:
    """Return the root mean square distance from `x` to the best point, in initial widths."""
    return jnp.sqrt(jnp.mean(where_or(state.x_scale > 0, (x - state.best_x) / state.x_scale, 0) ** 2, axis=0))


def _next_rival(state: State, old: Rival, ended: Array) -> Rival:
    """Make the ended search the rival if it lies apart from the best point and is about as low as the old rival.

    The later of two equally low ones wins, so that halfway searches get varied starts.
    """
    own = Rival(state.mean, progress_of(state.search).level)
    distance = _distance_to_best(state, own.x)
    is_low = (own.level < old.level + _AS_LOW * jnp.abs(old.level)) | (_distance_to_best(state, old.x) <= APART)
    return choose(ended & is_low & (own.level < jnp.inf) & (distance > APART) & (distance < jnp.inf), own, old)


def _planned_search(
    structure: Structure, scheme: Scheme, state: State, restarts: Restarts, plan: Successor, normal: Array
) -> Search:
    """Build the search that `plan` describes. `normal` is a standard normal vector, for a fresh start."""
    origin, number = restarts.origin, restarts.counts.searches
    if structure.start is None:
        mean = origin.mean + origin.sigma * origin.covariance.colour(normal[:, None])[:, 0]
    else:
        keys = draws.keys(state.key, draws.Stream.START, number, jnp.zeros(1, jnp.uint32))
        inputs = [state.stages[StartInputs()]] if StartInputs() in state.stages else []
        draw_start: Any = structure.start
        mean = state.space.unfold(jax.vmap(draw_start, (*[-1] * len(inputs), 0), 1)(*inputs, keys).astype(normal.dtype))
    known = jnp.where(plan.start == int(Start.HALFWAY), state.best_x / 2 + restarts.rival.x / 2, state.best_x)
    first = origin._replace(mean=jnp.where(plan.start == int(Start.FRESH), mean, state.space.unfold(known)))
    if restarts.parked is not None:
        first = choose(plan.start == int(Start.PAUSED), Distribution.of(state.search), first)
    size = jnp.minimum(jnp.round(plan.popsize * structure.min_popsize), structure.max_popsize)
    search = new_search(structure, first.mean, first.sigma * plan.sigma, first.covariance)._replace(
        size=size,
        popsize=size.astype(jnp.int32),
        stages={stage: stage.for_new_search(own) for stage, own in state.search.stages.items()},
    )
    progress = no_progress(scheme, search, plan.role, number)
    return replaced(search, progress._replace(least_popsize=plan.least_popsize.astype(jnp.int32)))
