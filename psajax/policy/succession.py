"""The search that follows one that ends or pauses."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.core.search import new_search
from psajax.kernels import draws
from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import choose, keep
from psajax.policy import feasibility, progress
from psajax.policy.schemes import APART, Scheme, Situation, Start, Successor
from psajax.policy.structure import Structure
from psajax.space.box import fold, unfold
from psajax.state.run import State
from psajax.state.search import Restarts, Rival, Role, Search

_AS_LOW = 1e-3  # relative


def switch(structure: Structure, scheme: Scheme, state: State, ended: Array, pauses: Array, discovered: Array) -> State:
    """For the lanes that ended or pause, their next search: the parked one if its turn has come, else a new one."""
    assert state.restarts is not None
    restarts = state.restarts._replace(rival=_next_rival(state, state.restarts.rival, ended))
    books, parked, begins = restarts.books, restarts.parked, ended | pauses
    distance = keep(restarts.rival.level < jnp.inf, _distance_to_best(state, restarts.rival.x), 0)
    n, dtype, has_best = structure.dim, distance.dtype, state.best_f < jnp.inf
    situation = Situation(n, books, state.search.role, pauses, discovered, restarts.converged, has_best, distance)
    normal = draws.normal(state.key, draws.Stream.RESTART, books.searches, jnp.arange(n + 3)[:, None], dtype)
    plan = computed_once(scheme.plan(situation, lax.erfc(normal[n:] * -(0.5**0.5)) / 2))
    following = _planned_search(structure, scheme, state, restarts, plan, normal[:n])
    if parked is not None:
        waiting = progress.of(parked)
        resumes = computed_once(ended & (following.role == int(Role.GLOBAL)) & (waiting.number >= 0))
        following, begins = choose(resumes, parked, following), begins & ~resumes
        emptied = waiting._replace(number=jnp.where(resumes, -1, waiting.number))
        # There is one place. Of two long searches, the lower keeps it.
        parks = pauses & ((waiting.number < 0) | (progress.of(state.search).level < waiting.level))
        parked = choose(parks, state.search, parked._replace(progress=emptied))
    books = books._replace(searches=books.searches + begins.astype(jnp.int32))
    return state._replace(search=following, restarts=restarts._replace(books=books, parked=parked))


def _distance_to_best(state: State, x: Array) -> Array:
    """Relative to the first width."""
    return jnp.sqrt(jnp.mean(keep(state.x_scale > 0, (x - state.best_x) / state.x_scale, 0) ** 2, axis=0))


def _next_rival(state: State, old: Rival, ended: Array) -> Rival:
    """Of two that are about as low, the later stands, for variety."""
    search = state.search
    own = Rival(search.mean if state.box is None else fold(state.box, search.mean), progress.of(search).level)
    distance = _distance_to_best(state, own.x)
    is_low = (own.level < old.level + _AS_LOW * jnp.abs(old.level)) | (_distance_to_best(state, old.x) <= APART)
    return choose(ended & is_low & (own.level < jnp.inf) & (distance > APART) & (distance < jnp.inf), own, old)


def _planned_search(
    structure: Structure, scheme: Scheme, state: State, restarts: Restarts, plan: Successor, normal: Array
) -> Search:
    (origin, sigma, factor), number, box = restarts.origin, restarts.books.searches, state.box

    def unfolded(x: Array) -> Array:
        return x if box is None else unfold(box, x, jnp.clip(x, box.lower, box.upper))

    if structure.start is None:
        mean = origin + sigma * structure.form.colour(factor, normal[:, None])[:, 0]
    else:
        keys = draws.keys(state.key, draws.Stream.START, number, jnp.zeros(1, jnp.uint32))
        mean = unfolded(jax.vmap(structure.start, out_axes=1)(keys).astype(sigma.dtype))
    known = jnp.where(plan.start == int(Start.HALFWAY), state.best_x / 2 + restarts.rival.x / 2, state.best_x)
    mean = jnp.where(plan.start == int(Start.FRESH), mean, unfolded(known))
    if restarts.parked is not None:
        paused = state.search.mean, state.search.sigma, state.search.factor
        mean, sigma, factor = choose(plan.start == int(Start.PAUSED), paused, (mean, sigma, factor))
    size = jnp.minimum(jnp.round(plan.popsize * structure.min_popsize), structure.max_popsize)
    # PSA finds much the same population each time, so after failures it is made to try larger ones.
    spent = restarts.books.global_evaluations.astype(sigma.dtype)
    least = jnp.minimum(spent * (scheme.growth / structure.dim), structure.max_popsize // 2)
    return new_search(structure, mean, sigma * plan.sigma, factor)._replace(
        size=size,
        popsize=size.astype(jnp.int32),
        role=plan.role,
        progress=progress.none_yet(number, sigma)._replace(least_popsize=least.astype(jnp.int32)),
        lagrangian=None if state.search.lagrangian is None else feasibility.afresh(state.search.lagrangian),
    )
