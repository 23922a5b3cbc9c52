"""This module adapts the stopping tests to constraints: a search converges only in the feasible set."""

import jax.numpy as jnp
from jax import Array

from psajax.features.constraints.lagrangian import MOST_PRESSURE
from psajax.features.constraints.state import LONGEST_OUTSIDE, Evidence, Lagrangian
from psajax.generation.records import Values
from psajax.kernels.lanes import where_or
from psajax.state.status import Status

_NEARLY = 0.99  # above this share of the largest pressure, the penalty can grow no stiffer
_FEWEST_VALUES = 3  # finite values that it takes for their span alone to count
_FAR = 30  # units of an excess, beyond which a search is far outside
_ENDS = (Status.XTOL, Status.FTOL, Status.FLAT_FITNESS, Status.ILL_CONDITIONED)


def spanning_values(merits: Values, evidence: Evidence, whole: Array | None) -> Values:
    """Return `merits` with `worst` set so that the test for convergence sees the span of the objective's values.

    Merits agree long before the values do, since the multipliers cancel the slope across the constraints.
    """
    values = evidence.outputs[0]
    counts = jnp.isfinite(values)
    if whole is not None:
        counts &= jnp.all(~whole[:, None] | (evidence.points == merits.best_x[:, None]), axis=0)
    span = jnp.max(where_or(counts, values, -jnp.inf), axis=0) - jnp.min(where_or(counts, values, jnp.inf), axis=0)
    worst = merits.best + jnp.maximum(span, 0)
    # Near the level of rounding the merits stop agreeing, so a feasible search is judged by its values alone. Elsewhere
    # the merits count too, because they show whether the search is still on its way in.
    is_inside = (evidence.finding.violation == 0) & (jnp.sum(counts, axis=0) >= _FEWEST_VALUES) & (whole is None)
    return merits._replace(worst=jnp.where(is_inside, worst, jnp.maximum(merits.worst, worst)))


def verdict_of(known: Lagrangian, verdict: Array) -> Array:
    """Return the search's verdict, changed to INFEASIBLE if it ends without a recent feasible candidate.

    A search also ends so if it is far outside a constraint, and the stiffest penalty brings it no closer.
    """
    is_stuck = (known.pressure > _NEARLY * MOST_PRESSURE) & (known.size > _FAR * known.penalty.unit)
    ends = jnp.any(jnp.concatenate([is_stuck, jnp.stack([verdict == int(status) for status in _ENDS])]), axis=0)
    return where_or(~(ends & (known.outside > LONGEST_OUTSIDE)), verdict, int(Status.INFEASIBLE))
