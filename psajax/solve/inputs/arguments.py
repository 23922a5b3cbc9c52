"""The further arguments of `fun`: those that are data, and those that shape its program."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

_MOST_COPIED = 1024  # numbers; each run of a batch holds its own copy of those that differ between cells


def as_tuple(args: Any) -> tuple[Any, ...]:
    """As in SciPy, what is not a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def is_passed(leaf: Any) -> bool:
    """Arrays and floats are passed to the compiled program. Ints, strings and the like may shape it."""
    return isinstance(leaf, jax.Array | float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")


def differing_data(cells: Sequence[Any]) -> dict[int, list[Any]] | None:
    """By its place, each leaf that differs between these values of `args`. None if one batch cannot serve them all."""
    leaves, trees = zip(*(jax.tree.flatten(as_tuple(args)) for args in cells), strict=True)
    if any(tree != trees[0] for tree in trees):
        return None
    columns = enumerate(map(list, zip(*leaves, strict=True)))
    differing = {place: column for place, column in columns if not all(_is_same(column[0], leaf) for leaf in column)}
    is_small = sum(np.size(column[0]) for column in differing.values() if is_passed(column[0])) <= _MOST_COPIED
    return differing if is_small and all(map(_can_stack, differing.values())) else None


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and type(a) in (int, str) and a == b)


def _can_stack(column: list[Any]) -> bool:
    if not all(map(is_passed, column)):
        return False
    types = {(np.shape(leaf), getattr(leaf, "dtype", np.dtype(float))) for leaf in column}
    return len(types) == 1 and isinstance(types.pop()[1], np.dtype)  # keys have no dtype in NumPy


def leaves_of(tree: Any) -> Iterator[Any]:
    """Yield the leaves of anything that a caller passes. JAX warns about iterators, and cannot sort all keys."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict | Iterator | set | frozenset | range)):
        yield from leaves_of(list(leaf.values())) if isinstance(leaf, dict) else [leaf]
