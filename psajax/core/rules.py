"""This module defines the two choices that tell the methods apart: the next population size and the correction."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from psajax.core import correction
from psajax.core.step import Step
from psajax.state.params import Params
from psajax.state.search import Search


@dataclasses.dataclass(frozen=True)
class Rules:
    """Rules applies the built-in rules, and a subclass adds a caller's own. Here a `Step` has an axis of lanes."""

    reads_all_fields: ClassVar[bool] = (
        False  # whether a rule may read any field of a `Step`, so that none may be skipped
    )

    @property
    def functions(self) -> tuple[Any, ...]:
        """Return the caller's rule functions, which are `Program`s once they have been traced."""
        return ()

    def completed(self, step: Step, search: Search) -> Step:
        """Fill in any fields of the step that the rules need and the equations do not compute."""
        return step

    def next_size(self, step: Step, params: Params) -> Array:
        """Return the next population size, which is real-valued and not yet clipped."""
        return step.wanted  # type: ignore[no-any-return]

    def correction(self, step: Step, params: Params, room: Array) -> tuple[Array, Array]:
        """Return the factor on σ and the `Branch` to report. `room` is the argument of the bounded rule."""
        return correction.correct(step, params, room), correction.branch_taken(step, params, room)

    def checked(self, step: Step, size: Array, factor: Array) -> tuple[Array, Array | None]:
        """Return a factor that is safe to apply, and the lanes whose rule gave an invalid answer (None if none can)."""
        return factor, None
