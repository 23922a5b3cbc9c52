"""This module handles an `x0` that is a function, which draws each run's start from a random key."""

import functools
from typing import Any, NamedTuple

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


class RandomStart(NamedTuple):
    """The programs that draw a start from a key."""

    first: Program  # in all coordinates
    later: Program  # in the searched ones. If there are `inputs`, it takes them before the key
    inputs: tuple[Array, ...] = ()  # what `x0` closes over, if any of that is traced


def random_start(x0: Any, space: Space) -> RandomStart:
    """Trace an `x0` that is a function of a key."""
    whole = freeze(lambda key: space.tree.flatten_traced(as_point(x0(key)), space.dtype), example_key())

    def searched(key: Array) -> Array:
        return space.searched(whole(key))  # type: ignore[no-any-return]

    if whole.holds_tracers:
        return RandomStart(whole, *trace(searched, example_key()))
    return RandomStart(whole, freeze(searched, example_key()))


def drawn(start: Program, words: NDArray[np.uint32]) -> Array:
    """Draw a start for each row of key data."""
    points: Array = (functools.partial(_draw_starts, start) if start.holds_tracers else compiled(_draw_starts, start))(
        varying(words)
    )
    return points


@without_hangs
def _draw_starts(start: Program, words: Array) -> Array:
    return jax.vmap(start)(wrap_keys(words))
