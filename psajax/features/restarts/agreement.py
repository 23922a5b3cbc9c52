"""This module compares a run's searches: which one leads, and whether those that have ended agree on the best value."""

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.progress import has_merits
from psajax.features.restarts.schemes import Scheme
from psajax.features.restarts.state import APART, Leader, Restarts, Rival, ValueSummary, progress_of, restarts_of
from psajax.features.restarts.tolerances import SLACK, rounding, sameness
from psajax.generation.records import Shape
from psajax.generation.stage import Generation
from psajax.kernels.lanes import choose, where_or
from psajax.state.run import State
from psajax.state.status import RUNNING, Status

_SETTLED = 0.05  # below this width a search is taken to have chosen its minimum
_KNOWN_SCATTER = 5  # generations before a search's scatter is trusted


def _comparable_level(state: State) -> Array:
    """Return the level by which this search is compared with others.

    With constraints the level is a merit, which can lie below any feasible value that was really found. So its distance
    from the best value counts against it in either direction.
    """
    level = progress_of(state.search).level
    if not has_merits(state):
        return level
    return where_or(state.best_f < jnp.inf, state.best_f + jnp.abs(level - state.best_f), jnp.inf)


def _finds_nothing_new(state: State, end: Array, last_end: Array, shape: Shape) -> Array:
    """Return whether a narrow search has ended at the best point, or where the last differing search ended.

    With constraints or integers, positions are compared as well as values. Merits change with the penalty, and a vertex
    or a whole number attracts searches from afar.
    """

    def is_near(x: Array, reach: Array | float) -> Array:
        return jnp.all(jnp.abs(end - x) <= reach * state.x_scale, axis=0)

    return (shape.width < _SETTLED) & (is_near(state.best_x, APART) | is_near(last_end, APART + 2 * shape.width))


def recorded(scheme: Scheme, generation: Generation, bulk: ValueSummary, improved: Array, verdict: Array) -> Restarts:
    """Return the run's `Restarts` with the leader, the rival and the counts updated for this generation.

    `verdict` is the search's status, and `improved` says whether the run's best value fell. A search *agrees* if it
    converges on the best value. When that value falls clearly, the searches that had agreed count as differing.
    """
    before, state, shape, params = generation.before, generation.after, generation.shape, generation.params
    restarts, search, level = restarts_of(state), state.search, _comparable_level(state)
    counts, own = restarts.counts, progress_of(search)
    is_lower = level < restarts.leader.level
    if own.scatter is not None:
        is_lower &= (level + scheme.lead_margin * own.scatter < restarts.leader.level) & (own.age > _KNOWN_SCATTER)
    leads = (own.number == restarts.leader.number) | is_lower
    leader = choose(leads, Leader(own.number, level, search.mean, verdict), restarts.leader)

    converges = (verdict == int(Status.XTOL)) | (verdict == int(Status.FTOL))
    gap = bulk.low - state.best_f
    if generation.attained is not None:
        gap = jnp.maximum(gap, generation.attained - state.best_f)
    at_best = converges & (gap <= SLACK * (rounding(state, params) + bulk.span))
    same = sameness(state, params)
    falls_clearly = before.best_f - state.best_f > same
    # A search that converges while wider than at the start has found an asymptote or a plateau, not one point.
    agrees = (at_best | (converges & (gap <= same))) & (shape.width < 1)
    agreeing = where_or(~falls_clearly, counts.agreeing, 0)
    discovered, votes = agrees & (agreeing == 0), (verdict != RUNNING) & scheme.has(own.role, "votes")
    differs = votes & ~agrees
    if restarts.last_end is not None:
        end = state.mean
        last_end = jnp.where(falls_clearly & restarts.converged, before.best_x, restarts.last_end)
        differs &= ~_finds_nothing_new(state, end, last_end, shape)
        agrees |= ~differs & (agreeing > 0)
        restarts = restarts._replace(last_end=jnp.where(differs & (shape.width < _SETTLED), end, last_end))
    counts = counts._replace(
        agreeing=agreeing + (discovered | (votes & agrees)).astype(jnp.int32),
        differing=counts.differing + counts.agreeing - agreeing + differs.astype(jnp.int32),
    )
    improved_at = jnp.where(improved, state.evaluations, restarts.improved_at)
    converged = at_best | (restarts.converged & ~improved)
    rival = choose(falls_clearly & restarts.converged, Rival(before.best_x, before.best_f), restarts.rival)
    if restarts.untested is not None:
        no = jnp.zeros_like(discovered)
        tested = scheme.ask(own.role, no, lambda kind: kind.has_tested(no, search))
        restarts = restarts._replace(untested=discovered | (restarts.untested & ~tested))
    return restarts._replace(counts=counts, leader=leader, rival=rival, improved_at=improved_at, converged=converged)
