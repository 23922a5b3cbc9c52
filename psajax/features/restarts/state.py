"""This module defines what a run with restarts remembers about its searches, and its names in a saved file."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from psajax.covariance import Covariance
from psajax.generation.stage import stage_named
from psajax.state import storage
from psajax.state.run import State
from psajax.state.search import Search

NAME = "restarts"
NOBODY = -1  # the number that `Restarts.parked` has while no search is paused
APART = 1e-3  # two points count as different if they are this many initial widths apart
CLEAR_LEAD = 3  # when agreeing searches outnumber differing ones by this many, other kinds get their turn

Holder = TypeVar("Holder", State, Search)


class ValueSummary(NamedTuple):
    """A bulk summarises where most of a generation's values lie. `progress.summary_of` computes it."""

    low: Array
    centre: Array
    high: Array
    span: Array


class Progress(NamedTuple):
    """Each search carries a `Progress`, which tracks whether it is still improving."""

    role: Array  # the `Role` of the search's kind
    number: Array  # its index among the run's searches
    level: Array  # a smoothed, cautious estimate of f around the mean; unlike the best value, luck does not bias it
    record: Array  # the lowest level so far
    stale: Array  # generations since the level last set a record
    widest: Array  # the largest width that the search has had
    age: Array  # in generations
    least_popsize: Array  # a lower limit on an adapted population
    kinds: dict[str, Any]  # the private state of each kind that has one, by name
    scatter: Array | None = None  # of the generations' values around the level; None unless the scheme is `lead_margin`

    @staticmethod
    def none_yet(role: Array, number: Array, like: Array, kinds: dict[str, Any]) -> "Progress":
        """Return the progress of a search that has not run yet. `like` gives the floats' shape and dtype."""
        unknown, zero = jnp.full_like(like, jnp.inf), jnp.zeros_like(number)
        return Progress(role, number, unknown, unknown, zero, jnp.zeros_like(like), zero, zero, kinds)

    def named(self) -> dict[str, Any]:
        """Return the arrays by their names in a saved file."""
        arrays = {"role": self.role, "number": self.number, "level": self.level, "record": self.record}
        arrays |= {"stale": self.stale, "widest": self.widest, "age": self.age, "least_popsize": self.least_popsize}
        return {"scatter": self.scatter} | arrays | storage.by_path(self.kinds)


class Counts(NamedTuple):
    """These counts record what a run has spent on long and local searches, and how its searches ended."""

    searches: Array  # how many have begun
    long_evaluations: Array  # both totals are weighted by `Kind.charge`
    local_evaluations: Array
    agreeing: Array  # searches that converged on the best value
    differing: Array  # searches that ended in any other way

    @property
    def lead(self) -> Array:
        """Return by how many the agreeing searches outnumber the differing ones."""
        return self.agreeing - self.differing

    @property
    def locals_are_due(self) -> Array:
        """Return whether local searches have been charged less than long ones."""
        return self.local_evaluations < self.long_evaluations

    @property
    def look_simple(self) -> Array:
        """Return whether the searches mostly agree so far, so that a few more plain ones may settle the run."""
        return ((self.lead > 0) | (self.differing == 0)) & (self.lead < CLEAR_LEAD)


class Leader(NamedTuple):
    """The leader is the search with the lowest level. Its mean is reported as `result.mean`."""

    number: Array
    level: Array
    mean: Array
    verdict: Array


class Rival(NamedTuple):
    """The rival is the lowest point, apart from the best one, at which a search has ended."""

    x: Array
    level: Array  # infinite until there is one


class Distribution(NamedTuple):
    """A distribution is the part of a search that a new search can start from."""

    mean: Array
    sigma: Array
    covariance: Covariance

    @staticmethod
    def of(search: Search) -> "Distribution":
        return Distribution(search.mean, search.sigma, search.covariance)


class Restarts(NamedTuple):
    """Each run with restarts carries this state, which outlasts its searches."""

    counts: Counts
    leader: Leader
    rival: Rival
    improved_at: Array  # the evaluation count when `best_f` last fell by more than rounding
    converged: Array  # a search has converged on `best_f`
    untested: Array | None  # the minimum is new and has yet to be tested; None unless a kind `tests_minima`
    origin: Distribution  # the initial distribution, from which fresh starts are drawn
    parked: Search | None  # the long search that is paused; None unless the scheme `interleaves`
    last_end: Array | None  # where the last differing search ended, or NaN; None unless a stage `has_attracting_points`

    def named(self) -> dict[str, Any]:
        """Return the arrays by their names in a saved file."""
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
    """Return a run with new `Restarts`, or a search with new `Progress`."""
    return stage_named(holder, NAME).put(holder, own)  # type: ignore[no-any-return]
