"""This module measures whether a search is still making progress, and holds the tests that end it early."""

import jax.numpy as jnp
from jax import Array, lax

from psajax.features.restarts.schemes import Scheme
from psajax.features.restarts.state import Progress, ValueSummary, progress_of, restarts_of
from psajax.generation.records import Values
from psajax.generation.stage import Generation
from psajax.generation.structure import Structure
from psajax.state.run import State
from psajax.state.search import Search

_LEVEL_RATE, _SCATTER_RATE = 0.3, 0.1  # rates of the exponential smoothing
_STANDARD_ERRORS = 2  # a margin on the level, so that a lucky generation does not look like progress
_MOST_LAG = 10  # the level is at most this many spans above the values, or it would lag behind a fast descent
_PATIENCE = 10  # generations, in the unit 10 + 10 n / λ of `Scheme.patience`
_SQUARE_FROM = 30  # above this dimension the n² generations that it takes to learn a covariance dominate
_CONTRACTED = 3  # a search has contracted once it is this many times narrower than at its widest


def summary_of(values: Values, quartiles: Array | None, popsize: Array) -> ValueSummary:
    """Summarise a generation's values by their quartiles if given, and otherwise by their mean and extremes.

    Outliers do not move the quartiles, and twice the distance between them is about the span of a small population.
    """
    if quartiles is None:
        mean = jnp.minimum(values.total / popsize.astype(values.best.dtype), values.worst)
        return ValueSummary(values.best, mean, values.worst, values.worst - values.best)
    # Tied values are averaged, and the rounding of that must not make one search on a plateau look lower than another.
    low, high = jnp.where(values.best == values.worst, values.worst, jnp.minimum(quartiles, values.worst))
    return ValueSummary(low, low / 2 + high / 2, high, 2 * (high - low))


def has_merits(state: State) -> bool:
    """Return whether a stage ranks candidates by a merit other than their value, as constraints do."""
    return any(stage.ranks_by_merit for stage in state.stages)


def tracked(scheme: Scheme, generation: Generation, bulk: ValueSummary, improved: Array) -> Progress:
    """Return the search's `Progress` after this generation. `improved` says whether the run's best value fell."""
    search = generation.before.search
    old = progress_of(search)
    cautious = bulk.centre + _STANDARD_ERRORS * bulk.span * lax.rsqrt(search.popsize.astype(bulk.span.dtype))
    smoothed = jnp.where(old.level < jnp.inf, old.level + _LEVEL_RATE * (cautious - old.level), cautious)
    level = jnp.where(jnp.isfinite(bulk.low), jnp.fmin(smoothed, bulk.high + _MOST_LAG * bulk.span), old.level)
    record = jnp.minimum(level, old.record)
    if has_merits(generation.before):  # the record may have been set under a milder penalty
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
    """Update the scatter, which is a plain mean of the distances at first and an exponential average later.

    It is infinite until the search has made two generations.
    """
    rate = jnp.maximum(_SCATTER_RATE, 1 / jnp.maximum(age, 1).astype(scatter.dtype))
    smoothed = jnp.where(scatter < jnp.inf, scatter + rate * (distance - scatter), distance)
    return jnp.where(distance < jnp.inf, smoothed, scatter)


def has_stalled(scheme: Scheme, structure: Structure, search: Search) -> Array:
    """Return whether the search's level has set no record for longer than the scheme's patience."""
    progress, n, dtype = progress_of(search), structure.dim, search.size.dtype
    patience = scheme.patience * (_PATIENCE + _PATIENCE * n / search.size) + scheme.age_patience * progress.age.astype(
        dtype
    )
    usual = progress.stale.astype(dtype) > patience
    stalled = scheme.ask(progress.role, usual, lambda kind: kind.has_stalled(usual, structure, search))
    return stalled & (structure.convergence.may_be_cut_short(search) | ~scheme.has(progress.role, "adapts"))


def is_long(scheme: Scheme, search: Search) -> Array:
    """Return whether the search counts as long: it adapts its population, or is so slow that others deserve a turn."""
    progress, n = progress_of(search), len(search.mean)
    is_slow = progress.age.astype(search.size.dtype) > scheme.long_from * n * (1 + n / _SQUARE_FROM)
    return scheme.has(progress.role, "resizes") | (is_slow & scheme.has(progress.role, "adapts"))


def _runs_to_its_end(scheme: Scheme, search: Search) -> Array:
    """Return whether the search is exempt from the early ends of `trails` and `arrives`."""
    progress = progress_of(search)
    root = jnp.round(jnp.sqrt(progress.number.astype(jnp.float32))).astype(jnp.int32)
    its_turn = (root * root == progress.number) & scheme.thorough
    return ~scheme.has(progress.role, "adapts") | (its_turn & ~is_long(scheme, search))


def trails(scheme: Scheme, generation: Generation, bulk: ValueSummary) -> Array:
    """Return whether the search is settling on a value well above the leader's level, and should be given up.

    The level is used because, unlike the best value, it owes nothing to luck. A search in a long valley looks just as
    hopeless for a while, so some searches are exempt.
    """
    restarts, search, best = restarts_of(generation.after), generation.after.search, generation.update.values.best
    behind = bulk.low - restarts.leader.level > scheme.give_up * jnp.maximum(bulk.span, bulk.high - best)
    # A search that starts narrow has a small span too until σ has adapted, so it must have contracted first.
    contracted = generation.shape.width < progress_of(search).widest / _CONTRACTED
    spared = _runs_to_its_end(scheme, search) | restarts.counts.look_simple
    return behind & contracted & ~spared & jnp.isfinite(best) & (scheme.give_up > 0)


def arrives(scheme: Scheme, state: State, converged: Array, bulk: ValueSummary) -> Array:
    """Return whether the search has matched half the digits of a value on which another has converged.

    Such a search can end at once, since finding the remaining digits again would show nothing new.
    """
    eps, scale, best = float(jnp.finfo(bulk.high.dtype).eps), jnp.minimum(state.f_scale, 1), jnp.abs(state.best_f)
    tolerance = eps**0.5 * jnp.where(best <= eps**1.5 * scale, scale, jnp.minimum(best, scale))
    is_near = jnp.abs(bulk.high - state.best_f) < tolerance
    return converged & is_near & ~_runs_to_its_end(scheme, state.search) & (scheme.confirmations > 0)
