"""A Jacobian by central differences, with a step of its own for each parameter.

A long step meets the model's curvature and a short one its rounding, and neither is known beforehand. So the steps go
down and then up a ladder, until the derivatives from two neighbouring rungs agree as well as they can.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from psajax.solve.fits.uncertainty import Numbers

Mask = NDArray[np.bool_]
# Points [runs, 2, n, n], and which of the pairs [runs, n] are wanted -> their residuals [runs, 2, n, m]
Evaluate = Callable[[Numbers, Mask], Numbers]

_RUNG = 4.3  # not a whole ratio, so that two steps are not rounded alike
_MOST_RUNGS = 40  # each way
_AGREED = 0.45  # this power of the dtype's precision needs no further rung
_USEFUL, _WORSE = 0.3, 8  # a relative disagreement that says anything, and the growth of one that ends the climb


def jacobian(
    evaluate: Evaluate,
    x: Numbers,
    centre: Numbers,
    box: tuple[Numbers, Numbers],
    sizes: Numbers,
    dtype: np.dtype[np.generic],
) -> tuple[Numbers, Numbers]:
    """Return the transposed Jacobians `[runs, n, m]` at `x`, and the relative error of each column.

    No step is longer than its parameter's size, so one of size 0 stays where it is. A column that cannot be found is 0.
    """
    eps, n = float(np.finfo(dtype).eps), x.shape[1]  # type: ignore[type-var]

    def slopes(steps: Numbers, wanted: Mask) -> Numbers:
        """Central, but one-sided at a bound or a failure."""
        ends = np.clip(np.stack([x - steps, x + steps], axis=1), box[0][:, None], box[1][:, None])
        ends = ends.astype(dtype).astype(np.float64)
        found = evaluate(np.where(np.eye(n, dtype=bool), ends[:, :, None], x[:, None, None]), wanted)
        is_usable = np.isfinite(found).all(axis=3) & wanted[:, None]
        ends, found = (
            np.where(is_usable, ends, x[:, None]),
            np.where(is_usable[..., None], found, centre[:, None, None]),
        )
        lengths = ends[:, 1] - ends[:, 0]
        return (found[:, 1] - found[:, 0]) / np.where(lengths > 0, lengths, 1)[..., None]  # type: ignore[no-any-return]

    first_steps = eps ** (1 / 3) * np.maximum(np.abs(x), eps**0.25 * sizes)
    first = slopes(first_steps, sizes > 0)
    best, errors = np.zeros_like(first), np.full(x.shape, np.inf)
    for factor in (1 / _RUNG, _RUNG):
        steps, last, goes_on = first_steps, first, sizes > 0
        for _ in range(_MOST_RUNGS):
            steps = factor * steps
            goes_on = goes_on & (errors > eps**_AGREED) & (steps <= sizes) & (steps > 4 * eps * np.abs(x))
            if not goes_on.any():
                break
            new = slopes(steps, goes_on)
            with np.errstate(all="ignore"):
                error = np.nan_to_num(np.linalg.norm(new - last, axis=2) / np.linalg.norm(new, axis=2), nan=np.inf)
            is_better = goes_on & (error < errors)
            best[is_better], errors[is_better] = new[is_better], error[is_better]
            goes_on &= ~((errors < _USEFUL / _WORSE) & (error / _WORSE > errors))
            if factor < 1:
                # A step that is not felt is too short, unless it is so long that it has leapt over a narrow peak.
                goes_on &= new.any(axis=2) | (~last.any(axis=2) & (steps > 1e3 * eps * np.abs(x)) & (x != 0))
            last = new
    is_found = errors < _USEFUL
    return np.where(is_found[..., None], best, 0), np.where(is_found, errors, 0)
