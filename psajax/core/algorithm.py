"""This module defines the settings of the equations that are fixed when a program is compiled."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psajax.core.constants import Constants, constant_table, look_up
from psajax.core.equations import Equations
from psajax.covariance import FORMS, Covariance


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """An Algorithm holds the static settings of CMA-ES, and looks up the constants that follow from them."""

    dim: int
    min_popsize: int
    max_popsize: int
    factorization: str = "cholesky"
    active: bool = False
    schedule: Callable[[Array], Array] | None = None  # maps a generation's number to κ, replacing `Params.kappa`
    equations: Equations = dataclasses.field(default_factory=Equations)
    popsize_step: int = 1  # λr is rounded to a multiple of this; use it only if every search begins at λmin
    variant: type[Covariance] | None = None  # replaces the class that `factorization` names
    damping: float = 1.0  # a dσ below 1 is multiplied by this factor, but not beyond 1

    @property
    def form(self) -> type[Covariance]:
        """Return the class that represents the covariance."""
        return self.variant or FORMS[self.factorization]

    @property
    def adapts_population(self) -> bool:
        return self.min_popsize < self.max_popsize

    @property
    def matrix_entries(self) -> int:
        """Return how many numbers one run's covariance stores."""
        return self.form.numbers(self.dim)

    def kappa(self, number: Array, generation: Array) -> Array:
        """Return each lane's κ: the schedule's value, clipped to [0, 1], or `number` if there is no schedule."""
        if self.schedule is None:
            return number
        return jnp.clip(jax.vmap(self.schedule)(generation).astype(number.dtype), 0, 1)

    def constants(self, popsize: Array, dtype: Any) -> Constants:
        """Return the constants of CMA-ES for each lane's population size."""
        return look_up(self._table, popsize - self.min_popsize, dtype)

    def rho_at_edge(self, dtype: Any) -> Any:
        """Return ρ at twice the smallest population (or λmax, if that is less), where the bounded correction ends."""
        return self._table.rho[: self.min_popsize + 1][-1].astype(dtype)

    @property
    def _table(self) -> Constants:
        """Return the constants for every population size, with `damping` applied to dσ."""
        table = constant_table(self.dim, self.min_popsize, self.max_popsize, self.form)
        return table._replace(d_sigma=table.d_sigma.clip(min=(self.damping * table.d_sigma).clip(max=1)))
