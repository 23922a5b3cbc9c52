"""The caller's parameters, an array or a pytree, against the flat vector of coordinates that are free to move."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from psajax import checks

Vector = NDArray[np.float64]


def _is_plain_sequence(value: Any) -> bool:
    """A list or tuple of bare numbers is an array; a list of arrays is a pytree."""
    if type(value) not in (list, tuple, range):
        return False
    return all(
        _is_plain_sequence(item) or not (np.ndim(item) if hasattr(item, "ndim") else _is_node(item)) for item in value
    )


def _is_node(value: Any) -> bool:
    return value is not None and not jax.tree_util.all_leaves([value])


def as_point(point: Any) -> Any:
    """`point` with a plain sequence or a lone number turned into an array."""
    if _is_plain_sequence(point) or not _is_node(point):
        return jnp.atleast_1d(jnp.asarray(point)) if checks.is_traced(point) else np.atleast_1d(_array(point))
    return point


def _array(value: Any) -> Any:
    try:
        return np.asarray(value)
    except ValueError:
        raise ValueError("x0 has rows of different lengths; make each an array to pass a pytree") from None


@dataclasses.dataclass(frozen=True)
class Tree:
    """The structure and leaf shapes of one point."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(point: Any) -> "Tree":
        leaves, structure = jax.tree.flatten(point)
        tree = Tree(structure, tuple(tuple(np.shape(leaf)) for leaf in leaves))
        if not tree.size:
            raise ValueError("x0 is empty; give it at least one coordinate")
        return tree

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return bool(self.structure == jax.tree.structure(0))

    def paths(self) -> list[str]:
        numbered = self.structure.unflatten(range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]

    def coordinate_names(self) -> Iterator[str]:
        for path, shape in zip(self.paths(), self.shapes, strict=True):
            yield from (path + (str(list(index)) if index else "") for index in np.ndindex(shape))

    def coordinate_name(self, index: int) -> str:
        return next(itertools.islice(self.coordinate_names(), index, None))

    def unflatten(self, x: Any) -> Any:
        """`[..., size]` to a point whose leaves keep those leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(x[..., start : start + math.prod(shape)].reshape((*x.shape[:-1], *shape)))
            start += math.prod(shape)
        return self.structure.unflatten(leaves)

    def flatten_traced(self, point: Any, dtype: Any) -> jax.Array:
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)).astype(dtype) for leaf in jax.tree.leaves(point)])

    def flatten(self, name: str, point: Any, leading: tuple[int, ...] = ()) -> Vector:
        """The inverse of `unflatten`, checked."""
        parts = []
        for path, shape, leaf in zip(self.paths(), self.shapes, self._leaves(name, point), strict=True):
            part = checks.numbers(name + path, leaf)
            if part.shape != (*leading, *shape):
                raise ValueError(f"{name}{path} must have shape {(*leading, *shape)}, not {part.shape}")
            parts.append(part.reshape(*leading, math.prod(shape)))
        return np.concatenate(parts, axis=-1)

    def per_coordinate(self, name: str, value: Any, missing: float | None = None, **limits: Any) -> Vector:
        """One number, one per leaf or subtree, or one per coordinate, as a flat vector. None stands for `missing`."""
        if not _is_node(value) and np.ndim(value) == 0:
            return np.full(self.size, checks.number(name, missing if value is None else value, **limits))
        if not self.is_array and not _is_node(value) and np.shape(value) == (self.size,):
            flat: Vector = checks.numbers(name, value, **limits)
            return flat
        parts = []
        for path, shape, leaf in zip(self.paths(), self.shapes, self._leaves(name, value, prefix=True), strict=True):
            filled = jax.tree.map(lambda item: missing if item is None else item, leaf, is_leaf=lambda v: v is None)
            part = checks.numbers(name + path, filled, **limits)
            if part.shape not in ((), shape):
                raise ValueError(
                    f"{name}{path} has shape {part.shape} but x0{path} has shape {shape}; "
                    "give one number, or one for each coordinate"
                )
            parts.append(np.broadcast_to(part, shape).ravel())
        return np.concatenate(parts)

    def _leaves(self, name: str, value: Any, prefix: bool = False) -> list[Any]:
        if self.is_array:
            return [value]
        try:
            if prefix:
                value = _spread_down(value, self.structure.unflatten([0] * len(self.shapes)))
            return list(self.structure.flatten_up_to(value))
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} must have the structure of x0, with the leaves {', '.join(self.paths())}"
            ) from None


def _spread_down(prefix: Any, full: Any) -> Any:
    """Copy each leaf of `prefix` to all leaves of `full` below it."""
    if not _is_node(full):
        return None if full is None else prefix
    if not _is_node(prefix):
        return jax.tree.map(lambda _: prefix, full)
    return jax.tree.map(lambda below, above: _spread_down(above, below), full, prefix, is_leaf=lambda v: v is not full)


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A coordinate with `lower == upper` is held: the search never sees it."""

    tree: Tree
    lower: Vector
    upper: Vector
    dtype: np.dtype[Any]

    @staticmethod
    def of(tree: Tree, lower: Any, upper: Any, dtype: np.dtype[Any]) -> "Space":
        low = tree.per_coordinate("lower", lower, -np.inf, finite=False)
        high = tree.per_coordinate("upper", upper, np.inf, finite=False)
        checks.inside("x0", np.empty((0, tree.size)), low, high, tree.coordinate_name)
        if (low == high).all():
            raise ValueError("lower equals upper in every coordinate, which leaves nothing to search")
        return Space(tree, low, high, dtype)

    @functools.cached_property
    def free(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.lower < self.upper)

    @property
    def dim(self) -> int:
        return len(self.free)

    def bounds(self) -> tuple[NDArray[Any], NDArray[Any]] | None:
        """For the free coordinates, rounded inwards so that float32 cannot step outside."""
        lower, upper = self.lower[self.free], self.upper[self.free]
        if np.isinf(lower).all() and np.isinf(upper).all():
            return None
        with np.errstate(over="ignore"):
            low, high = lower.astype(self.dtype), upper.astype(self.dtype)
        low = np.where(low < lower, np.nextafter(low, self.dtype.type(np.inf)), low)
        high = np.where(high > upper, np.nextafter(high, self.dtype.type(-np.inf)), high)
        return low, np.maximum(low, high)

    def free_part(self, name: str, flat: Vector) -> NDArray[Any]:
        """The free coordinates of points `[..., size]`, which must lie inside the bounds."""
        with np.errstate(over="ignore"):
            # A float32 point on a bound such as 0.1 is not outside it.
            low = np.minimum(self.lower, self.lower.astype(np.float32))
            high = np.maximum(self.upper, self.upper.astype(np.float32))
            rounded = (flat >= low) & (flat <= high) & (flat == flat.astype(np.float32))
            flat = np.where(rounded, np.clip(flat, self.lower, self.upper), flat)
            checks.inside(name, flat, self.lower, self.upper, self.tree.coordinate_name)
            return checks.numbers(name, flat[..., self.free].astype(self.dtype)).astype(self.dtype)  # type: ignore[no-any-return]

    def complete(self, x: Any) -> Any:
        """Free coordinates `[..., dim]` with the held ones put back."""
        if self.dim == self.tree.size:
            return x
        held = np.broadcast_to(np.where(self.lower == self.upper, self.lower, 0), (*x.shape[:-1], self.tree.size))
        full = held.astype(x.dtype)
        if checks.is_traced(x):
            return jnp.asarray(full).at[..., self.free].set(x)
        full[..., self.free] = x
        return full

    def point(self, x: Any) -> Any:
        return self.tree.unflatten(self.complete(x))

    def identity(self) -> tuple[Any, ...]:
        """What a traced objective depends on."""
        held = np.flatnonzero(self.lower == self.upper)
        return self.tree, held.tobytes(), self.lower[held].tobytes()
