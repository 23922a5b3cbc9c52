"""This module defines `Kind`, the base class for the kinds of search that a restart scheme can start.

A kind says when it comes next and how it begins. It may also change how candidates are drawn and progress is judged.
"""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.state import Counts, Progress, ValueSummary
from psajax.generation.records import Sampler, Tile
from psajax.generation.stage import Generation
from psajax.generation.structure import Structure
from psajax.state.run import State
from psajax.state.search import Search


class Role(enum.IntEnum):
    """A role tells which kind's hooks apply to a running search.

    Kinds with the same role differ only in how they begin. Saved files hold these numbers, so a new role takes a new
    one.
    """

    GLOBAL = 0
    LOCAL = 1
    NEAR = 2
    AXES = 3
    DESCENT = 4


class Start(enum.IntEnum):
    """A `Start` says where the next search's mean is placed."""

    FRESH = 0  # a new draw from the initial distribution, or from the caller's start function
    BEST = 1  # the run's best point
    HALFWAY = 2  # midway between the best point and its rival
    PAUSED = 3  # the mean of the search that pauses; its σ and covariance replace the initial ones too


class Situation(NamedTuple):
    """A situation holds the facts from which the next search is chosen, when one ends or pauses."""

    structure: Structure
    counts: Counts
    adapted: Array  # the outgoing search adapted a distribution, so it had the chance to converge
    pauses: Array  # the outgoing search pauses, and has not ended
    converged: Array  # some search has converged on the best value
    untested: Array  # that minimum has yet to be tested by a kind that `tests_minima`
    has_best: Array  # the run has seen a finite value
    distance: Array  # from the best point to its rival, in initial widths
    width: Array  # uniform in (0, 1), to draw the next σ
    size: Array  # uniform in (0, 1), to draw the next population size
    lot: Array  # uniform in (0, 1), to choose among the kinds
    state: State | None = None  # for a kind that reads a stage of its own

    @property
    def wants_local(self) -> Array:
        """Return whether a local search is due, by the shares of the budget or because the problem looks simple."""
        return self.counts.locals_are_due | self.counts.look_simple

    @property
    def wants_variety(self) -> Array:
        """Return whether a local search is due on a problem that does not look simple, where unusual starts pay."""
        return self.counts.locals_are_due & ~self.counts.look_simple


class Successor(NamedTuple):
    """A successor describes the next search. Its σ and `popsize` are multiples of the first search's."""

    role: Array
    start: Array
    sigma: Array
    popsize: Array
    least_popsize: Array  # a lower limit on an adapted population, as a number of candidates


class View(NamedTuple):
    """A view holds what a kind may read, beside the sampler, when it proposes candidates."""

    role: Array
    best_x: Array
    kinds: dict[str, Any]  # the kinds' private states, by name


@dataclasses.dataclass(frozen=True)
class Kind:
    """A kind of search is a set of hooks, whose defaults give plain CMA-ES from a fresh start.

    Every hook is computed in all lanes, and its answer is used in those whose search has this kind's role. The argument
    `usual` is what the scheme would decide without the hook.
    """

    name: ClassVar[str]
    role: ClassVar[int]
    adapts: ClassVar[bool] = True  # it adapts a distribution to the ranks, and so can converge
    resizes: ClassVar[bool] = False  # it adapts its population size
    votes: ClassVar[bool] = False  # it starts afresh, so its end is independent evidence for or against a minimum
    has_own_candidates: ClassVar[bool] = False  # it overrides `steer` or `propose`
    tests_minima: ClassVar[bool] = False  # a minimum is no success until a search of this kind `has_tested` it

    def applies(self, situation: Situation) -> Array | bool:
        """Return whether this kind may come next. A scheme takes the first of its kinds that applies."""
        return True

    def plan(self, situation: Situation) -> Successor:
        """Return how a new search of this kind begins."""
        return self.successor(situation, Start.FRESH)

    def successor(
        self, situation: Situation, start: Start, sigma: Any = 1, popsize: Any = 1, least_popsize: Any = 0
    ) -> Successor:
        """Build a `Successor` with this kind's role, with each field broadcast over the lanes."""
        zero = jnp.zeros_like(situation.lot, jnp.int32)
        sizes = (jnp.full_like(situation.lot, each) for each in (sigma, popsize, least_popsize))
        return Successor(zero + int(self.role), zero + int(start), *sizes)

    def begin(self, search: Search) -> Any:
        """Return the kind's private state for a new search: a pytree with lanes last, saved under `name`, or None."""
        return None

    def steer(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        """Return the candidates to use, before the bounds are applied."""
        return tile.x

    def propose(self, sampler: Sampler, view: View, rows: Array, tile: Tile) -> Array:
        """Return the candidates to use, after the bounds are applied."""
        return tile.x

    def bulk(self, usual: ValueSummary, generation: Generation) -> ValueSummary:
        """Return the summary of the generation's values by which the search is judged."""
        return usual

    def learn(self, own: Any, generation: Generation) -> Any:
        """Return the kind's private state after this generation. The answer is used whatever the lane's role."""
        return own

    def tracked(self, usual: Progress, before: Progress, generation: Generation, improved: Array) -> Progress:
        """Return the search's progress after this generation. `improved` says whether the run's best value fell."""
        return usual

    def has_tested(self, usual: Array, search: Search) -> Array:
        """Return whether this search has finished testing the best minimum."""
        return usual

    def has_stalled(self, usual: Array, structure: Structure, search: Search) -> Array:
        """Return whether the search should be given up for lack of progress."""
        return usual

    def verdict(self, usual: Array, generation: Generation) -> Array:
        """Return the status with which the search ends, or RUNNING."""
        return usual

    def has_settled(self, state: State) -> Array | None:
        """Return whether this kind's own evidence says that the best minimum is the lowest, or None if it has none.

        The answer counts whichever kind of search is running. The state may hold NumPy arrays.
        """
        return None

    def charge(self, usual: Array, generation: Generation, leads: Array) -> Array:
        """Return how many evaluations this generation is charged. A lower charge earns a larger share of the budget."""
        return usual

    def leave(self, own: Any, state: State, ended: Array) -> State:
        """Return the run's state with what later searches inherit, in the lanes where such a search has `ended`."""
        return state
