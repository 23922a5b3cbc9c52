"""This module defines `Feature`, the base class for a stage that one keyword of `minimize` switches on."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from psajax import checks
from psajax.arrays import namespace
from psajax.generation.stage import Stage
from psajax.state.run import State


@dataclasses.dataclass(frozen=True)
class Feature(Stage):
    """A feature is a stage whose `name` is also its keyword. Add it to `features.registry.FEATURES`.

    The keyword takes numbers, which may be traced or `per_run`, and a saved search must have had the same ones.
    What the stage's `report` adds becomes a field of the result, and is saved with it.
    """

    takes_values: ClassVar[bool] = False  # its numbers are values of `fun`, whose sign `maximize` changes

    def read(self, name: str, value: Any) -> Any:
        """Return one run's setting as a flat vector. Errors call it `name`.

        An override may only rearrange the numbers, because for a traced setting it is given their places instead.
        """
        array = checks.numbers(name, value, finite=False)
        if array.ndim > 1 or not array.size:
            raise ValueError(f"{name} must be a number or a list of numbers, but it has shape {array.shape}")
        return namespace(array).atleast_1d(array)

    def set_up(self, state: State, numbers: Array) -> State:
        """Put the feature's first private state into one run, from the numbers that `read` gave."""
        return self.put(state, numbers)
