"""When a descent ends, and what that adds to the ledger."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.descents.ledger import MOST_COUNTED, Ledger, Origin
from psajax.features.descents.walk import Walk, Walker
from psajax.features.restarts.state import APART, restarts_of
from psajax.features.restarts.tolerances import SLACK, rounding, sameness
from psajax.kernels.lanes import choose, where_or
from psajax.state.params import Params
from psajax.state.run import State

_UNUSABLE_STARTS = 6
_SHORT_HORIZON, _NEARLY = 5.0, 0.8  # iterations in which to catch up, unless its model promises this share of the gap
_SOLVER_NOISE = 1e-6  # relative; an adaptive solver's values are no smoother
_RETURNED = 0.03  # of the margin
_BARREN_SHARE = 8  # so many descents that cannot move use up the credit
_WIDEST_HOP = 16.0  # of the first widths
_HOP_IF_BACK, _HOP_IF_AWAY = 1.3, 0.84  # so that two in five come back
_FAR = 1e3  # first widths
_RIVAL = 2.0  # times the lowest sum of squares


class Comparison(NamedTuple):
    """Of a walk's point with the lowest end."""

    is_there: Array
    is_level: Array
    is_equal: Array  # to nearly the last digit
    is_within_a_width: Array


def compared(ledger: Ledger, walk: Walk, state: State, params: Params) -> Comparison:
    gap, apart = jnp.abs(walk.f - ledger.f), jnp.abs(walk.x - ledger.x)
    reach = jnp.maximum(APART, jnp.sqrt(params.ftol))  # values that are rough place a minimum less well
    # A minimum far beyond the first widths shows that those say nothing of how well it can be placed.
    way = jnp.abs(ledger.x - restarts_of(state).origin.mean)
    unit = jnp.where(way > _FAR * state.x_scale, way, jnp.minimum(state.x_scale, jnp.maximum(jnp.abs(ledger.x), 1)))
    is_near = jnp.all(apart <= reach * unit, axis=0)
    noise = max(_SOLVER_NOISE, float(jnp.finfo(gap.dtype).eps) ** 0.5) * jnp.minimum(jnp.abs(ledger.f), state.f_scale)
    is_level = (gap <= sameness(state, params)) & (gap < jnp.inf)
    is_there = is_near & (is_level | (gap <= noise))
    is_equal = is_level & (gap <= SLACK * rounding(state, params, 1.5))
    return Comparison(is_there, is_level | is_there, is_equal, jnp.all(apart <= state.x_scale, axis=0))


def _arrives(ledger: Ledger, comparison: Comparison) -> Array:
    """Where another has rested, so it need not find the last digits."""
    return comparison.is_there & (ledger.arrivals > 0) & (ledger.origin != int(Origin.BEST))


def _returns(walker: Walker, ledger: Ledger, walk: Walk) -> Array:
    """A hop slows down at the lowest value. With a symmetry it does so elsewhere, so its place cannot show that."""
    close = where_or(ledger.margin < jnp.inf, _RETURNED * ledger.margin, 0)
    is_slow = _SHORT_HORIZON * jnp.maximum(walk.pace, walk.promised) < close
    is_needed = (ledger.arrivals < 2) & ledger.has_tried_enough(walker)  # to confirm the minimum
    is_hop = (ledger.origin == int(Origin.HOP)) & (walker.more_hops > 0)
    return is_hop & is_slow & ~is_needed & (walk.f >= ledger.f) & (walk.f - ledger.f < close)


def ends(walker: Walker, ledger: Ledger, walk: Walk, comparison: Comparison) -> Array:
    horizon = (walker.horizon + ledger.length + walk.steps).astype(walk.f.dtype)
    gap = walk.f - ledger.f
    horizon = where_or(_NEARLY * gap < walk.hope, horizon, 0) + _SHORT_HORIZON * walker.stride
    is_slow = horizon * jnp.maximum(walk.pace, walk.promised) < gap
    trails = is_slow & ~comparison.is_level & (walk.steps > 3 * walker.stride) & (walk.f < jnp.inf)
    is_blind = (walk.f == jnp.inf) & ((walk.steps >= _UNUSABLE_STARTS) | (ledger.origin == int(Origin.BEST)))
    is_blind |= (walk.f == jnp.inf) & (ledger.f == jnp.inf)
    is_back = _arrives(ledger, comparison) | _returns(walker, ledger, walk)
    is_long = (walk.steps >= walker.longest_in_the_lead) | ((walk.steps >= walker.longest) & ~(gap < 0))
    return walk.rests | is_back | trails | is_blind | is_long


