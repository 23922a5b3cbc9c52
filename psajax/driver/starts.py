"""Each run's key and first mean."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.batch.fingerprint import fingerprint
from psajax.batch.tracing import Program, key_type, trace
from psajax.core.draws import wrap_keys
from psajax.driver.space import Space, Tree, as_point


@dataclasses.dataclass(frozen=True)
class RandomStart:
    """A caller's `key -> x0` as `key -> free coordinates`. Equal programs are equal, and compile once."""

    program: Program
    digest: str
    constants: tuple[Array, ...] = dataclasses.field(compare=False)
    free: NDArray[np.intp] = dataclasses.field(compare=False)

    def whole(self, key: Array) -> Array:
        return self.program(None, key, self.constants)

    def __call__(self, key: Array) -> Array:
        return self.whole(key)[self.free]


def tree_of(x0: Any) -> Tree:
    if not callable(x0):
        return Tree.of(as_point(x0))
    try:
        return Tree.of(jax.eval_shape(lambda key: jax.tree.map(jax.numpy.asarray, as_point(x0(key))), key_type()))
    except jax.errors.JAXTypeError as error:
        raise TypeError("x0, as a function, must draw its start from the key with jax.random") from error


def random_start(x0: Any, space: Space) -> RandomStart:
    def flat(key: Array) -> Array:
        return space.tree.flatten_traced(as_point(x0(key)), space.dtype)

    program, constants = trace(flat, (key_type(),), x0, ("start", space.dtype))
    return RandomStart(program, fingerprint((constants, space.free)), constants, space.free)


def seed_words(seed: Any) -> list[int]:
    if isinstance(seed, Array) and (seed.ndim or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)):
        return [int(word) for word in np.ravel(jax.random.key_data(seed))]
    return [checks.whole("seed", seed, 0)]


def run_keys(seed: Any, runs: int) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Key data `[runs, 2]` for the searches and for the starts. Run i's do not depend on how many there are."""
    raw = np.random.PCG64(seed_words(seed)).random_raw(2 * runs).reshape(runs, 2)
    words = np.stack([raw >> np.uint64(32), raw], axis=-1).astype(np.uint32)
    return words[:, 0], words[:, 1]


@functools.partial(jax.jit, static_argnums=0)
def draw_starts(start: RandomStart, words: Array) -> Array:
    return jax.vmap(start.whole)(wrap_keys(words))
