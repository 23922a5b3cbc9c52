"""Restart schemes: which search comes next, and when the current one should make way."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.state.search import Books, Role

_GLOBAL, _LOCAL, _NEAR, _AXES = map(int, (Role.GLOBAL, Role.LOCAL, Role.NEAR, Role.AXES))
APART = 1e-3  # of the first width
CLEAR_LEAD = 3  # of the searches that agree over those that differ


class Situation(NamedTuple):
    """What a scheme knows when a search ends or pauses."""

    books: Books
    role: Array  # of that search
    pauses: Array  # a global search, which will go on
    has_best: Array  # some value was finite
    distance: Array  # from the best point to its rival, relative to the first width
    discovered: Array  # it is the first to converge on the best value
    converged: Array  # it or another has


class Plan(NamedTuple):
    """The next search. Sizes are multiples of the first search's."""

    role: Array
    sigma: Array
    popsize: Array
    from_best: Array  # start at the best point instead of a new one
    halfway: Array  # or halfway from there to its rival
    scouts: Array  # start as a copy of the search that pauses, and relative to its σ


@dataclasses.dataclass(frozen=True)
class Scheme:
    """Plain restarts: the same search again, from a new start."""

    first_role: int = _GLOBAL
    interleaves: bool = False  # a global search pauses while local ones run
    mirrored: bool = False  # local searches draw their candidates in opposite pairs
    robust: bool = False  # a search is judged by the quartiles of its values, not by their mean and span
    tries_start: bool = False  # the first candidate is the start itself
    give_up: float = 0.0  # end a search that trails the best by this many spans of its values; 0: never
    patience: float = 3.0  # for a fixed population, in units of 10 + 10 n / λ generations without progress
    seniority: float = 0.0  # and for this share of its generations more
    long_from: float = math.inf  # generations a dimension; a local search then shares the budget like a global one
    probes: float = 0.0  # a search along the axes ends after so many in each without a gain; 0: there is none
    confirmations: int = 0  # this lead of the searches that agree ends a run that has no budget; 0: none does

    def plan(self, situation: Situation, uniform: Array) -> Plan:
        """`uniform` holds three random numbers in (0, 1) per lane."""
        one = jnp.ones_like(uniform[0])
        return Plan(jnp.full_like(situation.role, _GLOBAL), one, one, one < 0, one < 0, one < 0)


@dataclasses.dataclass(frozen=True)
class Staged(Scheme):
    """Nishida and Akimoto's scheme as the paper tells it: CMA-ES, PSA from its optimum, then PSA with a small σ."""

    first_role: int = _LOCAL

    def plan(self, situation: Situation, uniform: Array) -> Plan:
        second = situation.books.searches == 1
        sigma = jnp.where(second, 1, 10 ** (-2 * uniform[0]))
        return super().plan(situation, uniform)._replace(sigma=sigma, from_best=second)


@dataclasses.dataclass(frozen=True)
class Auto(Scheme):
    """CMA-ES first, then PSA searches that share the budget with small, narrow ones. docs/bbob.md has the ablation."""

    first_role: int = _LOCAL
    interleaves: bool = True
    mirrored: bool = True
    robust: bool = True
    tries_start: bool = True
    give_up: float = 10.0
    patience: float = 1.5
    seniority: float = 0.3
    long_from: float = 100.0
    probes: float = 60.0
    confirmations: int = 12
    sigma_decades: float = 2.0  # a local search is up to this much narrower
    popsize_doublings: float = 3.0  # and up to this much larger
    axes_share: float = 0.1  # of the local searches
    near_share: float = 0.35
    refine_share: float = 0.5
    scout_share: float = 0.3

    def plan(self, situation: Situation, uniform: Array) -> Plan:
        books, has_best = situation.books, situation.has_best
        local, varies = books.locals_are_due | looks_simple(books), ~looks_simple(books)
        # Two things follow at once: probes from a new minimum, and a descent from a best point that is none.
        refines = has_best & ~situation.converged & ((situation.role == _AXES) | (books.searches == 1) | (local & (uniform[1] < self.refine_share)))
        probes = has_best & (situation.discovered | (local & varies & (uniform[2] < self.axes_share)))
        probes &= ~refines & (self.probes > 0)
        between = local & varies & (situation.distance > APART) & (1 - uniform[2] < self.near_share)
        scouts = situation.pauses & ~probes & ~refines & ~between & (uniform[2] < self.axes_share + self.scout_share)
        narrower = 10 ** (-self.sigma_decades * uniform[0])

        def by_case(refined: Array | float, probed: Array | float, near: Array | float, fresh: Array | float) -> Array:
            return jnp.where(refines, refined, jnp.where(probes, probed, jnp.where(between, near, fresh)))

        larger = jnp.where(local & varies, 2 ** (self.popsize_doublings * uniform[1] ** 2), 1)
        return Plan(
            role=by_case(_NEAR, _AXES, _NEAR, jnp.where(scouts, _NEAR, jnp.where(local, _LOCAL, _GLOBAL))).astype(jnp.int32),
            sigma=by_case(narrower / 100, 1, jnp.minimum(situation.distance, 2) * narrower**0.5 / 2, jnp.where(scouts, narrower**0.5 / 5, jnp.where(local, narrower, 1))),
            popsize=by_case(1, 1, 1, jnp.where(scouts, 1, larger)),
            from_best=refines | probes | between,
            halfway=between & ~refines & ~probes,
            scouts=scouts,
        )


def looks_simple(books: Books) -> Array:
    """Most searches end alike, and a few more like the first may settle the matter. Once they have, all kinds follow."""
    return (books.lead >= 0) & (books.lead < CLEAR_LEAD)


SCHEMES = {"plain": Scheme(), "staged": Staged(), "auto": Auto()}
