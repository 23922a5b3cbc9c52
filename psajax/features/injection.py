"""This module puts the points that a caller passes as `inject` in place of a run's first candidates."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.generation import foreign
from psajax.generation.records import Activity, Sampler, Tile
from psajax.generation.stage import Stage
from psajax.state.run import State


@dataclasses.dataclass(frozen=True)
class Injection(Stage):
    """This stage proposes the caller's points in order until all are evaluated. Its state is those, `[n, points]`."""

    name: ClassVar[str] = "injected"
    place: ClassVar[int] = 70

    def activity(self, state: State, activity: Activity) -> Activity:
        return activity._replace(is_given=state.evaluations < self.of(state).shape[1])

    def for_sampling(self, state: State) -> tuple[Array, Array]:
        return self.of(state), state.evaluations

    def propose(self, sampler: Sampler, rows: Array, tile: Tile) -> Tile:
        points, used = self.of(sampler)
        index = jnp.minimum(used, points.shape[1]) + rows
        waiting = jnp.take_along_axis(points, index[None], axis=1, mode="clip")
        return foreign.with_points(sampler, tile, waiting, index < points.shape[1])
