"""A clock that a compiled loop on a CPU can read, in memory that it shares with a Python thread.

Nothing else can cut a compiled call short. The clock only ends a call sooner, and no result depends on where calls end.
"""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

_TICK_SECONDS = 0.05
_ALIGNMENT = 64  # bytes; JAX copies memory that is aligned less well


class Clock:
    def __init__(self, devices: list[Any]) -> None:
        memory = np.zeros(_ALIGNMENT, np.float32)
        # The loop reads two cells in turn: a single one XLA would read only once.
        self._cells, self._origin = memory[-memory.ctypes.data % _ALIGNMENT // memory.itemsize :][:2], time.monotonic()
        self._on = {device: jax.device_put(self._cells, device, may_alias=True) for device in devices}

    @property
    def is_shared(self) -> bool:
        return all(cells.unsafe_buffer_pointer() == self._cells.ctypes.data for cells in self._on.values())

    def alarm(self, device: Any, moment: float) -> tuple[Array, Any]:
        """For `run_lanes`, at this `moment` of `time.monotonic`."""
        return self._on[device], np.float32(moment - self._origin)

    @contextlib.contextmanager
    def ticking(self) -> Iterator[None]:
        stopped = threading.Event()

        def tick() -> None:
            while not stopped.wait(_TICK_SECONDS):
                self._cells[:] = time.monotonic() - self._origin

        threading.Thread(target=tick, daemon=True).start()
        try:
            yield
        finally:
            stopped.set()
