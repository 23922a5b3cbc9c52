"""pandas objects are matched by label. NumPy would read them by position, and so swap coordinates."""

from collections.abc import Mapping
from typing import Any


def of(value: Any) -> list[Any] | None:
    """A Series' index or a DataFrame's columns, unless they just count from 0."""
    if not (hasattr(value, "axes") and hasattr(value, "reindex")):
        return None
    names = list(value.axes[-1])
    return None if names == list(range(len(names))) else names


def of_rows(value: Any) -> list[Any] | None:
    return of(value.T) if hasattr(value, "iterrows") else None


def as_dict(value: Any) -> Any:
    return value if of(value) is None else dict(value.items())


def in_order(name: str, value: Any, order: list[Any] | None, row_order: list[Any] | None = None) -> Any:
    """`value` with its labels, where it and x0 both have any, in x0's order."""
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
    """For a matrix over the coordinates. Rows without labels are in the order of its columns."""
    if hasattr(value, "iterrows") and of_rows(value) is None and value.shape[0] == value.shape[1]:
        value = value.set_axis(value.columns)
    return in_order(name, value, order, order)
