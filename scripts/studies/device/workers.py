"""Run tasks in processes of their own, so that a crash or a hang costs only one figure.

Compiling is most of a task's time, and needs only the host. So several tasks prepare side by side, and then each has
the device to itself while it is measured.
"""

import dataclasses
import itertools
import multiprocessing
import os
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.connection import Connection
from typing import Any
from unittest import mock

from psajax.tables import Row

ON_THE_CPU = {"JAX_PLATFORMS": "cpu", "PSAJAX_PLAN": "cpu"}
OK, _READY = "ok", "ready"


@dataclasses.dataclass(frozen=True)
class Task:
    """A piece of work for one process. `prepare(*arguments)` compiles, and returns a function that measures."""

    prepare: Callable[..., Callable[[], Row]]
    arguments: tuple[Any, ...] = ()
    environment: Mapping[str, str] = dataclasses.field(default_factory=dict)


def _serve(task: Task, parent: Connection) -> None:
    try:
        measure = task.prepare(*task.arguments)
        parent.send(_READY)
        parent.recv()
        parent.send(measure())
    except Exception as error:
        traceback.print_exc()
        parent.send({"error": f"{type(error).__name__}: {error}".splitlines()[0][:100]})


class _Worker:
    def __init__(self, task: Task) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(task, other_end), daemon=True)
        with mock.patch.dict(os.environ, task.environment):
            self._process.start()
        other_end.close()

    def answer(self, deadline: float) -> Any:
        """Wait for the next message. A worker that is late is ended, so that it disturbs no other."""
        try:
            if self._pipe.poll(max(deadline - time.monotonic(), 0)):
                return self._pipe.recv()
        except EOFError:
            return {"error": "the process crashed"}
        self.end()
        return {"error": "out of time"}

    def measured(self, deadline: float) -> Any:
        self._pipe.send(_READY)
        return self.answer(deadline)

    def end(self) -> None:
        self._process.kill()
        self._process.join()


def results_of(tasks: Sequence[Task], at_once: int, deadline: float, patience: float) -> Iterator[Row]:
    """Yield each task's measurements, or its "error", in order. No step may take more than `patience` seconds."""

    def soon() -> float:
        return min(time.monotonic() + patience, deadline)

    for first in range(0, len(tasks), at_once):
        if time.monotonic() > deadline:
            yield from ({"error": "out of time"} for _ in tasks[first:])
            return
        workers, prepared_by = [_Worker(task) for task in tasks[first : first + at_once]], soon()
        for worker, message in zip(workers, [worker.answer(prepared_by) for worker in workers], strict=True):
            found = worker.measured(soon()) if message == _READY else message
            worker.end()
            yield found


@dataclasses.dataclass(frozen=True)
class Planned:
    """A row of a table, as the tasks that it needs and a function of their results.

    `combined` takes the result of each task, and then of each peer. The result of a peer that failed has an "error".
    """

    labels: Row
    tasks: tuple[Task, ...]
    combined: Callable[..., Row]
    peers: tuple[Task, ...] = ()


def verdict(is_right: bool) -> Row:
    return {"verdict": OK if is_right else "DIFFERS"}


def finished(plans: Sequence[Planned], run: Callable[[list[Task]], Iterator[Row]]) -> Iterator[Row]:
    """Yield each row as soon as its tasks have ended."""
    results = run([task for plan in plans for task in (*plan.tasks, *plan.peers)])
    for plan in plans:
        own, peers = (list(itertools.islice(results, len(tasks))) for tasks in (plan.tasks, plan.peers))
        if errors := [found["error"] for found in own if "error" in found]:
            yield plan.labels | {"verdict": f"FAILED: {errors[0]}"}
        else:
            row = plan.labels | plan.combined(*own, *peers)
            failures = [found["error"] for found in peers if "error" in found]
            yield row | {"failed_peer": failures[0]} if failures else row
