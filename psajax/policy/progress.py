"""Whether a search is still getting anywhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from psajax.policy.schemes import Scheme, looks_simple
from psajax.policy.stopping import Shape
from psajax.policy.structure import Structure
from psajax.state.run import State
from psajax.state.search import Progress, Restarts, Role, Search
from psajax.state.values import Values

_GLOBAL, _AXES = int(Role.GLOBAL), int(Role.AXES)
_LEVEL_RATE = 0.3
_LONGEST_PROBING = 4  # times their patience
_GLOBAL_PATIENCE = 50  # generations without progress at a bloated population or spread


class Bulk(NamedTuple):
    """Where a generation's values lie."""

    low: Array
    centre: Array
    high: Array
    span: Array


def bulk_of(values: Values, quartiles: Array | None, popsize: Array) -> Bulk:
    """Outliers do not move the quartiles. Twice their distance is about the span of a small population."""
    if quartiles is None:
        mean = jnp.minimum(values.total / popsize.astype(values.best.dtype), values.worst)
        return Bulk(values.best, mean, values.worst, values.worst - values.best)
    # Ties are averaged, and that rounding must not make one search on a plateau look lower than another.
    low, high = jnp.where(values.best == values.worst, values.worst, jnp.minimum(quartiles, values.worst))
    return Bulk(low, low / 2 + high / 2, high, 2 * (high - low))


def none_yet(number: Array, like: Array) -> Progress:
    unknown, zero = jnp.full_like(like, jnp.inf), jnp.zeros_like(number)
    return Progress(number, unknown, unknown, zero, jnp.zeros_like(like), zero, zero)


def of(search: Search) -> Progress:
    assert search.progress is not None
    return search.progress


def tracked(structure: Structure, search: Search, bulk: Bulk, shape: Shape, improved: Array) -> Progress:
    """`improved` says whether the run's best value did."""
    progress, probing = of(search), search.role == _AXES
    cautious = bulk.centre + 2 * bulk.span * lax.rsqrt(search.popsize.astype(bulk.span.dtype))
    smoothed = jnp.where(progress.level < jnp.inf, progress.level + _LEVEL_RATE * (cautious - progress.level), cautious)
    # The cap keeps the smoothing from lagging behind a fast descent.
    level = jnp.where(jnp.isfinite(bulk.low) & ~probing, jnp.fmin(smoothed, bulk.high + 10 * bulk.span), progress.level)
    # A global search answers a stall by growing, which under noise is right; it counts once growth has run out.
    bloated = (2 * search.popsize > structure.max_popsize) | (
        (search.popsize > 16 * structure.min_popsize) & (shape.width > 2)
    )
    counts = (search.role != _GLOBAL) | bloated
    stale = jnp.where(
        jnp.where(probing, improved, level < progress.record), 0, progress.stale + counts.astype(jnp.int32)
    )
    widest = jnp.fmax(shape.width, progress.widest)
    record = jnp.minimum(level, progress.record)
    if search.lagrangian is not None:  # an earlier penalty may have been too mild
        record = jnp.where(jnp.isfinite(bulk.centre) & ~probing, jnp.maximum(record, bulk.centre), record)
    return progress._replace(level=level, record=record, stale=stale, widest=widest, age=progress.age + 1)


def has_stalled(structure: Structure, scheme: Scheme, search: Search) -> Array:
    progress, n, dtype = of(search), structure.dim, search.size.dtype
    patience = scheme.patience * (10 + 10 * n / search.size) + scheme.seniority * progress.age.astype(dtype)
    adapts = (search.role == _GLOBAL) & structure.adapts_population
    stalled = progress.stale.astype(dtype) > jnp.where(adapts, _GLOBAL_PATIENCE, patience)
    if structure.integers:  # it is trying the neighbours, and ends by itself
        stalled &= search.still == 0
    # On a long slope probes gain for ever, where a search would lengthen its steps.
    probed = jnp.maximum(progress.stale, progress.age // _LONGEST_PROBING).astype(dtype) * search.size
    return jnp.where(search.role == _AXES, probed > scheme.probes * n, stalled)


def is_long(scheme: Scheme, search: Search) -> Array:
    """Global, or so slow that others deserve a turn. Learning a large covariance takes n² generations."""
    n = len(search.mean)
    is_slow = of(search).age.astype(search.size.dtype) > scheme.long_from * n * (1 + n / 30)
    return (search.role == _GLOBAL) | (is_slow & (search.role != _AXES))


def _runs_to_its_end(scheme: Scheme, search: Search) -> Array:
    number = of(search).number
    root = jnp.round(jnp.sqrt(number.astype(jnp.float32))).astype(jnp.int32)
    its_turn = (root * root == number) & scheme.thorough
    return (search.role == _AXES) | (its_turn & ~is_long(scheme, search))


def trails(scheme: Scheme, restarts: Restarts, search: Search, best: Array, bulk: Bulk, shape: Shape) -> Array:
    """It is settling on a value worse than another search's level, which unlike the best value owes nothing to luck.

    A search in a long valley looks the same for a while, so some are let run.
    """
    behind = bulk.low - restarts.leader.level > scheme.give_up * jnp.maximum(bulk.span, bulk.high - best)
    # A narrow start has a small span too, until it finds its stride; so it must have contracted first.
    contracted = shape.width < of(search).widest / 3
    spared = _runs_to_its_end(scheme, search) | looks_simple(restarts.books)
    return behind & contracted & ~spared & jnp.isfinite(best) & (scheme.give_up > 0)


def arrives(scheme: Scheme, state: State, converged: Array, bulk: Bulk) -> Array:
    """It has half the digits of the value on which another search has converged, and need not find the others."""
    eps, scale, best = float(jnp.finfo(bulk.high.dtype).eps), jnp.minimum(state.f_scale, 1), jnp.abs(state.best_f)
    tolerance = eps**0.5 * jnp.where(best <= eps**1.5 * scale, scale, jnp.minimum(best, scale))
    is_near = jnp.abs(bulk.high - state.best_f) < tolerance
    return converged & is_near & ~_runs_to_its_end(scheme, state.search) & (scheme.confirmations > 0)
