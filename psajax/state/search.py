"""One search, and what a run with restarts remembers about all of its searches."""

import enum
from typing import NamedTuple

from jax import Array

from psajax.state.constraints import Lagrangian


class Role(enum.IntEnum):
    """What a search is for, among a run's restarts."""

    GLOBAL = 0  # adapts its population
    LOCAL = 1  # keeps its population, as do the others
    NEAR = 2  # starts from the best point, so it is no independent witness of a minimum
    AXES = 3  # learns nothing: each candidate is the best point with one coordinate changed


class Progress(NamedTuple):
    number: Array  # among the run's searches; −1 marks an empty parking place
    level: Array  # a smoothed, cautious estimate of f around the mean; unlike the best value, noise does not bias it
    record: Array  # the lowest level so far
    stale: Array  # generations since
    widest: Array
    age: Array  # generations
    least_popsize: Array  # if it adapts its population


class Search(NamedTuple):
    """One descent of the distribution: everything that a restart replaces."""

    mean: Array  # before folding into the box
    sigma: Array
    factor: Array
    size: Array  # λ, real-valued
    popsize: Array  # round(λ)
    p_sigma: Array
    p_c: Array  # whitened: A⁻¹ pc
    p_theta_mean: Array | None  # None when the population is fixed
    p_theta_cov: Array | None
    gamma_sigma: Array
    gamma_c: Array
    gamma_theta: Array
    role: Array
    still: Array  # generations in a row whose values agreed
    blind: Array  # generations in a row without a finite value
    progress: Progress | None = None  # kept by the restart scheme
    lagrangian: Lagrangian | None = None


class Books(NamedTuple):
    """What a run has spent on which searches, kept like accounts. A scheme decides on these."""

    searches: Array  # begun so far
    global_evaluations: Array  # at the scheme's rates
    local_evaluations: Array
    agreeing: Array  # searches that converged on the best value
    differing: Array  # and those that ended otherwise

    @property
    def lead(self) -> Array:
        return self.agreeing - self.differing

    @property
    def locals_are_due(self) -> Array:
        return self.local_evaluations < self.global_evaluations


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


class Restarts(NamedTuple):
    books: Books
    leader: Leader
    rival: Rival
    improved_at: Array  # evaluations at the last real gain of `best_f`
    converged: Array  # a search has converged on `best_f`
    origin: tuple[Array, Array, Array]  # the first mean, σ and factor
    parked: Search | None
    last_end: Array | None = None  # of a search that differed, NaN at first; kept with constraints or integers


class Neighbours(NamedTuple):
    """The check of the best point against those that differ from it in one or two integers."""

    left: Array  # to be tried; 0 while a search is at work
    gained: Array  # this check has moved the best point
    claimed: Array  # a search had converged when it began
    idle: Array  # evaluations of narrow searches since the last gain; −1 once these whole numbers have been checked


class Surrogate(NamedTuple):
    """What a model of the objective is fitted to: the current search's last true values, newest first."""

    points: Array  # [n, places], before folding into the box
    values: Array  # infinite at an empty place
    doubt: Array  # 0 if the model ranks candidates as the objective does, 1 if by chance
    due: Array  # candidates to be truly evaluated in the next generation
