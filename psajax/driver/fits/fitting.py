"""A finished search's result, with its residuals and uncertainty."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np

from psajax.driver.fits import uncertainty
from psajax.driver.fits.evaluation import Compiled, OnHost, Points
from psajax.driver.fits.uncertainty import Linearised, Numbers
from psajax.driver.inputs.problem import Problem
from psajax.driver.results.result import Result
from psajax.features.descents.squares import joined_leaves
from psajax.features.noise.best_draw import BestDraw
from psajax.generation.stage import stage_named
from psajax.state.run import State

_MOST_PARAMETERS = 2000  # beyond, a covariance would cost more than the search
_EXACT, _DIFFERENCED = 16, 100  # times a Jacobian's least error


def fitted(problem: Problem, function: Compiled | OnHost, state: State, result: Result) -> Result:
    space, runs, eps = problem.space, np.arange(problem.runs), float(np.finfo(problem.dtype).eps)
    leaves = [np.reshape(leaf, (problem.runs, -1)) for leaf in space.tree.leaves(result.x)]
    x = np.concatenate(leaves, axis=1)[:, space.free].astype(np.float64)
    points = (x, _key_words(state), runs)

    def shaped(tree: Any) -> Any:
        return jax.tree.map(lambda array: np.reshape(array, (*problem.shape, *array.shape[1:]))[()], tree)

    if space.tree.size > _MOST_PARAMETERS:
        return dataclasses.replace(result, residuals=shaped(function.residuals(points)))
    residuals, factor = function.with_factors(points)
    vectors, widths = joined_leaves(residuals, np, 1).astype(np.float64), np.where(space.logs, 0, state.x_scale)
    lower, upper = (np.broadcast_to(side[..., space.free], x.shape) for side in (space.lower, space.upper))
    whole, total = space.whole[space.free], np.ravel(result.fun).astype(np.float64)

    factor = np.full((*x.shape, space.dim), np.nan) if factor is None else factor.astype(np.float64)
    is_differenced = ~np.isfinite(factor).all(axis=(1, 2)) & np.isfinite(total)
    steps = np.where(whole, 0, eps ** (1 / 3) * np.maximum(np.abs(x), eps**0.25 * np.minimum(widths, 1)))
    for run in np.flatnonzero(is_differenced):
        sides = np.clip([x[run] - steps[run], x[run] + steps[run]], lower[run], upper[run]).astype(problem.dtype)
        factor[run] = _by_differences(function, jax.tree.map(operator.itemgetter(run), points), vectors[run], sides)

    precision = np.where(is_differenced, _DIFFERENCED * eps ** (2 / 3), _EXACT * eps)
    fit = Linearised(x, np.maximum(np.abs(x), widths), np.minimum(x - lower, upper - x), factor, precision, total)
    matrix, doubts = uncertainty.covariance(fit, whole, vectors.shape[1], problem.request.absolute_sigma, eps)
    full = np.zeros((problem.runs, space.tree.size, space.tree.size))
    all_doubts = np.zeros(full.shape[:2], doubts.dtype)
    if not space.is_one_point:
        full[np.ix_(runs, space.free, space.free)], all_doubts[:, space.free] = matrix, doubts
    return dataclasses.replace(
        result, residuals=shaped(residuals), _fit=shaped({"covariance": full, "doubts": all_doubts})
    )


def _key_words(state: State) -> Any:
    """With which a noisy function gave each best value."""
    if (draw := stage_named(state, BestDraw.name)) is None:
        return None
    found = (draw.key_words(jax.tree.map(operator.itemgetter(run), state)) for run in range(len(state.status)))
    return np.array([(0, 0) if words is None else words for words in found], np.uint32)


def _by_differences(function: Compiled | OnHost, point: Points, centre: Numbers, sides: Numbers) -> Numbers:
    """R of one run's Jacobian: central, but one-sided at a bound or a failure."""
    (x, words, run), n = point, sides.shape[1]
    moves = np.flatnonzero(sides[0] < sides[1])
    jacobian = np.zeros((max(len(centre), n), n))
    if count := 2 * len(moves):
        moved = np.where(np.eye(n, dtype=bool)[moves], sides[:, None], x).reshape(count, n)
        found = function.residuals((moved, None if words is None else np.tile(words, (count, 1)), np.full(count, run)))
        vectors = joined_leaves(found, np, 1).astype(np.float64)
        vectors = vectors.reshape(2, len(moves), -1) if vectors.shape[1] == len(centre) else np.full((2, 1, 1), np.nan)
        is_usable = np.isfinite(vectors).all(axis=2)
        ends, values = np.where(is_usable, sides[:, moves], x[moves]), np.where(is_usable[..., None], vectors, centre)
        jacobian[: len(centre), moves] = (values[1] - values[0]).T / np.where(ends[1] > ends[0], ends[1] - ends[0], 1)
    return np.asarray(np.linalg.qr(jacobian, mode="r"))
