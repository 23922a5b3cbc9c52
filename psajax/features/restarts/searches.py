"""The kinds that are CMA-ES or PSA-CMA-ES. docs/algorithm.md gives the reasons for each."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.kind import Kind, Role, Situation, Start, Successor
from psajax.features.restarts.state import APART, Progress, progress_of
from psajax.generation.stage import Generation
from psajax.generation.structure import Structure
from psajax.kernels.lanes import where_or
from psajax.state.search import Search

_GLOBAL_PATIENCE = 50  # generations without progress at a bloated population or spread
_BLOATED_POPULATION, _BLOATED_WIDTH = 16, 2  # times the first
_REFINING_NARROWER, _SCOUT_NARROWER = 100, 5


def _narrower(situation: Situation, decades: float = 2.0) -> Array:
    return 10 ** (-decades * situation.width)


@dataclasses.dataclass(frozen=True)
class Global(Kind):
    """PSA from a new start."""

    name: ClassVar[str] = "global"
    role: ClassVar[int] = Role.GLOBAL
    resizes: ClassVar[bool] = True
    votes: ClassVar[bool] = True

    decades: float = 0.0  # it begins up to this much narrower than the first search
    rate_if_leading: float = 1.0  # at which its evaluations are charged
    rate_if_wide: float = 1.0  # if it does not lead, and is wider than at the start
    growth: float = 0.0  # its population is at least this share of the long searches' charges, over n

    def plan(self, situation: Situation) -> Successor:
        # PSA finds much the same population each time, so after failures it is made to try larger ones.
        structure, spent = situation.structure, situation.counts.long_evaluations.astype(situation.lot.dtype)
        least = jnp.minimum(spent * (self.growth / structure.dim), structure.max_popsize // 2)
        sigma = _narrower(situation, self.decades) if self.decades else 1
        return self.successor(situation, Start.FRESH, sigma, least_popsize=least)

    def tracked(self, usual: Progress, before: Progress, generation: Generation, improved: Array) -> Progress:
        """It answers a stall by growing, which under noise is right. So a stall counts once growth has run out."""
        structure, popsize = generation.structure, generation.before.popsize
        has_spread = (popsize > _BLOATED_POPULATION * structure.min_popsize) & (generation.shape.width > _BLOATED_WIDTH)
        is_bloated = (2 * popsize > structure.max_popsize) | has_spread
        return usual._replace(stale=jnp.where(is_bloated, usual.stale, jnp.minimum(usual.stale, before.stale)))

    def has_stalled(self, usual: Array, structure: Structure, search: Search) -> Array:
        return progress_of(search).stale > _GLOBAL_PATIENCE if structure.adapts_population else usual

    def charge(self, usual: Array, generation: Generation, leads: Array) -> Array:
        width = generation.shape.width
        rate = where_or(~leads, where_or(width > 1, jnp.full_like(width, self.rate_if_wide), 1), self.rate_if_leading)
        return jnp.ceil(rate * usual.astype(rate.dtype)).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class GlobalFromBest(Global):
    """The second search of the staged scheme."""

    def applies(self, situation: Situation) -> Array:
        return situation.counts.searches == 1

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.BEST)


@dataclasses.dataclass(frozen=True)
class Fresh(Kind):
    """CMA-ES from a new start."""

    name: ClassVar[str] = "fresh"
    role: ClassVar[int] = Role.LOCAL
    votes: ClassVar[bool] = True

    decades: float = 2.0  # it is up to this much narrower than the first search
    doublings: float = 3.0  # and up to this much larger

    def applies(self, situation: Situation) -> Array:
        return situation.wants_local

    def plan(self, situation: Situation) -> Successor:
        larger = jnp.where(situation.wants_variety, 2 ** (self.doublings * situation.size), 1)
        return self.successor(situation, Start.FRESH, _narrower(situation, self.decades), larger)


@dataclasses.dataclass(frozen=True)
class Refining(Kind):
    """From the best point, while no search has converged on it."""

    name: ClassVar[str] = "refining"
    role: ClassVar[int] = Role.NEAR

    share: float = 0.25  # of the local searches

    def applies(self, situation: Situation) -> Array:
        by_lot = situation.wants_local & (situation.size < self.share)
        is_due = ~situation.adapted | (situation.counts.searches == 1) | by_lot
        return is_due & situation.has_best & ~situation.converged

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.BEST, _narrower(situation) / _REFINING_NARROWER)


@dataclasses.dataclass(frozen=True)
class Halfway(Kind):
    """Between the best point and its rival."""

    name: ClassVar[str] = "halfway"
    role: ClassVar[int] = Role.NEAR

    share: float = 0.35  # but at most 1 / n, since a line is less and less of the space

    def applies(self, situation: Situation) -> Array:
        by_lot = 1 - situation.lot < min(self.share, 1 / situation.structure.dim)
        return situation.wants_variety & (situation.distance > APART) & by_lot

    def plan(self, situation: Situation) -> Successor:
        sigma = jnp.minimum(situation.distance / 2, 1) * _narrower(situation) ** 0.5
        return self.successor(situation, Start.HALFWAY, sigma)


@dataclasses.dataclass(frozen=True)
class Scout(Kind):
    """A narrow copy of a long search that pauses."""

    name: ClassVar[str] = "scout"
    role: ClassVar[int] = Role.NEAR

    share: float = 0.4  # of the lots, of which the probes take the lowest

    def applies(self, situation: Situation) -> Array:
        return situation.pauses & (situation.lot < self.share)

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.PAUSED, _narrower(situation) ** 0.5 / _SCOUT_NARROWER)
