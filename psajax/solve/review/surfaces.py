"""This module looks for a lower point along the constraints on which a run has ended.

Where a constraint winds and the value changes little along it, a search creeps and may seem to have converged.
This test steps against the gradient within the constraints' tangent space, and then back onto them.
In a curved valley each such step gains little, so it takes several in turn.
"""

from typing import Any

import numpy as np

from psajax.arrays import decomposed, lengths_along, namespace, where_wanted, while_loop
from psajax.solve.evaluations import Evaluations, Points
from psajax.solve.fits import differences
from psajax.solve.problem import Problem
from psajax.solve.review.verdicts import rounding
from psajax.state.run import State

_MOST_DIMENSIONS = 200  # larger problems are not tested, since a gradient takes two evaluations a coordinate
_NEAR = 1e-3  # a constraint or a bound counts as active within this share of the first search's widths
_LONGER, _LAST_STEP = 4, 1.0  # a step grows by this factor up to this length, in units of those widths
# The test takes at most so many steps. It takes another only after one that gained this share of a clear gain.
_MOST_TURNS, _PROMISING = 12, 0.01
_MATTERS = 1e-8  # a gain below this share of the value is no reason to doubt a minimum
_PROJECTIONS = 3  # the evaluations that a step may take to get back onto the constraints
_SMALLEST_SIZE = 0.02  # of its width; a coordinate near 0 takes its difference step from this
_ON_TRACK = 1e-3  # of the step; a trial that is so near the constraints needs no further projection
_NUMBERS_AT_ONCE = 2**24  # runs are tested in groups whose Jacobians hold at most so many numbers


def falls_along_constraints(problem: Problem, evaluations: Evaluations, state: State, tried: Any) -> Any:
    """Say for each run that is `tried` whether a point nearby meets the constraints and is clearly lower."""
    xp, n, size = namespace(state), problem.space.dim, 1 + len(problem.excesses or ())
    lower, upper = map(xp.asarray, problem.bounds_by_run())
    least = xp.maximum(rounding(problem, state), _MATTERS * abs(state.best_f))

    def of_runs(runs: Any) -> Any:
        def outputs(x: Any, wanted: Any) -> Any:
            def at(*index: Any) -> Any:
                return evaluations.outputs(Points(x[index].astype(problem.dtype), None, runs[index[0]]))

            return where_wanted(xp.broadcast_to(wanted, x.shape[:-1]), at, xp.full((*x.shape[:-1], size), np.nan))

        x, box, widths = state.best_x[runs].astype(float), (lower[runs], upper[runs]), state.x_scale[runs]
        is_free = (xp.minimum(x - box[0], box[1] - x) > _NEAR * widths) & ~problem.space.whole[problem.space.free]

        def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, goes_on, x, gained = carry
            x, gain = _lower_point(
                outputs, x, box, xp.where(is_free & goes_on[:, None], widths, 0), least[runs], problem.dtype
            )
            return count + 1, (gain > _PROMISING * least[runs]) & (gained + gain <= least[runs]), x, gained + gain

        carry = (0, xp.ones(len(x), bool), x, xp.zeros(len(x)))
        return while_loop(lambda carry: carry[1].any() & (carry[0] < _MOST_TURNS), turn, carry)[3] > least[runs]

    tried = tried & (n <= _MOST_DIMENSIONS)
    return where_wanted(tried, of_runs, xp.zeros_like(tried), max(_NUMBERS_AT_ONCE // (n * max(n, size)), 1))


def _lower_point(
    outputs: differences.Evaluate, x: Any, box: Any, widths: Any, least: Any, dtype: Any
) -> tuple[Any, Any]:
    """Return the lowest point along one direction, and its gain. A coordinate of width 0 stays where it is."""
    xp, centre = namespace(x), outputs(x, widths.any(axis=1))
    # The gradients need not be exact, since only a point that has been evaluated counts.
    steps = float(np.finfo(dtype).eps) ** (1 / 3) * xp.minimum(xp.maximum(abs(x), _SMALLEST_SIZE * widths), widths)
    slopes = differences.central(outputs, x, centre, box, dtype, steps, widths > 0)
    columns = xp.nan_to_num(slopes * widths[..., None], posinf=0, neginf=0)  # a run that has stopped has only NaN
    gradient, slopes = columns[..., 0], lengths_along(columns[..., 1:], 1)
    is_held = (centre[:, 1:] > -_NEAR * slopes) & (slopes > 0)
    weights = xp.where(is_held, 1 / xp.where(is_held, slopes, 1), 0)
    normals = columns[..., 1:] * weights[:, None]
    left, singular, right = decomposed("svd", normals, full_matrices=False)
    inverse = xp.einsum("rik,rk,rkm->rim", left, xp.where(singular > _NEAR, 1 / xp.maximum(singular, _NEAR), 0), right)
    multipliers = xp.einsum("ri,rim->rm", gradient, inverse)
    direction = xp.einsum("rim,rm->ri", normals, multipliers) - gradient
    length = lengths_along(direction, 1)
    direction = widths * direction / xp.where(length > 0, length, 1)[:, None]

    def lengthened(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, goes_on, lowest, most = carry

        def projected(trial: tuple[Any, ...]) -> tuple[Any, ...]:
            point = xp.clip(trial[1], *box)
            found = outputs(point, goes_on)
            back = xp.einsum("rim,rm->ri", inverse, xp.nan_to_num((found - centre)[:, 1:] * weights))
            return trial[0] + 1, point - widths * back, point, found

        def is_off(trial: tuple[Any, ...]) -> Any:
            is_far = (abs(trial[3] - centre)[:, 1:] * weights > _ON_TRACK * step).any()
            return (trial[0] == 0) | ((trial[0] < _PROJECTIONS) & is_far)

        *_, point, found = while_loop(is_off, projected, (0, x + step * direction, x, centre))
        # The point is not exactly back on the constraints. The multipliers say how the rest would change its value.
        left = (found - centre)[:, 1:] * weights
        gain = centre[:, 0] - found[:, 0] + xp.sum(multipliers * left, axis=1)
        is_back = xp.where(is_held, abs(left) <= 0.1 * step, found[:, 1:] <= 0).all(axis=1)
        is_lower = is_back & (gain > most)
        lowest, most = xp.where(is_lower[:, None], point, lowest), xp.where(is_lower, gain, most)
        return _LONGER * step, goes_on & (gain >= most - least) & (most <= least), lowest, most

    carry = (xp.asarray(float(np.finfo(dtype).eps) ** 0.5), length > 0, x, xp.zeros_like(length))
    return while_loop(lambda carry: carry[1].any() & (carry[0] <= _LAST_STEP), lengthened, carry)[2:]
