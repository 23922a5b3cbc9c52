"""This module defines the interface of an engine, and the types that all engines share.

An engine advances its runs in short rounds, between which the host can act. No result depends on where a round ends.
"""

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

# Rounds are short because Ctrl-C, the time limit, checkpoints and the progress bar all wait for the end of one.
ROUND_SECONDS = 0.25


class RunCounts(NamedTuple):
    """These counters show each run's progress, and are much cheaper to fetch than its state."""

    status: NDArray[Any]
    generation: NDArray[Any]
    evaluations: NDArray[Any]

    def active(self, max_generations: int) -> NDArray[np.bool_]:
        """Return a mask of the runs that can make another generation."""
        return (self.status == RUNNING) & (self.generation < max_generations)  # type: ignore[no-any-return]


def joined(parts: list[Any]) -> Any:
    """Fetch pytrees to the host, and concatenate them along their leading axis."""
    parts = to_host(parts)
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


# Such a function takes run numbers and a device or sharding, and returns those runs' states there, as one batch.
FirstStates = Callable[[NDArray[Any], Any], State]


def taken_from(state: State) -> FirstStates:
    """Return a `FirstStates` function that takes its runs from a batch of states on the host."""
    return lambda runs, place: jax.device_put(jax.tree.map(lambda leaf: leaf[runs], state), place)  # type: ignore[no-any-return]


class Start(NamedTuple):
    """An engine needs these values to begin its runs, or to resume them."""

    first: FirstStates
    params: Params  # with a leading axis of runs
    max_generations: int
    record: Recorder | None  # makes a generation's row of the history, if a history is wanted
    earlier: Columns | None  # the history of runs that are being resumed

    def history(self) -> History | None:
        """Return a `History` that begins with any earlier rows, or None if no history is wanted."""
        if self.record is None:
            return None
        history = History(len(self.params.rule))
        if self.earlier:
            history.extend(self.earlier)
        return history


class Engine(Protocol):
    """An engine owns a batch of runs and advances them."""

    def open(self) -> AbstractContextManager[None]:
        """Return the context in which `advance` may be called. On leaving, even by an error, no run is in motion."""

    def advance(self, one_generation: bool, deadline: float) -> None:
        """Make one round, which ends early near the `deadline`, or after a generation if `one_generation` is set."""

    def standing(self) -> RunCounts:
        """Return the counters of all runs."""

    def agree(self, *flags: bool) -> tuple[bool, ...]:
        """Return for each flag whether it is true in any process, so that all processes decide alike."""

    def snapshot(self) -> State:
        """Return the runs' state as NumPy arrays, with a leading axis of runs."""

    def best_so_far(self, state: State) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the best points and values, counting a generation that was interrupted and will be made again."""

    def history(self) -> Columns | None:
        """Return the history so far, or None if none is recorded."""
