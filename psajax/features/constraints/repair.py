"""This module *repairs* one candidate a generation, by moving it onto the active constraints.

The repaired point's error in f is of second order in its distance from the optimum, and vanishes at a vertex.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from psajax.features.constraints import lagrangian as equations
from psajax.features.constraints.lagrangian import Sample
from psajax.features.constraints.state import Evidence, Lagrangian, Repair
from psajax.kernels.lanes import where_or
from psajax.kernels.matrices import matmul
from psajax.state.run import State
from psajax.state.space import Space

# This maps points [n, lanes] to their excesses [m, lanes] and the gradients of those, [m, n, lanes].
Gradients = Callable[[Array], tuple[Array, Array]]
GRADIENTS = "gradients of the excesses"  # its name among an objective's offers

_NEWTON_STEPS = 3
_MARGIN = 1.5  # a repair aims inside the constraints by this multiple of the recent miss
_FEWEST_CANDIDATES = 4  # a smaller population gets no repair
_USELESS, _FADING = 0.5, 0.9  # repairs stop above this miss, which fades by this factor a generation


def with_miss(old: Lagrangian, evidence: Evidence) -> Lagrangian:
    """Update `miss` from how far the last repair's excesses were from their aim, or let it fade if there was none."""
    miss = jnp.abs(evidence.outputs[1:, 0] - old.aim) / (old.penalty.unit * old.distance)
    miss = jnp.maximum(where_or(miss < 1, miss, 1), old.miss / 2)
    return old._replace(miss=jnp.where(old.repair.is_due & jnp.isfinite(old.aim), miss, _FADING * old.miss))


def _distance(unit: Array, excess: Array, is_active: Array) -> Array:
    """Return the distance to the active and the violated constraints, in units of the excesses. It is never 0."""
    return 1e-3 + equations.length(jnp.where(is_active, excess, jnp.maximum(excess, 0)) / unit)


def _best_leading(known: Lagrangian, evidence: Evidence) -> tuple[Array, Array]:
    """Return the point and the excesses of the candidate with the lowest merit among those in the evidence."""
    merits = equations.merit(known.penalty, evidence.outputs)
    best = lax.argmin(where_or(~jnp.isnan(merits), merits, jnp.inf), 0, jnp.int32)[None, None]
    x, excess = (jnp.take_along_axis(a, best, 1, mode="clip")[:, 0] for a in (evidence.points, evidence.outputs[1:]))
    return x, excess


def _by_secants(
    known: Lagrangian, x: Array, excess: Array, sample: Sample, is_active: Array, space: Space
) -> tuple[Array, Lagrangian]:
    """Move the evaluated point `x` onto the constraints, by a linear model of the recent candidates."""
    distance = _distance(sample.unit, excess, is_active)
    slopes = sample.excesses * sample.unit[:, None]
    margin = (_MARGIN * known.miss * distance + float(jnp.finfo(x.dtype).eps) ** 0.4) * sample.unit
    step, change = equations.step_onto(sample.points, slopes, excess + margin, is_active)
    return space.nearest(x + step), known._replace(aim=excess + change, distance=distance)


def _by_gradients(
    known: Lagrangian, gradients: Gradients, start: Array, sample: Sample, is_active: Array, space: Space
) -> tuple[Array, Lagrangian]:
    """Move `start` onto the constraints by Newton's method, with distances measured by the sample's covariance."""
    eps = float(jnp.finfo(start.dtype).eps)

    def newton(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, _, distance = carry
        excess, slopes = gradients(x)
        slopes = where_or(jnp.isfinite(slopes), slopes, 0)
        directions = where_or(jnp.broadcast_to(space.can_slide(x), x.shape)[:, None], sample.points, 0)
        rounding = 2 * eps * jnp.sum(jnp.abs(slopes * x), axis=1)
        distance = jnp.where(number == 0, _distance(sample.unit, excess, is_active), distance)
        margin = _MARGIN * known.miss * distance * sample.unit + 1.5 * rounding
        step, change = equations.step_onto(directions, matmul(slopes, directions), excess + margin, is_active)
        return space.nearest(x + step), excess + change, rounding, distance

    first = (start, known.aim, known.penalty.rounding, known.distance)
    x, aim, rounding, distance = lax.fori_loop(0, _NEWTON_STEPS, newton, first)
    penalty = known.penalty._replace(rounding=where_or(jnp.isfinite(rounding), rounding, 0))
    return x, known._replace(penalty=penalty, aim=aim, distance=distance)


def planned(
    state: State,
    known: Lagrangian,
    evidence: Evidence,
    sample: Sample,
    is_active: Array,
    gradients: Gradients | None,
) -> Lagrangian:
    """Return the `Lagrangian` with a repair for the search's next generation, by gradients if there are any."""
    search, space, n = state.search, state.space, len(state.best_x)
    best, excess = _best_leading(known, evidence)
    if gradients is None:
        x, known = _by_secants(known, best, excess, sample, is_active, space)
    else:
        # Along the constraints the mean is the better start. At a vertex the best candidate is, which is often the last
        # repair.
        start = jnp.where(jnp.sum(is_active, axis=0, dtype=jnp.int32) >= n, best, state.mean)
        x, known = _by_gradients(known, gradients, start, sample, is_active, space)
    step = space.unfold(x, search.mean) - search.mean
    z = search.covariance.whiten((step / search.sigma)[:, None])[:, 0]
    z /= jnp.maximum(equations.length(z) / n**0.5, 1)
    has_sample = sample.size >= min(n + 2, known.points.shape[1] // 2)
    is_due = has_sample & is_active.any(axis=0) & jnp.isfinite(x + z).all(axis=0)
    # A repair that misses is little more than a copy of an old candidate, and would narrow the search.
    is_due &= (search.popsize >= _FEWEST_CANDIDATES) & ~jnp.any(is_active & (known.miss > _USELESS), axis=0)
    return known._replace(repair=Repair(where_or(is_due, x, 0), where_or(is_due, z, 0), is_due))
