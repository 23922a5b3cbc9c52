"""Under noise a run is judged by the true values of its candidates, which the optimiser must not see."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.features.milestones import Milestones
from psajax.features.objectives import Function
from psajax.generation.records import Sampler, Tile
from psajax.generation.stage import Generation
from psajax.generation.structure import Structure
from psajax.kernels.lanes import where_or
from psajax.solve.problem import Problem
from psajax.state.status import Status


class _SeenAndTrue(Function):
    def outputs(self, x: Array, key: Array | None, arrays: tuple[Array, ...]) -> Array:
        return jnp.asarray(self.fun(self.point(x), key, *self.arguments(arrays)))


@dataclasses.dataclass(frozen=True)
class _TrueMilestones(Milestones):
    place: ClassVar[int] = 99  # its verdict has the last word, and no stage in a benchmark ranks before it

    def rank(
        self, structure: Structure, sampler: Sampler, rows: Array, tile: Tile, values: Array
    ) -> tuple[Tile, Array]:
        return super().rank(structure, sampler, rows, tile, values[..., 1])[0], values[..., 0]

    def conclude(self, generation: Generation) -> Generation:
        is_open = self.of(generation.after).reached[-1] == 0
        return generation._replace(verdict=where_or(is_open, generation.verdict, int(Status.TARGET)))


def judged_by_true_values(problem: Problem) -> Problem:
    """Return the problem for a `fun` that gives the value that is seen, and the true one for its milestones."""
    beginning = dataclasses.replace(
        problem.beginning, features={_TrueMilestones(): problem.beginning.features[Milestones()]}
    )
    return dataclasses.replace(problem, beginning=beginning, function=_SeenAndTrue)
