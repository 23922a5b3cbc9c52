"""All that is fixed when a program is compiled: the equations' part, and the restarts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from psajax import checks
from psajax.core.algorithm import Algorithm
from psajax.core.constants import default_popsize
from psajax.core.factorization import FACTORIZATIONS
from psajax.policy.schemes import SCHEMES, Scheme
from psajax.space.integers import checked_mask

_LARGEST_DEFAULT_BUFFER = 2**24  # numbers
_SCREENED_POPULATIONS = 8  # times λmin, which the local searches of "auto" do not exceed
_MOST_REMEMBERED = 320


@dataclasses.dataclass(frozen=True)
class Structure(Algorithm):
    scheme: Scheme | None = None
    start: Callable[[Array], Array] | None = None  # key -> the mean of a restart
    surrogate: bool = False
    integrality: tuple[bool, ...] | None = None

    @property
    def integers(self) -> int:
        return sum(self.integrality or ())

    @property
    def takes_quartiles(self) -> bool:
        return (self.scheme is not None and self.scheme.robust) or self.integers > 0

    @property
    def screened_rows(self) -> int:
        """The largest population that a surrogate assists."""
        return min(_SCREENED_POPULATIONS * self.min_popsize, self.max_popsize)

    @property
    def remembered(self) -> int:
        """The points of a surrogate: a few more than a quadratic has terms, while a fit stays cheap."""
        return min(3 * (self.dim + 1) * (self.dim + 2) // 5 + 10, _MOST_REMEMBERED)

    def without_functions(self) -> "Structure":
        """For a program that calls neither of the caller's functions, so that new ones do not compile it again."""
        return dataclasses.replace(self, start=None, schedule=None)


def checked_structure(
    dim: int,
    max_popsize: int | None = None,
    factorization: str = "cholesky",
    min_popsize: int | None = None,
    active: bool = False,
    restarts: str | None = None,
    start: Callable[[Array], Array] | None = None,
    integrality: Any = None,
) -> Structure:
    """From the arguments of `PSACMAES`."""
    dim = checks.whole("dim", dim)
    smallest = default_popsize(dim) if min_popsize is None else checks.whole("min_popsize", min_popsize, 2)
    if max_popsize is None:
        largest = max(min(512 * default_popsize(dim), _LARGEST_DEFAULT_BUFFER // dim), smallest)
    else:
        largest = checks.whole("max_popsize", max_popsize, 2 if min_popsize is None else smallest)
    return Structure(
        dim=dim,
        min_popsize=min(smallest, largest),
        max_popsize=largest,
        factorization=checks.one_of("factorization", factorization, FACTORIZATIONS),
        active=bool(active),
        scheme=None if restarts is None else SCHEMES[checks.one_of("restarts", restarts, SCHEMES)],
        start=None if restarts is None else start,
        integrality=None if integrality is None else _checked_integrality(integrality, dim),
    )


def _checked_integrality(integrality: Any, dim: int) -> tuple[bool, ...] | None:
    mask = checked_mask(checks.numbers("integrality", integrality))
    if mask.shape not in ((), (1,), (dim,)):
        raise ValueError(f"integrality must be one boolean or have shape ({dim},), not {mask.shape}")
    return tuple(np.broadcast_to(mask, dim).tolist()) if mask.any() else None
