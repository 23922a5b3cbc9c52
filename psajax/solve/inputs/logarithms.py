"""This module implements `log_scale`. The search sees logarithms, while the caller gives and gets the plain numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.arrays import namespace

Mask = NDArray[np.bool_]
_ROUNDINGS = 4  # a bound's margin, in units of the last digit, for the rounding of a logarithm and its exponential


def checked_mask(values: Any, whole: Mask, coordinate_name: Callable[[Any], str]) -> Mask:
    """Check `log_scale`, given as one number for each coordinate, and return it as a mask."""
    if not np.isin(values, (0, 1)).all():
        raise ValueError("log_scale must hold True or False for each coordinate, not their indices")
    mask: Mask = np.asarray(values) == 1
    for i in np.flatnonzero(mask & whole)[:1]:
        raise ValueError(f"x0{coordinate_name(i)} is both in integrality and in log_scale; take it out of one")
    return mask


def require_positive(name: str, flat: Any, mask: Mask, coordinate_name: Callable[[Any], str]) -> None:
    """Raise an error if a masked coordinate has no logarithm. Infinity and a lower bound of 0 mean an open side."""
    if checks.is_traced(flat):
        return
    is_refused = flat < 0 if name == "lower" else flat <= 0
    for index in map(tuple, np.argwhere(mask & is_refused & np.isfinite(flat))[:1]):
        remedy = "give a positive bound or None" if name in ("lower", "upper") else "make it positive"
        raise ValueError(
            f"{name}{coordinate_name(index[-1])} is {flat[index]:g}, but log_scale needs its logarithm; "
            f"{remedy}, or take that coordinate out of log_scale"
        )


def taken(x: Any, mask: Mask) -> Any:
    """Return x with the logarithms of the masked coordinates. A value that is not positive becomes −∞."""
    if not mask.any():
        return x
    xp = namespace(x)
    with np.errstate(divide="ignore"):
        return xp.where(mask.reshape((1,) * (x.ndim - 1) + (-1,)), xp.log(xp.maximum(x, 0)), x)


def undone(x: Any, mask: Mask) -> Any:
    """Return x with the exponentials of the masked coordinates."""
    xp, mask = namespace(x), mask.reshape((1,) * (x.ndim - 1) + (-1,))
    with np.errstate(over="ignore"):
        return xp.where(mask, xp.exp(xp.where(mask, x, 0)), x)  # another coordinate's overflow would spoil derivatives


def bounds(lower: Any, upper: Any, mask: Mask, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return the bounds with logarithms taken, and moved inwards so that no exponential is rounded beyond a bound."""
    low, high = taken(lower, mask), taken(upper, mask)

    def slack(side: Any) -> Any:
        xp = namespace(side)
        rounding = _ROUNDINGS * np.finfo(dtype).eps * xp.maximum(abs(side), 1)
        return xp.where(mask & xp.isfinite(side), xp.minimum(rounding, high / 2 - low / 2), 0)

    return (low + slack(low), high - slack(high)) if mask.any() else (low, high)


def deviations(sigma: Any, mean: Any, mask: Mask) -> Any:
    """Convert σ₀ to the log scale for the masked coordinates, so that x0 + σ₀ is one deviation above the `mean`."""
    xp = namespace(sigma, mean)
    return xp.where(mask, xp.logaddexp(0, xp.log(sigma) - mean), sigma)
