"""This module looks for a coordinate along which the value still falls from a run's best point."""

from typing import Any

import numpy as np

from psajax.arrays import namespace, where_wanted, while_loop
from psajax.features.noise.best_draw import key_words_of_best
from psajax.solve.evaluations import Evaluations, Points
from psajax.solve.problem import Problem
from psajax.solve.review.verdicts import rounding
from psajax.state.run import State

# A probe's step grows by the middle factor from the first length to the last, in units of the first search's widths.
_FIRST_STEP, _LONGER, _LAST_STEP = 1e-3, 8, 1e12
_MOST_PROBED = 64  # only so many coordinates are probed, the widest first


def falling_coordinate(
    problem: Problem, evaluations: Evaluations, state: State, tried: Any, widths: Any, farthest: float = _LAST_STEP
) -> Any:
    """Return a coordinate along which the value falls for each run that is `tried`, or −1 if there is none.

    A probe grows only until the value changes by more than rounding. So it stops at the first rise, and never leaps
    into another basin.
    """
    xp, space, least = namespace(state), problem.space, rounding(problem, state)
    places, whole = xp.argsort(-widths, axis=1)[:, :_MOST_PROBED], xp.asarray(space.whole[space.free])
    (lower, upper), words = map(xp.asarray, problem.bounds_by_run()), key_words_of_best(state)

    def lengthened(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        step, goes_on, found = carry

        def probe(run: Any, rank: Any, side: Any) -> tuple[Any, Any]:
            place = places[run, rank]
            low, high = lower[run, place], upper[run, place]
            wanted = state.best_x[run, place] + (2 * side - 1) * step[run] * state.x_scale[run, place].astype(float)
            with np.errstate(over="ignore"):
                moved = xp.clip(xp.where(whole[place], xp.round(wanted), wanted), low, high).astype(problem.dtype)
            x = xp.where(np.arange(space.dim) == place[:, None], moved[:, None], state.best_x[run])
            outputs = evaluations.outputs(Points(x, None if words is None else words[run], run))
            gain = xp.where((outputs[:, 1:] <= 0).all(axis=1), state.best_f[run] - outputs[:, 0], np.nan)
            return gain > least[run], (abs(gain) <= least[run]) & (low < wanted) & (wanted < high)

        falls, is_unfelt = where_wanted(goes_on, probe, (xp.zeros_like(goes_on),) * 2)
        found = xp.maximum(found, xp.where(falls.any(axis=2), places, -1).max(axis=1))
        return _LONGER * step, is_unfelt & ((found < 0) & (_LONGER * step <= farthest))[:, None, None], found

    first = xp.maximum(_FIRST_STEP, 10 * problem.params.xtol).astype(float)
    carry = (
        first,
        xp.broadcast_to((tried & (first <= farthest))[:, None, None], (*places.shape, 2)),
        xp.full_like(places[:, 0], -1),
    )
    return while_loop(lambda carry: carry[1].any(), lengthened, carry)[2]
