"""Restarts inside the step: each lane ends, pauses and begins searches on its own schedule."""

import jax.numpy as jnp
from jax import Array

from psajax.kernels.hints import where_rare
from psajax.kernels.lanes import choose, keep
from psajax.policy import feasibility, progress, succession
from psajax.policy.progress import Bulk
from psajax.policy.schemes import APART, Scheme
from psajax.policy.stopping import RUNNING, Shape, first_that_holds, value_tolerance
from psajax.policy.structure import Structure
from psajax.space.box import fold
from psajax.state.params import UNLIMITED, Params
from psajax.state.run import State
from psajax.state.search import Books, Leader, Restarts, Rival, Role, Search
from psajax.state.status import Status
from psajax.state.values import Values

_GLOBAL = int(Role.GLOBAL)
_BLIND_SEARCHES = 3
_IMPATIENCE = 4  # of a run that has found no feasible point
_SETTLED = 0.05  # a width at which a search has chosen its minimum
_STEEP = 1e-3  # a relative gain in one generation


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
        last_end=jnp.full_like(search.mean, jnp.nan) if structure.integers else None,
    )
    return state._replace(search=search, restarts=restarts)


def has_hope(structure: Structure, state: State, params: Params) -> Array:
    """Whether more searches are worth their cost. It is true with a budget, and works on NumPy arrays too."""
    restarts, needed = _restarts(state), _scheme(structure).confirmations
    confirmed = restarts.converged & (restarts.books.lead >= needed) & (needed > 0)
    confirmed &= (params.patience < UNLIMITED) & (params.target == -jnp.inf)
    if state.finding is not None:
        is_outside = (state.finding.violation > 0) & (state.evaluations > params.patience // _IMPATIENCE)
        confirmed |= is_outside & (params.patience < UNLIMITED)
    return ~confirmed & (state.evaluations - restarts.improved_at <= params.patience)


def advance(
    structure: Structure,
    running: Array,
    before: State,
    state: State,
    values: Values,
    bulk: Bulk,
    shape: Shape,
    verdict: Array,
    params: Params,
) -> tuple[State, Array]:
    """Book the generation from `before` to `state`, and switch searches where due. Returns the run's verdict."""
    scheme = _scheme(structure)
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
    restarts, discovered = _book(before, state, search, bulk, shape, improved, verdict, params)
    restarts = restarts._replace(books=_charged(scheme, restarts, search, shape, is_long, before.due))
    restarts = choose(running, restarts, _restarts(state))
    state = state._replace(search=search, restarts=restarts)

    # Towards an asymptote a search diverges too, and another may do better.
    falls = state.best_f < before.best_f - _STEEP * jnp.abs(keep(before.best_f < jnp.inf, before.best_f, 0))
    is_blind = state.best_f == jnp.inf
    if state.finding is not None:
        is_outside = (state.finding.violation > 0) & (state.finding.violation < jnp.inf)
        is_blind &= ~is_outside
    run_verdict = first_that_holds(
        [
            ((verdict == int(Status.DIVERGED)) & falls, Status.DIVERGED),
            (is_blind & (restarts.books.searches > _BLIND_SEARCHES), Status.NO_FINITE_VALUE),
            (has_hope(structure, state, params), Status.RUNNING),
            *([] if state.finding is None else [(is_outside, Status.INFEASIBLE)]),
            (restarts.leader.verdict == int(Status.FLAT_FITNESS), Status.FLAT_FITNESS),
        ],
        otherwise=int(Status.NO_IMPROVEMENT),
    )
    ended = running & (verdict != RUNNING)
    pauses = running & ~ended & is_long & restarts.books.locals_are_due & scheme.interleaves
    state = where_rare(
        ended | pauses, lambda: succession.switch(structure, scheme, state, ended, pauses, discovered), state
    )
    return state, run_verdict


def _rounding(state: State, params: Params, power: float = 2) -> Array:
    """Of the best value. Towards f = 0 it is this `power` of the dtype's precision."""
    eps = float(jnp.finfo(state.best_f.dtype).eps)
    return value_tolerance(state.best_f, params) + eps**power * jnp.minimum(state.f_scale, 1)


def _charged(scheme: Scheme, restarts: Restarts, search: Search, shape: Shape, is_long: Array, spent: Array) -> Books:
    """For a generation. The less a global search is charged, the larger its share of the evaluations."""
    books, leads = restarts.books, restarts.leader.number == progress.of(search).number
    rate = keep(
        ~leads, keep(shape.width > 1, jnp.full_like(shape.width, scheme.rate_if_wide), 1), scheme.rate_if_leading
    )
    spent = jnp.where(search.role == _GLOBAL, jnp.ceil(rate * spent.astype(rate.dtype)).astype(jnp.int32), spent)
    return books._replace(
        global_evaluations=books.global_evaluations + jnp.where(is_long, spent, 0),
        local_evaluations=books.local_evaluations + jnp.where(is_long, 0, spent),
    )


def _finds_nothing_new(state: State, end: Array, last_end: Array, shape: Shape) -> Array:
    """It ends at the best point, or where the last one that differed did.

    Places decide, since merits change with the penalty, and vertices and whole numbers draw searches from afar.
    """

    def is_near(x: Array, reach: Array | float) -> Array:
        return jnp.all(jnp.abs(end - x) <= reach * state.x_scale, axis=0)

    return (shape.width < _SETTLED) & (is_near(state.best_x, APART) | is_near(last_end, APART + 2 * shape.width))


def _book(
    before: State,
    state: State,
    search: Search,
    bulk: Bulk,
    shape: Shape,
    improved: Array,
    verdict: Array,
    params: Params,
) -> tuple[Restarts, Array]:
    """Also says whether the search has just converged on a minimum that is new, and the best."""
    restarts, own = _restarts(state), progress.of(search)
    books, is_global = restarts.books, search.role == _GLOBAL
    level = feasibility.level_of(state, own.level)
    leads = (own.number == restarts.leader.number) | (level < restarts.leader.level)
    leader = choose(leads, Leader(own.number, level, search.mean, verdict), restarts.leader)

    converges = (verdict == int(Status.XTOL)) | (verdict == int(Status.FTOL))
    gap = bulk.low - state.best_f
    if search.lagrangian is not None and state.neighbours is not None:
        # A whole number lies off the constraint, where the merit is not the value.
        gap = jnp.maximum(gap, search.lagrangian.record - state.best_f)
    at_best = converges & (gap <= 10 * (_rounding(state, params) + bulk.span))
    # Two searches in one minimum may differ by far more than the last digit.
    sameness = 10 * _rounding(state, params, 0.75)
    leaps = before.best_f - state.best_f > sameness
    # Values that agree over more than the first width belong to an asymptote, or to no one point.
    agrees = (at_best | (converges & (gap <= sameness))) & (shape.width < 1)
    agreeing = keep(~leaps, books.agreeing, 0)
    discovered, votes = agrees & (agreeing == 0), (verdict != RUNNING) & (is_global | (search.role == int(Role.LOCAL)))
    differs = votes & ~agrees
    if restarts.last_end is not None:
        end = search.mean if state.box is None else fold(state.box, search.mean)
        last_end = jnp.where(leaps & restarts.converged, before.best_x, restarts.last_end)
        differs &= ~_finds_nothing_new(state, end, last_end, shape)
        agrees |= ~differs & (agreeing > 0)
        restarts = restarts._replace(last_end=jnp.where(differs & (shape.width < _SETTLED), end, last_end))
    books = books._replace(
        agreeing=agreeing + (discovered | (votes & agrees)).astype(jnp.int32),
        differing=books.differing + books.agreeing - agreeing + differs.astype(jnp.int32),
    )
    improved_at = jnp.where(improved, state.evaluations, restarts.improved_at)
    converged = at_best | (restarts.converged & ~improved)
    rival = choose(leaps & restarts.converged, Rival(before.best_x, before.best_f), restarts.rival)
    restarts = restarts._replace(books=books, leader=leader, rival=rival, improved_at=improved_at, converged=converged)
    return restarts, discovered
