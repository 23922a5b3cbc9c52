"""This module reads the several ways of writing bounds, SciPy's among them, and derives a first step size from them."""

import functools
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from psajax import checks
from psajax.arrays import namespace
from psajax.solve.inputs import labels, per_run
from psajax.solve.inputs.tree import Tree, Vector, is_node, is_plain_sequence

_STANDS_FOR_OPEN = 1e19  # users of solvers without infinite bounds write 1e20 and the like for an open side


def flat(tree: Tree, lower: Any = None, upper: Any = None, bounds: Any = None, seeds: int = 1) -> tuple[Vector, Vector]:
    """Return the lower and the upper bound of each coordinate, with a leading axis of seeds if any is `per_run`."""
    if bounds is None:
        low, high = (
            per_run.table(name, value, seeds, functools.partial(tree.per_coordinate, missing=missing, finite=False))
            for name, value, missing in (("lower", lower, -np.inf), ("upper", upper, np.inf))
        )
        xp = namespace(low, high)
        low, high = xp.stack(xp.broadcast_arrays(low, high))  # if one is traced, both then are
        return low, high
    if lower is not None or upper is not None:
        raise ValueError("bounds is an alternative to lower and upper; give one or the other")
    both = per_run.table("bounds", bounds, seeds, lambda _, one: np.concatenate(flat(tree, *_as_sides(one, tree))))
    return both[..., : tree.size], both[..., tree.size :]


def of_a_fit(bounds: Any, tree: Tree, x0: Vector | None) -> Any:
    """Return a fit's bounds in a form that `flat` reads as they were meant. They may be SciPy's `(lower, upper)`.

    With two parameters, that form and a pair for each parameter are both a 2 × 2 table. A list of tuples is then read
    as pairs. Any other table is read in the way whose box holds `x0`, and is refused if both boxes do.
    """
    if checks.is_traced(bounds) and not isinstance(bounds, per_run.PerRun):
        is_as_sides = isinstance(of_a_fit(per_run.numbered(bounds)[0], tree, None), _Sides)
        return _Sides(*bounds) if is_as_sides else bounds
    is_two = type(bounds) in (list, tuple) or (isinstance(bounds, np.ndarray) and bounds.ndim > 0)
    if not is_two or len(bounds) != 2 or _is_pair(bounds):
        return bounds
    as_sides, boxes, errors = _Sides(*bounds), [], []
    for reading in (bounds, as_sides):
        try:
            boxes.append((reading, np.array(flat(tree, bounds=reading))))
        except ValueError as error:
            errors.append(error)
    if not boxes:
        raise errors[-1] if "by position" in str(errors[-1]) else errors[0]
    roomy = [(reading, box) for reading, box in boxes if (box[0] <= box[1]).all()]
    fitting = [(reading, box) for reading, box in roomy if x0 is None or ((box[0] <= x0) & (x0 <= box[1])).all()]
    are_pairs = type(bounds) is list and all(type(each) is tuple for each in bounds)
    if len(boxes) == 2 and are_pairs:
        return bounds
    if len(fitting) == 2 and not np.array_equal(fitting[0][1], fitting[1][1]):
        raise ValueError(
            f"bounds = {bounds!r:.80} may be a (low, high) pair for each parameter, or SciPy's (lower, upper); "
            "pass lower= and upper= instead"
        )
    return (fitting or roomy or boxes)[0][0]


class _Sides(NamedTuple):
    """This marks bounds as `(lower, upper)`, with the attribute names of SciPy's `Bounds`."""

    lb: Any
    ub: Any


def _as_sides(bounds: Any, tree: Tree) -> tuple[Any, Any]:
    """Return `bounds` as `lower` and `upper`. Refuse bounds by position if JAX has reordered the keys of x0."""
    lower, upper = _sides(bounds, tree)
    if tree.is_reordered and any(isinstance(side, np.ndarray) and len(np.unique(side)) > 1 for side in (lower, upper)):
        raise ValueError(tree.order_error("bounds", "a dict of pairs"))
    return lower, upper


def _sides(bounds: Any, tree: Tree) -> tuple[Any, Any]:
    """Split any accepted form of `bounds` into its lower and its upper side."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = (_as_side(side, tree) for side in (bounds.lb, bounds.ub))
        return lower, upper
    if hasattr(bounds, "iterrows") and set(bounds.index) == set(tree.coordinate_labels() or ()):
        bounds = bounds.T
    if set(labels.of(bounds) or ()) & set(tree.coordinate_labels() or ()):
        bounds = labels.as_dict(bounds)
    if _is_pair(bounds):
        lower, upper = bounds
        return lower, upper
    is_table = not is_node(bounds) or (
        type(bounds) in (list, tuple) and (tree.is_array or len(bounds) in (1, tree.size))
    )
    table = np.array(bounds if is_table else (), dtype=object)
    if table.shape == (1, 2):
        return table[0, 0], table[0, 1]
    if table.shape == (tree.size, 2) or (tree.is_array and table.shape == (*tree.shapes[0], 2)):
        return _side(table[..., 0], -np.inf, tree), _side(table[..., 1], np.inf, tree)
    pairs, structure = jax.tree.flatten(bounds, is_leaf=_is_pair)
    if pairs and all(map(_is_pair, pairs)) and not (is_table and tree.is_array):
        lower, upper = (jax.tree.unflatten(structure, side) for side in zip(*pairs, strict=True))
        return lower, upper
    raise ValueError(
        f"bounds must be one (low, high) pair, one for each of the {tree.size} coordinates, or a pytree of pairs "
        f"like x0, not {bounds!r:.80}; for an array of lows and one of highs use lower= and upper="
    )


def _as_side(side: Any, tree: Tree) -> Any:
    """Read one side of a `Bounds`. A list of numbers goes by position, and one number serves all coordinates."""
    if labels.of(side) or (is_node(side) and not is_plain_sequence(side)):
        return side
    if np.size(side) == 1:
        return np.ravel(side)[0]
    return side if tree.is_array or None in np.array(side, object) else np.asarray(side)


def _is_pair(value: Any) -> bool:
    """Say whether this is one `(low, high)` pair, of numbers or None."""
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return (
        listed
        and len(value) == 2
        and all(v is None or isinstance(v, Real) or getattr(v, "ndim", 1) == 0 for v in value)
    )


def _side(column: Any, missing: float, tree: Tree) -> Any:
    """Return one column of a table of pairs as an array, with `missing` in place of None."""
    shape = tree.shapes[0] if tree.is_array else (tree.size,)
    return np.array([missing if value is None else value for value in column.ravel()]).reshape(shape)


def suggested_sigma(lower: Vector, upper: Vector, x0: Vector) -> Vector:
    """Return a quarter of each coordinate's range, which is infinite where a side is open.

    A huge bound that only stands for an open side says nothing about the scale, so it gives at most `max(|x0|, 1)`.
    """
    xp = namespace(lower, upper, x0)
    quarter = xp.where(lower < upper, upper / 4 - lower / 4, 1.0)
    huge = xp.isfinite(quarter) & (xp.maximum(abs(lower), abs(upper)) >= _STANDS_FOR_OPEN)
    return xp.where(huge, xp.minimum(quarter, xp.maximum(abs(x0), 1)), quarter)
