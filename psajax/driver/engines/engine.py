"""What the two engines share. Each advances its runs in short rounds; no result depends on where rounds end."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.policy.stopping import RUNNING

ROUND_SECONDS = 0.25
CHUNK_NUMBERS = 2**24


class Standing(NamedTuple):
    """A few numbers per run, cheap to fetch."""

    status: NDArray[Any]
    generation: NDArray[Any]
    evaluations: NDArray[Any]

    def active(self, max_generations: int) -> NDArray[np.bool_]:
        return (self.status == RUNNING) & (self.generation < max_generations)  # type: ignore[no-any-return]


def joined(parts: list[Any]) -> Any:
    """Pytrees end to end along their leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def in_chunks(function: Callable[[Any], Any], per_run: Any, numbers_per_run: int) -> Any:
    """`function` of NumPy arrays with a leading axis of runs, so many at a time that one device need not hold all."""
    runs = len(jax.tree.leaves(per_run)[0])
    size = min(runs, max(CHUNK_NUMBERS // numbers_per_run, 1))
    results = None
    for start in range(0, runs, size):
        rows = slice(min(start, runs - size), min(start + size, runs))  # the last overlaps, so all have one shape
        part = jax.device_get(function(jax.tree.map(lambda leaf, rows=rows: leaf[rows], per_run)))  # type: ignore[misc]
        if size == runs:
            return part
        if results is None:
            results = jax.tree.map(lambda leaf: np.empty((runs, *leaf.shape[1:]), leaf.dtype), part)
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[rows] = piece
    return results


@functools.cache
def compiler_options(small_job: bool, has_fft: bool = False) -> dict[str, Any]:
    """For a CPU, those that this XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    # LLVM holds AVX-512 back by default; other CPUs ignore the hint.
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if small_job:
        # The older emitters compile about twice as fast and run slower, which suits a small job.
        wanted["xla_cpu_use_fusion_emitters"] = False
    if has_fft:
        # A threaded FFT waits for the pool that it runs in, and several at once hang.
        wanted["xla_cpu_multi_thread_eigen"] = False
    nothing = jax.jit(lambda: None).lower()
    known = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known
