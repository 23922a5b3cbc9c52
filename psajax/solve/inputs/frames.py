"""This module turns the pandas objects among a JAX function's arguments into arrays, without importing pandas."""

from typing import Any

import jax
import numpy as np

from psajax.solve.inputs.arguments import leaves_of


@jax.tree_util.register_pytree_with_keys_class
class Columns(dict[Any, Any]):
    """This pytree holds the numeric columns of a DataFrame, which can be read as items or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the DataFrame has no numeric column {name!r}")
        return self[name]

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(name), column) for name, column in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> "Columns":
        return cls(zip(names, columns, strict=True))


def _is_pandas(leaf: Any) -> bool:
    return type(leaf).__module__.startswith("pandas") and hasattr(leaf, "to_numpy")


def are_among(arguments: Any) -> bool:
    """Say whether there are any pandas objects among the arguments."""
    return any(map(_is_pandas, leaves_of(arguments)))


def _array(value: Any) -> Any:
    """Return the values, with NaN for a missing one. What is not numeric stays as it is."""
    if (array := np.asarray(value.to_numpy())).dtype.kind in "biufc":
        return array
    kinds = {dtype.kind for dtype in (value.dtypes if value.ndim > 1 else [value.dtype])}
    return value.to_numpy(float, na_value=np.nan) if kinds <= set("biuf") else value


def as_arrays(arguments: Any, by_name: bool) -> Any:
    """Return the arguments with arrays for pandas objects. A DataFrame becomes `Columns` if `by_name`, or a matrix.

    pandas would match rows by label, so objects with the same labels all get the order of the first.
    """
    indices: list[Any] = []

    def converted(leaf: Any) -> Any:
        if not _is_pandas(leaf):
            return leaf
        if hasattr(leaf, "index") and leaf.index.is_unique:
            same = (each for each in indices if len(each) == len(leaf) and each.isin(leaf.index).all())
            indices.append(next(same, leaf.index))
            leaf = leaf.reindex(indices[-1])
        if leaf.ndim > 1 and by_name:
            columns = ((name, _array(column)) for name, column in leaf.items())
            return Columns((name, column) for name, column in columns if isinstance(column, np.ndarray))
        return _array(leaf)

    return jax.tree.map(converted, arguments)
