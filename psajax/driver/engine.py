"""What the supervisor needs from whatever advances the runs."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.core.state import State
from psajax.core.stopping import RUNNING
from psajax.driver.history import Columns

ROUND_SECONDS = 0.25


class Standing(NamedTuple):
    """A few numbers per run, cheap to fetch."""

    status: NDArray[Any]
    generation: NDArray[Any]
    evaluations: NDArray[Any]

    def active(self, max_generations: int) -> NDArray[np.bool_]:
        return (self.status == RUNNING) & (self.generation < max_generations)  # type: ignore[no-any-return]


class Engine(Protocol):
    def advance(self, one_generation: bool, deadline: float) -> None:
        """Work for about a round. No result depends on where rounds end."""

    def standing(self) -> Standing: ...

    def agree(self, *flags: bool) -> tuple[bool, ...]:
        """Each flag, true if it is true in any process."""

    def snapshot(self) -> State:
        """NumPy arrays with a leading axis of runs."""

    def history(self) -> Columns | None: ...


def joined(parts: list[Any]) -> Any:
    """Pytrees end to end along their leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def compiler_options() -> dict[str, Any]:
    """LLVM holds back AVX-512 by default; these kernels gain from it. Other CPUs ignore the hint."""
    return {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}
