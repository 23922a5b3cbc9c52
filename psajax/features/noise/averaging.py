"""This module averages the reported mean over recent generations, since under noise in many dimensions it wanders."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from psajax.features.restarts.state import progress_of, replaced, restarts_of
from psajax.generation.stage import Generation, Stage

_PARTS = 15  # the average covers about the last fifteenth of the search's generations


@dataclasses.dataclass(frozen=True)
class Averaging(Stage):
    """This stage replaces the leading search's reported mean with a running average of its means."""

    name: ClassVar[str] = "averaging"
    place: ClassVar[int] = 30

    def conclude(self, generation: Generation) -> Generation:
        """Update the average. It stays within one standard deviation of the mean, however fast the search moves."""
        state, earlier = generation.after, restarts_of(generation.before).leader
        restarts, own = restarts_of(state), progress_of(state.search)
        leader, age = restarts.leader, jnp.maximum(own.age - 1, 0).astype(earlier.mean.dtype)
        goes_on = generation.activity.searches & (own.number == leader.number) & (own.number == earlier.number)
        lag = jnp.clip(age / (age + _PARTS) * (earlier.mean - leader.mean), -generation.widths, generation.widths)
        leader = leader._replace(mean=jnp.where(goes_on & jnp.isfinite(lag), leader.mean + lag, leader.mean))
        return generation._replace(after=replaced(state, restarts._replace(leader=leader)))
