"""This module defines the restart schemes, which say what kinds of search follow each other and when one ends."""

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
    """A scheme is a list of kinds of search, with the settings by which searches are judged.

    The settings `give_up`, `age_patience`, `confirmations` and `lead_margin` are switched off by a 0.
    """

    first: Kind
    kinds: tuple[Kind, ...]  # the first that applies comes next, and the last is the fallback
    interleaves: bool = False  # a long search pauses while local ones run
    mirrored: bool = False  # searches with a fixed population draw their candidates in opposite pairs
    learns_scales: bool = False  # learn each coordinate's scale faster than the matrix would (scales.py)
    robust: bool = False  # a search is judged by the quartiles of its values, not by their mean and span
    tries_start: bool = False  # the first candidate is the start itself, so the result is never worse
    give_up: float = 0.0  # end a search that trails the leader's level by this many spans of its own values
    thorough: bool = False  # never cut short a local search whose number is a square; it may be in a long valley
    patience: float = 3.0  # a fixed population may go this many times 10 + 10 n / λ generations without progress
    age_patience: float = 0.0  # the share of a search's age that is added to its patience
    long_from: float = math.inf  # a local search counts as long after this many times n (1 + n/30) generations
    confirmations: int = 0  # a run without a budget ends once agreeing searches outnumber differing ones by this many
    lead_margin: float = (
        0.0  # to become the leader, a search must be lower by this many times the scatter of its values
    )

    @property
    def by_role(self) -> tuple[Kind, ...]:
        """Return one kind for each role that occurs in the scheme."""
        return tuple({kind.role: kind for kind in (self.first, *self.kinds)}.values())

    def plan(self, situation: Situation) -> Successor:
        """Return, in each lane, the plan of the first kind that applies."""
        plan = self.kinds[-1].plan(situation)
        for kind in reversed(self.kinds[:-1]):
            plan = choose(jnp.asarray(kind.applies(situation)), kind.plan(situation), plan)
        return plan

    def ask(self, role: Array, usual: Value, hook: Callable[[Kind], Value]) -> Value:
        """Call `hook` on every kind, and return in each lane the answer of the kind that has the lane's role."""
        answer = usual
        for kind in self.by_role:
            if (own := hook(kind)) is not usual:
                answer = choose(role == int(kind.role), own, answer)
        return answer

    def has(self, role: Array, trait: str) -> Array:
        """Return whether each lane's kind has `trait`, which names one of the boolean class attributes of `Kind`."""
        having = [int(kind.role) for kind in self.by_role if getattr(kind, trait)]
        lacking = [int(kind.role) for kind in self.by_role if not getattr(kind, trait)]
        if not (having and lacking):
            return jnp.full_like(role, bool(having), bool)
        # Each comparison is compiled again into every kernel that uses it, so take the shorter list.
        if len(having) <= len(lacking):
            return functools.reduce(operator.or_, (role == each for each in having))
        return functools.reduce(operator.and_, (role != each for each in lacking))


PLAIN = Scheme(Global(), (Global(),))

# Nishida and Akimoto's scheme, as Fernando and De Silva (arXiv 2506.00825) describe it: CMA-ES, then PSA from its
# optimum, then PSA with a small σ.
STAGED = Scheme(Fresh(), (GlobalFromBest(), Global(decades=2.0)))

# CMA-ES goes first, being the quickest on unimodal functions. Then PSA searches share the budget with local ones.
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
    age_patience=0.3,
    long_from=100.0,
    confirmations=12,
)

# This is for noise under which small searches would only waste the budget, and a whole generation may be lucky.
NOISY = Scheme(Global(), (Global(),), robust=True, tries_start=True, confirmations=12, lead_margin=4.0)

SCHEMES = {"plain": PLAIN, "staged": STAGED, "auto": AUTO, "noisy": NOISY}
