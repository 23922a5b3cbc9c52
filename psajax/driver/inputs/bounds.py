"""SciPy's ways of writing bounds, and the first step size that bounds suggest."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import jax
import numpy as np

from psajax.driver.inputs import labels
from psajax.driver.inputs.tree import Tree, Vector, is_node

_STANDS_FOR_OPEN = 1e19  # solvers without infinite bounds are given 1e20 and the like


def sides(bounds: Any, tree: Tree) -> tuple[Any, Any]:
    """`bounds` as `lower` and `upper`."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = (np.ravel(side)[0] if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub))
        return lower, upper
    bounds = labels.as_dict(list(bounds) if isinstance(bounds, Iterator) else bounds)
    if _is_pair(bounds):
        return bounds[0], bounds[1]
    if is_node(bounds) and not (isinstance(bounds, list | tuple) and (tree.is_array or all(map(_is_pair, bounds)))):
        pairs, structure = jax.tree.flatten(bounds, is_leaf=_is_pair)
        if all(map(_is_pair, pairs)):
            lower, upper = (jax.tree.unflatten(structure, [pair[side] for pair in pairs]) for side in (0, 1))
            return lower, upper
    else:
        table = np.array(bounds, dtype=object)
        if table.shape == (1, 2):
            return table[0, 0], table[0, 1]
        if table.shape == (tree.size, 2) or (tree.is_array and table.shape == (*tree.shapes[0], 2)):
            return _side(table[..., 0], -np.inf, tree), _side(table[..., 1], np.inf, tree)
    raise ValueError(
        f"bounds must be one (low, high) pair, one for each of the {tree.size} coordinates, or a pytree of pairs "
        f"like x0, not {bounds!r:.80}; for an array of lows and one of highs use lower= and upper="
    )


def _is_pair(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return (
        listed
        and len(value) == 2
        and all(v is None or isinstance(v, Real) or getattr(v, "ndim", 1) == 0 for v in value)
    )


def _side(column: Any, missing: float, tree: Tree) -> Any:
    shape = tree.shapes[0] if tree.is_array else (tree.size,)
    return np.array([missing if value is None else value for value in column.ravel()]).reshape(shape)


def suggested_sigma(lower: Vector, upper: Vector, x0: Vector) -> Vector:
    """A quarter of each range, and infinity where a side is open. One that only stands for open says nothing."""
    quarter = np.where(lower < upper, upper / 4 - lower / 4, 1.0)
    huge = np.isfinite(quarter) & (np.maximum(np.abs(lower), np.abs(upper)) >= _STANDS_FOR_OPEN)
    return np.where(huge, np.minimum(quarter, np.maximum(np.abs(x0), 1)), quarter)
