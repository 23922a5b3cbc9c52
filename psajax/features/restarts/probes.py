"""This module defines probes, a search whose candidates are the best point with one coordinate changed.

Probes adapt no distribution. Each generation takes one axis, so its values show whether the objective depends on that
coordinate at all. Where it barely does, the probes grow longer, in case that coordinate's initial width was far too
small.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.kind import Kind, Role, Situation, Start, Successor, View
from psajax.features.restarts.state import Progress, progress_of, replaced, restarts_of
from psajax.features.restarts.tolerances import rounding, sameness
from psajax.generation.records import Sampler, Tile
from psajax.generation.stage import Generation
from psajax.generation.structure import Structure
from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import where_or
from psajax.state.run import State
from psajax.state.search import Search

_WIDE = 2  # the deviation of a wide probe, in initial widths
_MOST_PATIENCES = 4  # probes end after this many times their patience, even while they gain
# Probes lengthen by the first factor until they pass the second, near the width at which a search counts as diverged.
_GROWTH, _LONGEST_LENGTH = 30.0, 1e11
_STRAIGHT = 3  # a gain above span / 3 shows a slope; on a straight one the gain would be half the span
_SLIGHT = 0.01  # a span below this share of the run's first span is faint


class Reach(NamedTuple):
    """A reach holds the length of the probes along each axis, in units of that axis's initial width."""

    length: Array
    paid: Array  # the length that last gave a gain
    calm: Array  # generations since any length last grew


@dataclasses.dataclass(frozen=True)
class Probes(Kind):
    """Probes test each new minimum along the axes, and otherwise take a small share of the local searches."""

    name: ClassVar[str] = "probes"
    role: ClassVar[int] = Role.AXES
    adapts: ClassVar[bool] = False
    has_own_candidates: ClassVar[bool] = True
    tests_minima: ClassVar[bool] = True

    share: float = 0.1  # the chance that a local search is of this kind
    patience: float = 60.0  # they end after this many evaluations per axis without a gain

    def applies(self, situation: Situation) -> Array:
        return (situation.untested | (situation.wants_variety & (situation.lot < self.share))) & situation.has_best

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.BEST)

    def begin(self, search: Search) -> Reach:
        return Reach(jnp.ones_like(search.mean), jnp.ones_like(search.mean), jnp.zeros_like(search.popsize))

    def steer(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        """Centre the steps on the best point. Pairs of rows alternate between a wide scale and a random one."""
        is_wide = ((rows >> 1) + sampler.generation // len(tile.x)) & 1 == 0
        length = where_or(~is_wide, jnp.abs(tile.z), _WIDE) * view.kinds[self.name].length[:, None]
        return view.best_x[:, None] + (tile.x - sampler.mean[:, None]) * length

    def propose(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        """Reset every coordinate but the probed one to the best point's."""
        return jnp.where(_is_probed(sampler.generation, len(tile.x))[:, None], tile.x, view.best_x[:, None])

    def learn(self, own: Reach, generation: Generation) -> Reach:
        """Lengthen the probes along the current axis if they barely changed the value.

        They must be faint on both sides of the point, so they never leap into a region where the objective is wild.
        """
        before, after, values, params = generation.before, generation.after, generation.update.values, generation.params
        span, gain = values.worst - values.best, before.best_f - after.best_f
        is_sloped = (_STRAIGHT * gain > span) & (span < _SLIGHT * after.f_scale)
        is_faint = ((span <= rounding(after, params)) | is_sloped) & jnp.isfinite(values.total)
        is_mine = progress_of(before.search).role == int(self.role)
        is_faint, pays = computed_once((is_mine & is_faint, is_mine & (gain > sameness(after, params))))
        is_probed, length = _is_probed(before.generation, len(own.length)), _GROWTH * own.length
        fits = (length < _LONGEST_LENGTH * _GROWTH) & (length * before.x_scale < jnp.finfo(length.dtype).max ** 0.5)
        grows = is_probed & is_faint & fits & before.space.narrowing
        return Reach(
            length=jnp.where(grows, length, own.length),
            paid=jnp.where(is_probed & pays, own.length, own.paid),
            calm=where_or(~jnp.any(grows, axis=0), own.calm + 1, 0),
        )

    def tracked(self, usual: Progress, before: Progress, generation: Generation, improved: Array) -> Progress:
        """Leave the level alone, and count the generations since the run's best value fell."""
        return usual._replace(level=before.level, record=before.record, stale=jnp.where(improved, 0, before.stale + 1))

    def has_tested(self, usual: Array, search: Search) -> Array:
        """Return whether every axis has been probed since any length last grew."""
        own: Reach = progress_of(search).kinds[self.name]
        return own.calm >= len(own.length)

    def has_stalled(self, usual: Array, structure: Structure, search: Search) -> Array:
        """End the probes after `patience` evaluations per axis without a gain, once all axes are tested.

        Their age is limited too: on a long slope probes would gain for ever, where CMA-ES would lengthen its steps.
        """
        progress = progress_of(search)
        generations = jnp.maximum(progress.stale, progress.age // _MOST_PATIENCES).astype(search.size.dtype)
        return (generations * search.size > self.patience * structure.dim) & self.has_tested(usual, search)

    def leave(self, own: Reach, state: State, ended: Array) -> State:
        """Widen the initial distribution, for all later searches, along each axis where longer probes gained."""
        restarts, scale = restarts_of(state), where_or(ended, own.paid, 1)
        origin = restarts.origin._replace(covariance=restarts.origin.covariance.scaled(scale))
        return replaced(state._replace(x_scale=scale * state.x_scale), restarts._replace(origin=origin))


def _is_probed(generation: Array, n: int) -> Array:
    """Return a mask `[n, lanes]` of the one axis that this generation probes."""
    return jnp.arange(n, dtype=jnp.int32)[:, None] == generation % n
