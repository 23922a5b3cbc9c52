"""Whole-numbered coordinates. The search stays continuous, and each number owns the cell of width 1 around it."""

import statistics
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.kernels.lanes import keep
from psajax.space.box import Box, unfold

_CHANGED_SHARE = 0.25  # of a settled search's candidates try another whole number somewhere
_FEWEST_SHARING = 5
_TRIES = 8  # of each coordinate's neighbours, before a search may end
_NARROW = 0.4
_FEW_CHANGES = 2  # in a candidate; with more, the best one's numbers are mostly chance
_PULL = 0.3


def checked_mask(values: Any) -> NDArray[np.bool_]:
    """From one number for each coordinate."""
    if not np.isin(values, (0, 1)).all():
        raise ValueError("integrality must hold True or False for each coordinate, not the places of the integers")
    return np.asarray(values) == 1  # type: ignore[no-any-return]


def whole_bounds(mask: Any, lower: Any, upper: Any, coordinate_name: Any = "[{}]".format) -> tuple[Any, Any]:
    """The least and the largest whole number, where `mask` is true."""
    xp: Any = jnp if checks.is_traced((lower, upper)) else np
    low, high = xp.where(mask, xp.ceil(lower) + 0.0, lower), xp.where(mask, xp.floor(upper), upper)
    for i in np.flatnonzero(low > high)[:1] if xp is np else ():
        raise ValueError(
            f"integrality makes x0{coordinate_name(i)} a whole number, but its bounds [{lower[i]:g}, {upper[i]:g}] "
            "hold none; widen them"
        )
    return low, high


def _chance_of_change(count: int) -> float:
    return _CHANGED_SHARE / max(count, _FEWEST_SHARING)


def _deviation_for(chance_of_change: float) -> float:
    return -0.5 / statistics.NormalDist().inv_cdf(chance_of_change / 2)


def least_deviation(count: int) -> float:
    """For each of `count` integer coordinates. Narrower, a wrong value would never be left."""
    return _deviation_for(_chance_of_change(count))


def settling_evaluations(count: int) -> int:
    return round(_TRIES / _chance_of_change(count))


def centred(box: Box, count: int, mean: Array, deviations: Array, best_x: Array, share: Array) -> Array:
    """Draw a narrow coordinate towards the best candidate's number, at this `share` of the full rate.

    Left to wander in its cell, the mean would make most candidates change a number, or none.
    """
    assert box.whole is not None
    narrow = min(_NARROW, _deviation_for(_FEW_CHANGES / max(count, _FEWEST_SHARING)))
    return mean + keep(box.whole & (deviations < narrow), _PULL * share * (unfold(box, best_x, mean) - mean), 0)


def _moves(box: Box, x: Array) -> tuple[Array, Array, Array]:
    """Which coordinates can go down by 1 and which up, and how many such moves there are."""
    assert box.whole is not None
    down, up = box.whole & (x - 1 > box.lower), box.whole & (x + 1 < box.upper)
    return down, up, jnp.sum(down.astype(jnp.int32) + up.astype(jnp.int32), axis=0, dtype=jnp.int32)


def count_neighbours(box: Box, x: Array) -> Array:
    """`neighbours` gives them all in any so many turns in a row."""
    moves = _moves(box, x)[2]
    return moves * jnp.minimum(moves // 2 + 1, np.iinfo(np.int32).max // jnp.maximum(moves, 1))


def neighbours(box: Box, x: Array, turns: Array) -> Array:
    """`x [n, lanes]` after one or two moves, as `[n, rows, lanes]` for `turns [rows, lanes]`.

    The moves stand in a ring. Each is paired with itself, then with the next one, and so on halfway round.
    """
    down, up, moves = _moves(box, x)
    moves, passed = jnp.maximum(moves, 1), jnp.cumsum(down.astype(jnp.int32) + up.astype(jnp.int32), 0, jnp.int32)
    first = turns % moves
    second = (first + turns // moves % (moves // 2 + 1)) % moves

    def is_made(possible: Array, number: Array) -> Array:
        return (possible[:, None] & ((number[:, None] == first) | (number[:, None] == second))).astype(x.dtype)

    return x[:, None] + is_made(up, passed - 1) - is_made(down, passed - 1 - up.astype(jnp.int32))
