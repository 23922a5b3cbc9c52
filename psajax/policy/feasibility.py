"""How constraints change the end of a search: it has converged only if it has done so in the feasible set."""

import jax.numpy as jnp
from jax import Array

from psajax.core.lagrangian import MOST_PRESSURE
from psajax.kernels.lanes import filled, keep
from psajax.space.box import Box
from psajax.state.constraints import Lagrangian, Penalty, Repair
from psajax.state.run import State
from psajax.state.search import Search
from psajax.state.status import Status
from psajax.state.values import Values

_LONGEST_OUTSIDE = 20  # generations
_FEWEST_VALUES = 3
_FAR = 30  # units
_ENDS = (Status.XTOL, Status.FTOL, Status.FLAT_FITNESS, Status.ILL_CONDITIONED)


def untaught(like: Array, dim: int, excesses: int, places: int) -> Lagrangian:
    """For a search's first generation. `like` has a number for each lane."""

    def full(value: float, *shape: int) -> Array:
        return filled(like, (*shape, len(like)), value)

    zeros = full(0, excesses)
    return Lagrangian(
        penalty=Penalty(full(1, excesses), zeros, zeros, full(0), zeros),
        repair=Repair(full(0, dim), full(0, dim), jnp.zeros_like(like, bool)),
        points=full(0, dim, places),
        outputs=full(jnp.nan, 1 + excesses, places),
        size=zeros,
        pressure=zeros,
        record=full(jnp.inf),
        aim=zeros,
        distance=full(1),
        miss=zeros,
        outside=jnp.full_like(like, _LONGEST_OUTSIDE, jnp.int32),
    )


def afresh(known: Lagrangian) -> Lagrangian:
    return untaught(known.distance, len(known.points), len(known.size), known.points.shape[1])


def lagrangian_of(search: Search) -> Lagrangian:
    assert search.lagrangian is not None
    return search.lagrangian


def can_rank(search: Search) -> Array:
    return lagrangian_of(search).penalty.stiffness[0] > 0


def spanning_values(merits: Values, box: Box | None) -> Values:
    """Merits agree long before the values do, since the multipliers cancel the slope across the constraints."""
    if (evidence := merits.evidence) is None:
        return merits
    values = evidence.outputs[0]
    counts, whole = jnp.isfinite(values), None if box is None else box.whole
    if whole is not None:
        counts &= jnp.all(~whole[:, None] | (evidence.points == merits.best_x[:, None]), axis=0)
    span = jnp.max(keep(counts, values, -jnp.inf), axis=0) - jnp.min(keep(counts, values, jnp.inf), axis=0)
    worst = merits.best + jnp.maximum(span, 0)
    # Near rounding the merits no longer agree. They still tell whether a search is on its way in.
    is_inside = (evidence.finding.violation == 0) & (jnp.sum(counts, axis=0) >= _FEWEST_VALUES) & (whole is None)
    return merits._replace(worst=jnp.where(is_inside, worst, jnp.maximum(merits.worst, worst)))


def level_of(state: State, level: Array) -> Array:
    """To compare searches by. A merit below the best feasible value is a promise that the search has not kept."""
    return (
        level
        if state.finding is None
        else keep(state.best_f < jnp.inf, state.best_f + jnp.abs(level - state.best_f), jnp.inf)
    )


def verdict_of(search: Search, verdict: Array) -> Array:
    """It also ends far outside a constraint to which the stiffest penalty brings it no closer."""
    known = lagrangian_of(search)
    is_stuck = (known.pressure > 0.99 * MOST_PRESSURE) & (known.size > _FAR * known.penalty.unit)
    ends = jnp.any(jnp.concatenate([is_stuck, jnp.stack([verdict == int(status) for status in _ENDS])]), axis=0)
    return keep(~(ends & (known.outside > _LONGEST_OUTSIDE)), verdict, int(Status.INFEASIBLE))
