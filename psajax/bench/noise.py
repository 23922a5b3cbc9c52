"""This module judges a noisy run by the true values of its candidates, while the optimiser sees only the noisy ones."""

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
    """This is an objective with two outputs, the noisy value and the true one."""

    def outputs(self, x: Array, key: Array | None, arrays: tuple[Array, ...]) -> Array:
        return jnp.asarray(self.fun(self.point(x), key, *self.arguments(arrays)))


@dataclasses.dataclass(frozen=True)
class _TrueMilestones(Milestones):
    """This stage records milestones by the true values, ranks by the noisy ones, and ends a run at the last target."""

    # This stage comes last, so that its verdict is final. No stage in a benchmark ranks before it.
    place: ClassVar[int] = 99

    def rank(
        self, structure: Structure, sampler: Sampler, rows: Array, tile: Tile, values: Array
    ) -> tuple[Tile, Array]:
        return super().rank(structure, sampler, rows, tile, values[..., 1])[0], values[..., 0]

    def conclude(self, generation: Generation) -> Generation:
        is_open = self.of(generation.after).reached[-1] == 0
        return generation._replace(verdict=where_or(is_open, generation.verdict, int(Status.TARGET)))


def judged_by_true_values(problem: Problem) -> Problem:
    """Adapt a problem to a `fun` that returns a noisy and a true value, so that its milestones use the true one."""
    beginning = dataclasses.replace(
        problem.beginning, features={_TrueMilestones(): problem.beginning.features[Milestones()]}
    )
    return dataclasses.replace(problem, beginning=beginning, function=_SeenAndTrue)
