"""This module checks a caller's `integrality`, and rounds the bounds of the integers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.arrays import namespace


def checked_mask(values: Any) -> NDArray[np.bool_]:
    """Convert one 0 or 1 for each coordinate to a boolean mask, and refuse any other number."""
    if not np.isin(values, (0, 1)).all():
        raise ValueError("integrality must hold True or False for each coordinate, not the indices of the integers")
    return np.asarray(values) == 1  # type: ignore[no-any-return]


def whole_bounds(mask: Any, lower: Any, upper: Any, coordinate_name: Any = "[{}]".format) -> tuple[Any, Any]:
    """Return the bounds rounded inwards where `mask` is true, and refuse bounds that hold no whole number."""
    xp = namespace(lower, upper)
    low, high = xp.where(mask, xp.ceil(lower) + 0.0, lower), xp.where(mask, xp.floor(upper), upper)
    for index in map(tuple, np.argwhere(low > high)[:1]) if xp is np else ():
        raise ValueError(
            f"integrality makes x0{coordinate_name(index[-1])} a whole number, but its bounds "
            f"[{lower[index]:g}, {upper[index]:g}]{checks.in_run(index)} contain no whole number; widen them"
        )
    return low, high


def checked_integrality(integrality: Any, dim: int) -> tuple[bool, ...]:
    """Return `integrality` as a tuple of `dim` booleans."""
    mask = checked_mask(checks.numbers("integrality", integrality))
    if mask.shape not in ((), (1,), (dim,)):
        raise ValueError(f"integrality must be one boolean or have shape ({dim},), not {mask.shape}")
    return tuple(np.broadcast_to(mask, dim).tolist())
