"""This module finds a Jacobian by central differences, with a step of its own for each parameter.

A long step suffers from the model's curvature and a short one from its rounding, and neither is known beforehand. So
ever shorter and then ever longer steps are tried, until the derivatives from two successive steps agree as well as they
can.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psajax.arrays import lengths_along, namespace, while_loop

# Such a function takes points [runs, ..., n] and a mask of those that are wanted. It returns their vectors [runs, ...,
# m], with NaN for the others.
Evaluate = Callable[[Any, Any], Any]

_STEP_RATIO = 4.3  # the ratio of successive steps. It is not whole, so that two steps are not rounded alike
_MOST_TRIALS = 40  # in each direction
_AGREED = 0.45  # a relative error below this power of the dtype's precision needs no further trial
# A derivative counts only if its relative error is below the first number. Once a good one is known, the trials end at
# an error that is larger by the second as a factor.
_USEFUL, _WORSE = 0.3, 8


class _StepSearch(NamedTuple):
    """This is the state of the search for each parameter's best step."""

    trials: Any
    steps: Any
    last: Any  # the derivatives from the previous step
    goes_on: Any
    best: Any
    errors: Any


def central(evaluate: Evaluate, x: Any, centre: Any, box: tuple[Any, Any], dtype: Any, steps: Any, wanted: Any) -> Any:
    """Take central differences, but one-sided ones at a bound or a failure."""
    xp = namespace(x)
    ends = xp.clip(xp.stack([x - steps, x + steps], axis=1), box[0][:, None], box[1][:, None])
    ends = ends.astype(dtype).astype(x.dtype)
    found = evaluate(xp.where(np.eye(x.shape[1], dtype=bool), ends[:, :, None], x[:, None, None]), wanted[:, None])
    is_usable = xp.isfinite(found).all(axis=3)
    ends, found = (
        xp.where(is_usable, ends, x[:, None]),
        xp.where(is_usable[..., None], found, centre[:, None, None]),
    )
    lengths = ends[:, 1] - ends[:, 0]
    return (found[:, 1] - found[:, 0]) / xp.where(lengths > 0, lengths, 1)[..., None]


def jacobian(evaluate: Evaluate, x: Any, centre: Any, box: tuple[Any, Any], sizes: Any, dtype: Any) -> tuple[Any, Any]:
    """Return the transposed Jacobians `[runs, n, m]` at `x`, and the relative error of each column.

    No step is longer than its parameter's size, so one of size 0 stays where it is. A column that cannot be found is 0.
    """
    xp, eps = namespace(x), float(np.finfo(dtype).eps)

    slopes = functools.partial(central, evaluate, x, centre, box, dtype)

    def next_trial(factor: float, search: _StepSearch) -> _StepSearch:
        """Scale the steps by `factor`, and keep each new derivative that agrees better with the one before."""
        steps, errors = factor * search.steps, search.errors
        goes_on = search.goes_on & (errors > eps**_AGREED) & (steps <= sizes) & (steps > 4 * eps * abs(x))
        new = slopes(steps, goes_on)
        with np.errstate(all="ignore"):
            error = xp.nan_to_num(lengths_along(new - search.last, 2) / lengths_along(new, 2), nan=np.inf)
        is_better = goes_on & (error < errors)
        best, errors = xp.where(is_better[..., None], new, search.best), xp.where(is_better, error, errors)
        goes_on &= ~((errors < _USEFUL / _WORSE) & (error / _WORSE > errors))
        if factor < 1:
            # A step that changes nothing is too short, unless it is so long that it has leapt over a narrow peak.
            goes_on &= new.any(axis=2) | (~search.last.any(axis=2) & (steps > 1e3 * eps * abs(x)) & (x != 0))
        return _StepSearch(search.trials + 1, steps, new, goes_on, best, errors)

    steps = eps ** (1 / 3) * xp.maximum(abs(x), eps**0.25 * sizes)
    first = slopes(steps, sizes > 0)
    best, errors = xp.zeros_like(first), xp.full_like(x, np.inf)
    for factor in (1 / _STEP_RATIO, _STEP_RATIO):
        *_, best, errors = while_loop(
            lambda search: search.goes_on.any() & (search.trials < _MOST_TRIALS),
            functools.partial(next_trial, factor),
            _StepSearch(0, steps, first, sizes > 0, best, errors),
        )
    is_found = errors < _USEFUL
    return xp.where(is_found[..., None], best, 0), xp.where(is_found, errors, 0)
