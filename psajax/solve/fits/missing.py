"""Residuals that are NaN at every point stand for missing data. A fit leaves them out, or names them in an error.

A residual that is NaN only at some points marks those points as failed, and is never left out.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.features.descents.squares import joined_leaves, names_of
from psajax.runtime.context import leaves_of
from psajax.solve.problem import Problem

NAME = "missing data"  # among a result's identity
POLICIES = ("raise", "omit")
_WIDTHS = (0, 0.1, 0.3, 1, 1, 1, 1, 3, 3, 10, 10, 30)  # of the points tried, in units of the first search's


class MissingData(ValueError):
    """Some residuals are never finite, and the caller has not asked to leave them out."""


def are_omitted(problem: Problem) -> bool:
    """Say whether the caller has asked for that, by the policy or by passing a masked array."""
    arguments = (problem.request.args, problem.request.run_args, problem.grid.values.get("args"))
    return problem.request.nan_policy == "omit" or any(map(np.ma.is_masked, leaves_of(arguments)))


def _points(problem: Problem) -> Iterator[NDArray[Any]]:
    """Yield points around each run's start, as free coordinates in the caller's units."""
    space, runs, random = problem.space, np.arange(problem.runs), np.random.default_rng(0)
    state = jax.device_get(problem.first_state(runs))
    lower, upper = (side[runs % problem.seeds] for side in problem.bounds_by_seed())
    for width in _WIDTHS:
        x = state.best_x + width * state.x_scale * random.normal(size=space.dim)
        x = np.clip(np.where(space.whole[space.free], np.round(x), x), lower, upper)
        yield space.complete(x.astype(problem.dtype))[:, space.free]


def never_finite(
    problem: Problem, function: Any, runs: NDArray[Any]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_], Any]:
    """Return which residuals of these runs are always NaN, which are never finite, and one run's residuals.

    Where every residual fails the fault is the start's, so such a run has none of either kind.
    """
    words = np.zeros((len(runs), 2), np.uint32) if problem.request.noisy else None
    is_nan = fails = np.ones((len(runs), 1), bool)
    example = None
    for x in _points(problem):
        residuals = function.residuals((x[runs], words, runs))
        vectors = joined_leaves(residuals, np, 1)
        if np.isfinite(vectors).any():
            example = jax.tree.map(lambda leaf: leaf[0], residuals)
            is_nan, fails = is_nan & np.isnan(vectors), fails & ~np.isfinite(vectors)
        if not fails.any():
            break
    has_some = ~fails.all(axis=1, keepdims=True)
    return is_nan & has_some, fails & has_some, example


def require_none(problem: Problem, function: Any) -> None:
    """Raise `MissingData` if the first run has a residual that is never finite, and not left out."""
    is_nan, fails, example = never_finite(problem, function, np.zeros(1, int))
    if problem.omitted is not None:
        fails &= ~problem.omitted[0]
    if (places := np.flatnonzero(fails[0])).size:
        kind, remedy = "infinite", "look for an infinite value in the data, or an uncertainty of 0"
        if is_nan[0, places[0]]:
            kind, remedy = "NaN", "mend the data, or pass nan_policy='omit' to leave such residuals out"
        others = f", and {len(places) - 1} more are not finite" * (len(places) > 1)
        raise MissingData(f"{names_of(example)[places[0]]} is {kind} at every point tried{others}; {remedy}")


def omit(problem: Problem, function: Any) -> None:
    """Note in the problem which residuals each run leaves out."""
    if (is_nan := never_finite(problem, function, np.arange(problem.runs))[0]).any():
        problem.omitted = is_nan
        problem.identity[NAME] = "omitted"
