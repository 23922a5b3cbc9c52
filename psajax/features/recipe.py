"""This module checks the arguments of `PSACMAES`, and assembles the `Structure` that they describe."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from psajax import checks
from psajax.core.constants import default_popsize
from psajax.covariance import FORMS
from psajax.covariance.directions import OneDirection
from psajax.features.integers.spelling import checked_integrality
from psajax.features.integers.stage import with_integers
from psajax.features.noise.weighting import ByValue
from psajax.features.restarts.scales import Scales
from psajax.features.restarts.schemes import SCHEMES
from psajax.features.restarts.stage import Restarting
from psajax.generation.structure import Structure
from psajax.kernels.draws import DISTINCT_NUMBERS

# Above this dimension "auto" uses the bounded correction. In fewer, the original correction's wide search finds a slope
# under noise sooner.
BOUNDED_ABOVE = 20
MANY_DIMENSIONS = 100  # above this dimension "auto" makes its choices for large problems
_DAMPING_IF_NOISY = 4.0  # a factor on dσ, since under noise a fast CSA would make σ wander
_DEFAULT_GROWTH = 512  # the default λmax is this many times the default population
_LARGEST_BUFFER = 2**24  # by default, λmax × n is at most this


def default_max_popsize(dim: int, smallest: int, numbers: int) -> int:
    """Return the default λmax, limited so that λmax × `dim` fits in `numbers`, but at least `smallest`."""
    return max(min(_DEFAULT_GROWTH * default_popsize(dim), numbers // dim), smallest)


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
    """Check the arguments, and return the structure with the stages for restarts and integers that they ask for."""
    dim = checks.whole("dim", dim)
    smallest = default_popsize(dim) if min_popsize is None else checks.whole("min_popsize", min_popsize, 2)
    is_large_scale = FORMS[checks.one_of("factorization", factorization, FORMS)].is_large_scale
    if max_popsize is None:
        largest = default_max_popsize(dim, smallest, DISTINCT_NUMBERS if is_large_scale else _LARGEST_BUFFER)
    else:
        largest = checks.whole("max_popsize", max_popsize, 2 if min_popsize is None else smallest)
    if is_large_scale and largest * dim > DISTINCT_NUMBERS:
        raise ValueError(
            f"a population of {largest:,} in dimension {dim:,} would repeat its random numbers; "
            f"keep max_popsize and popsize at or below {DISTINCT_NUMBERS // dim:,}"
        )
    structure = Structure(
        dim=dim,
        min_popsize=min(smallest, largest),
        max_popsize=largest,
        factorization=factorization,
        active=bool(active),
        stages=() if restarts is None else (Restarting(SCHEMES[checks.one_of("restarts", restarts, SCHEMES)]),),
        start=None if restarts is None else start,
    )
    if restarts is not None and SCHEMES[restarts].learns_scales and structure.form.takes_matrix:
        structure = structure.adding(Scales())
    if is_large_scale and restarts == "noisy":
        structure = dataclasses.replace(structure, variant=OneDirection, weighting=ByValue(), damping=_DAMPING_IF_NOISY)
    return structure if integrality is None else with_integers(structure, checked_integrality(integrality, dim))
