"""This module derives each run's keys from the seed.

They come from NumPy's PCG64 generator. For a traced seed the same numbers are computed in JAX.
"""

import itertools
import secrets
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax import checks
from psajax.arrays import varying

# The constants of PCG64 (O'Neill, 2014), and of the hash with which NumPy's `SeedSequence` seeds it.
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_HASH_IN, _HASH_OUT, _MIX = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED), (0xCA01F9DD, 0x4973F715)
_POOL, _BYTES = 4, 16  # the 32-bit words in the pool of a `SeedSequence`, and the bytes in the state of PCG64


def fresh_seed() -> int:
    """Return a random seed that is the same in all processes, since they share a batch."""
    seed = secrets.randbits(62)
    if jax.process_count() == 1:
        return seed
    from jax.experimental import multihost_utils

    return int(multihost_utils.broadcast_one_to_all(jnp.uint32(seed % 2**32)))


def _is_key(seed: Any) -> bool:
    return isinstance(seed, Array) and bool(seed.ndim or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key))


def seed_words(seed: Any) -> list[int]:
    """Return the whole numbers of a seed that is not traced."""
    with jax.ensure_compile_time_eval():
        return (
            [int(word) for word in np.ravel(jax.random.key_data(seed))]
            if _is_key(seed)
            else [checks.whole("seed", seed, 0)]
        )


def run_keys(seed: Any, runs: int) -> tuple[Any, Any]:
    """Return key data `[runs, 2]` for the searches and for the starts. Run i's do not depend on how many there are."""
    if checks.is_traced(seed):
        words = _pcg64(_traced_words(seed), 2 * runs).reshape(runs, 2, 2)
        return words[:, 0, ::-1], words[:, 1, ::-1]
    raw = np.random.PCG64(seed_words(seed)).random_raw(2 * runs).astype("<u8", copy=False)
    halves = raw.view("<u4").reshape(runs, 2, 2)  # the low half of each number, and then the high one
    keys = np.empty((2, runs, 2), np.uint32)
    for use, word in itertools.product(range(2), repeat=2):
        keys[use, :, word] = halves[:, use, 1 - word]
    return keys[0], keys[1]


def _traced_words(seed: Array) -> Array:
    """Check a traced seed, and return it as four 32-bit words."""
    if not (_is_key(seed) or jnp.issubdtype(seed.dtype, jnp.integer)):
        raise TypeError(f"seed must be an integer or a JAX key, not a {seed.dtype}")
    if _is_key(seed) and jax.random.key_data(seed).ndim > 1:
        raise ValueError(f"seed must be one key, but it has shape {seed.shape}; for many use jax.vmap or runs=")
    wide = seed.dtype.itemsize == 8
    words = jax.random.key_data(seed) if _is_key(seed) else jnp.stack([seed, seed >> 32] if wide else [seed])
    return jnp.pad(words.astype(jnp.uint32), (0, _POOL - len(words)))


def _seeded(words: Array) -> Array:
    """Return the eight words of state that NumPy's `SeedSequence` makes from four words of seed."""

    def hashed(values: Array, constants: tuple[int, int], done: int) -> Array:
        factors = [constants[0] * constants[1] ** (done + i) % 2**32 for i in range(len(values) + 1)]
        values = (values ^ np.array(factors[:-1], np.uint32)) * np.array(factors[1:], np.uint32)
        return values ^ (values >> 16)

    pool = hashed(words, _HASH_IN, 0)
    for source in range(_POOL):
        others = np.delete(np.arange(_POOL), source)
        added = hashed(jnp.broadcast_to(pool[source], (len(others),)), _HASH_IN, _POOL + len(others) * source)
        mixed = np.uint32(_MIX[0]) * pool[others] - np.uint32(_MIX[1]) * added
        pool = pool.at[others].set(mixed ^ (mixed >> 16))
    return hashed(jnp.tile(pool, 2), _HASH_OUT, 0)


def _pcg64(words: Array, count: int) -> Array:
    """Return the generator's first numbers, each as a low and a high word.

    Its k-th state is `a start + b stream + c` modulo 2¹²⁸, with constants that follow from k. JAX may have only
    32-bit integers, so the products are made byte by byte.
    """
    constants, of_start, of_increment = [], _MULTIPLIER, _MULTIPLIER + 1
    for _ in range(count):
        of_start, of_increment = of_start * _MULTIPLIER % 2**128, (of_increment * _MULTIPLIER + 1) % 2**128
        constants += [each.to_bytes(_BYTES, "little") for each in (of_start, 2 * of_increment % 2**128, of_increment)]
    table = np.frombuffer(b"".join(constants), np.uint8).reshape(count, 3, _BYTES).astype(np.uint32)
    shifts, place = np.arange(0, 32, 8, dtype=np.uint32), np.arange(_BYTES)
    digits = ((_seeded(words).reshape(2, 4)[:, [2, 3, 0, 1], None] >> shifts) & 255).reshape(2, _BYTES)
    shifted = jnp.where(place[:, None] <= place, digits[:, place - place[:, None]], 0)
    sums = jnp.sum(table[:, :2, :, None] * shifted, axis=(1, 2), dtype=jnp.uint32) + table[:, 2]

    def carried(carry: Array, column: Array) -> tuple[Array, Array]:
        return (carry + column) >> 8, (carry + column) & 255

    state = lax.scan(carried, varying(jnp.zeros(count, jnp.uint32)), varying(sums.T))[1].T
    state = jnp.sum(state.reshape(count, 4, 4) << shifts, axis=2, dtype=jnp.uint32)
    folded, turn = state[:, :2] ^ state[:, 2:], state[:, 3:] >> 26
    folded = jnp.where(turn < 32, folded, folded[:, ::-1])
    return (folded >> (turn & 31)) | ((folded[:, ::-1] << 1) << (31 - (turn & 31)))
