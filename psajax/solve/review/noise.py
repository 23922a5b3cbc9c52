"""This module evaluates each best point again, to look for noise.

Under noise a search may converge by chance, and a constraint can be judged only by its average.
"""

from typing import Any

import numpy as np

from psajax.arrays import namespace, where_wanted
from psajax.features.restarts.state import has_restarts, restarts_of
from psajax.generation.stage import Report
from psajax.solve.evaluations import Evaluations, Points
from psajax.solve.problem import Problem
from psajax.solve.review.verdicts import rounding, without_success
from psajax.state.run import State
from psajax.state.status import Status

_FEW_REPEATS, _REPEATS = 6, 100  # the evaluations that are made to detect noise, and to average it
_REPEATS_OF_A_YES = 60  # for a yes-or-no value. In fewer, a failure of one time in twenty may well not show
_NEGLIGIBLE_NOISE = 1e-4  # noise is ignored below this share of the first values' range, or of 1 if that is less
_CLOSE_VALUES = 3  # so many different values near the best one show that it owes nothing to luck
_STANDARD_ERRORS = 2  # a noisy constraint must hold on average by this many standard errors
RECENT_VALUES = 12  # how many of a Python function's last values are searched for those close values


def under_noise(problem: Problem, evaluations: Evaluations, state: State, report: Report) -> Report:
    """Take back the claims that are owed to noise, whether the caller has declared it or not."""
    xp, is_declared = namespace(state), bool(problem.request.noisy)
    if problem.request.jit and not is_declared:
        return report
    tolerance = 10 * rounding(problem, state) + _NEGLIGIBLE_NOISE * xp.minimum(state.f_scale, 1)

    def repeated(runs: Any, count: int) -> Any:
        """Evaluate the best point of each of these runs `count` times, with new keys if the function takes any."""
        salt = np.random.default_rng(count).integers(2**32, size=(1, count, 2), dtype=np.uint32)
        words, each = (state.key[runs, None] ^ salt).reshape(-1, 2), xp.repeat(runs, count)
        found = evaluations.outputs(Points(state.best_x[each], words if is_declared else None, each))
        return found.reshape(len(runs), count, -1).astype(float)

    if problem.has_target and not is_declared:
        is_noisy = np.zeros_like(report["success"])
        for run in np.flatnonzero(report["success"]).tolist():
            if count := _repeats_of_a_target(evaluations.recent_values(run), state, run, tolerance[run]):
                is_noisy[run] = not np.allclose(
                    repeated(np.array([run]), count)[..., 0], state.best_f[run], 0, tolerance[run]
                )
        return without_success(report, "is_lucky", is_noisy)

    def differences(runs: Any) -> tuple[Any, Any]:
        """Say for each of these runs whether its value varies, and whether any of its excesses does."""
        outputs = repeated(runs, _FEW_REPEATS if is_declared else 2)
        with np.errstate(invalid="ignore"):
            is_noisy = ~(xp.ptp(outputs[..., 0], axis=1) <= tolerance[runs])
        return is_noisy, (outputs[..., 1:] != outputs[:, :1, 1:]).any(axis=(1, 2))

    has_converged = report["success"] & (not problem.has_target)
    is_feasible = (report["violation"] == 0) & (state.best_f < np.inf) & bool(problem.excesses)
    claims = has_converged | is_feasible if is_declared else has_converged & _values_stayed_apart(state, tolerance)
    is_noisy, has_noisy_excess = where_wanted(claims, differences, (xp.zeros_like(claims),) * 2)
    report = without_success(report, "is_noisy", is_noisy & has_converged)
    if not problem.excesses:
        return report

    def cautious(runs: Any) -> Any:
        """Return the mean of each excess plus its margin of standard errors."""
        excesses = repeated(runs, _REPEATS)[..., 1:]
        return excesses.mean(axis=1) + _STANDARD_ERRORS * excesses.std(axis=1) / _REPEATS**0.5

    excesses = where_wanted(has_noisy_excess, cautious, report["_excesses"])
    worst = xp.nan_to_num(xp.maximum(excesses.max(axis=1), 0), nan=np.inf)
    report = report | {"violation": xp.where(has_noisy_excess, worst, report["violation"]), "_excesses": excesses}
    return without_success(report, "was_feasible_by_luck", has_noisy_excess & (worst > 0))


def _values_stayed_apart(state: State, tolerance: Any) -> Any:
    """Say whether a Python function's last values suggest noise that it has not declared."""
    if has_restarts(state):
        return ~np.isclose(restarts_of(state).leader.level, state.best_f, rtol=0, atol=tolerance)
    return state.status == Status.XTOL


def _repeats_of_a_target(recent: Any, state: State, run: int, tolerance: float) -> int:
    """Return how often a Python function must repeat the value that met the target. A count may do so by chance."""
    best = float(state.best_f[run])
    if np.count_nonzero(abs(np.unique(recent) - best) <= tolerance) >= _CLOSE_VALUES or not np.isfinite(best):
        return 0
    if not best.is_integer():
        return 1
    return _REPEATS_OF_A_YES if abs(best) <= 1 and state.f_scale[run] in (0, 1) else _FEW_REPEATS
