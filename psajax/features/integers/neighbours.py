"""This module checks that no change of one or two integers improves the best point, before a run may converge.

A settled search changes one integer at a time, but along a constraint a gain may need two to change at once. The search
waits while those neighbours are evaluated. With constraints they are also checked when a narrow search has gained
nothing for long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.integers import lattice, moves
from psajax.features.integers.lattice import Lattice
from psajax.features.restarts.progress import has_merits
from psajax.features.restarts.state import has_restarts, replaced, restarts_of
from psajax.generation.stage import Generation
from psajax.kernels.lanes import choose, where_or
from psajax.state.run import State
from psajax.state.search import Search
from psajax.state.status import RUNNING, Status

_MOST_RELATIVE_COST = 4  # without constraints, skip a check that costs over this many times the evaluations so far
_NARROW = 1.5  # a search is narrow once all integers are below this multiple of their least deviation
_REOPENED = 0.01  # the width at which a search without restarts goes on from a better neighbour
_CHECKED = -1


class Check(NamedTuple):
    """A check holds the state of a run's test of its best point's neighbours."""

    left: Array  # neighbours still to be evaluated; 0 while the search itself is running
    gained: Array  # this check has moved the best point
    claimed: Array  # a search had converged when the check began
    idle: Array  # evaluations of narrow searches since the last gain; _CHECKED once this point's integers are checked


def advance(old: Check, generation: Generation, space: Lattice, integers: int) -> tuple[Check, Generation]:
    """Begin, continue or end the check, and return it with the generation, whose verdict it may change.

    A claim of convergence is withdrawn while the check runs, and a gain starts the check again from the new point.
    """
    before, state, running = generation.before, generation.after, generation.running
    tries, count = running & (old.left > 0), moves.count_neighbours(space, state.best_x)
    moved = jnp.any(space.whole & (state.best_x != before.best_x), axis=0)
    if has_restarts(state):
        claims = restarts_of(state).converged & (moved | ~restarts_of(before).converged)
    else:
        claims = generation.verdict == int(Status.FTOL)
    is_worth_it = (count // _MOST_RELATIVE_COST <= state.evaluations) | has_merits(state)
    idle = where_or(~tries, _idle(old.idle, generation, space, integers, moved), _CHECKED)
    hovers = idle >= jnp.maximum(count // _MOST_RELATIVE_COST, lattice.settling_evaluations(integers))
    begins = running & ~tries & ((claims & is_worth_it) | hovers) & (count > 0) & (state.best_f < jnp.inf)

    gains = tries & moved
    left = jnp.where(begins | gains, count, jnp.maximum(old.left - where_or(tries, before.due, 0), 0))
    ends, gained = tries & (left == 0), (old.gained | gains) & ~begins
    claimed = jnp.where(begins, claims, old.claimed)
    # After an integer has moved, any continuous coordinates have a new optimum to find, so the claim does not hold.
    holds = ends & ((claimed & ~gained) | (integers == len(state.best_x)))
    verdict = where_or(~(begins | tries), generation.verdict, RUNNING)
    if has_restarts(state):
        state = _with_outcome(state, withdrawn=begins & claims, holds=holds, gains=gains)
    else:
        state = state._replace(search=choose(ends & gained, _at_the_best_point(state), state.search))
        verdict = where_or(~holds, verdict, int(Status.FTOL))
    check = choose(running, Check(left, gained, claimed, idle), old)
    return check, generation._replace(after=state, verdict=verdict, switches=generation.switches | tries)


def _idle(idle: Array, generation: Generation, space: Lattice, integers: int, moved: Array) -> Array:
    """Return the next `Check.idle`. Only constraints need it: without them, an idle search converges by itself."""
    before = generation.before
    if not has_merits(before):
        return idle
    is_narrow = jnp.max(where_or(space.whole, generation.widths, 0), axis=0) < _NARROW * lattice.least_deviation(
        integers
    )
    counted = where_or(generation.after.best_f >= before.best_f, idle + where_or(is_narrow, before.due, 0), 0)
    return jnp.where((idle == _CHECKED) & ~moved, idle, jnp.maximum(counted, 0))


def _with_outcome(state: State, withdrawn: Array, holds: Array, gains: Array) -> State:
    """Tell the restarts that their convergence is `withdrawn` or `holds`, and whether a neighbour gained."""
    restarts = restarts_of(state)
    counts = restarts.counts
    restarts = restarts._replace(
        converged=holds | (restarts.converged & ~withdrawn),
        improved_at=jnp.where(gains, state.evaluations, restarts.improved_at),
        counts=counts._replace(agreeing=jnp.where(gains, jnp.minimum(counts.agreeing, 1), counts.agreeing)),
    )
    return replaced(state, restarts)


def _at_the_best_point(state: State) -> Search:
    """Return the search moved to the best point, with a small diagonal distribution."""
    largest = jnp.max(state.x_scale, axis=0)
    return state.search._replace(
        mean=state.space.unfold(state.best_x),
        sigma=_REOPENED * largest,
        covariance=state.search.covariance.first(state.best_x).scaled(state.x_scale / largest),
        still=jnp.zeros_like(state.search.still),
    )
