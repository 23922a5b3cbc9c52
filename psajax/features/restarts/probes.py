"""A search along the axes, which learns no distribution: each candidate is the best point with one coordinate changed.

A generation takes one axis, so its values show whether the objective feels that coordinate at all.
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

_WIDE = 2  # times the first width
_LONGEST = 4  # times their patience
_LONGER, _FARTHEST = 30.0, 1e11  # a search that wide is close to counting as diverged
_STRAIGHT = 3  # a gain of this part of the values' span shows a slope, on which it would be a half
_SLIGHT = 0.01  # of the first generation's span


class Reach(NamedTuple):
    """Along each axis, in units of its first width."""

    length: Array
    paid: Array  # the length at the last gain
    calm: Array  # generations since any length grew


@dataclasses.dataclass(frozen=True)
class Probes(Kind):
    name: ClassVar[str] = "probes"
    role: ClassVar[int] = Role.AXES
    adapts: ClassVar[bool] = False
    has_own_candidates: ClassVar[bool] = True
    tests_minima: ClassVar[bool] = True

    share: float = 0.1  # of the local searches
    patience: float = 60.0  # they end after so many on each axis without a gain

    def applies(self, situation: Situation) -> Array:
        return (situation.untested | (situation.wants_variety & (situation.lot < self.share))) & situation.has_best

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.BEST)

    def begin(self, search: Search) -> Reach:
        return Reach(jnp.ones_like(search.mean), jnp.ones_like(search.mean), jnp.zeros_like(search.popsize))

    def steer(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        """A pair of wide probes, then a pair of any scale."""
        is_wide = ((rows >> 1) + sampler.generation // len(tile.x)) & 1 == 0
        length = where_or(~is_wide, jnp.abs(tile.z), _WIDE) * view.kinds[self.name].length[:, None]
        return view.best_x[:, None] + (tile.x - sampler.mean[:, None]) * length

    def propose(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        return jnp.where(_is_probed(sampler.generation, len(tile.x))[:, None], tile.x, view.best_x[:, None])

    def learn(self, own: Reach, generation: Generation) -> Reach:
        """Probes lengthen only while they are barely felt on both sides, so they never leap into a wild region."""
        before, after, values, params = generation.before, generation.after, generation.update.values, generation.params
        span, gain = values.worst - values.best, before.best_f - after.best_f
        is_sloped = (_STRAIGHT * gain > span) & (span < _SLIGHT * after.f_scale)
        is_faint = ((span <= rounding(after, params)) | is_sloped) & jnp.isfinite(values.total)
        is_mine = progress_of(before.search).role == int(self.role)
        is_faint, pays = computed_once((is_mine & is_faint, is_mine & (gain > sameness(after, params))))
        is_probed, length = _is_probed(before.generation, len(own.length)), _LONGER * own.length
        fits = (length < _FARTHEST * _LONGER) & (length * before.x_scale < jnp.finfo(length.dtype).max ** 0.5)
        grows = is_probed & is_faint & fits & before.space.narrowing
        return Reach(
            length=jnp.where(grows, length, own.length),
            paid=jnp.where(is_probed & pays, own.length, own.paid),
            calm=where_or(~jnp.any(grows, axis=0), own.calm + 1, 0),
        )

    def tracked(self, usual: Progress, before: Progress, generation: Generation, improved: Array) -> Progress:
        return usual._replace(level=before.level, record=before.record, stale=jnp.where(improved, 0, before.stale + 1))

    def has_tested(self, usual: Array, search: Search) -> Array:
        own: Reach = progress_of(search).kinds[self.name]
        return own.calm >= len(own.length)

    def has_stalled(self, usual: Array, structure: Structure, search: Search) -> Array:
        """On a long slope probes gain for ever, where a search would lengthen its steps."""
        progress = progress_of(search)
        generations = jnp.maximum(progress.stale, progress.age // _LONGEST).astype(search.size.dtype)
        return (generations * search.size > self.patience * structure.dim) & self.has_tested(usual, search)

    def leave(self, own: Reach, state: State, ended: Array) -> State:
        """Where only longer probes gained, the first width was too small, and all later searches take theirs."""
        restarts, scale = restarts_of(state), where_or(ended, own.paid, 1)
        origin = restarts.origin._replace(covariance=restarts.origin.covariance.scaled(scale))
        return replaced(state._replace(x_scale=scale * state.x_scale), restarts._replace(origin=origin))


def _is_probed(generation: Array, n: int) -> Array:
    return jnp.arange(n, dtype=jnp.int32)[:, None] == generation % n
