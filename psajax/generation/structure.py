"""All that is fixed when a program is compiled."""

import dataclasses
from collections.abc import Callable

from jax import Array

from psajax.core.algorithm import Algorithm
from psajax.core.correction import correct
from psajax.core.population import wanted_size
from psajax.core.rules import CorrectionRule, PopulationRule
from psajax.generation.stage import Quartiles, Stage
from psajax.generation.stopping import Convergence


@dataclasses.dataclass(frozen=True)
class Structure(Algorithm):
    population_rule: PopulationRule = wanted_size
    correction_rule: CorrectionRule = correct
    convergence: Convergence = dataclasses.field(default_factory=Convergence)
    stages: tuple[Stage, ...] = ()  # that every run begins with; its arguments may add others
    start: Callable[[Array], Array] | None = None  # key -> the mean of a later search

    @property
    def quartiles(self) -> Quartiles:
        return max((stage.quartiles for stage in self.stages), default=Quartiles.NONE)

    def adding(self, stage: Stage) -> "Structure":
        """In place of any that has its name."""
        others = (each for each in self.stages if each.name != stage.name)
        return dataclasses.replace(self, stages=tuple(sorted([*others, stage])))

    def without_functions(self) -> "Structure":
        """For a program that calls neither of the caller's functions, so that new ones do not compile it again."""
        return dataclasses.replace(self, start=None, schedule=None)
