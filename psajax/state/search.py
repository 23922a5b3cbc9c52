"""One search, and what a run with restarts remembers about all of its searches."""

import enum
from typing import NamedTuple

from jax import Array


class Role(enum.IntEnum):
    """What a search is for, among a run's restarts."""

    GLOBAL = 0  # adapts its population
    LOCAL = 1  # keeps its population


class Progress(NamedTuple):
    number: Array  # among the run's searches; −1 marks an empty parking place
    level: Array  # a smoothed, cautious estimate of f around the mean; unlike the best value, noise does not bias it
    record: Array  # the lowest level so far
    stale: Array  # generations since
    widest: Array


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


class Books(NamedTuple):
    """What a run has spent on which searches, kept like accounts. A scheme decides on these."""

    searches: Array  # begun so far
    global_evaluations: Array
    local_evaluations: Array


class Leader(NamedTuple):
    """The search with the lowest level."""

    number: Array
    level: Array
    mean: Array
    verdict: Array


class Restarts(NamedTuple):
    books: Books
    leader: Leader
    improved_at: Array  # evaluations at the last real gain of `best_f`
    converged: Array  # a search has converged on `best_f`
    origin: tuple[Array, Array, Array]  # the first mean, σ and factor
    parked: Search | None
