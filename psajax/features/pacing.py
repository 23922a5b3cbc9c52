"""This module limits λ so that a run gets enough generations.

In many dimensions, PSA alone would spend the whole budget on a few very large ones.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.generation.stage import Stage
from psajax.state.params import UNLIMITED, Params
from psajax.state.run import State

GENERATIONS = 300  # a budget lasts for at least this many
_FORESEEN = 3  # without a budget, this multiple of the evaluations so far stands in for one


@dataclasses.dataclass(frozen=True)
class Pacing(Stage):
    """This stage limits λ to the budget divided by `generations`, and to the evaluations that are left."""

    name: ClassVar[str] = "pacing"
    place: ClassVar[int] = 30
    generations: ClassVar[int] = GENERATIONS

    def next_size(self, state: State, wanted: Array, params: Params) -> Array:
        has_budget = (params.max_evals < UNLIMITED) & (params.patience == UNLIMITED)
        left = params.max_evals - state.evaluations - state.due
        budget, spent, left = (each.astype(wanted.dtype) for each in (params.max_evals, state.evaluations, left))
        most = jnp.where(has_budget, budget / self.generations, _FORESEEN / self.generations * spent)
        return jnp.minimum(wanted, jnp.minimum(most, left))
