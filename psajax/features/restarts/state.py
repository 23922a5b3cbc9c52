"""What a run with restarts remembers about its searches, and the names under which it is saved."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from psajax.covariance import Covariance
from psajax.generation.stage import stage_named
from psajax.state import storage
from psajax.state.run import State
from psajax.state.search import Search

NAME = "restarts"
NOBODY = -1  # the number of the search in an empty parking place
APART = 1e-3  # two points are, by this share of the first width
CLEAR_LEAD = 3  # of the searches that agree over those that differ

Holder = TypeVar("Holder", State, Search)


class Bulk(NamedTuple):
    """Where a generation's values lie."""

    low: Array
    centre: Array
    high: Array
    span: Array


class Progress(NamedTuple):
    """Kept in each search."""

    role: Array  # it names the search's `Kind`
    number: Array  # among the run's searches
    level: Array  # a smoothed, cautious estimate of f around the mean; unlike the best value, noise does not bias it
    record: Array  # the lowest level so far
    stale: Array  # generations since
    widest: Array
    age: Array  # generations
    least_popsize: Array  # if it adapts its population
    kinds: dict[str, Any]  # the private state of those that have one
    scatter: Array | None = None  # of its generations' values around the level; kept by a wary scheme

    @staticmethod
    def none_yet(role: Array, number: Array, like: Array, kinds: dict[str, Any]) -> "Progress":
        unknown, zero = jnp.full_like(like, jnp.inf), jnp.zeros_like(number)
        return Progress(role, number, unknown, unknown, zero, jnp.zeros_like(like), zero, zero, kinds)

    def named(self) -> dict[str, Any]:
        arrays = {"role": self.role, "number": self.number, "level": self.level, "record": self.record}
        arrays |= {"stale": self.stale, "widest": self.widest, "age": self.age, "least_popsize": self.least_popsize}
        return {"scatter": self.scatter} | arrays | storage.by_path(self.kinds)


class Counts(NamedTuple):
    """What a run has spent on which searches, and how they ended."""

    searches: Array  # begun so far
    long_evaluations: Array  # at the rates that their kinds are charged
    local_evaluations: Array
    agreeing: Array  # searches that converged on the best value
    differing: Array  # and those that ended otherwise

    @property
    def lead(self) -> Array:
        return self.agreeing - self.differing

    @property
    def locals_are_due(self) -> Array:
        return self.local_evaluations < self.long_evaluations

    @property
    def look_simple(self) -> Array:
        """None has differed or most end alike, and a few more like the first may settle the matter."""
        return ((self.lead > 0) | (self.differing == 0)) & (self.lead < CLEAR_LEAD)


class Leader(NamedTuple):
    """The search with the lowest level."""

    number: Array
    level: Array
    mean: Array
    verdict: Array


class Rival(NamedTuple):
    """The lowest end of a search that lies apart from the best point."""

    x: Array
    level: Array  # infinite until there is one


class Distribution(NamedTuple):
    mean: Array
    sigma: Array
    covariance: Covariance

    @staticmethod
    def of(search: Search) -> "Distribution":
        return Distribution(search.mean, search.sigma, search.covariance)


class Restarts(NamedTuple):
    """Kept in the run."""

    counts: Counts
    leader: Leader
    rival: Rival
    improved_at: Array  # evaluations at the last real gain of `best_f`
    converged: Array  # a search has converged on `best_f`
    untested: Array | None  # on a new minimum; kept if a kind tests them
    origin: Distribution  # of the first search
    parked: Search | None
    last_end: Array | None  # of a search that differed, NaN at first; kept if a stage makes corners

    def named(self) -> dict[str, Any]:
        arrays = {
            "searches": self.counts.searches,
            "global_evaluations": self.counts.long_evaluations,
            "local_evaluations": self.counts.local_evaluations,
            "agreeing": self.counts.agreeing,
            "differing": self.counts.differing,
            "leader.number": self.leader.number,
            "leader.level": self.leader.level,
            "leader.mean": self.leader.mean,
            "leader.verdict": self.leader.verdict,
            "rival.x": self.rival.x,
            "rival.level": self.rival.level,
            "last_end": self.last_end,
            "improved_at": self.improved_at,
            "converged": self.converged,
            "untested": self.untested,
            "origin.mean": self.origin.mean,
            "origin.sigma": self.origin.sigma,
        }
        arrays |= storage.prefixed("origin", storage.by_path(self.origin.covariance))
        return arrays | ({} if self.parked is None else storage.of_search("parked", self.parked))


def has_restarts(state: State) -> bool:
    return stage_named(state, NAME) is not None


def restarts_of(state: State) -> Restarts:
    return stage_named(state, NAME).of(state)  # type: ignore[no-any-return]


def progress_of(search: Search) -> Progress:
    return stage_named(search, NAME).of(search)  # type: ignore[no-any-return]


def replaced(holder: Holder, own: Restarts | Progress) -> Holder:
    return stage_named(holder, NAME).put(holder, own)  # type: ignore[no-any-return]
