"""This module matches pandas objects by label. NumPy would read them by position, and so could swap coordinates."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def of(value: Any) -> list[Any] | None:
    """Return a Series' index or a DataFrame's columns, or None for other values and for labels that count from 0."""
    if not (hasattr(value, "axes") and hasattr(value, "reindex")):
        return None
    names = list(value.axes[-1])
    return None if names == list(range(len(names))) else names


def of_rows(value: Any) -> list[Any] | None:
    """Return the labels of a DataFrame's rows, or None as `of` does."""
    return of(value.T) if hasattr(value, "iterrows") else None


def as_dict(value: Any) -> Any:
    """Return a labelled pandas object as a dict, and any other value as it is."""
    return value if of(value) is None else dict(value.items())


def in_order(name: str, value: Any, order: list[Any] | None, row_order: list[Any] | None = None) -> Any:
    """Return `value` with its labels in x0's `order`, if both have labels. Raise an error if the labels differ."""
    if row_order is not None and of_rows(value) is not None:
        value = in_order(name, value.T, row_order).T
    names = list(value) if isinstance(value, Mapping) else of(value)
    if order is None or names is None:
        return value
    if names != order and not (set(names) == set(order) and len(names) == len(order) == len(set(order))):
        raise ValueError(f"{name} must have the labels of x0, {order}, each once, but it has {names}")
    if isinstance(value, Mapping):
        return [value[label] for label in order]
    return value if names == order else value.reindex(order, axis=value.ndim - 1)


def square_in_order(name: str, value: Any, order: list[Any] | None) -> Any:
    """Put both axes of a matrix over the coordinates in x0's order. Rows without labels follow the columns."""
    if hasattr(value, "iterrows") and of_rows(value) is None and value.shape[0] == value.shape[1]:
        value = value.set_axis(value.columns)
    return in_order(name, value, order, order)


def _index(value: Any) -> list[Any] | None:
    return list(value.index) if hasattr(value, "axes") and hasattr(value, "reindex") else None


def _row_numbers(value: Any) -> list[int] | None:
    """Return a pandas object's index if that numbers its rows from 0, in any order."""
    index = _index(value)
    return index if index is not None and set(index) == set(range(len(index))) else None


def by_row_numbers(value: Any) -> Any:
    """Put a pandas object back in the order in which its rows were numbered, as it was before any sorting."""
    return value if _row_numbers(value) is None else value.sort_index()


def rows_like(name: str, value: Any, x: Any, points: Any, asked: Any) -> Any:
    """Return `value` with a row for each of the `points`, which are `x` as a matrix, in their order.

    If `x` has no index, its points show whether it was sorted along with the values, or is still as it was `asked`.
    """
    index, of_x = _index(value), next(filter(None, map(_index, jax.tree.leaves(x))), None)
    if index is None or index == of_x or len(index) != len(points):
        return value
    if of_x is not None and len(set(index)) == len(index) and set(index) == set(of_x) and of_x != sorted(of_x):
        return value.reindex(of_x)
    if (numbers := _row_numbers(value)) is not None and numbers != sorted(numbers):
        unmoved, moved = (np.sum(np.isclose(points, each, rtol=1e-6, atol=0)) for each in (asked, asked[numbers]))
        if unmoved == moved and not np.array_equal(asked, asked[numbers]):
            raise ValueError(f"{name} has a shuffled index that x does not explain; pass both as arrays, in one order")
        return value if moved > unmoved else value.sort_index()
    return value.reindex(of_x) if of_x is not None and set(index) == set(of_x) else value
