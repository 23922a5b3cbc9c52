"""Where candidates may lie. A search runs in all of ℝⁿ, and its points are *folded* into the space."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from psajax.state.search import Search


class Space(Protocol):
    """A NamedTuple of arrays shaped like the mean. All but `confined` works elementwise, in any layout."""

    @property
    def narrowing(self) -> Array | bool:
        """The coordinates in which a search that converges becomes narrow."""

    @property
    def whole(self) -> Array | None:
        """The coordinates that take only whole numbers, if there are any."""

    def fold(self, x: Array) -> Array: ...

    def unfold(self, x: Array, near: Array | None = None) -> Array:
        """Of all points that fold onto `x`, the one closest to `near`, or else to `x`."""

    def nearest(self, x: Array) -> Array: ...

    def can_slide(self, x: Array) -> Array | bool:
        """The coordinates of `x` that can move a little either way."""

    def confined(self, search: Search, deviations: Array) -> tuple[Search, Array]:
        """The search as this space can hold it, with its `√C_ii`."""

    def named(self) -> dict[str, Any]:
        """Its arrays, as a file names them."""


class Everywhere(NamedTuple):
    @property
    def narrowing(self) -> bool:
        return True

    @property
    def whole(self) -> None:
        return None

    def fold(self, x: Array) -> Array:
        return x

    def unfold(self, x: Array, near: Array | None = None) -> Array:
        return x

    def nearest(self, x: Array) -> Array:
        return x

    def can_slide(self, x: Array) -> bool:
        return True

    def confined(self, search: Search, deviations: Array) -> tuple[Search, Array]:
        return search, deviations

    def named(self) -> dict[str, Any]:
        return {}
