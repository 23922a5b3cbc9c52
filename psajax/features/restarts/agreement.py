"""Which search leads, and whether those that end agree on the best value."""

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.progress import Bulk, has_merits
from psajax.features.restarts.schemes import Scheme
from psajax.features.restarts.state import APART, Leader, Restarts, Rival, progress_of, restarts_of
from psajax.generation.conclusion import Generation
from psajax.generation.stopping import Shape, value_tolerance
from psajax.kernels.lanes import choose, keep
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.status import RUNNING, Status

_SETTLED = 0.05  # a width at which a search has chosen its minimum
_KNOWN_SCATTER = 5  # generations
_SLACK = 10  # times a value's uncertainty


def rounding(state: State, params: Params, power: float = 2) -> Array:
    """Of the best value. Towards f = 0 it is this `power` of the dtype's precision."""
    eps = float(jnp.finfo(state.best_f.dtype).eps)
    return value_tolerance(state.best_f, params) + eps**power * jnp.minimum(state.f_scale, 1)


def _level(state: State) -> Array:
    """To compare searches by. A merit below the best true value is a promise that the search has not kept."""
    level = progress_of(state.search).level
    if not has_merits(state):
        return level
    return keep(state.best_f < jnp.inf, state.best_f + jnp.abs(level - state.best_f), jnp.inf)


def _finds_nothing_new(state: State, end: Array, last_end: Array, shape: Shape) -> Array:
    """It ends at the best point, or where the last one that differed did.

    Places decide, since merits change, and corners draw searches from afar.
    """

    def is_near(x: Array, reach: Array | float) -> Array:
        return jnp.all(jnp.abs(end - x) <= reach * state.x_scale, axis=0)

    return (shape.width < _SETTLED) & (is_near(state.best_x, APART) | is_near(last_end, APART + 2 * shape.width))


def recorded(
    scheme: Scheme, generation: Generation, bulk: Bulk, improved: Array, verdict: Array
) -> tuple[Restarts, Array]:
    """Also says whether the search has just converged on a minimum that is new, and the best."""
    before, state, shape, params = generation.before, generation.after, generation.shape, generation.params
    restarts, search, level = restarts_of(state), state.search, _level(state)
    counts, own = restarts.counts, progress_of(search)
    is_lower = level < restarts.leader.level
    if own.scatter is not None:
        is_lower &= (level + scheme.wary * own.scatter < restarts.leader.level) & (own.age > _KNOWN_SCATTER)
    leads = (own.number == restarts.leader.number) | is_lower
    leader = choose(leads, Leader(own.number, level, search.mean, verdict), restarts.leader)

    converges = (verdict == int(Status.XTOL)) | (verdict == int(Status.FTOL))
    gap = bulk.low - state.best_f
    if generation.attained is not None:
        gap = jnp.maximum(gap, generation.attained - state.best_f)
    at_best = converges & (gap <= _SLACK * (rounding(state, params) + bulk.span))
    # Two searches in one minimum may differ by far more than the last digit.
    sameness = _SLACK * rounding(state, params, 0.75)
    leaps = before.best_f - state.best_f > sameness
    # Values that agree over more than the first width belong to an asymptote, or to no one point.
    agrees = (at_best | (converges & (gap <= sameness))) & (shape.width < 1)
    agreeing = keep(~leaps, counts.agreeing, 0)
    discovered, votes = agrees & (agreeing == 0), (verdict != RUNNING) & scheme.has(own.role, "votes")
    differs = votes & ~agrees
    if restarts.last_end is not None:
        end = state.mean
        last_end = jnp.where(leaps & restarts.converged, before.best_x, restarts.last_end)
        differs &= ~_finds_nothing_new(state, end, last_end, shape)
        agrees |= ~differs & (agreeing > 0)
        restarts = restarts._replace(last_end=jnp.where(differs & (shape.width < _SETTLED), end, last_end))
    counts = counts._replace(
        agreeing=agreeing + (discovered | (votes & agrees)).astype(jnp.int32),
        differing=counts.differing + counts.agreeing - agreeing + differs.astype(jnp.int32),
    )
    improved_at = jnp.where(improved, state.evaluations, restarts.improved_at)
    converged = at_best | (restarts.converged & ~improved)
    rival = choose(leaps & restarts.converged, Rival(before.best_x, before.best_f), restarts.rival)
    restarts = restarts._replace(
        counts=counts, leader=leader, rival=rival, improved_at=improved_at, converged=converged
    )
    return restarts, discovered
