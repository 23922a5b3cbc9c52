"""Restart schemes: which search comes next, and when the current one should make way."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.state.search import Books, Role

_GLOBAL, _LOCAL = int(Role.GLOBAL), int(Role.LOCAL)


class Plan(NamedTuple):
    """The next search. Sizes are multiples of the first search's."""

    role: Array
    sigma: Array
    popsize: Array
    from_best: Array  # start at the best point instead of a new one


@dataclasses.dataclass(frozen=True)
class Scheme:
    """Plain restarts: the same search again, from a new start."""

    first_role: int = _GLOBAL
    interleaves: bool = False  # a global search pauses while local ones run
    mirrored: bool = False  # local searches draw their candidates in opposite pairs
    give_up: float = 0.0  # end a search that trails the best by this many ranges of its values; 0: never
    patience: float = 3.0  # for a fixed population, in units of 10 + 10 n / λ generations without progress

    def plan(self, books: Books, uniform: Array) -> Plan:
        """`uniform` holds two random numbers in (0, 1) per lane."""
        one = jnp.ones_like(uniform[0])
        return Plan(jnp.full_like(books.searches, _GLOBAL), one, one, one < 0)

    def locals_are_due(self, books: Books) -> Array:
        return jnp.zeros_like(books.searches, bool)


@dataclasses.dataclass(frozen=True)
class Staged(Scheme):
    """Nishida and Akimoto's scheme as the paper tells it: CMA-ES, PSA from its optimum, then PSA with a small σ."""

    first_role: int = _LOCAL

    def plan(self, books: Books, uniform: Array) -> Plan:
        second = books.searches == 1
        sigma = jnp.where(second, 1, 10 ** (-2 * uniform[0]))
        return super().plan(books, uniform)._replace(sigma=sigma, from_best=second)


@dataclasses.dataclass(frozen=True)
class Auto(Scheme):
    """CMA-ES first, then PSA searches that share the budget with small, narrow ones. docs/bbob.md has the ablation."""

    first_role: int = _LOCAL
    interleaves: bool = True
    mirrored: bool = True
    give_up: float = 10.0
    patience: float = 1.5
    sigma_decades: float = 2.0  # a local search is up to this much narrower
    popsize_doublings: float = 3.0  # and up to this much larger

    def plan(self, books: Books, uniform: Array) -> Plan:
        local = self.locals_are_due(books)
        return Plan(
            role=jnp.where(local, _LOCAL, _GLOBAL).astype(jnp.int32),
            sigma=jnp.where(local, 10 ** (-self.sigma_decades * uniform[0]), 1),
            popsize=jnp.where(local, 2 ** (self.popsize_doublings * uniform[1] ** 2), 1),
            from_best=jnp.zeros_like(local),
        )

    def locals_are_due(self, books: Books) -> Array:
        return books.local_evaluations < books.global_evaluations


SCHEMES = {"plain": Scheme(), "staged": Staged(), "auto": Auto()}
