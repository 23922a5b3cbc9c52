"""With integers, a run has converged only once no move of one or two of them gains at its best point.

A settled search changes one integer at a time, but along a constraint a gain takes an exchange. The search rests while
those moves are tried.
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
_REOPENED = 0.01  # of the first width


def none_due(zero: Array) -> Neighbours:
    return Neighbours(zero, zero > 0)


def are_due(state: State) -> Array:
    assert state.neighbours is not None
    return state.neighbours.left > 0


def advance(structure: Structure, before: State, state: State, verdict: Array) -> tuple[State, Array]:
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
    begins = running & ~tries & claims & is_worth_it & (count > 0) & (state.best_f < jnp.inf)

    gains = tries & moved
    left = jnp.where(begins | gains, count, jnp.maximum(before.neighbours.left - keep(tries, before.due, 0), 0))
    ends, gained = tries & (left == 0), (before.neighbours.gained | gains) & ~begins
    # After a move the other coordinates have a new optimum to find.
    holds = ends & (~gained | (structure.integers == structure.dim))
    state = state._replace(neighbours=Neighbours(left, gained))
    verdict = keep(~(begins | tries), verdict, RUNNING)
    if state.restarts is None:
        search = choose(ends & gained, _at_the_best_point(structure, state), state.search)
        return state._replace(search=search), keep(~holds, verdict, int(Status.FTOL))
    restarts, books = state.restarts, state.restarts.books
    restarts = restarts._replace(
        converged=holds | (restarts.converged & ~begins),
        improved_at=jnp.where(gains, state.evaluations, restarts.improved_at),
        books=books._replace(agreeing=jnp.where(gains, jnp.minimum(books.agreeing, 1), books.agreeing)),
    )
    return state._replace(restarts=restarts), verdict


def _at_the_best_point(structure: Structure, state: State) -> Search:
    assert state.box is not None
    form, largest = structure.form, jnp.max(state.x_scale, axis=0)
    return state.search._replace(
        mean=unfold(state.box, state.best_x, state.best_x),
        sigma=_REOPENED * largest,
        factor=form.scale_rows(form.identity(structure.dim, largest.dtype), state.x_scale / largest),
        still=jnp.zeros_like(state.search.still),
    )
