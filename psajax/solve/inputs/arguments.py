"""This module sorts the further arguments of `fun` into those that are data and those that shape its program."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

# In one batch, each run holds its own copy of the arguments that differ between cells. So they may have at most so many
# numbers, and larger ones are swept in separate pieces.
_MOST_COPIED = 1024


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Return `args` as a tuple. As in SciPy, anything that is not a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def is_passed(leaf: Any) -> bool:
    """Say whether a leaf is data for the program, as arrays and floats are. Ints and strings may shape it instead."""
    return isinstance(leaf, jax.Array | float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")


def differing_data(cells: Sequence[Any]) -> dict[int, list[Any]] | None:
    """Compare the cells' values of `args`, and map the place of each leaf that differs to its value in every cell.

    Return None if one batch cannot serve all the cells.
    """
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
    """Say whether the leaves are data of one shape and dtype, and so can form one array."""
    if not all(map(is_passed, column)):
        return False
    types = {(np.shape(leaf), getattr(leaf, "dtype", np.dtype(float))) for leaf in column}
    return len(types) == 1 and isinstance(types.pop()[1], np.dtype)  # keys have no dtype in NumPy


def leaves_of(tree: Any) -> Iterator[Any]:
    """Yield the leaves of anything that a caller passes. JAX warns about iterators, and cannot sort all keys."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict | Iterator | set | frozenset | range)):
        yield from leaves_of(list(leaf.values())) if isinstance(leaf, dict) else [leaf]
