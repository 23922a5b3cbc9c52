"""A row of a table, as the tasks that it needs and a function of their results."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence

from speed.timing import Row

from gpu.workers import Task

ON_THE_CPU = {"JAX_PLATFORMS": "cpu", "PSAJAX_PLAN": "cpu"}
OK = "ok"


@dataclasses.dataclass(frozen=True)
class Planned:
    """`combined` takes the result of each task, and of each peer. A peer that failed gives an "error"."""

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
