"""This module defines the kinds of search that run CMA-ES or PSA-CMA-ES. They differ mainly in how they start."""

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

_GLOBAL_PATIENCE = 50  # generations without progress that PSA is allowed once it has grown large
_BLOATED_POPULATION, _BLOATED_WIDTH = 16, 2  # PSA has grown large at these multiples of the initial values
_REFINING_NARROWER, _SCOUT_NARROWER = 100, 5  # these searches divide σ by at least so much


def _sigma_factor(situation: Situation, decades: float = 2.0) -> Array:
    """Return a random factor for σ, log-uniform between `10**-decades` and 1."""
    return 10 ** (-decades * situation.width)


@dataclasses.dataclass(frozen=True)
class Global(Kind):
    """A global search runs PSA-CMA-ES from a fresh start."""

    name: ClassVar[str] = "global"
    role: ClassVar[int] = Role.GLOBAL
    resizes: ClassVar[bool] = True
    votes: ClassVar[bool] = True

    decades: float = 0.0  # its σ starts up to this many powers of ten below the initial σ
    rate_if_leading: float = 1.0  # the charge for each evaluation while it is the leader
    rate_if_wide: float = 1.0  # the charge while it is not the leader, and is wider than the initial distribution
    growth: float = 0.0  # its population is at least this factor times the long searches' charges, divided by n

    def plan(self, situation: Situation) -> Successor:
        # PSA would find much the same population each time, so later searches are made to try larger ones.
        structure, spent = situation.structure, situation.counts.long_evaluations.astype(situation.lot.dtype)
        least = jnp.minimum(spent * (self.growth / structure.dim), structure.max_popsize // 2)
        sigma = _sigma_factor(situation, self.decades) if self.decades else 1
        return self.successor(situation, Start.FRESH, sigma, least_popsize=least)

    def tracked(self, usual: Progress, before: Progress, generation: Generation, improved: Array) -> Progress:
        """Count a generation as stale only once the population has grown large.

        PSA answers a lack of progress by growing, which is the right answer to noise, so it is given time to do so.
        """
        structure, popsize = generation.structure, generation.before.popsize
        has_spread = (popsize > _BLOATED_POPULATION * structure.min_popsize) & (generation.shape.width > _BLOATED_WIDTH)
        is_bloated = (2 * popsize > structure.max_popsize) | has_spread
        return usual._replace(stale=jnp.where(is_bloated, usual.stale, jnp.minimum(usual.stale, before.stale)))

    def has_stalled(self, usual: Array, structure: Structure, search: Search) -> Array:
        return progress_of(search).stale > _GLOBAL_PATIENCE if structure.adapts_population else usual

    def charge(self, usual: Array, generation: Generation, leads: Array) -> Array:
        """Scale the charge by `rate_if_leading` or `rate_if_wide`, which shifts the budget to a search that leads."""
        width = generation.shape.width
        rate = where_or(~leads, where_or(width > 1, jnp.full_like(width, self.rate_if_wide), 1), self.rate_if_leading)
        return jnp.ceil(rate * usual.astype(rate.dtype)).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class GlobalFromBest(Global):
    """This search runs PSA-CMA-ES from the best point. It is the second search of the staged scheme."""

    def applies(self, situation: Situation) -> Array:
        return situation.counts.searches == 1

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.BEST)


@dataclasses.dataclass(frozen=True)
class Fresh(Kind):
    """A fresh search runs CMA-ES from a new start, with a random σ and a fixed population."""

    name: ClassVar[str] = "fresh"
    role: ClassVar[int] = Role.LOCAL
    votes: ClassVar[bool] = True

    decades: float = 2.0  # its σ starts up to this many powers of ten below the initial σ
    doublings: float = 3.0  # its population is λmin doubled up to this many times, unless the problem looks simple

    def applies(self, situation: Situation) -> Array:
        return situation.wants_local

    def plan(self, situation: Situation) -> Successor:
        larger = jnp.where(situation.wants_variety, 2 ** (self.doublings * situation.size), 1)
        return self.successor(situation, Start.FRESH, _sigma_factor(situation, self.decades), larger)


@dataclasses.dataclass(frozen=True)
class Refining(Kind):
    """A refining search runs narrow CMA-ES from the best point, as long as no search has converged on that point."""

    name: ClassVar[str] = "refining"
    role: ClassVar[int] = Role.NEAR

    share: float = 0.25  # the chance that a local search is of this kind

    def applies(self, situation: Situation) -> Array:
        """Refine after the first search, after any search without a distribution, and otherwise by chance."""
        by_lot = situation.wants_local & (situation.size < self.share)
        is_due = ~situation.adapted | (situation.counts.searches == 1) | by_lot
        return is_due & situation.has_best & ~situation.converged

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.BEST, _sigma_factor(situation) / _REFINING_NARROWER)


@dataclasses.dataclass(frozen=True)
class Halfway(Kind):
    """A halfway search runs CMA-ES from midway between the best point and its rival, with σ from their distance."""

    name: ClassVar[str] = "halfway"
    role: ClassVar[int] = Role.NEAR

    share: float = 0.35  # its chance, capped at 1 / n because one line covers less of the space as n grows

    def applies(self, situation: Situation) -> Array:
        by_lot = 1 - situation.lot < min(self.share, 1 / situation.structure.dim)
        return situation.wants_variety & (situation.distance > APART) & by_lot

    def plan(self, situation: Situation) -> Successor:
        sigma = jnp.minimum(situation.distance / 2, 1) * _sigma_factor(situation) ** 0.5
        return self.successor(situation, Start.HALFWAY, sigma)


@dataclasses.dataclass(frozen=True)
class Scout(Kind):
    """A scout is a narrow copy of the long search that has just paused. It looks for a minimum near that mean."""

    name: ClassVar[str] = "scout"
    role: ClassVar[int] = Role.NEAR

    share: float = 0.4  # it applies if `lot` is below this; in "auto" the probes take the lowest lots first

    def applies(self, situation: Situation) -> Array:
        return situation.pauses & (situation.lot < self.share)

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.PAUSED, _sigma_factor(situation) ** 0.5 / _SCOUT_NARROWER)
