"""A search along the axes, which learns nothing: each candidate is the best point with one coordinate changed."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.kind import Kind, Role, Situation, Start, Successor, View
from psajax.features.restarts.state import Progress, progress_of
from psajax.generation.conclusion import Generation
from psajax.generation.sampling import Sampler, Tile
from psajax.generation.structure import Structure
from psajax.kernels.lanes import keep
from psajax.state.search import Search

_WIDE = 2  # times the first width
_LONGEST = 4  # times their patience


@dataclasses.dataclass(frozen=True)
class Probes(Kind):
    name: ClassVar[str] = "probes"
    role: ClassVar[int] = Role.AXES
    adapts: ClassVar[bool] = False
    has_own_candidates: ClassVar[bool] = True

    share: float = 0.1  # of the local searches
    patience: float = 60.0  # they end after so many on each axis without a gain

    def applies(self, situation: Situation) -> Array:
        return (situation.discovered | (situation.wants_variety & (situation.lot < self.share))) & situation.has_best

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.BEST)

    def steer(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        """An axis gets a wide probe, then one of any scale."""
        length = keep(_turns(sampler, rows) & 1 == 1, jnp.abs(tile.z), _WIDE)
        return view.best_x[:, None] + (tile.x - sampler.mean[:, None]) * length

    def propose(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        n = len(tile.x)
        moves = jnp.arange(n, dtype=jnp.int32)[:, None, None] == (_turns(sampler, rows) >> 1) % n
        return jnp.where(moves, tile.x, view.best_x[:, None])

    def tracked(self, usual: Progress, before: Progress, generation: Generation, improved: Array) -> Progress:
        return usual._replace(level=before.level, record=before.record, stale=jnp.where(improved, 0, before.stale + 1))

    def has_stalled(self, usual: Array, structure: Structure, search: Search) -> Array:
        """On a long slope probes gain for ever, where a search would lengthen its steps."""
        progress = progress_of(search)
        generations = jnp.maximum(progress.stale, progress.age // _LONGEST).astype(search.size.dtype)
        return generations * search.size > self.patience * structure.dim


def _turns(sampler: Sampler, rows: Array) -> Array:
    return sampler.generation * sampler.popsize + rows
