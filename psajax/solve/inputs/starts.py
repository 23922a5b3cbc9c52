"""Each run's key and first mean."""

import itertools
import secrets
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.compiler import Program, compiled, freeze, key_type, trace, without_hangs
from psajax.kernels.draws import wrap_keys
from psajax.solve.inputs.space import Space
from psajax.solve.inputs.tree import Tree, as_point, is_node, searched


def is_random(x0: Any) -> bool:
    """Whether `x0` is `key -> x0`. A module with weights is a point, unless it draws one from a key."""
    if not callable(x0) or not is_node(x0) or isinstance(x0, jax.tree_util.Partial) or not any(searched(x0)):
        return callable(x0)
    try:
        program = trace(x0, key_type())[0]
    except Exception:  # whatever a model raises when it is given a key for its input
        return False
    return program.reads_its_argument and all(jax.dtypes.issubdtype(each.dtype, np.number) for each in program.types)


def random_tree(x0: Any) -> Tree:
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
    """From a key to all coordinates, and to the searched ones."""
    whole = freeze(lambda key: space.tree.flatten_traced(as_point(x0(key)), space.dtype), key_type())
    return whole, freeze(lambda key: space.searched(whole(key)), key_type())


def fresh_seed() -> int:
    """One for all processes, which share a batch."""
    seed = secrets.randbits(62)
    if jax.process_count() == 1:
        return seed
    from jax.experimental import multihost_utils

    return int(multihost_utils.broadcast_one_to_all(jnp.uint32(seed % 2**32)))


def seed_words(seed: Any) -> list[int]:
    if isinstance(seed, Array) and (seed.ndim or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)):
        return [int(word) for word in np.ravel(jax.random.key_data(seed))]
    return [checks.whole("seed", seed, 0)]


def run_keys(seed: Any, runs: int) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Key data `[runs, 2]` for the searches and for the starts. Run i's do not depend on how many there are."""
    raw = np.random.PCG64(seed_words(seed)).random_raw(2 * runs).astype("<u8", copy=False)
    halves = raw.view("<u4").reshape(runs, 2, 2)  # the low half of each number, and then the high one
    keys = np.empty((2, runs, 2), np.uint32)
    for use, word in itertools.product(range(2), repeat=2):
        keys[use, :, word] = halves[:, use, 1 - word]
    return keys[0], keys[1]


def drawn(start: Program, words: NDArray[np.uint32]) -> Array:
    points: Array = compiled(_draw_starts, start)(words)
    return points


@without_hangs
def _draw_starts(start: Program, words: Array) -> Array:
    return jax.vmap(start)(wrap_keys(words))
