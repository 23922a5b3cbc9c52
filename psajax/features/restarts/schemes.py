"""Restart schemes: which kinds of search follow each other, and when one should make way."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.kind import Kind, Situation, Successor
from psajax.features.restarts.probes import Probes
from psajax.features.restarts.searches import Fresh, Global, GlobalFromBest, Halfway, Refining, Scout
from psajax.kernels.lanes import choose

Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A 0 switches a part off."""

    first: Kind
    kinds: tuple[Kind, ...]  # the first that applies comes next, and the last always does
    interleaves: bool = False  # a long search pauses while local ones run
    mirrored: bool = False  # searches that keep their population draw their candidates in opposite pairs
    learns_scales: bool = False  # each coordinate's, faster than a matrix would
    robust: bool = False  # a search is judged by the quartiles of its values, not by their mean and span
    tries_start: bool = False  # the first candidate is the start itself
    give_up: float = 0.0  # end a search that trails the best by this many spans of its values
    thorough: bool = False  # but not the local ones whose number is a square
    patience: float = 3.0  # for a fixed population, in units of 10 + 10 n / λ generations without progress
    seniority: float = 0.0  # and for this share of its generations more
    long_from: float = math.inf  # generations a dimension; from then a local search counts as long, like a global one
    confirmations: int = 0  # this lead of the searches that agree ends a run that has no budget
    wary: float = 0.0  # a search takes the lead only by so many times the scatter of its generations' values

    @property
    def by_role(self) -> tuple[Kind, ...]:
        """A kind for each role that a search may have."""
        return tuple({kind.role: kind for kind in (self.first, *self.kinds)}.values())

    def plan(self, situation: Situation) -> Successor:
        plan = self.kinds[-1].plan(situation)
        for kind in reversed(self.kinds[:-1]):
            plan = choose(jnp.asarray(kind.applies(situation)), kind.plan(situation), plan)
        return plan

    def ask(self, role: Array, usual: Value, hook: Callable[[Kind], Value]) -> Value:
        """In each lane, the answer of its own kind."""
        answer = usual
        for kind in self.by_role:
            if (own := hook(kind)) is not usual:
                answer = choose(role == int(kind.role), own, answer)
        return answer

    def has(self, role: Array, trait: str) -> Array:
        """Whether each lane's kind has this one of `Kind`'s traits."""
        having = [int(kind.role) for kind in self.by_role if getattr(kind, trait)]
        lacking = [int(kind.role) for kind in self.by_role if not getattr(kind, trait)]
        if not (having and lacking):
            return jnp.full_like(role, bool(having), bool)
        # Each comparison is compiled again into every kernel that uses it, so take the shorter list.
        if len(having) <= len(lacking):
            return functools.reduce(operator.or_, (role == each for each in having))
        return functools.reduce(operator.and_, (role != each for each in lacking))


PLAIN = Scheme(Global(), (Global(),))

# Nishida and Akimoto's scheme as the paper tells it: CMA-ES, PSA from its optimum, then PSA with a small σ.
STAGED = Scheme(Fresh(), (GlobalFromBest(), Global(decades=2.0)))

# CMA-ES first, then PSA searches that share the budget with small ones.
AUTO = Scheme(
    first=Fresh(),
    kinds=(
        Refining(),
        Probes(),
        Halfway(),
        Scout(),
        Fresh(),
        Global(rate_if_leading=0.25, rate_if_wide=2.0, growth=0.1),
    ),
    interleaves=True,
    mirrored=True,
    learns_scales=True,
    robust=True,
    tries_start=True,
    give_up=10.0,
    thorough=True,
    patience=1.5,
    seniority=0.3,
    long_from=100.0,
    confirmations=12,
)

# Where small searches would only waste the budget, and a whole generation may be lucky.
NOISY = Scheme(Global(), (Global(),), robust=True, tries_start=True, confirmations=12, wary=4.0)

SCHEMES = {"plain": PLAIN, "staged": STAGED, "auto": AUTO, "noisy": NOISY}
