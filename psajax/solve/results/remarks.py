"""What a result's message says beyond its status."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from psajax.core.constants import default_popsize
from psajax.features.descents.squares import joined_leaves, names_of
from psajax.features.pacing import GENERATIONS
from psajax.features.recipe import MANY_DIMENSIONS
from psajax.solve.fits.uncertainty import Doubt
from psajax.state.status import Status

if TYPE_CHECKING:
    from psajax.solve.results.result import Result

CHOICES = "choices"  # among a result's identity
# Notes of a review, which are kept beside the state. Each has an entry for each run, and 0 stands for none.
IS_NOISY, IS_UNCONFIRMED, SLOPE = "review.is_noisy", "review.is_unconfirmed", "review.slope"
AVERAGE_EXCESSES = "review.average_excesses"
_WITHOUT_EVIDENCE = {
    IS_NOISY: (
        "The values at x are noisy, so the search may have come to rest by chance, and that is no success. "
        "Judge `mean` by new evaluations, or give a target with noisy=True."
    ),
    IS_UNCONFIRMED: (
        "One search without a full covariance may come to rest on a slope, so that is no success. "
        "Pass restarts=True, so that a second search can confirm it, or give a target."
    ),
}
_FEW_GENERATIONS = 100
_HUGE = 10  # times the default population
_MOST_NAMED = 12
_DOUBTS = {
    Doubt.UNDETERMINED: "The data do not determine {}.",
    Doubt.ON_BOUND: "On a bound, and so without a standard error: {}.",
    Doubt.WHOLE: "Whole, and so without a standard error: {}.",
    Doubt.NO_SCATTER: "There are too few residuals to estimate the error of {}; see absolute_sigma.",
    Doubt.NO_MINIMUM: (
        "The fit has not been shown to reach a minimum in {}; use dtype='float64', and centre and scale the data."
    ),
}


def remarks(result: "Result") -> Iterator[tuple[Any, str]]:
    """Each with the flat index of its run."""
    for run in np.flatnonzero(np.logical_not(result.feasible)) if result._excesses else ():
        averages = result._state.get(AVERAGE_EXCESSES)
        if averages is not None and averages[run].any():
            yield run, _noisy_constraint(averages[run], result._excesses)
        else:
            yield run, _worst_constraint(result._state["best_outputs"][run, 1:], result._excesses)
    for name, remark in _WITHOUT_EVIDENCE.items():
        yield from ((run, remark) for run in np.flatnonzero(result._state.get(name, ())))
    for run in np.flatnonzero(slopes := result._state.get(SLOPE, ())):
        name = result._tree.coordinate_name(slopes[run] - 1)  # type: ignore[misc]
        yield run, f"But the value still falls along x{name}, which the search never felt; give it a larger sigma0."
    yield from _never_finite(result)
    if result._fit is not None:
        yield from _doubts(result._fit["doubts"], result)
    if "best_x" not in result._state:  # a sweep of several structures
        return
    runs, n = result._state["best_x"].shape
    if n > MANY_DIMENSIONS and CHOICES in result._identity:
        choices = json.loads(result._identity[CHOICES])
        noise = ", and took the objective to be noisy" * (choices["restarts"] == "noisy")
        yield from ((run, f"The search used factorization={choices['factorization']!r}{noise}.") for run in range(runs))
    if "searches" not in result._state and "current.p_theta_mean" in result._state:
        yield from _few_huge_generations(result, n)


def _never_finite(result: "Result") -> Iterator[tuple[Any, str]]:
    """Name the first residual that failed in each fit that found no finite value, unless they all did."""
    for run in np.flatnonzero(np.isinf(result.fun)) if result.residuals is not None else ():
        index = np.unravel_index(run, np.shape(result.fun))
        residuals = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], result.residuals)  # type: ignore[misc]
        if not (is_finite := np.isfinite(joined_leaves(residuals, np))).all() and is_finite.any():
            yield (
                run,
                f"At x, {names_of(residuals)[np.argmin(is_finite)]} is not finite; for missing data see nan_policy.",
            )


def _noisy_constraint(averages: Any, names: tuple[str, ...]) -> str:
    worst = np.argmax(averages)
    return (
        f"x was feasible only by luck: on average {names[worst]} may miss by {averages[worst]:.3g}. Add a margin to it."
    )


def _doubts(doubts: Any, result: "Result") -> Iterator[tuple[Any, str]]:
    names, doubts = np.array([f"x{name}" for name in result._tree.coordinate_names()]), np.atleast_2d(doubts)
    for doubt, sentence in _DOUBTS.items():
        for run in np.flatnonzero((doubts == doubt).any(axis=1)):
            named = names[doubts[run] == doubt]
            more = f" and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
            yield run, sentence.format(", ".join(named[:_MOST_NAMED]) + more)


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
