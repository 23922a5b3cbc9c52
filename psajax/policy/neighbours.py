"""With integers, a run has converged only once no move of one or two of them gains at its best point.

A settled search changes one integer at a time, but along a constraint a gain takes an exchange. The search rests while
those moves are tried. They are also tried when a narrow search has long hovered at a constraint without a gain.
"""

import jax.numpy as jnp
from jax import Array

from psajax.kernels.lanes import choose, keep
from psajax.policy.stopping import RUNNING
from psajax.policy.structure import Structure
from psajax.space import integers
from psajax.space.box import unfold
from psajax.state.run import State
from psajax.state.search import Neighbours, Search
from psajax.state.status import Status

_DEAREST = 4  # times the evaluations so far; without constraints a dearer check is left out
_NARROW = 1.5  # times an integer's least deviation
_REOPENED = 0.01  # of the first width


def none_due(zero: Array) -> Neighbours:
    return Neighbours(zero, zero > 0, zero > 0, zero)


def are_due(state: State) -> Array:
    assert state.neighbours is not None
    return state.neighbours.left > 0


def advance(structure: Structure, before: State, state: State, verdict: Array, widths: Array) -> tuple[State, Array]:
    """Begin, continue or end the check, after the generation from `before` to `state`. Returns the run's verdict."""
    assert before.neighbours is not None
    assert state.box is not None
    assert state.box.whole is not None
    running = before.status == RUNNING
    tries, count = running & are_due(before), integers.count_neighbours(state.box, state.best_x)
    moved = jnp.any(state.box.whole & (state.best_x != before.best_x), axis=0)
    if state.restarts is None or before.restarts is None:
        claims = verdict == int(Status.FTOL)
    else:
        claims = state.restarts.converged & (moved | ~before.restarts.converged)
    is_worth_it = (count // _DEAREST <= state.evaluations) | (state.finding is not None)
    idle = keep(~tries, _idle(structure, before, state, moved, widths), -1)
    hovers = idle >= jnp.maximum(count // _DEAREST, integers.settling_evaluations(structure.integers))
    begins = running & ~tries & ((claims & is_worth_it) | hovers) & (count > 0) & (state.best_f < jnp.inf)

    gains = tries & moved
    left = jnp.where(begins | gains, count, jnp.maximum(before.neighbours.left - keep(tries, before.due, 0), 0))
    ends, gained = tries & (left == 0), (before.neighbours.gained | gains) & ~begins
    claimed = jnp.where(begins, claims, before.neighbours.claimed)
    # After a move the other coordinates have a new optimum to find.
    holds = ends & ((claimed & ~gained) | (structure.integers == structure.dim))
    state = state._replace(neighbours=choose(running, Neighbours(left, gained, claimed, idle), before.neighbours))
    verdict = keep(~(begins | tries), verdict, RUNNING)
    if state.restarts is None:
        search = choose(ends & gained, _at_the_best_point(structure, state), state.search)
        return state._replace(search=search), keep(~holds, verdict, int(Status.FTOL))
    restarts, books = state.restarts, state.restarts.books
    restarts = restarts._replace(
        converged=holds | (restarts.converged & ~(begins & claims)),
        improved_at=jnp.where(gains, state.evaluations, restarts.improved_at),
        books=books._replace(agreeing=jnp.where(gains, jnp.minimum(books.agreeing, 1), books.agreeing)),
    )
    return state._replace(restarts=restarts), verdict


def _idle(structure: Structure, before: State, state: State, moved: Array, widths: Array) -> Array:
    """Without constraints a search that gains nothing converges by itself."""
    assert before.neighbours is not None
    assert state.box is not None
    assert state.box.whole is not None
    idle = before.neighbours.idle
    if state.finding is None:
        return idle
    widest = jnp.max(keep(state.box.whole, widths, 0), axis=0)
    is_narrow = widest < _NARROW * integers.least_deviation(structure.integers)
    counted = keep(state.best_f >= before.best_f, idle + keep(is_narrow, before.due, 0), 0)
    return jnp.where((idle < 0) & ~moved, idle, jnp.maximum(counted, 0))


def _at_the_best_point(structure: Structure, state: State) -> Search:
    assert state.box is not None
    form, largest = structure.form, jnp.max(state.x_scale, axis=0)
    return state.search._replace(
        mean=unfold(state.box, state.best_x, state.best_x),
        sigma=_REOPENED * largest,
        factor=form.scale_rows(form.identity(structure.dim, largest.dtype), state.x_scale / largest),
        still=jnp.zeros_like(state.search.still),
    )
