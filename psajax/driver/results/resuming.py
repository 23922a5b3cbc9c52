"""Whether a saved search is of the function at hand. Its value at the saved point decides, since code cannot."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.kernels import draws
from psajax.state.run import State

# (point, its key's data or None, run) -> the value to be minimised
ValueAt = Callable[[NDArray[Any], Any, int], float]

_REPEATS = 200
_REPEAT_SECONDS = 2.0


def is_same_function(state: State, value_at: ValueAt, same_name: bool, runs_to_try: int) -> bool:
    """`state` is NumPy, with a leading axis of runs. Where values cannot decide, the function's name does."""
    for run in np.flatnonzero(state.best_f < np.inf)[:runs_to_try]:
        own: State = jax.tree.map(lambda leaf, run=run: leaf[run], state)  # type: ignore[misc]
        key = None
        if own.best_draw is not None:
            if own.best_draw[0] < 0:
                return same_name
            key = np.asarray(jax.random.key_data(draws.keys(own.key, draws.Stream.NOISE, *own.best_draw)))
        if not _explains(own, lambda x, key=key, run=run: value_at(x, key, int(run)), same_name):  # type: ignore[misc]
            return False
    return True


def _explains(state: State, evaluate: Callable[[Any], float], same_name: bool) -> bool:
    value, saved = evaluate(state.best_x), float(state.best_f)
    gap, relative = abs(value - saved), float(np.finfo(state.best_f.dtype).eps) ** 0.75
    if value == saved or (np.isfinite(saved) and gap <= relative * abs(saved)):
        return True

    def varies() -> bool:
        return not np.array_equal(evaluate(state.best_x), value, equal_nan=True)

    if varies():  # noise of its own
        return same_name
    if gap <= _rounding(state, evaluate, value, ceiling=relative * max(float(state.f_scale), 1)):
        return True
    # The noise may be rare, and the saved value one of its outliers.
    end = time.monotonic() + _REPEAT_SECONDS
    return same_name and any(varies() for _ in range(_REPEATS) if time.monotonic() < end)


def _rounding(state: State, evaluate: Callable[[Any], float], value: float, ceiling: float) -> float:
    """How far another order of operations may move the value: what the last digit of x does, or a few of f's steps."""
    x, eps = state.best_x, np.finfo(state.best_x.dtype).eps

    def change(step: Any) -> float:
        moved = x + step if state.box is None else np.clip(x + step, state.box.lower, state.box.upper)
        return float(np.nan_to_num(abs(evaluate(moved.astype(x.dtype)) - value), posinf=0))

    last_digit = max(change(eps * x), change(-eps * x))
    smallest, step = last_digit, eps * np.maximum(np.abs(x), np.minimum(state.x_scale, 1))
    while not smallest and (step < state.x_scale).any():
        step = 4 * step
        smallest = change(step)
    return float(4 * last_digit + min(16 * smallest, ceiling) + 32 * eps * min(float(state.f_scale), 1))
