"""pandas objects are matched by label. NumPy would read them by position, and so swap coordinates."""

from collections.abc import Mapping
from typing import Any


def of(value: Any) -> list[Any] | None:
    """A Series' index or a DataFrame's columns, unless they just count from 0."""
    if not (hasattr(value, "axes") and hasattr(value, "reindex")):
        return None
    names = list(value.axes[-1])
    return None if names == list(range(len(names))) else names


def as_dict(value: Any) -> Any:
    return value if of(value) is None else dict(value.items())


def in_order(name: str, value: Any, order: list[Any] | None, square: bool = False) -> Any:
    """`value` with its labels, if both have any, in x0's `order`. A `square` table has them on its rows too."""
    names = list(value) if isinstance(value, Mapping) else of(value)
    if order is None or names is None:
        return value
    if names != order and (len(names) != len(set(order)) or set(names) != set(order) or len(names) != len(order)):
        raise ValueError(f"{name} must have the labels of x0, {order}, each once, but it has {names}")
    if isinstance(value, Mapping):
        return [value[label] for label in order]
    if square and value.ndim == 2 and of(value.T) is None:
        value = value.set_axis(names)
    if square and value.ndim == 2:
        value = in_order(name, value.T, order).T
    return value if names == order else value.reindex(order, axis=value.ndim - 1)