def _are_twins(x: Array, other: Array) -> Array:
    """They differ only in order and signs, as when two terms of a model change places."""
    sizes, others = (jnp.sort(jnp.abs(each), axis=0) for each in (x, other))
    return jnp.all(jnp.abs(sizes - others) <= APART * others, axis=0)


def entered(walker: Walker, ledger: Ledger, walk: Walk, comparison: Comparison, state: State, params: Params) -> Ledger:
    """With a descent that has ended."""
    is_fresh, is_hop, polishes = (ledger.origin == int(each) for each in (Origin.FRESH, Origin.HOP, Origin.BEST))
    # Another program may round the best value otherwise, and it must not be polished for ever.
    x, f = jnp.where(polishes, state.best_x, walk.x), jnp.where(polishes, state.best_f, walk.f)
    is_record = (f < ledger.f) & ~comparison.is_level
    has_fallen = walk.first_f - walk.f > sameness(state, params)
    has_rested = walk.rests | _arrives(ledger, comparison)
    counts = has_rested & has_fallen & ~polishes
    confirms = counts & (comparison.is_there | (comparison.is_equal & comparison.is_within_a_width))
    confirmations = counts & is_fresh & (comparison.is_there | comparison.is_equal | is_record)
    arrivals = where_or(~is_record, ledger.arrivals + confirms.astype(jnp.int32), 0)
    barren = where_or(~has_fallen & ~polishes, jnp.full_like(walk.steps, min(walker.credit // _BARREN_SHARE, 2**20)), 0)
    charge = jnp.maximum(ledger.charge(walker, walk.steps), barren)
    returns = _returns(walker, ledger, walk)
    is_other = ~comparison.is_there & ~returns & (ledger.f < jnp.inf) & (f < jnp.inf)
    is_rival = (
        is_other
        & ~(comparison.is_level & _are_twins(x, ledger.x))
        & ((f < _RIVAL * ledger.f) | (not walker.has_residuals))
    )
    rivals = ledger.rivals + is_rival.astype(jnp.int32)
    # Where starts agree, descents work, so each pays for one that goes astray until there have been enough.
    refund = where_or((confirmations | confirms) & ~is_record & ~ledger.has_tried_enough(walker), 2 * walk.steps, 0)
    is_away = ~comparison.is_level & ~returns
    margin = jnp.minimum(
        where_or(~is_record, ledger.margin, jnp.inf), where_or(is_other & is_away, jnp.abs(f - ledger.f), jnp.inf)
    )
    factor = where_or(is_away, jnp.full_like(f, _HOP_IF_AWAY), _HOP_IF_BACK)
    after = ledger._replace(
        margin=margin,
        length=jnp.where(is_record & ~polishes, walk.steps, ledger.length),
        arrivals=jnp.maximum(arrivals, (has_rested & (f <= ledger.f)).astype(jnp.int32)),
        confirmations=where_or(~is_record, ledger.confirmations, 0) + confirmations.astype(jnp.int32),
        others=ledger.others + is_other.astype(jnp.int32),
        rivals=jnp.where(_RIVAL * f < ledger.f, jnp.minimum(rivals, MOST_COUNTED), rivals),
        ended=ledger.ended + 1,
        found_at=jnp.where(is_record, ledger.ended, ledger.found_at),
        charged=ledger.charged + where_or(~(is_record & counts), charge, 0) - refund,
        hop=jnp.where(is_hop, jnp.clip(factor * ledger.hop, APART, _WIDEST_HOP), ledger.hop),
        wins=ledger.wins + (jnp.stack([is_fresh, is_hop]) & (is_record & (ledger.f < jnp.inf))[None]).astype(jnp.int32),
        beaten=ledger.beaten + (polishes & is_record & (ledger.arrivals > 0)).astype(jnp.int32),
    )
    return choose(f < ledger.f, after._replace(x=x, f=f), after)
