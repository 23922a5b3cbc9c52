"""The two choices that tell the methods apart, each a function of one generation's scalars."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from psajax.core import correction
from psajax.core.step import Step
from psajax.state.params import Params
from psajax.state.search import Search


@dataclasses.dataclass(frozen=True)
class Rules:
    """The built-in ones. The fields of a step have an axis of lanes here."""

    read_all: ClassVar[bool] = False  # so none of a step's fields may be skipped

    @property
    def functions(self) -> tuple[Any, ...]:
        """The caller's, as programs."""
        return ()

    def completed(self, step: Step, search: Search) -> Step:
        """With what the equations do not compute anyway."""
        return step

    def next_size(self, step: Step, params: Params) -> Array:
        """Real-valued, and not yet clipped."""
        return step.wanted  # type: ignore[no-any-return]

    def correction(self, step: Step, params: Params, room: Array) -> tuple[Array, Array]:
        """The factor on σ, and a `Branch` to report. `room` is for the bounded rule."""
        return correction.correct(step, params, room), correction.branch_taken(step, params, room)

    def checked(self, step: Step, size: Array, factor: Array) -> tuple[Array, Array | None]:
        """A factor that is safe to apply, and the lanes where an answer made no sense, if there can be any."""
        return factor, None
