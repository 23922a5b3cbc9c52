"""Add the residuals and the uncertainty to a finished fit, and check that it has reached a minimum."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np

from psajax.features.descents.squares import joined_leaves
from psajax.solve.evaluations import Compiled, OnHost, Points
from psajax.solve.fits import differences, missing, uncertainty
from psajax.solve.fits.uncertainty import Doubt, Linearised, Numbers
from psajax.solve.problem import Problem
from psajax.solve.results.result import Result
from psajax.solve.review.claims import key_words_of_best, without_success
from psajax.state.run import State

_MOST_PARAMETERS = 2000  # beyond, a covariance would cost more than the search
_EXACT, _DIFFERENCED = 16, 100  # times a Jacobian's least error
_NUMBERS_AT_ONCE = 2**24  # of Jacobians by differences
_STRIDES = (1, 0.3, 0.1)  # of a Gauss-Newton step
_MOST_STEPS = 6
_LONG = 0.01  # of a parameter's size
_SIGNIFICANT = 0.1  # of the variance of one residual: a smaller gain moves no parameter by a third of its error


def fitted(
    problem: Problem, function: Compiled | OnHost, state: State, result: Result, steps: int = _MOST_STEPS
) -> Result:
    """Return the result with `residuals` and the covariance. A fit that has fallen short makes up to `steps` more."""
    space, runs, eps = problem.space, np.arange(problem.runs), float(np.finfo(problem.dtype).eps)
    leaves = [np.reshape(leaf, (problem.runs, -1)) for leaf in space.tree.leaves(result.x)]
    x = np.concatenate(leaves, axis=1)[:, space.free].astype(np.float64)
    points, total = (x, key_words_of_best(state), runs), np.ravel(result.fun).astype(np.float64)
    if not np.isfinite(total).any():
        missing.require_none(problem, function)

    def shaped(tree: Any) -> Any:
        return jax.tree.map(lambda array: np.reshape(array, (*problem.shape, *array.shape[1:]))[()], tree)

    if space.tree.size > _MOST_PARAMETERS:
        return dataclasses.replace(result, residuals=shaped(function.residuals(points)))
    residuals, factor, counts = function.with_factors(points)
    lower, upper = (
        np.broadcast_to(side[..., space.free], (problem.seeds, space.dim)) for side in (space.lower, space.upper)
    )
    box = np.where(space.logs, np.maximum(lower, 0), lower)[runs % problem.seeds], upper[runs % problem.seeds]
    # A parameter on a log scale may have sunk towards 0, and its start then shows what size would matter.
    widths = np.where(space.logs, space.complete(problem.first_point)[space.free], state.x_scale)
    whole, sizes = space.whole[space.free], np.maximum(np.abs(x), widths)
    vectors, precision = _vectors(problem, residuals, runs), np.full(len(x), _EXACT * eps)
    fit = Linearised(x, sizes, box, factor.astype(np.float64), precision, total, counts.astype(int), vectors.shape[1])

    # JAX's derivative of a rounded output is 0, so a column of zeros is no more use than one that is not finite.
    is_known = np.isfinite(factor).all(axis=(1, 2)) & (factor[..., :-1].any(axis=1) | whole).all(axis=1)
    unknown = np.flatnonzero(~is_known & np.isfinite(total))
    at_once = max(_NUMBERS_AT_ONCE // (space.dim * max(space.dim, vectors.shape[1])), 1)
    for start in range(0, len(unknown), at_once):
        _differentiate(problem, function, points, vectors, fit, unknown[start : start + at_once])

    matrix, doubts = uncertainty.covariance(fit, whole, problem.request.absolute_sigma, eps)
    is_short, lower_x, lower_total = _tried(
        problem, function, points, fit, doubts, state.f_scale, np.ravel(result.success)
    )
    if steps and (lower_total < total).any():
        point = space.tree.unflatten(shaped(space.with_held(lower_x.astype(problem.dtype))))
        fun = np.reshape(lower_total, problem.shape) if problem.shape else float(lower_total[0])
        return fitted(problem, function, state, dataclasses.replace(result, x=point, fun=fun), steps - 1)
    if problem.omitted is not None:  # a residual that has a value after all was no missing datum
        is_short |= (problem.omitted & np.isfinite(joined_leaves(residuals, np, 1))).any(axis=1)
    doubts[is_short], matrix[is_short] = Doubt.NO_MINIMUM, np.where(np.eye(space.dim, dtype=bool), np.inf, np.nan)
    full = np.zeros((problem.runs, space.tree.size, space.tree.size))
    all_doubts = np.zeros(full.shape[:2], doubts.dtype)
    if not space.is_one_point:
        full[np.ix_(runs, space.free, space.free)], all_doubts[:, space.free] = matrix, doubts
    return dataclasses.replace(
        without_success(result, is_short),
        residuals=shaped(residuals),
        _fit=shaped({"covariance": full, "doubts": all_doubts}),
    )


def _vectors(problem: Problem, residuals: Any, runs: Any) -> Numbers:
    """Return the residuals at points of these runs as rows, with 0 for those that are left out."""
    vectors = joined_leaves(residuals, np, 1).astype(np.float64)
    is_whole = problem.omitted is not None and vectors.shape[1] == problem.omitted.shape[1]
    return np.where(problem.omitted[runs], 0, vectors) if is_whole else vectors  # type: ignore[index,no-any-return]


def _at(problem: Problem, function: Compiled | OnHost, points: Points, x: Numbers, wanted: Any, size: int) -> Numbers:
    """Return `size` residuals for each of the points `x [runs, ..., n]` that is wanted, and NaN for the others."""
    # A compiled function takes them all, or it would compile again for each count.
    wanted = np.broadcast_to(wanted | isinstance(function, Compiled), x.shape[:-1])
    _, words, runs = jax.tree.map(operator.itemgetter(np.nonzero(wanted)[0]), points)
    found = np.full((*wanted.shape, size), np.nan)
    if (vectors := _vectors(problem, function.residuals((x[wanted], words, runs)), runs)).shape[1] == size:
        found[wanted] = vectors
    return found


def _differentiate(
    problem: Problem, function: Compiled | OnHost, points: Points, vectors: Numbers, fit: Linearised, runs: Any
) -> None:
    """Fill in the factors, the precisions and the counts of these runs, by differences."""
    own, centre, n = jax.tree.map(operator.itemgetter(runs), points), vectors[runs], problem.space.dim

    def evaluate(x: Numbers, wanted: differences.Mask) -> Numbers:
        return _at(problem, function, own, x, wanted[:, None], centre.shape[1])

    box = fit.box[0][runs], fit.box[1][runs]
    sizes = np.where(problem.space.whole[problem.space.free] | (box[0] == box[1]), 0, fit.sizes[runs])
    columns, errors = differences.jacobian(evaluate, own[0], centre, box, sizes, problem.dtype)
    both = np.concatenate([columns, centre[:, None]], axis=1).swapaxes(1, 2)
    tall = np.pad(both, ((0, 0), (0, max(n - centre.shape[1], 0)), (0, 0)))
    fit.factor[runs] = np.asarray(np.linalg.qr(tall, mode="r"))[:, :n]
    fit.precision[runs] = np.maximum(errors.max(axis=1), _DIFFERENCED * np.finfo(problem.dtype).eps ** (2 / 3))
    fit.counts[runs] = both.any(axis=2).sum(axis=1)


def _tried(
    problem: Problem,
    function: Compiled | OnHost,
    points: Points,
    fit: Linearised,
    doubts: Any,
    f_scale: Any,
    claims: Any,
) -> tuple[Any, Numbers, Numbers]:
    """Return the runs that claim a minimum although a Gauss-Newton step leads clearly lower.

    Also return each run's point and value, which are the step's where a trial has confirmed its gain.
    """
    request, params, eps = problem.request, problem.params, float(np.finfo(problem.dtype).eps)
    claims = claims & (params.xtol == 0) & (params.ftol == 0)
    if problem.has_target or problem.constraints or request.noisy or not claims.any():
        return np.zeros_like(claims), fit.x, fit.total
    step, gain, is_blurred = uncertainty.newton_step(fit, np.isin(doubts, (Doubt.WHOLE, Doubt.ON_BOUND)))
    # Where the residuals have all but vanished a step always gains, and counts only if it is long.
    claims &= (fit.total > eps**1.5 * np.minimum(f_scale, 1)) | (np.abs(step) > _LONG * fit.sizes).any(axis=1)
    rounding = eps**1.5 * np.sum((np.linalg.norm(fit.factor[..., :-1], axis=1) * fit.x) ** 2, axis=1)
    least = _SIGNIFICANT * fit.total / np.maximum(fit.counts, 1) + rounding
    if problem.dtype.itemsize < 8:  # its rounding can hide a gain from a trial, and a direction from the Jacobian
        return claims & (fit.total > rounding) & ((gain > least) | is_blurred), fit.x, fit.total
    if not (claims := claims & (gain > least)).any():
        return claims, fit.x, fit.total
    # At a kink the step promises a gain that is not there.
    trials = np.clip(
        fit.x[:, None] + np.array(_STRIDES)[:, None] * step[:, None], fit.box[0][:, None], fit.box[1][:, None]
    )
    found = _at(problem, function, points, trials, claims[:, None], fit.size)
    with np.errstate(over="ignore"):
        totals = np.nan_to_num(np.sum(found**2, axis=2), nan=np.inf)
    best = np.arange(len(totals)), totals.argmin(axis=1)
    gains = claims & (totals[best] < fit.total - least)
    return gains, np.where(gains[:, None], trials[best], fit.x), np.where(gains, totals[best], fit.total)
