"""This module measures how coarsely a Python model rounds its output, such as to three decimals or to float32.

The sum of squares of such a model is rough, and two descents into one minimum end at values that differ. The search
must treat those values as equal, or it would never see its starts agree.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psajax.runtime.engines.host_objective import HostObjective
from psajax.runtime.engines.host_run import HostRun
from psajax.solve.problem import Problem

# These steps, in units of the first search's widths, are tried in turn until half of the residuals change.
_STEPS = np.geomspace(1e-9, 1e-2, 11)
# A fourth difference removes a smooth trend. With this scale it leaves independent errors at their own size.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 70**0.5
_MOST_TOLERATED = 0.3  # the largest `ftol` that rounding may justify, as a share of the sum of squares


def _noise_of(residuals_at: Callable[[float], NDArray[Any]], centre: NDArray[Any]) -> float:
    """Return the typical rounding error of a residual. `residuals_at` takes a step, in units of the first widths."""
    for step in _STEPS:
        moved = residuals_at(step)
        if len(moved) != len(centre) or 2 * np.count_nonzero(moved != centre) >= np.count_nonzero(centre):
            break
    if step == _STEPS[0]:
        return 0
    table = [centre, *(residuals_at(3 * k * step) for k in range(1, len(_FOURTH_DIFFERENCE)))]
    is_whole = all(len(row) == len(centre) for row in table)
    return float(np.nan_to_num(np.sqrt(np.mean((_FOURTH_DIFFERENCE @ table) ** 2)), posinf=0)) if is_whole else 0


def _tolerance(noise: float, count: int, total: float) -> float:
    """Return the `ftol` for a sum of `count` squares: about half of the deviation that the noise gives it."""
    return min((noise * total**0.5 + count**0.5 * noise**2) / total, _MOST_TOLERATED) if 0 < total < np.inf else 0


class Rounding:
    """Detect that a model rounds its output during one run's descents, and find an `ftol` that allows for it.

    Measuring the rounding costs calls, so it starts only when two different points give exactly the same residuals.
    """

    def __init__(self, problem: Problem, objective: HostObjective, run: int) -> None:
        self._problem, self._objective, self._run = problem, objective, run
        self._lowest: tuple[NDArray[Any], NDArray[Any]] | None = None  # the best point, and its value and residuals
        self._measured_at = np.inf  # the value at the last measurement. The next is made only once that has halved

    def ftol_after(self, x: NDArray[Any], outputs: NDArray[Any], run: HostRun) -> float | None:
        """Take note of an evaluation, and return a new `ftol` for the run if that evaluation calls for one."""
        if self._lowest is None or outputs[0] < self._lowest[1][0]:
            self._lowest = (x.copy(), outputs) if np.isfinite(outputs[0]) else None
            return None
        (point, lowest), space = self._lowest, self._problem.space
        is_repeat = np.array_equal(outputs, lowest) and not np.allclose(x, point, rtol=1e-13, atol=0)
        if not is_repeat or 2 * lowest[0] >= self._measured_at:
            return None
        self._measured_at, state = lowest[0], run.state()
        direction = np.where(space.whole[space.free], 0, state.x_scale[0] * np.linspace(0.6, 1, space.dim))
        lower, upper = (side[self._run] for side in self._problem.bounds_by_run())
        direction = np.where(upper - point < point - lower, -direction, direction)

        def residuals_at(step: float) -> NDArray[Any]:
            return self._objective.vector(np.clip(point + step * direction, lower, upper).astype(x.dtype), self._run)

        ftol = _tolerance(_noise_of(residuals_at, lowest[1:]), len(lowest) - 1, lowest[0])
        return ftol if ftol > self._problem.params.ftol[self._run] else None
