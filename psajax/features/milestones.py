"""This module records the evaluation at which a run first reached each of the values given as `milestones`."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.arrays import namespace
from psajax.features.optional import Feature
from psajax.generation.records import Sampler, Tile
from psajax.generation.stage import Generation, Report
from psajax.generation.structure import Structure
from psajax.kernels.lanes import where_or
from psajax.state.run import State


class Marks(NamedTuple):
    """Marks hold the values to be reached, and when each was."""

    levels: Array
    reached: Array  # the number of the first evaluation at or below each level, counted from 1; 0 until then


@dataclasses.dataclass(frozen=True)
class Milestones(Feature):
    """This feature reports `reached_at`, the evaluation at which a feasible point first reached each level."""

    name: ClassVar[str] = "milestones"
    place: ClassVar[int] = 10  # it must see the objective's values before another stage replaces them with merits
    takes_values: ClassVar[bool] = True

    def set_up(self, state: State, numbers: Array) -> State:
        return self.put(state, Marks(numbers, jnp.zeros_like(numbers, jnp.int32)))

    def for_sampling(self, state: State) -> tuple[Array, Array]:
        return self.of(state).levels, state.due

    def rank(
        self, structure: Structure, sampler: Sampler, rows: Array, tile: Tile, values: Array
    ) -> tuple[Tile, Array]:
        """Note the first feasible row at or below each level. Rows are floats here, which XLA reduces faster."""
        levels, due = self.of(sampler)
        counts, value = rows < due, values
        if values.ndim == 3:
            counts, value = counts & jnp.all(values[..., 1:] <= 0, axis=-1), values[..., 0]
        place = where_or(counts & (value < jnp.inf), jnp.broadcast_to(rows, value.shape).astype(value.dtype), jnp.inf)
        return self.put(tile, jnp.min(where_or(value <= levels[:, None], place, jnp.inf), axis=1)), values

    def merge(self, earlier: Array, later: Array) -> Array:
        return jnp.minimum(earlier, later)

    def learn(self, generation: Generation) -> Generation:
        marks, row = self.of(generation.before), self.of(generation.update.values)
        is_new = generation.running & (marks.reached == 0) & (row < jnp.inf)
        number = generation.before.evaluations + where_or(is_new, row, 0).astype(jnp.int32) + 1
        marks = marks._replace(reached=jnp.where(is_new, number, marks.reached))
        return generation._replace(after=self.put(generation.after, marks))

    def report(self, structure: Structure, state: State, report: Report) -> Report:
        reached = self.of(state).reached
        return {"reached_at": namespace(reached).where(reached > 0, reached, np.inf)}
