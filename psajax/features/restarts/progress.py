"""Whether a search is still getting anywhere."""

import jax.numpy as jnp
from jax import Array, lax

from psajax.features.restarts.schemes import Scheme
from psajax.features.restarts.state import Bulk, Progress, progress_of, restarts_of
from psajax.generation.records import Values
from psajax.generation.stage import Generation
from psajax.generation.structure import Structure
from psajax.state.run import State
from psajax.state.search import Search

_LEVEL_RATE, _SCATTER_RATE = 0.3, 0.1
_STANDARD_ERRORS = 2  # by which a level is cautious
_MOST_LAG = 10  # spans; or the smoothing would lag behind a fast descent
_PATIENCE = 10  # generations
_SQUARE_FROM = 30  # dimensions; learning a large covariance takes n² generations
_CONTRACTED = 3  # times narrower than it has been


def bulk_of(values: Values, quartiles: Array | None, popsize: Array) -> Bulk:
    """Outliers do not move the quartiles. Twice their distance is about the span of a small population."""
    if quartiles is None:
        mean = jnp.minimum(values.total / popsize.astype(values.best.dtype), values.worst)
        return Bulk(values.best, mean, values.worst, values.worst - values.best)
    # Ties are averaged, and that rounding must not make one search on a plateau look lower than another.
    low, high = jnp.where(values.best == values.worst, values.worst, jnp.minimum(quartiles, values.worst))
    return Bulk(low, low / 2 + high / 2, high, 2 * (high - low))


def has_merits(state: State) -> bool:
    return any(stage.ranks_by_merit for stage in state.stages)


def tracked(scheme: Scheme, generation: Generation, bulk: Bulk, improved: Array) -> Progress:
    """`improved` says whether the run's best value did."""
    search = generation.before.search
    old = progress_of(search)
    cautious = bulk.centre + _STANDARD_ERRORS * bulk.span * lax.rsqrt(search.popsize.astype(bulk.span.dtype))
    smoothed = jnp.where(old.level < jnp.inf, old.level + _LEVEL_RATE * (cautious - old.level), cautious)
    level = jnp.where(jnp.isfinite(bulk.low), jnp.fmin(smoothed, bulk.high + _MOST_LAG * bulk.span), old.level)
    record = jnp.minimum(level, old.record)
    if has_merits(generation.before):  # an earlier measure may have been too mild
        record = jnp.where(jnp.isfinite(bulk.centre), jnp.maximum(record, bulk.centre), record)
    usual = old._replace(
        level=level,
        record=record,
        stale=jnp.where(level < old.record, 0, old.stale + 1),
        widest=jnp.fmax(generation.shape.width, old.widest),
        age=old.age + 1,
    )
    if old.scatter is not None:
        usual = usual._replace(scatter=_next_scatter(old.scatter, jnp.abs(cautious - old.level), old.age))
    kinds = {
        kind.name: kind.learn(old.kinds[kind.name], generation) for kind in scheme.by_role if kind.name in old.kinds
    }
    return scheme.ask(old.role, usual, lambda kind: kind.tracked(usual, old, generation, improved))._replace(
        kinds=kinds
    )


def _next_scatter(scatter: Array, distance: Array, age: Array) -> Array:
    """A mean of the first generations, and later a running one. It is infinite until there are two."""
    rate = jnp.maximum(_SCATTER_RATE, 1 / jnp.maximum(age, 1).astype(scatter.dtype))
    smoothed = jnp.where(scatter < jnp.inf, scatter + rate * (distance - scatter), distance)
    return jnp.where(distance < jnp.inf, smoothed, scatter)


def has_stalled(scheme: Scheme, structure: Structure, search: Search) -> Array:
    progress, n, dtype = progress_of(search), structure.dim, search.size.dtype
    patience = scheme.patience * (_PATIENCE + _PATIENCE * n / search.size) + scheme.seniority * progress.age.astype(
        dtype
    )
    usual = progress.stale.astype(dtype) > patience
    stalled = scheme.ask(progress.role, usual, lambda kind: kind.has_stalled(usual, structure, search))
    return stalled & (structure.convergence.may_be_cut_short(search) | ~scheme.has(progress.role, "adapts"))


def is_long(scheme: Scheme, search: Search) -> Array:
    """It adapts its population, or is so slow that others deserve a turn."""
    progress, n = progress_of(search), len(search.mean)
    is_slow = progress.age.astype(search.size.dtype) > scheme.long_from * n * (1 + n / _SQUARE_FROM)
    return scheme.has(progress.role, "resizes") | (is_slow & scheme.has(progress.role, "adapts"))


def _runs_to_its_end(scheme: Scheme, search: Search) -> Array:
    progress = progress_of(search)
    root = jnp.round(jnp.sqrt(progress.number.astype(jnp.float32))).astype(jnp.int32)
    its_turn = (root * root == progress.number) & scheme.thorough
    return ~scheme.has(progress.role, "adapts") | (its_turn & ~is_long(scheme, search))


def trails(scheme: Scheme, generation: Generation, bulk: Bulk) -> Array:
    """It is settling on a value worse than another search's level, which unlike the best value owes nothing to luck.

    A search in a long valley looks the same for a while, so some are let run.
    """
    restarts, search, best = restarts_of(generation.after), generation.after.search, generation.update.values.best
    behind = bulk.low - restarts.leader.level > scheme.give_up * jnp.maximum(bulk.span, bulk.high - best)
    # A narrow start has a small span too, until it finds its stride; so it must have contracted first.
    contracted = generation.shape.width < progress_of(search).widest / _CONTRACTED
    spared = _runs_to_its_end(scheme, search) | restarts.counts.look_simple
    return behind & contracted & ~spared & jnp.isfinite(best) & (scheme.give_up > 0)


def arrives(scheme: Scheme, state: State, converged: Array, bulk: Bulk) -> Array:
    """It has half the digits of the value on which another search has converged, and need not find the others."""
    eps, scale, best = float(jnp.finfo(bulk.high.dtype).eps), jnp.minimum(state.f_scale, 1), jnp.abs(state.best_f)
    tolerance = eps**0.5 * jnp.where(best <= eps**1.5 * scale, scale, jnp.minimum(best, scale))
    is_near = jnp.abs(bulk.high - state.best_f) < tolerance
    return converged & is_near & ~_runs_to_its_end(scheme, state.search) & (scheme.confirmations > 0)
