"""All that is fixed when a program is compiled."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from psajax.compiler import Program
from psajax.core.algorithm import Algorithm
from psajax.core.rules import Rules
from psajax.core.weights import Weighting
from psajax.generation.records import Quartiles
from psajax.generation.stopping import Convergence


@dataclasses.dataclass(frozen=True)
class Structure(Algorithm):
    rules: Rules = dataclasses.field(default_factory=Rules)
    weighting: Weighting = dataclasses.field(default_factory=Weighting)
    convergence: Convergence = dataclasses.field(default_factory=Convergence)
    stages: tuple[Any, ...] = ()  # each `Stage` that every run begins with; its arguments may add others
    start: Callable[[Array], Array] | None = None  # key -> the mean of a later search

    @property
    def quartiles(self) -> Quartiles:
        return max((stage.quartiles for stage in self.stages), default=Quartiles.NONE)

    @property
    def programs(self) -> list[Program]:
        """The caller's functions, once they have been traced."""
        return [each for each in (self.start, self.schedule, *self.rules.functions) if isinstance(each, Program)]

    def adding(self, stage: Any) -> "Structure":
        """In place of any that has its name."""
        others = (each for each in self.stages if each.name != stage.name)
        return dataclasses.replace(self, stages=tuple(sorted([*others, stage])))

    def without_functions(self) -> "Structure":
        """For a program that calls none of the caller's functions, so that new ones do not compile it again."""
        return dataclasses.replace(self, start=None, schedule=None, rules=Rules())
