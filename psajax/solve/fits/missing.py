"""This module finds a fit's missing data, so that it can leave them out or name them in an error.

A residual that is NaN at every point stands for a missing datum. One that is NaN only at some points marks those points
as failed, and is never left out.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.arrays import may_hold, namespace
from psajax.features.descents.squares import joined_leaves, names_of
from psajax.solve.evaluations import Evaluations, Points
from psajax.solve.inputs.arguments import leaves_of
from psajax.solve.problem import Problem

POLICIES = ("raise", "omit")
# One point is drawn around the start for each of these deviations, in units of the first search's widths.
_WIDTHS = (0, 0.1, 0.3, 1, 1, 1, 1, 3, 3, 10, 10, 30)


class MissingData(ValueError):
    """Some residuals are never finite, and the caller has not asked to leave them out."""


def are_omitted(problem: Problem) -> bool:
    """Say whether missing data are to be left out, because of `nan_policy` or of a masked array among the arguments."""
    arguments = (problem.request.args, problem.request.run_args, problem.grid.values.get("args"))
    return problem.request.nan_policy == "omit" or any(map(np.ma.is_masked, leaves_of(arguments)))


def _points(problem: Problem, runs: NDArray[Any]) -> Any:
    """Return points `[widths, runs, n]` around these runs' starts, as free coordinates in the caller's units."""
    space, beginning = problem.space, problem.beginning
    means, widths, lower, upper = (
        each[runs]
        for each in (problem.by_run(beginning.means), problem.by_run(beginning.widths), *problem.bounds_by_run())
    )
    xp, normal = namespace(means, widths, lower), np.random.default_rng(0).normal(size=(len(_WIDTHS), 1, space.dim))
    x = means + np.reshape(_WIDTHS, (-1, 1, 1)) * normal * xp.minimum(widths, upper / 3 - lower / 3)
    x = xp.clip(xp.where(space.whole[space.free], xp.round(x), x), lower, upper)
    return space.complete(x.astype(problem.dtype))[..., space.free]


def _never_finite(problem: Problem, evaluations: Evaluations, runs: NDArray[Any], at_once: int) -> tuple[Any, Any, Any]:
    """Return which residuals of these runs are always NaN, which are never finite, and one point's residuals.

    Where every residual fails the fault is the start's, so such a run has none of either kind.
    """
    is_nan = fails = np.ones((len(runs), 1), bool)
    example, points = None, _points(problem, runs)
    for start in range(0, len(points), at_once):
        x = points[start : start + at_once].reshape(-1, problem.space.dim)
        words = np.zeros((len(x), 2), np.uint32) if problem.request.noisy else None
        residuals = evaluations.residuals(Points(x, words, np.resize(runs, len(x))))
        xp = namespace(residuals)
        vectors = joined_leaves(residuals, xp, 1).reshape(at_once, len(runs), -1)
        if may_hold(xp.isfinite(vectors)):
            example, counts = (
                jax.tree.map(lambda leaf: leaf[0], residuals),
                xp.isfinite(vectors).any(axis=2, keepdims=True),
            )
            is_nan, fails = (
                is_nan & (xp.isnan(vectors) | ~counts).all(axis=0),
                fails & ~xp.isfinite(vectors).any(axis=0),
            )
        if not may_hold(fails):
            break
    has_some = ~fails.all(axis=1, keepdims=True)
    return is_nan & has_some, fails & has_some, example


def require_none(problem: Problem, evaluations: Evaluations) -> None:
    """Raise `MissingData` if the first run has a residual that is never finite, and not left out."""
    is_nan, fails, example = _never_finite(problem, evaluations, np.zeros(1, int), 1)
    if problem.omitted is not None:
        fails &= ~problem.omitted[0]
    if (places := np.flatnonzero(fails[0])).size:
        kind, remedy = "infinite", "look for an infinite value in the data, or an uncertainty of 0"
        if is_nan[0, places[0]]:
            kind, remedy = "NaN", "mend the data, or pass nan_policy='omit' to leave such residuals out"
        others = f", and {len(places) - 1} more are not finite" * (len(places) > 1)
        raise MissingData(f"{names_of(example)[places[0]]} is {kind} at every point tried{others}; {remedy}")


def always_nan(problem: Problem, evaluations: Evaluations, at_once: int = len(_WIDTHS)) -> Any:
    """Return a mask `[runs, m]` of the residuals that are missing data. Each call tries `at_once` points a run."""
    return _never_finite(problem, evaluations, np.arange(problem.runs), at_once)[0]


def omitting(problem: Problem, evaluations: Evaluations) -> Problem:
    """Return the problem with its missing data left out. It stops evaluating as soon as none can be missing."""
    is_nan = always_nan(problem, evaluations, at_once=1)
    return dataclasses.replace(problem, omitted=is_nan) if is_nan.any() else problem
