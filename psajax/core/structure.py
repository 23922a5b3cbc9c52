"""What is fixed when a program is compiled."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from psajax.core.constants import Constants, constant_table, look_up
from psajax.core.equations import Equations
from psajax.core.factorization import FACTORIZATIONS, Cholesky
from psajax.core.schemes import Scheme


@dataclasses.dataclass(frozen=True)
class Structure:
    dim: int
    min_popsize: int
    max_popsize: int
    factorization: str = "cholesky"
    active: bool = False
    scheme: Scheme | None = None
    start: Callable[[Array], Array] | None = None  # key -> the mean of a restart
    equations: Equations = dataclasses.field(default_factory=Equations)

    @property
    def form(self) -> Cholesky:
        return FACTORIZATIONS[self.factorization]

    @property
    def adapts_population(self) -> bool:
        return self.min_popsize < self.max_popsize

    def constants(self, popsize: Array, dtype: Any) -> Constants:
        table = constant_table(self.dim, self.min_popsize, self.max_popsize, self.form)
        return look_up(table, popsize - self.min_popsize, dtype)
