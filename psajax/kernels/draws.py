"""This module generates random numbers as a function of a key, a stream, a generation and a position.

So a candidate's numbers depend on its row, and never on the tile, chunk or device that draws it. The generator is
Threefry-2x32 with 20 rounds (Salmon et al., 2011), the one behind `jax.random`. It is written out here because on a CPU
JAX lowers its own version to a loop, which XLA cannot fuse.
"""

import enum
from typing import Any, Final, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels.hints import vectorised

Noisy = bool | Literal["shared", "paired"]
SHARED: Final = "shared"  # one key for all candidates of a generation
PAIRED: Final = "paired"  # one key for each pair of candidates
DISTINCT_NUMBERS = 2**32  # how many positions one generation has
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)  # spreads the stream numbers over the word, so that they miss neighbouring seeds
# The polynomial of `normal_quantile`, highest power first: a least-squares fit of √2 erfinv(u) / u on |u| < 1 − 2⁻²⁴.
_QUANTILE = (
    0.0019471402,
    -0.005636669,
    -0.0036185032,
    0.027525088,
    -0.020017257,
    -0.0449991,
    0.107834846,
    -0.083936624,
    -0.06781802,
    1.8133634,
    2.9413025,
)


class Stream(enum.IntEnum):
    """A Stream is one use of a run's key. Different streams give independent numbers."""

    CANDIDATES = 0
    NOISE = 1
    RESTART = 2
    START = 3
    VARIANT = 4  # a variant of the equations may also use the numbers that follow
    DESCENT = 2**16


@jax.jit
def threefry(key0: Array, key1: Array, word0: Array, word1: Array) -> tuple[Array, Array]:
    """Return two random 32-bit words for a key of two words and a counter of two words."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    a, b = jnp.broadcast_arrays(word0 + key0, word1 + key1)
    for block in range(5):
        for shift in _ROTATIONS[block % 2]:
            a = lax.add(a, b)
            left, right = lax.shift_left(b, np.uint32(shift)), lax.shift_right_logical(b, np.uint32(32 - shift))
            b = lax.bitwise_xor(lax.bitwise_or(left, right), a)
        a = a + schedule[(block + 1) % 3]
        b = b + (schedule[(block + 2) % 3] + np.uint32(block + 1))
    return a, b


def key_words(key: Array) -> Array:
    """Reduce a single JAX key of any type to the two 32-bit words that this generator takes."""
    words: Array = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"key must be one key, but it has shape {words.shape[:-1]}; for many runs use jax.vmap")
    # `jax.random.bits` would not do here: under `vmap`, all bits of "rbg" keys come from the first key.
    words = jnp.pad(words, (0, len(words) % 2))
    first, second = words[:2]
    for i in range(2, len(words), 2):
        first, second = threefry(first, second, words[i], words[i + 1])
    return jnp.stack([first, second])


def _words(key: Array, stream: int | Array, generation: Array, position: Array) -> tuple[Array, Array]:
    """Return the two random words at each position of this stream and generation."""
    stream_key = key[0] ^ (jnp.asarray(stream + 1).astype(jnp.uint32) * _GOLDEN)
    return threefry(stream_key, key[1], generation.astype(jnp.uint32), position.astype(jnp.uint32))


def normal(key: Array, stream: int | Array, generation: Array, position: Array, dtype: Any) -> Array:
    """Return a standard normal number for each entry of `position [..., 1 or lanes]`.

    The numbers have 24 bits in either dtype, so they end at 5.4 deviations. That is ample for a search, and far cheaper
    than full precision.
    """

    def from_bits(bits: Array) -> Array:
        odd = ((bits >> np.uint32(7)) | np.uint32(1)).astype(jnp.int32) - np.int32(2**24)
        return normal_quantile(odd.astype(jnp.float32) * np.float32(2**-24)).astype(dtype)

    return vectorised(from_bits, _words(key, stream, generation, position)[0])


def as_uniform(normal: Array) -> Array:
    """Turn standard normal numbers into uniform ones on (0, 1), by the normal distribution function."""
    return lax.erfc(normal * -(0.5**0.5)) / 2


def normal_quantile(u: Array) -> Array:
    """Return `√2 erfinv(u)` in float32, which is standard normal if u is uniform on (−1, 1).

    This takes one logarithm and one polynomial. It replaces `lax.erf_inv`, which does not always vectorise.
    """
    s = lax.sqrt(4 - lax.log((1 - u) * (1 + u))) - 3
    total = jnp.zeros_like(s)
    for term in _QUANTILE:
        total = total * s + np.float32(term)
    return u * total


def keys(key: Array, stream: int, generation: Array, position: Array) -> Array:
    """Return a JAX key for each entry of `position [..., 1 or lanes]`, to pass to the caller's own functions."""
    return wrap_keys(jnp.stack(_words(key, stream, generation, position), axis=-1))


def noise_keys(noisy: Noisy, key: Array, generation: Array, rows: Array) -> Array | None:
    """Return the keys that a noisy objective gets for the candidates in these rows, or None if it is not noisy."""
    position = jnp.zeros_like(rows) if noisy == SHARED else first_of_pair(rows) if noisy == PAIRED else rows
    return keys(key, Stream.NOISE, generation, position) if noisy else None


def first_of_pair(rows: Array) -> Array:
    """Return the even row of the pair to which each row belongs."""
    return rows & ~1


def wrap_keys(words: Any) -> Array:
    """Turn an array of words `[..., 2]` into JAX keys."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")
