"""What the two engines share. Each advances its runs in short rounds; no result depends on where rounds end."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.core.stopping import RUNNING

ROUND_SECONDS = 0.25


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


@functools.cache
def compiler_options(small_job: bool) -> dict[str, Any]:
    """For a CPU, those that this XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    # LLVM holds AVX-512 back by default; other CPUs ignore the hint.
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if small_job:
        # The older emitters compile about twice as fast and run slower, which suits a small job.
        wanted["xla_cpu_use_fusion_emitters"] = False
    nothing = jax.jit(lambda: None).lower()
    known = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known
