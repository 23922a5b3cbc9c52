"""One candidate a generation is moved onto the constraints. Its error is then of second order, or none at a vertex."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from psajax.core import lagrangian as equations
from psajax.core.lagrangian import Sample
from psajax.kernels.lanes import keep
from psajax.kernels.matrices import matmul
from psajax.policy.structure import Structure
from psajax.space.box import Box, fold, nearest, unfold
from psajax.state.constraints import Evidence, Lagrangian, Repair
from psajax.state.search import Search

# points [n, lanes] -> their excesses [m, lanes] and the gradients [m, n, lanes]
Gradients = Callable[[Array], tuple[Array, Array]]

_NEWTON_STEPS = 3
_MARGIN = 1.5  # recent misses
_FEWEST_CANDIDATES = 4
_USELESS, _FADING = 0.5, 0.9  # a miss, and what a generation without a repair leaves of it


def _inside(box: Box | None, x: Array) -> Array:
    return x if box is None else nearest(box, x)


def with_miss(old: Lagrangian, evidence: Evidence) -> Lagrangian:
    miss = jnp.abs(evidence.outputs[1:, 0] - old.aim) / (old.penalty.unit * old.distance)
    miss = jnp.maximum(keep(miss < 1, miss, 1), old.miss / 2)
    return old._replace(miss=jnp.where(old.repair.is_due & jnp.isfinite(old.aim), miss, _FADING * old.miss))


def _distance(unit: Array, excess: Array, is_active: Array) -> Array:
    return 1e-3 + equations.length(jnp.where(is_active, excess, jnp.maximum(excess, 0)) / unit)


def _best_leading(known: Lagrangian, evidence: Evidence) -> tuple[Array, Array]:
    """That candidate, and its excesses."""
    merits = equations.merit(known.penalty, evidence.outputs)
    best = lax.argmin(keep(~jnp.isnan(merits), merits, jnp.inf), 0, jnp.int32)[None, None]
    x, excess = (jnp.take_along_axis(a, best, 1, mode="clip")[:, 0] for a in (evidence.points, evidence.outputs[1:]))
    return x, excess


def _by_secants(
    known: Lagrangian, x: Array, excess: Array, sample: Sample, is_active: Array, box: Box | None
) -> tuple[Array, Lagrangian]:
    """From a candidate whose excesses are known."""
    distance = _distance(sample.unit, excess, is_active)
    slopes = sample.excesses * sample.unit[:, None]
    margin = (_MARGIN * known.miss * distance + float(jnp.finfo(x.dtype).eps) ** 0.4) * sample.unit
    step, change = equations.step_onto(sample.points, slopes, excess + margin, is_active)
    return _inside(box, x + step), known._replace(aim=excess + change, distance=distance)


def _by_gradients(
    known: Lagrangian, gradients: Gradients, start: Array, sample: Sample, is_active: Array, box: Box | None
) -> tuple[Array, Lagrangian]:
    """Newton's method, in the metric of the sample."""
    eps = float(jnp.finfo(start.dtype).eps)

    def newton(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, _, distance = carry
        excess, slopes = gradients(x)
        slopes, directions = keep(jnp.isfinite(slopes), slopes, 0), sample.points
        if box is not None:
            moves = (x > box.lower) & (x < box.upper)
            directions = keep((moves if box.whole is None else moves & ~box.whole)[:, None], directions, 0)
        rounding = 2 * eps * jnp.sum(jnp.abs(slopes * x), axis=1)
        distance = jnp.where(number == 0, _distance(sample.unit, excess, is_active), distance)
        margin = _MARGIN * known.miss * distance * sample.unit + 1.5 * rounding
        step, change = equations.step_onto(directions, matmul(slopes, directions), excess + margin, is_active)
        return _inside(box, x + step), excess + change, rounding, distance

    first = (start, known.aim, known.penalty.rounding, known.distance)
    x, aim, rounding, distance = lax.fori_loop(0, _NEWTON_STEPS, newton, first)
    penalty = known.penalty._replace(rounding=keep(jnp.isfinite(rounding), rounding, 0))
    return x, known._replace(penalty=penalty, aim=aim, distance=distance)


def planned(
    structure: Structure,
    search: Search,
    known: Lagrangian,
    evidence: Evidence,
    sample: Sample,
    is_active: Array,
    box: Box | None,
    gradients: Gradients | None,
) -> Lagrangian:
    """With the repair for the next generation of this search."""
    best, excess = _best_leading(known, evidence)
    if gradients is None:
        x, known = _by_secants(known, best, excess, sample, is_active, box)
    else:
        # Along the constraints the mean is the better guess. At a vertex the best is often the last repair.
        mean = search.mean if box is None else fold(box, search.mean)
        start = jnp.where(jnp.sum(is_active, axis=0, dtype=jnp.int32) >= structure.dim, best, mean)
        x, known = _by_gradients(known, gradients, start, sample, is_active, box)
    step = (x if box is None else unfold(box, x, search.mean)) - search.mean
    z = structure.form.whiten(search.factor, (step / search.sigma)[:, None])[:, 0]
    z /= jnp.maximum(equations.length(z) / structure.dim**0.5, 1)
    has_sample = sample.size >= min(structure.dim + 2, known.points.shape[1] // 2)
    is_due = has_sample & is_active.any(axis=0) & jnp.isfinite(x + z).all(axis=0)
    # One that misses is only a copy of an old candidate, which would narrow the search.
    is_due &= (search.popsize >= _FEWEST_CANDIDATES) & ~jnp.any(is_active & (known.miss > _USELESS), axis=0)
    return known._replace(repair=Repair(keep(is_due, x, 0), keep(is_due, z, 0), is_due))
