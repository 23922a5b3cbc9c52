"""Restart schemes: which search comes next, and when the current one should make way."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.kernels.lanes import choose
from psajax.state.search import Books, Role

APART = 1e-3  # two points are, by this share of the first width
CLEAR_LEAD = 3  # of the searches that agree over those that differ


class Situation(NamedTuple):
    """What a scheme knows when a search ends or pauses."""

    dim: int
    books: Books
    role: Array  # of that search
    pauses: Array
    discovered: Array  # it is the first to converge on the best value
    converged: Array  # it or another has
    has_best: Array  # some value was finite
    distance: Array  # from the best point to its rival, relative to the first width


class Start(enum.IntEnum):
    FRESH = 0
    BEST = 1
    HALFWAY = 2  # from the best point to its rival
    PAUSED = 3  # the mean of the search that pauses, whose σ and covariance then stand in for the first ones


class Successor(NamedTuple):
    """The next search. Sizes are multiples of the first search's."""

    role: Array
    start: Array
    sigma: Array
    popsize: Array


def _plan(like: Array, role: Role, start: Start, sigma: Any = 1, popsize: Any = 1) -> Successor:
    zero = jnp.zeros_like(like, jnp.int32)
    return Successor(zero + int(role), zero + int(start), jnp.full_like(like, sigma), jnp.full_like(like, popsize))


@dataclasses.dataclass(frozen=True)
class Scheme:
    """Plain restarts: the same search again, from a new start. A 0 switches a part off."""

    first_role: int = int(Role.GLOBAL)
    interleaves: bool = False  # a long search pauses while local ones run
    mirrored: bool = False  # local searches draw their candidates in opposite pairs
    robust: bool = False  # a search is judged by the quartiles of its values, not by their mean and span
    tries_start: bool = False  # the first candidate is the start itself
    give_up: float = 0.0  # end a search that trails the best by this many spans of its values
    thorough: bool = False  # but not the local ones whose number is a square
    patience: float = 3.0  # for a fixed population, in units of 10 + 10 n / λ generations without progress
    seniority: float = 0.0  # and for this share of its generations more
    long_from: float = math.inf  # generations a dimension; from then a local search counts as long, like a global one
    probes: float = 0.0  # a search along the axes ends after so many in each without a gain
    rate_if_leading: float = 1.0  # the books charge a global search's evaluations at this rate
    rate_if_wide: float = 1.0  # and at this, if it does not lead and is wider than at the start
    growth: float = 0.0  # a new global search's population is at least this share of their charges, over n
    confirmations: int = 0  # this lead of the searches that agree ends a run that has no budget

    def plan(self, situation: Situation, uniform: Array) -> Successor:
        """`uniform` holds three random numbers in (0, 1) per lane."""
        return _plan(uniform[0], Role.GLOBAL, Start.FRESH)


@dataclasses.dataclass(frozen=True)
class Staged(Scheme):
    """Nishida and Akimoto's scheme as the paper tells it: CMA-ES, PSA from its optimum, then PSA with a small σ."""

    first_role: int = int(Role.LOCAL)

    def plan(self, situation: Situation, uniform: Array) -> Successor:
        narrow = _plan(uniform[0], Role.GLOBAL, Start.FRESH, 10 ** (-2 * uniform[0]))
        return choose(situation.books.searches == 1, _plan(uniform[0], Role.GLOBAL, Start.BEST), narrow)


@dataclasses.dataclass(frozen=True)
class Auto(Scheme):
    """CMA-ES first, then PSA searches that share the budget with small ones. docs/algorithm.md gives the reasons."""

    first_role: int = int(Role.LOCAL)
    interleaves: bool = True
    mirrored: bool = True
    robust: bool = True
    tries_start: bool = True
    give_up: float = 10.0
    thorough: bool = True
    patience: float = 1.5
    seniority: float = 0.3
    long_from: float = 100.0
    probes: float = 60.0
    rate_if_leading: float = 0.25
    rate_if_wide: float = 2.0
    growth: float = 0.1
    confirmations: int = 12
    sigma_decades: float = 2.0  # a local search is up to this much narrower
    popsize_doublings: float = 3.0  # and up to this much larger
    refine_share: float = 0.25  # of the local searches, while none has converged on the best point
    axes_share: float = 0.1  # of the others
    scout_share: float = 0.3
    halfway_share: float = 0.35  # but at most 1 / n, since a line is less and less of the space

    def plan(self, situation: Situation, uniform: Array) -> Successor:
        books, (width, size, kind) = situation.books, uniform
        local = books.locals_are_due | looks_simple(books)
        varies = local & ~looks_simple(books)
        refines = (situation.role == int(Role.AXES)) | (books.searches == 1) | (local & (size < self.refine_share))
        refines &= situation.has_best & ~situation.converged
        probes = (situation.discovered | (varies & (kind < self.axes_share))) & situation.has_best & (self.probes > 0)
        halfway = varies & (situation.distance > APART) & (1 - kind < min(self.halfway_share, 1 / situation.dim))
        scouts = situation.pauses & (kind < self.axes_share + self.scout_share)

        narrower = 10 ** (-self.sigma_decades * width)
        larger = jnp.where(varies, 2 ** (self.popsize_doublings * size), 1)
        between = jnp.minimum(situation.distance / 2, 1) * narrower**0.5
        cases = [
            (refines, _plan(width, Role.NEAR, Start.BEST, narrower / 100)),
            (probes, _plan(width, Role.AXES, Start.BEST)),
            (halfway, _plan(width, Role.NEAR, Start.HALFWAY, between)),
            (scouts, _plan(width, Role.NEAR, Start.PAUSED, narrower**0.5 / 5)),
            (local, _plan(width, Role.LOCAL, Start.FRESH, narrower, larger)),
        ]
        plan = super().plan(situation, uniform)
        for applies, case in reversed(cases):
            plan = choose(applies, case, plan)
        return plan


def looks_simple(books: Books) -> Array:
    """None has differed or most end alike, and a few more like the first may settle the matter."""
    return ((books.lead > 0) | (books.differing == 0)) & (books.lead < CLEAR_LEAD)


SCHEMES = {"plain": Scheme(), "staged": Staged(), "auto": Auto()}
