"""Restart schemes: which search comes next, and when the current one should make way."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.core.state import Role

_GLOBAL, _LOCAL = int(Role.GLOBAL), int(Role.LOCAL)


class Books(NamedTuple):
    """A run's accounts, on which a scheme decides."""

    searches: Array  # begun so far
    global_searches: Array
    global_evaluations: Array
    local_evaluations: Array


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
    local_patience: float = 3.0  # in units of 10 + 10 n / λ generations without progress

    def plan(self, books: Books, uniform: Array, dim: int) -> Plan:
        """`uniform` holds three random numbers in (0, 1) per lane."""
        one = jnp.ones_like(uniform[0])
        return Plan(jnp.full_like(books.searches, _GLOBAL), one, one, one < 0)

    def locals_are_due(self, books: Books, dim: int) -> Array:
        return jnp.zeros_like(books.searches, bool)


@dataclasses.dataclass(frozen=True)
class Staged(Scheme):
    """Nishida and Akimoto's scheme as the paper tells it: CMA-ES, PSA from its optimum, then PSA with a small σ."""

    first_role: int = _LOCAL

    def plan(self, books: Books, uniform: Array, dim: int) -> Plan:
        second = books.searches == 1
        sigma = jnp.where(second, 1, 10 ** (-2 * uniform[0]))
        return super().plan(books, uniform, dim)._replace(sigma=sigma, from_best=second)


@dataclasses.dataclass(frozen=True)
class Auto(Scheme):
    """CMA-ES first, then PSA searches that share the budget with small, narrow ones. docs/bbob.md has the ablation."""

    first_role: int = _LOCAL
    interleaves: bool = True
    mirrored: bool = True
    give_up: float = 30.0
    head_start: float = 500.0  # global evaluations per dimension before local searches get their share
    local_share: float = 1.0  # local evaluations per global one
    sigma_decades: float = 2.0
    popsize_doublings: float = 1.0
    from_best: float = 0.3
    floor_growth: float = 1.0  # of λmin, from one global search to the next

    def plan(self, books: Books, uniform: Array, dim: int) -> Plan:
        local = self.locals_are_due(books, dim)
        floor = self.floor_growth ** jnp.minimum(books.global_searches, 12).astype(uniform.dtype)
        return Plan(
            role=jnp.where(local, _LOCAL, _GLOBAL).astype(jnp.int32),
            sigma=jnp.where(local, 10 ** (-self.sigma_decades * uniform[0]), 1),
            popsize=jnp.where(local, 2 ** (self.popsize_doublings * uniform[1] ** 2), floor),
            from_best=local & (uniform[2] < self.from_best),
        )

    def locals_are_due(self, books: Books, dim: int) -> Array:
        earned = self.local_share * (books.global_evaluations.astype(jnp.float32) - self.head_start * dim)
        return books.local_evaluations.astype(jnp.float32) < earned


SCHEMES = {"plain": Scheme(), "staged": Staged(), "auto": Auto()}
