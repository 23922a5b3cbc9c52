"""This module converts between the caller's parameters, as an array, a pytree or a module, and one flat vector."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.arrays import namespace
from psajax.solve.inputs import labels

Vector = NDArray[np.float64]


def is_plain_sequence(value: Any) -> bool:
    """Say whether this is a list or a tuple of bare numbers, which counts as an array and not as a pytree."""
    if type(value) not in (list, tuple, range):
        return False
    return all(
        is_plain_sequence(item) or not (np.ndim(item) if hasattr(item, "ndim") else is_node(item)) for item in value
    )


def is_node(value: Any) -> bool:
    """Say whether this is a container of a pytree, and neither a leaf nor None."""
    return value is not None and not jax.tree_util.all_leaves([value])


def as_point(point: Any) -> Any:
    """Return the point, with a plain sequence or a lone number turned into an array."""
    if labels.of(point) is None and (is_plain_sequence(point) or not is_node(point)):
        return jnp.atleast_1d(jnp.asarray(point)) if checks.is_traced(point) else np.atleast_1d(_array(point))
    return point


def _array(value: Any) -> Any:
    try:
        return np.asarray(checks.unmasked(value))
    except ValueError:
        raise ValueError("x0 has rows of different lengths; make each an array to pass a pytree") from None


def searched(point: Any) -> list[bool]:
    """Say for each leaf of a point whether it is searched.

    All are, except in a module, which is a pytree that can be called. There only the floats are searched, since a
    module also holds functions, switches and counters.
    """
    marks = []
    for part in jax.tree.leaves(point, is_leaf=callable):
        in_module = callable(part) and is_node(part)
        marks += [not in_module or _is_real(leaf) for leaf in jax.tree.leaves(part)]
    return marks


def _is_real(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct)
    return isinstance(leaf, float) or (is_array and jax.dtypes.issubdtype(leaf.dtype, jnp.inexact))


@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """A tree records the structure of one point, and the shapes of the leaves that are searched."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    carried: Mapping[int, Any]  # the leaves that are not searched, by their place among all leaves
    labels: tuple[Any, ...]  # for each searched leaf, a pandas Series' index, a DataFrame's columns, or None
    row_labels: tuple[Any, ...]
    is_reordered: bool  # JAX sorts a dict's keys, and the caller wrote them in another order

    @staticmethod
    def of(point: Any, leading: int = 0) -> "Tree":
        """Return the tree of a point, whose searched leaves have so many `leading` axes in front of their own."""
        leaves, structure = jax.tree.flatten(point)
        marks = searched(point)
        own = list(itertools.compress(leaves, marks))
        tree = Tree(
            structure,
            tuple(tuple(np.shape(leaf))[leading:] for leaf in own),
            {place: leaf for place, leaf in enumerate(leaves) if not marks[place]},
            tuple(map(labels.of, own)),
            tuple(map(labels.of_rows, own)),
            _has_unsorted_keys(point),
        )
        if not tree.size:
            raise ValueError("x0 is empty; give it at least one coordinate")
        return tree

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return bool(self.structure == jax.tree.structure(0))

    def leaves(self, point: Any) -> list[Any]:
        """Return the searched leaves of a point."""
        return [leaf for place, leaf in enumerate(self.structure.flatten_up_to(point)) if place not in self.carried]

    def assemble(self, leaves: Sequence[Any], carry: bool = True) -> Any:
        """Build a point from its searched leaves. Without `carry`, None stands for each of the other leaves."""
        if not self.carried:
            return self.structure.unflatten(leaves)
        own, others = iter(leaves), self.carried if carry else dict.fromkeys(self.carried)
        return self.structure.unflatten(
            [others[i] if i in others else next(own) for i in range(len(leaves) + len(others))]
        )

    def paths(self) -> list[str]:
        """Return the path of each searched leaf as text, such as `['a'][0]`."""
        numbered = self.assemble(range(len(self.shapes)), carry=False)
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]

    def coordinate_names(self) -> Iterator[str]:
        """Yield a name for each coordinate of the flat vector, which is its leaf's path and its index there."""
        for path, shape in zip(self.paths(), self.shapes, strict=True):
            yield from (path + (str(list(index)) if index else "") for index in np.ndindex(shape))

    def coordinate_name(self, index: int) -> str:
        return next(itertools.islice(self.coordinate_names(), index, None))

    def unflatten(self, x: Any) -> Any:
        """Turn flat vectors `[..., size]` into a point whose leaves have the same leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(as_scalar(x[..., start : start + math.prod(shape)].reshape((*x.shape[:-1], *shape))))
            start += math.prod(shape)
        return self.assemble(leaves)

    def flatten_traced(self, point: Any, dtype: Any) -> jax.Array:
        """Flatten one point in JAX, without any checks."""
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in self.leaves(point)])

    def flatten(self, name: str, point: Any, leading: tuple[int, ...] = ()) -> Vector:
        """Check a point, and return it as flat vectors. Errors call the argument `name`."""
        parts = []
        for path, shape, leaf in zip(self.paths(), self.shapes, self._matched(name, point), strict=True):
            part = checks.numbers(name + path, leaf)
            if part.shape != (*leading, *shape):
                raise ValueError(f"{name}{path} must have shape {(*leading, *shape)}, not {part.shape}")
            parts.append(part.reshape(*leading, math.prod(shape)))
        return namespace(parts).concatenate(parts, axis=-1)  # type: ignore[no-any-return]

    def per_coordinate(self, name: str, value: Any, missing: float | None = None, **limits: Any) -> Vector:
        """Return a flat vector from one number, one for each leaf or subtree, or one for each coordinate.

        None in the value stands for `missing`. `limits` are those of `checks.numbers`.
        """
        if not is_node(value) and np.ndim(value) == 0:
            return np.full(self.size, checks.number(name, missing if value is None else value, **limits))
        if not (self.is_array or is_node(value) or labels.of(value)) and np.shape(value) == (self.size,):
            flat: Vector = checks.numbers(name, value, **limits)
            if self.is_reordered and (flat != flat[0]).any():
                raise ValueError(self.order_error(name, "a dict"))
            return flat
        parts = []
        for path, shape, leaf in zip(self.paths(), self.shapes, self._matched(name, value, prefix=True), strict=True):
            filled = jax.tree.map(lambda item: missing if item is None else item, leaf, is_leaf=lambda v: v is None)
            part = checks.numbers(name + path, filled, **limits)
            if part.shape not in ((), shape):
                raise ValueError(
                    f"{name}{path} has shape {part.shape} but x0{path} has shape {shape}; "
                    "give one number, or one for each coordinate"
                )
            parts.append(np.broadcast_to(part, shape).ravel())
        return np.concatenate(parts)

    def order_error(self, name: str, remedy: str) -> str:
        """Return the message for an argument that goes by position, where JAX has reordered the keys of x0."""
        return f"{name} by position would be read in the order {', '.join(self.paths())}, not x0's; pass {remedy}"

    def coordinate_labels(self) -> list[Any] | None:
        """Return the coordinates' own names if x0 is a Series or a dict of numbers, and otherwise None."""
        skeleton = self.assemble(range(len(self.shapes)))
        if isinstance(skeleton, Mapping) and len(skeleton) == self.size:
            return list(skeleton)
        return self.labels[0] if self.is_array else None  # type: ignore[no-any-return]

    def _matched(self, name: str, value: Any, prefix: bool = False) -> list[Any]:
        """Return the part of `value` for each searched leaf. With `prefix`, one part may serve a whole subtree."""
        parts = [value]
        if not self.is_array:
            try:
                skeleton = self.structure.unflatten([0] * self.structure.num_leaves)
                parts = self.leaves(_spread_down(value, skeleton) if prefix else labels.as_dict(value))
            except (ValueError, TypeError):
                raise ValueError(
                    f"{name} must have the structure of x0, with the leaves {', '.join(self.paths())}"
                ) from None
        return [labels.in_order(name, *each) for each in zip(parts, self.labels, self.row_labels, strict=True)]


def as_scalar(leaf: Any) -> Any:
    """Turn a NumPy array without axes into a number, which `round` and the like accept."""
    return leaf[()] if isinstance(leaf, np.ndarray) and not leaf.ndim else leaf


def _has_unsorted_keys(point: Any) -> bool:
    dicts = [part for part in jax.tree.leaves(point, is_leaf=lambda v: type(v) is dict) if type(part) is dict]
    return any(list(each) != sorted(each) or _has_unsorted_keys(list(each.values())) for each in dicts)


def _spread_down(prefix: Any, full: Any) -> Any:
    """Copy each leaf of `prefix` to all leaves of `full` below it."""
    if not is_node(full):
        return None if full is None else prefix
    prefix = labels.as_dict(prefix)
    if not is_node(prefix):
        return jax.tree.map(lambda _: prefix, full)
    return jax.tree.map(lambda below, above: _spread_down(above, below), full, prefix, is_leaf=lambda v: v is not full)
