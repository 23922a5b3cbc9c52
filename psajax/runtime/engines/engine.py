"""What the engines share. Each advances its runs in short rounds; no result depends on where rounds end."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.batch.loop import Recorder
from psajax.runtime.history import Columns, History
from psajax.runtime.transfers import to_host
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.status import RUNNING

ROUND_SECONDS = 0.25


class Standing(NamedTuple):
    """A few numbers per run, cheap to fetch."""

    status: NDArray[Any]
    generation: NDArray[Any]
    evaluations: NDArray[Any]

    def active(self, max_generations: int) -> NDArray[np.bool_]:
        return (self.status == RUNNING) & (self.generation < max_generations)  # type: ignore[no-any-return]


def joined(parts: list[Any]) -> Any:
    """Put pytrees end to end along their leading axis, on the host."""
    parts = to_host(parts)
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


# (run numbers, a device or a sharding) -> their states there, with a leading axis
FirstStates = Callable[[NDArray[Any], Any], State]


def taken_from(state: State) -> FirstStates:
    """For states that the host already has."""
    return lambda runs, place: jax.device_put(jax.tree.map(lambda leaf: leaf[runs], state), place)  # type: ignore[no-any-return]


class Start(NamedTuple):
    """Where an engine takes its runs up."""

    first: FirstStates
    params: Params  # with a leading axis of runs
    max_generations: int
    record: Recorder | None
    earlier: Columns | None  # their history

    def history(self) -> History | None:
        if self.record is None:
            return None
        history = History(len(self.params.rule))
        if self.earlier:
            history.extend(self.earlier)
        return history


class Engine(Protocol):
    def open(self) -> AbstractContextManager[None]:
        """`advance` needs it. After it the runs are at rest, whatever was raised."""

    def advance(self, one_generation: bool, deadline: float) -> None:
        """One round."""

    def standing(self) -> Standing: ...

    def agree(self, *flags: bool) -> tuple[bool, ...]:
        """Each flag is true if it is in any process."""

    def snapshot(self) -> State:
        """NumPy arrays, with a leading axis of runs."""

    def best_so_far(self, state: State) -> tuple[NDArray[Any], NDArray[Any]]:
        """The best points and values, counting a generation that was cut short and will be made again."""

    def history(self) -> Columns | None: ...
