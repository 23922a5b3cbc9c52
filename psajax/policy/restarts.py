"""Restarts inside the step: each lane ends, pauses and begins searches on its own schedule."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.core.search import new_search
from psajax.kernels import draws
from psajax.kernels.hints import where_rare
from psajax.kernels.lanes import choose
from psajax.policy.schemes import Scheme
from psajax.policy.stopping import RUNNING, Shape, first_that_holds, value_tolerance
from psajax.policy.structure import Structure
from psajax.space.box import unfold
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.search import Books, Leader, Progress, Restarts, Role, Search
from psajax.state.status import Status
from psajax.state.values import Values

_GLOBAL = int(Role.GLOBAL)
_LEVEL_RATE = 0.3
_BLIND_SEARCHES = 3
_GLOBAL_PATIENCE = 50  # generations without progress at a bloated population or spread


def _no_progress(number: Array, like: Array) -> Progress:
    unknown = jnp.full_like(like, jnp.inf)
    return Progress(number, unknown, unknown, jnp.zeros_like(number), jnp.zeros_like(like))


def _scheme(structure: Structure) -> Scheme:
    assert structure.scheme is not None
    return structure.scheme


def _progress(search: Search) -> Progress:
    assert search.progress is not None
    return search.progress


def _restarts(state: State) -> Restarts:
    assert state.restarts is not None
    return state.restarts


def begin(structure: Structure, state: State) -> State:
    scheme, zero, search = _scheme(structure), state.generation, state.search
    search = search._replace(role=zero + scheme.first_role, progress=_no_progress(zero, search.sigma))
    restarts = Restarts(
        books=Books(zero + 1, zero, zero),
        leader=Leader(zero, state.best_f, search.mean, zero),
        improved_at=zero,
        converged=zero > 0,
        origin=(search.mean, search.sigma, search.factor),
        parked=search._replace(progress=_no_progress(zero - 1, search.sigma)) if scheme.interleaves else None,
    )
    return state._replace(search=search, restarts=restarts)


def advance(
    structure: Structure, before: State, state: State, values: Values, shape: Shape, verdict: Array, params: Params
) -> tuple[State, Array]:
    """Book the generation from `before` to `state`, and switch searches where due. Returns the run's verdict."""
    scheme, running = _scheme(structure), before.status == RUNNING
    progress = _track(structure, before.search, values, shape)
    search = state.search._replace(progress=choose(running, progress, _progress(before.search)))
    verdict = first_that_holds(
        [(verdict != RUNNING, verdict), (_is_futile(structure, state, search, values, shape), Status.NO_IMPROVEMENT)]
    )
    restarts = choose(running, _book(before, state, search, values, verdict, params), _restarts(state))
    state = state._replace(search=search, restarts=restarts)

    run_verdict = first_that_holds(
        [
            ((verdict == int(Status.DIVERGED)) & (state.best_f < before.best_f), Status.DIVERGED),
            ((state.best_f == jnp.inf) & (restarts.books.searches > _BLIND_SEARCHES), Status.NO_FINITE_VALUE),
            (state.evaluations - restarts.improved_at <= params.patience, Status.RUNNING),
            (restarts.leader.verdict == int(Status.FLAT_FITNESS), Status.FLAT_FITNESS),
        ],
        otherwise=int(Status.NO_IMPROVEMENT),
    )
    ended = running & (verdict != RUNNING)
    pauses = running & ~ended & (search.role == _GLOBAL) & scheme.locals_are_due(restarts.books)
    state = where_rare(ended | pauses, lambda: _switch(structure, state, ended, pauses), state)
    return state, run_verdict


def _track(structure: Structure, search: Search, values: Values, shape: Shape) -> Progress:
    progress, count = _progress(search), search.popsize.astype(values.best.dtype)
    span = values.worst - values.best
    cautious = jnp.minimum(values.total / count, values.worst) + 2 * span * lax.rsqrt(count)
    smoothed = jnp.where(progress.level < jnp.inf, progress.level + _LEVEL_RATE * (cautious - progress.level), cautious)
    # The cap keeps the smoothing from lagging behind a fast descent.
    level = jnp.where(jnp.isfinite(values.best), jnp.fmin(smoothed, values.worst + 10 * span), progress.level)
    # A global search answers a stall by growing, which under noise is right; it counts once growth has run out.
    bloated = (2 * search.popsize > structure.max_popsize) | (
        (search.popsize > 16 * structure.min_popsize) & (shape.width > 2)
    )
    counts = (search.role != _GLOBAL) | bloated
    stale = jnp.where(level < progress.record, 0, progress.stale + counts.astype(jnp.int32))
    widest = jnp.fmax(shape.width, progress.widest)
    return Progress(progress.number, level, jnp.minimum(level, progress.record), stale, widest)


