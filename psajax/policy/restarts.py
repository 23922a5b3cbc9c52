"""Restarts inside the step: each lane ends, pauses and begins searches on its own schedule."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.core.search import new_search
from psajax.kernels import draws
from psajax.kernels.hints import where_rare
from psajax.kernels.lanes import choose, keep
from psajax.policy import progress
from psajax.policy.progress import Bulk
from psajax.policy.schemes import APART, Scheme, Situation
from psajax.policy.stopping import RUNNING, Shape, first_that_holds, value_tolerance
from psajax.policy.structure import Structure
from psajax.space.box import fold, unfold
from psajax.state.params import UNLIMITED, Params
from psajax.state.run import State
from psajax.state.search import Books, Leader, Restarts, Rival, Role, Search
from psajax.state.status import Status
from psajax.state.values import Values

_GLOBAL = int(Role.GLOBAL)
_BLIND_SEARCHES = 3
_AS_LOW = 1e-3


def _scheme(structure: Structure) -> Scheme:
    assert structure.scheme is not None
    return structure.scheme


def _restarts(state: State) -> Restarts:
    assert state.restarts is not None
    return state.restarts


def begin(structure: Structure, state: State) -> State:
    scheme, zero, search = _scheme(structure), state.generation, state.search
    search = search._replace(role=zero + scheme.first_role, progress=progress.none_yet(zero, search.sigma))
    restarts = Restarts(
        books=Books(zero + 1, zero, zero, zero, zero),
        leader=Leader(zero, state.best_f, search.mean, zero),
        rival=Rival(state.best_x, state.best_f),
        improved_at=zero,
        converged=zero > 0,
        origin=(search.mean, search.sigma, search.factor),
        parked=search._replace(progress=progress.none_yet(zero - 1, search.sigma)) if scheme.interleaves else None,
    )
    return state._replace(search=search, restarts=restarts)


def has_hope(structure: Structure, state: State, params: Params) -> Array:
    """Whether more searches are worth their cost. It is true with a budget, and works on NumPy arrays too."""
    restarts, needed = _restarts(state), _scheme(structure).confirmations
    confirmed = restarts.converged & (restarts.books.lead >= needed) & (needed > 0)
    confirmed &= (params.patience < UNLIMITED) & (params.target == -jnp.inf)
    return ~confirmed & (state.evaluations - restarts.improved_at <= params.patience)


def advance(
    structure: Structure,
    before: State,
    state: State,
    values: Values,
    bulk: Bulk,
    shape: Shape,
    verdict: Array,
    params: Params,
) -> tuple[State, Array]:
    """Book the generation from `before` to `state`, and switch searches where due. Returns the run's verdict."""
    scheme, running = _scheme(structure), before.status == RUNNING
    improved = before.best_f - state.best_f > _rounding(state, params)
    tracked = progress.tracked(structure, before.search, bulk, shape, improved)
    search = state.search._replace(progress=choose(running, tracked, progress.of(before.search)))
    futile = progress.has_stalled(structure, scheme, search)
    futile |= progress.trails(scheme, _restarts(state), search, values.best, bulk, shape)
    # Probes have no distribution that could converge or break.
    holds = (verdict != RUNNING) & ((search.role != int(Role.AXES)) | (values.best == -jnp.inf))
    arrives = progress.arrives(scheme, state, _restarts(state).converged & ~improved, bulk)
    verdict = first_that_holds([(holds, verdict), (arrives, Status.FTOL), (futile, Status.NO_IMPROVEMENT)])
    is_long = progress.is_long(scheme, search)
    restarts, discovered = _book(before, state, search, values, shape, improved, verdict, params)
    restarts = restarts._replace(books=_charged(restarts.books, is_long, before.due))
    restarts = choose(running, restarts, _restarts(state))
    state = state._replace(search=search, restarts=restarts)

    # Towards an asymptote a search diverges too, and another may do better.
    falls = state.best_f < before.best_f - _AS_LOW * jnp.abs(keep(before.best_f < jnp.inf, before.best_f, 0))
    run_verdict = first_that_holds(
        [
            ((verdict == int(Status.DIVERGED)) & falls, Status.DIVERGED),
            ((state.best_f == jnp.inf) & (restarts.books.searches > _BLIND_SEARCHES), Status.NO_FINITE_VALUE),
            (has_hope(structure, state, params), Status.RUNNING),
            (restarts.leader.verdict == int(Status.FLAT_FITNESS), Status.FLAT_FITNESS),
        ],
        otherwise=int(Status.NO_IMPROVEMENT),
    )
    ended = running & (verdict != RUNNING)
    pauses = running & ~ended & is_long & restarts.books.locals_are_due & scheme.interleaves
    state = where_rare(ended | pauses, lambda: _switch(structure, state, ended, pauses, discovered), state)
    return state, run_verdict


def _rounding(state: State, params: Params, power: float = 2) -> Array:
    """Of the best value. Towards f = 0 it is this `power` of the dtype's precision."""
    eps = float(jnp.finfo(state.best_f.dtype).eps)
    return value_tolerance(state.best_f, params) + eps**power * jnp.minimum(state.f_scale, 1)


def _charged(books: Books, is_long: Array, spent: Array) -> Books:
    return books._replace(
        global_evaluations=books.global_evaluations + jnp.where(is_long, spent, 0),
        local_evaluations=books.local_evaluations + jnp.where(is_long, 0, spent),
    )


