"""A limit on λ that leaves a run enough generations. In many dimensions PSA alone would spend a budget on a few."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.generation.stage import Stage
from psajax.state.params import UNLIMITED, Params
from psajax.state.run import State

GENERATIONS = 300  # in a budget, at least
_FORESEEN = 3  # times the evaluations so far stand in for a budget


@dataclasses.dataclass(frozen=True)
class Pacing(Stage):
    name: ClassVar[str] = "pacing"
    place: ClassVar[int] = 30
    generations: ClassVar[int] = GENERATIONS

    def next_size(self, state: State, wanted: Array, params: Params) -> Array:
        has_budget = (params.max_evals < UNLIMITED) & (params.patience == UNLIMITED)
        left = params.max_evals - state.evaluations - state.due
        budget, spent, left = (each.astype(wanted.dtype) for each in (params.max_evals, state.evaluations, left))
        most = jnp.where(has_budget, budget / self.generations, _FORESEEN / self.generations * spent)
        return jnp.minimum(wanted, jnp.minimum(most, left))
