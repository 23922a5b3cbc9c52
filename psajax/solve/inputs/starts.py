"""This module handles an `x0` that is a function, which draws each run's start from a random key."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.arrays import example_key, varying
from psajax.compiler import Program, compiled, freeze, key_type, trace, without_hangs
from psajax.kernels.draws import wrap_keys
from psajax.solve.inputs.space import Space
from psajax.solve.inputs.tree import Tree, as_point, is_node, searched


def is_random(x0: Any) -> bool:
    """Say whether `x0` is a function from a key to a start.

    A module with weights is callable too. It counts as a point, unless it takes a key and returns numbers.
    """
    if not callable(x0) or not is_node(x0) or isinstance(x0, jax.tree_util.Partial) or not any(searched(x0)):
        return callable(x0)
    try:
        program = trace(x0, key_type())[0]
    except Exception:  # whatever a model raises when it is given a key for its input
        return False
    return program.reads_its_argument and all(jax.dtypes.issubdtype(each.dtype, np.number) for each in program.types)


def random_tree(x0: Any) -> Tree:
    """Return the `Tree` of the points that a random `x0` draws, without drawing any."""
    trees = []

    def note(key: Array) -> None:
        trees.append(Tree.of(as_point(x0(key))))

    try:
        jax.eval_shape(note, key_type())
    except jax.errors.JAXTypeError as error:
        raise TypeError("x0, as a function, must draw its start from the key with jax.random") from error
    if checks.is_traced(trees[0].carried):
        raise TypeError("x0, as a function, must draw only floats; take keys and counters out of what it returns")
    return trees[0]


def random_starts(x0: Any, space: Space) -> tuple[Program, Program]:
    """Return two programs that draw a start from a key: in all coordinates, and in the searched ones."""
    whole = freeze(lambda key: space.tree.flatten_traced(as_point(x0(key)), space.dtype), example_key())
    return whole, freeze(lambda key: space.searched(whole(key)), example_key())


def drawn(start: Program, words: NDArray[np.uint32]) -> Array:
    """Draw a start for each row of key data."""
    points: Array = compiled(_draw_starts, start)(varying(words))
    return points


@without_hangs
def _draw_starts(start: Program, words: Array) -> Array:
    return jax.vmap(start)(wrap_keys(words))