def _book(
    before: State, state: State, search: Search, values: Values, shape: Shape, improved: Array, verdict: Array, params: Params
) -> tuple[Restarts, Array]:
    """Also says whether the search has just converged on a minimum that is new, and the best."""
    restarts, own = _restarts(state), progress.of(search)
    books, is_global = restarts.books, search.role == _GLOBAL
    leads = (own.number == restarts.leader.number) | (own.level < restarts.leader.level)
    leader = choose(leads, Leader(own.number, own.level, search.mean, verdict), restarts.leader)

    converges = (verdict == int(Status.XTOL)) | (verdict == int(Status.FTOL))
    gap, span = values.best - state.best_f, values.worst - values.best
    at_best = converges & (gap <= 10 * (_rounding(state, params) + span))
    # Two searches in one minimum may differ by far more than the last digit.
    sameness = 10 * _rounding(state, params, 0.75)
    leaps = before.best_f - state.best_f > sameness
    # Values that agree over more than the first width belong to an asymptote, or to no one point.
    agrees = (at_best | (converges & (gap <= sameness))) & (shape.width < 1)
    agreeing = keep(~leaps, books.agreeing, 0)
    discovered, votes = agrees & (agreeing == 0), (verdict != RUNNING) & (is_global | (search.role == int(Role.LOCAL)))
    books = books._replace(
        agreeing=agreeing + (discovered | (votes & agrees)).astype(jnp.int32),
        differing=books.differing + books.agreeing - agreeing + (votes & ~agrees).astype(jnp.int32),
    )
    improved_at = jnp.where(improved, state.evaluations, restarts.improved_at)
    converged = at_best | (restarts.converged & ~improved)
    rival = choose(leaps & restarts.converged, Rival(before.best_x, before.best_f), restarts.rival)
    restarts = restarts._replace(books=books, leader=leader, rival=rival, improved_at=improved_at, converged=converged)
    return restarts, discovered


def _distance_to_best(state: State, x: Array) -> Array:
    """Relative to the first width."""
    return jnp.sqrt(jnp.mean(keep(state.x_scale > 0, (x - state.best_x) / state.x_scale, 0) ** 2, axis=0))


def _with_rival(state: State, ended: Array) -> State:
    """Of two that are about as low, the later stands, for variety."""
    restarts, search = _restarts(state), state.search
    own = Rival(search.mean if state.box is None else fold(state.box, search.mean), progress.of(search).level)
    old, distance = restarts.rival, _distance_to_best(state, own.x)
    is_low = (own.level < old.level + _AS_LOW * jnp.abs(old.level)) | (_distance_to_best(state, old.x) <= APART)
    replaces = ended & is_low & (own.level < jnp.inf) & (distance > APART) & (distance < jnp.inf)
    return state._replace(restarts=restarts._replace(rival=choose(replaces, own, old)))


def _switch(structure: Structure, state: State, ended: Array, pauses: Array, discovered: Array) -> State:
    """For the lanes that ended or pause, their next search: the parked one if its turn has come, else a new one."""
    state = _with_rival(state, ended)
    restarts, books = _restarts(state), _restarts(state).books
    following = _planned_search(structure, state, pauses, discovered)
    begins, parked = ended | pauses, restarts.parked
    if parked is not None:
        waiting = progress.of(parked)
        resumes = ended & (following.role == _GLOBAL) & (waiting.number >= 0)
        following, begins = choose(resumes, parked, following), begins & ~resumes
        emptied = waiting._replace(number=jnp.where(resumes, -1, waiting.number))
        # There is one place. Of two long searches, the lower keeps it.
        parks = pauses & ((waiting.number < 0) | (progress.of(state.search).level < waiting.level))
        parked = choose(parks, state.search, parked._replace(progress=emptied))
    books = books._replace(searches=books.searches + begins.astype(jnp.int32))
    return state._replace(search=following, restarts=restarts._replace(books=books, parked=parked))


def _planned_search(structure: Structure, state: State, pauses: Array, discovered: Array) -> Search:
    n, restarts, box = structure.dim, _restarts(state), state.box
    books, (origin, sigma, factor) = restarts.books, restarts.origin
    normal = draws.normal(state.key, draws.Stream.RESTART, books.searches, jnp.arange(n + 3)[:, None], sigma.dtype)
    distance = keep(restarts.rival.level < jnp.inf, _distance_to_best(state, restarts.rival.x), 0)
    situation = Situation(books, state.search.role, pauses, state.best_f < jnp.inf, distance, discovered, restarts.converged)
    plan = _scheme(structure).plan(situation, lax.erfc(normal[n:] * -(0.5**0.5)) / 2)

    def unfolded(x: Array) -> Array:
        return x if box is None else unfold(box, x, jnp.clip(x, box.lower, box.upper))

    if structure.start is None:
        mean = origin + sigma * structure.form.colour(factor, normal[:n, None])[:, 0]
    else:
        keys = draws.keys(state.key, draws.Stream.START, books.searches, jnp.zeros(1, jnp.uint32))
        mean = unfolded(jax.vmap(structure.start, out_axes=1)(keys).astype(sigma.dtype))
    known = jnp.where(plan.halfway, state.best_x / 2 + restarts.rival.x / 2, state.best_x)
    mean = jnp.where(plan.from_best, unfolded(known), mean)
    if _scheme(structure).interleaves:
        paused = state.search
        mean, sigma, factor = choose(plan.scouts, (paused.mean, paused.sigma, paused.factor), (mean, sigma, factor))
    size = jnp.minimum(jnp.round(plan.popsize * structure.min_popsize), structure.max_popsize)
    return new_search(structure, mean, sigma * plan.sigma, factor)._replace(
        size=size,
        popsize=size.astype(jnp.int32),
        role=plan.role,
        progress=progress.none_yet(books.searches, sigma),
    )