def _is_futile(structure: Structure, state: State, search: Search, values: Values, shape: Shape) -> Array:
    """Stalled, or settling on a value worse than the best known."""
    scheme = _scheme(structure)
    local_patience = scheme.patience * (10 + 10 * structure.dim / search.size)
    adapts = (search.role == _GLOBAL) & structure.adapts_population
    stalled = _progress(search).stale.astype(search.size.dtype) > jnp.where(adapts, _GLOBAL_PATIENCE, local_patience)
    trails = values.best - state.best_f > scheme.give_up * (values.worst - values.best)
    # A narrow start has a small range too, until it finds its stride; so it must have contracted first.
    contracted = shape.width < _progress(search).widest / 3
    return stalled | (trails & contracted & jnp.isfinite(values.best) & (scheme.give_up > 0))


def _book(before: State, state: State, search: Search, values: Values, verdict: Array, params: Params) -> Restarts:
    restarts, progress = _restarts(state), _progress(search)
    spent, is_global = before.search.popsize, search.role == _GLOBAL
    books = restarts.books._replace(
        global_evaluations=restarts.books.global_evaluations + jnp.where(is_global, spent, 0),
        local_evaluations=restarts.books.local_evaluations + jnp.where(is_global, 0, spent),
    )
    leads = (progress.number == restarts.leader.number) | (progress.level < restarts.leader.level)
    leader = choose(leads, Leader(progress.number, progress.level, search.mean, verdict), restarts.leader)
    rounding = value_tolerance(state.best_f, params) + jnp.finfo(state.best_f.dtype).eps ** 2 * jnp.minimum(
        state.f_scale, 1
    )
    improved = before.best_f - state.best_f > rounding
    at_best = values.best - state.best_f <= 10 * (rounding + values.worst - values.best)
    converges = at_best & ((verdict == int(Status.XTOL)) | (verdict == int(Status.FTOL)))
    return restarts._replace(
        books=books,
        leader=leader,
        improved_at=jnp.where(improved, state.evaluations, restarts.improved_at),
        converged=converges | (restarts.converged & ~improved),
    )


def _switch(structure: Structure, state: State, ended: Array, pauses: Array) -> State:
    """For the lanes that ended or pause, their next search: the parked one if its turn has come, else a new one."""
    restarts, books = _restarts(state), _restarts(state).books
    following = _planned_search(structure, state)
    begins, parked = ended | pauses, restarts.parked
    if parked is not None:
        resumes = ended & (following.role == _GLOBAL) & (_progress(parked).number >= 0)
        following, begins = choose(resumes, parked, following), begins & ~resumes
        emptied = _progress(parked)._replace(number=jnp.where(resumes, -1, _progress(parked).number))
        parked = choose(pauses, state.search, parked._replace(progress=emptied))
    books = books._replace(searches=books.searches + begins.astype(jnp.int32))
    return state._replace(search=following, restarts=restarts._replace(books=books, parked=parked))


def _planned_search(structure: Structure, state: State) -> Search:
    n, books = structure.dim, _restarts(state).books
    origin, sigma, factor = _restarts(state).origin
    normal = draws.normal(state.key, draws.Stream.RESTART, books.searches, jnp.arange(n + 2)[:, None], sigma.dtype)
    plan = _scheme(structure).plan(books, lax.erfc(normal[n:] * -(0.5**0.5)) / 2)

    def unfolded(x: Array) -> Array:
        return x if state.box is None else unfold(state.box, x, jnp.clip(x, state.box.lower, state.box.upper))

    if structure.start is None:
        mean = origin + sigma * structure.form.colour(factor, normal[:n, None])[:, 0]
    else:
        keys = draws.keys(state.key, draws.Stream.START, books.searches, jnp.zeros(1, jnp.uint32))
        mean = unfolded(jax.vmap(structure.start, out_axes=1)(keys).astype(sigma.dtype))
    mean = jnp.where(plan.from_best, unfolded(state.best_x), mean)
    size = jnp.minimum(jnp.round(plan.popsize * structure.min_popsize), structure.max_popsize)
    return new_search(structure, mean, sigma * plan.sigma, factor)._replace(
        size=size,
        popsize=size.astype(jnp.int32),
        role=plan.role,
        progress=_no_progress(books.searches, sigma),
    )
