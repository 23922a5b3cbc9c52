"""The seam for a kind of search: when and how it begins, what it proposes and learns, and when it has stalled."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.state import Bulk, Counts, Progress
from psajax.generation.records import Sampler, Tile
from psajax.generation.stage import Generation
from psajax.generation.structure import Structure
from psajax.state.run import State
from psajax.state.search import Search


class Role(enum.IntEnum):
    """Kinds with one role differ only in how they begin. Files hold this number, so a new kind takes a new one."""

    GLOBAL = 0
    LOCAL = 1
    NEAR = 2
    AXES = 3
    DESCENT = 4


class Start(enum.IntEnum):
    FRESH = 0
    BEST = 1
    HALFWAY = 2  # from the best point to its rival
    PAUSED = 3  # the mean of the search that pauses, whose σ and covariance then stand in for the first ones


class Situation(NamedTuple):
    """When a search ends or pauses."""

    structure: Structure
    counts: Counts
    adapted: Array  # that search had a distribution, which might have converged
    pauses: Array
    converged: Array  # it or another has, on the best value
    untested: Array  # and that minimum awaits a kind that `tests_minima`
    has_best: Array  # some value was finite
    distance: Array  # from the best point to its rival, relative to the first width
    width: Array  # this and the next two are random numbers in (0, 1)
    size: Array
    lot: Array
    state: State | None = None  # for a kind that has a stage of its own

    @property
    def wants_local(self) -> Array:
        return self.counts.locals_are_due | self.counts.look_simple

    @property
    def wants_variety(self) -> Array:
        return self.counts.locals_are_due & ~self.counts.look_simple


class Successor(NamedTuple):
    """The next search. σ and the population are multiples of the first search's."""

    role: Array
    start: Array
    sigma: Array
    popsize: Array
    least_popsize: Array  # in candidates


class View(NamedTuple):
    """What a kind knows when it proposes, beside the sampler."""

    role: Array
    best_x: Array
    kinds: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Kind:
    """A hook runs in all lanes, and counts in those with this role. `usual` is what the scheme would decide."""

    name: ClassVar[str]
    role: ClassVar[int]
    adapts: ClassVar[bool] = True  # its distribution learns from its ranks, and may converge
    resizes: ClassVar[bool] = False  # it adapts its population
    votes: ClassVar[bool] = False  # it begins afresh, so it is an independent witness of a minimum
    has_own_candidates: ClassVar[bool] = False  # `steer` or `propose` changes them
    tests_minima: ClassVar[bool] = False  # none counts as a success until it `has_tested`

    def applies(self, situation: Situation) -> Array | bool:
        """The first kind of a scheme that does comes next."""
        return True

    def plan(self, situation: Situation) -> Successor:
        return self.successor(situation, Start.FRESH)

    def successor(
        self, situation: Situation, start: Start, sigma: Any = 1, popsize: Any = 1, least_popsize: Any = 0
    ) -> Successor:
        zero = jnp.zeros_like(situation.lot, jnp.int32)
        sizes = (jnp.full_like(situation.lot, each) for each in (sigma, popsize, least_popsize))
        return Successor(zero + int(self.role), zero + int(start), *sizes)

    def begin(self, search: Search) -> Any:
        """Its private state in a new search: a pytree with lanes last, which is saved under its `name`."""
        return None

    def steer(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        """The candidates, before they are folded into the space."""
        return tile.x

    def propose(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        """And after."""
        return tile.x

    def bulk(self, usual: Bulk, generation: Generation) -> Bulk:
        return usual

    def learn(self, own: Any, generation: Generation) -> Any:
        return own

    def tracked(self, usual: Progress, before: Progress, generation: Generation, improved: Array) -> Progress:
        """`improved` says whether the run's best value did."""
        return usual

    def has_tested(self, usual: Array, search: Search) -> Array:
        return usual

    def has_stalled(self, usual: Array, structure: Structure, search: Search) -> Array:
        return usual

    def verdict(self, usual: Array, generation: Generation) -> Array:
        return usual

    def has_settled(self, state: State) -> Array | None:
        """Its own evidence that the best minimum is the lowest, whatever search is at work. For NumPy arrays too."""
        return None

    def charge(self, usual: Array, generation: Generation, leads: Array) -> Array:
        """For the generation's evaluations. The less a kind is charged, the larger its share."""
        return usual

    def leave(self, own: Any, state: State, ended: Array) -> State:
        """What its private state means for later searches, in the lanes in which a search of this kind has `ended`."""
        return state
