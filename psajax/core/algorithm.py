"""What the equations fix when a program is compiled."""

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
    dim: int
    min_popsize: int
    max_popsize: int
    factorization: str = "cholesky"
    active: bool = False
    schedule: Callable[[Array], Array] | None = None  # generation -> κ, in place of the number in the params
    equations: Equations = dataclasses.field(default_factory=Equations)
    popsize_step: int = 1  # λr is a multiple of it, where every search begins at λmin
    variant: type[Covariance] | None = None  # of the form that `factorization` names
    damping: float = 1.0  # a dσ below 1 grows by this factor, up to 1

    @property
    def form(self) -> type[Covariance]:
        return self.variant or FORMS[self.factorization]

    @property
    def adapts_population(self) -> bool:
        return self.min_popsize < self.max_popsize

    @property
    def matrix_entries(self) -> int:
        return self.form.numbers(self.dim)

    def kappa(self, number: Array, generation: Array) -> Array:
        if self.schedule is None:
            return number
        return jnp.clip(jax.vmap(self.schedule)(generation).astype(number.dtype), 0, 1)

    def constants(self, popsize: Array, dtype: Any) -> Constants:
        return look_up(self._table, popsize - self.min_popsize, dtype)

    def rho_at_edge(self, dtype: Any) -> Any:
        """The bounded correction ends at twice the smallest population."""
        return self._table.rho[: self.min_popsize + 1][-1].astype(dtype)

    @property
    def _table(self) -> Constants:
        table = constant_table(self.dim, self.min_popsize, self.max_popsize, self.form)
        return table._replace(d_sigma=table.d_sigma.clip(min=(self.damping * table.d_sigma).clip(max=1)))
