"""What a result's message says beyond its status."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from psajax.core.constants import default_popsize
from psajax.features.pacing import GENERATIONS
from psajax.features.recipe import MANY_DIMENSIONS
from psajax.state.status import Status

if TYPE_CHECKING:
    from psajax.driver.results.result import Result

CHOICES = "choices"  # among a result's identity
_FEW_GENERATIONS = 100
_HUGE = 10  # times the default population


def remarks(result: "Result") -> Iterator[tuple[Any, str]]:
    """Each with the flat index of its run."""
    for run in np.flatnonzero(np.logical_not(result.feasible)) if result._excesses else ():
        yield run, _worst_constraint(result._state["best_outputs"][run, 1:], result._excesses)
    if "best_x" not in result._state:  # a sweep of several structures
        return
    runs, n = result._state["best_x"].shape
    if n > MANY_DIMENSIONS and CHOICES in result._identity:
        choices = json.loads(result._identity[CHOICES])
        noise = ", and took the objective to be noisy" * (choices["restarts"] == "noisy")
        yield from ((run, f"The search used factorization={choices['factorization']!r}{noise}.") for run in range(runs))
    if "searches" not in result._state and "current.p_theta_mean" in result._state:
        yield from _few_huge_generations(result, n)


def _worst_constraint(excesses: Any, names: tuple[str, ...]) -> str:
    worst = np.argmax(excesses)  # or the first NaN
    by = f"misses by {excesses[worst]:.3g}" if np.isfinite(excesses[worst]) else "has no finite value"
    return f"No feasible point was found: at x the worst is {names[worst]}, which {by}."


def _few_huge_generations(result: "Result", n: int) -> Iterator[tuple[Any, str]]:
    status, nit, nfev = map(np.ravel, (result.status, result.nit, result.nfev))
    smallest = default_popsize(n)
    for run in np.flatnonzero(
        (status == Status.MAX_EVALS) & (nit < _FEW_GENERATIONS) & (nfev > _HUGE * smallest * nit)
    ):
        limit = f"set max_popsize to about {max(nfev[run] // GENERATIONS, 2 * smallest)}"
        remedy = f"use method='auto', or {limit} with correction='bounded'" if n > MANY_DIMENSIONS else limit
        yield run, f"The budget went into {nit[run]} generations of {nfev[run] // nit[run]} on average; {remedy}."
