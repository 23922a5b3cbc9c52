"""The flat vector of a point against its coordinates that are free to move."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from psajax import checks
from psajax.arrays import namespace
from psajax.features.integers.spelling import checked_mask, whole_bounds
from psajax.solve.inputs import labels, logarithms
from psajax.solve.inputs.tree import Tree, Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A coordinate with `lower == upper` is held: the search never sees it, unless there is no other.

    Bounds that differ between runs have a leading axis of seeds, and hold only what all runs hold at one value.
    """

    tree: Tree
    lower: Vector
    upper: Vector
    dtype: np.dtype[Any]
    whole: NDArray[np.bool_]  # the integer coordinates, whose bounds are whole numbers too
    on_log_scale: NDArray[np.bool_]

    @staticmethod
    def of(
        tree: Tree, low: Vector, high: Vector, dtype: np.dtype[Any], integrality: Any = None, log_scale: Any = None
    ) -> "Space":
        checks.require_fixed("integrality", integrality)
        checks.require_fixed("log_scale", log_scale)
        checks.inside("x0", np.empty((0, 1, tree.size)), low, high, tree.coordinate_name)
        if tree.is_array and np.shape(integrality) == (1,) and not labels.of(integrality):
            integrality = integrality[0]
        whole = checked_mask(tree.per_coordinate("integrality", integrality, 0))
        low, high = whole_bounds(whole, low, high, tree.coordinate_name)
        logs = logarithms.checked_mask(tree.per_coordinate("log_scale", log_scale, 0), whole, tree.coordinate_name)
        logarithms.require_positive("lower", low, logs, tree.coordinate_name)
        logarithms.require_positive("upper", high, logs, tree.coordinate_name)
        return Space(tree, low, high, dtype, whole, logs)

    @functools.cached_property
    def _held(self) -> Vector:
        """The value of each coordinate that is held, and NaN for the others."""
        if checks.is_traced(self.lower):
            return np.full(self.tree.size, np.nan)
        first = np.atleast_2d(self.lower)[0]
        return np.where(np.atleast_2d((self.lower == first) & (self.upper == first)).all(axis=0), first, np.nan)

    @property
    def is_one_point(self) -> bool:
        return not np.isnan(self._held).any()

    @functools.cached_property
    def free(self) -> NDArray[np.intp]:
        return np.zeros(1, np.intp) if self.is_one_point else np.flatnonzero(np.isnan(self._held))

    @functools.cached_property
    def logs(self) -> NDArray[np.bool_]:
        """Of the free coordinates, those whose logarithms are searched."""
        return (self.on_log_scale & np.isnan(self._held))[self.free]  # type: ignore[no-any-return]

    @property
    def dim(self) -> int:
        return len(self.free)

    def bounds(self) -> tuple[NDArray[Any], NDArray[Any]] | None:
        """For the free coordinates, rounded inwards so that float32 cannot step outside."""
        lower, upper = logarithms.bounds(self.lower[..., self.free], self.upper[..., self.free], self.logs, self.dtype)
        xp = namespace(lower)
        lower, upper = (lower, upper) if xp is np else lax.stop_gradient((lower, upper))
        if xp is np and np.isinf(lower).all() and np.isinf(upper).all():
            return None
        with np.errstate(over="ignore"):
            low, high = lower.astype(self.dtype), upper.astype(self.dtype)
        low = xp.where(low < lower, xp.nextafter(low, self.dtype.type(np.inf)), low)
        high = xp.where(high > upper, xp.nextafter(high, self.dtype.type(-np.inf)), high)
        return low, xp.where(lower <= upper, xp.maximum(low, high), high)

    def cells(self) -> tuple[Vector, Vector]:
        """The bounds, with room for the cells of the least and the largest whole number."""
        half = namespace(self.lower).where(self.whole & (self.lower < self.upper), 0.5, 0)
        return self.lower - half, self.upper + half

    def free_part(self, name: str, flat: Any) -> Any:
        """The free coordinates of points `[..., size]`, which must lie inside the bounds. Integers are rounded.

        A traced point cannot be refused, so it is moved onto the bounds.
        """
        if checks.is_traced((flat, self.lower)):
            flat = jnp.clip(jnp.where(self.whole, jnp.round(flat), flat), self.lower, self.upper)
            return self.searched(flat).astype(self.dtype)
        if self.whole.any():
            near = self.whole & (flat > self.lower - 1) & (flat < self.upper + 1)
            flat = np.where(near, np.clip(np.round(flat), self.lower, self.upper) + 0.0, flat)
        with np.errstate(over="ignore"):
            # A float32 point on a bound such as 0.1 is not outside it.
            low = np.minimum(self.lower, self.lower.astype(np.float32))
            high = np.maximum(self.upper, self.upper.astype(np.float32))
            rounded = (flat >= low) & (flat <= high) & (flat == flat.astype(np.float32))
            flat = np.where(rounded, np.clip(flat, self.lower, self.upper), flat)
            checks.inside(name, flat, self.lower, self.upper, self.tree.coordinate_name)
            logarithms.require_positive(name, flat, self.on_log_scale, self.tree.coordinate_name)
            searched = checks.numbers(name, self.searched(flat).astype(self.dtype)).astype(self.dtype)
        box = self.bounds() if self.logs.any() else None
        return searched if box is None else np.clip(searched, *box)

    def searched(self, flat: Any) -> Any:
        """The inverse of `complete`, unchecked."""
        return logarithms.taken(flat[..., self.free], self.logs)

    @functools.cached_property
    def _has_logs(self) -> bool:
        """With `jit=False` every generation asks."""
        return bool(self.logs.any())

    def complete(self, x: Any) -> Any:
        """The caller's coordinates, from the searched ones `[..., dim]`."""
        return self.with_held(logarithms.undone(x, self.logs) if self._has_logs else x)

    def with_held(self, x: Any) -> Any:
        if self.dim == self.tree.size:
            return x
        held = np.broadcast_to(np.nan_to_num(self._held), (*x.shape[:-1], self.tree.size))
        full = held.astype(x.dtype)
        if checks.is_traced(x):
            return jnp.asarray(full).at[..., self.free].set(x)
        full[..., self.free] = x
        return full

    def point(self, x: Any) -> Any:
        return self.tree.unflatten(self.complete(x))
