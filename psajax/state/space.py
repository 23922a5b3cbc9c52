"""This module defines the set in which candidates may lie.

A search runs in all of ℝⁿ, and each of its points is *folded* into the space before it is evaluated.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from psajax.state.search import Search


class Space(Protocol):
    """A Space maps the points of an unbounded search to valid candidates.

    Each space is a NamedTuple of arrays shaped like the mean. All methods but `confined` work elementwise, in any
    layout.
    """

    @property
    def narrowing(self) -> Array | bool:
        """Return a mask of the coordinates in which a converging search becomes narrow: not fixed ones or integers."""

    @property
    def whole(self) -> Array | None:
        """Return a mask of the integer coordinates, or None if there are none."""

    def fold(self, x: Array) -> Array:
        """Map a point of the unbounded search into the space."""

    def unfold(self, x: Array, near: Array | None = None) -> Array:
        """Return the point that folds onto `x` and is closest to `near`, or to `x` itself if `near` is None."""

    def nearest(self, x: Array) -> Array:
        """Return the point of the space that is closest to `x`."""

    def can_slide(self, x: Array) -> Array | bool:
        """Return a mask of the coordinates of `x` that can move a little either way and stay in the space."""

    def confined(self, search: Search, deviations: Array) -> tuple[Search, Array]:
        """Adjust a search so that it fits the space, and return it with its new deviations `√C_ii`."""

    def named(self) -> dict[str, Any]:
        """Return the space's arrays under the names that they have in a saved file."""


class Everywhere(NamedTuple):
    """Everywhere is the space of an unbounded, continuous problem, so folding changes nothing."""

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
