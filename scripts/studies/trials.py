"""A trial, the counter of its evaluations, and the runner that stores finished trials so that a study can resume."""

import contextlib
import functools
import json
import math
import multiprocessing
import platform
import re
import subprocess
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from psajax.compiler import cores
from psajax.tables import Row

ROOT = Path(__file__).resolve().parents[2]
FORMAT_VERSION = 2
# In version 1 of the log, each study had its own names for the fields of a trial.
_OLD_NAMES = {
    **dict.fromkeys(("method", "sampler"), "algorithm"),
    **dict.fromkeys(("function", "shape", "task"), "problem"),
    **dict.fromkeys(("decades", "space", "study"), "variant"),
    **{"instance": "seed", "episodes": "budget", "seeds": "runs"},
}


class Trial(NamedTuple):
    """One algorithm on one problem. The fields identify a stored result, so they hold all that a flag can change."""

    algorithm: str
    problem: Any  # a name or a number
    seed: int = 0  # on COCO's problems, the instance
    budget: int = 0  # 0 where the study fixes the budget
    dim: int = 0  # 0 where the problem fixes the dimension
    variant: Any = None  # a string or a number that tells further settings apart
    runs: int = 1


class _Over(Exception):
    """Ends any optimiser at the evaluation that decides the trial."""


class Counter:
    """Count what an optimiser spends, and stop it when it reaches the last target or the end of its budget.

    Attributes:
        spent: the cost so far, which is the number of evaluations unless some cost more than 1.
        hits: the cost at which each target was first reached. The targets come in decreasing order.
        trace: the cost and the value of each new best point.
    """

    def __init__(self, targets: Sequence[float], budget: float = math.inf) -> None:
        self.targets, self.budget, self.spent = targets, budget, 0
        self.hits: list[int] = []
        self.trace: list[tuple[int, float]] = []

    @property
    def solved(self) -> bool:
        return 0 < len(self.hits) == len(self.targets)

    def wrap(self, function: Callable[[Any], Any], values: Callable[[Any], Any] = np.ravel, cost: int = 1) -> Any:
        """Return `function` with counting. `values` maps its output to the value by which each point is judged."""

        def counted(x: Any) -> Any:
            output = function(x)
            for value in values(output):
                self._count(float(value), cost)
            return output

        return counted

    def _count(self, value: float, cost: int) -> None:
        if self.spent + cost > self.budget:
            raise _Over
        self.spent += cost
        if value < (self.trace[-1][1] if self.trace else math.inf):
            self.trace.append((self.spent, value))
            self.hits += [self.spent for target in self.targets[len(self.hits) :] if value <= target]
        if self.solved or self.spent == self.budget:
            raise _Over

    @contextlib.contextmanager
    def until_over(self) -> Iterator[None]:
        """Run an optimiser, without its warnings, until it returns or the counter stops it."""
        with contextlib.suppress(_Over), warnings.catch_warnings(action="ignore"):
            yield


def git(*arguments: str) -> bytes:
    """Run git in this checkout, and return what it prints."""
    return subprocess.run(["git", "-C", str(ROOT), *arguments], capture_output=True, check=True).stdout


@functools.cache
def origin() -> Row:
    """Return the commit, the hardware and the version of JAX, which are stored with each result."""
    commit, processor, device = "unknown", platform.machine(), jax.devices()[0]
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        changes = git("--no-optional-locks", "status", "--porcelain", "psajax", "scripts")
        commit = git("rev-parse", "--short", "HEAD").decode().strip() + " with local changes" * bool(changes)
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text(encoding="utf-8"))[0]
    accelerator = "" if device.platform == "cpu" else f"{jax.device_count()} × {device.device_kind} with "
    return {"commit": commit, "hardware": f"{accelerator}{cores()} cores of {processor}", "jax": jax.__version__}


def stored(log: Path) -> dict[Trial, Row]:
    """Return the latest record of each trial in a log, in today's format."""
    records = {}
    for line in log.read_text(encoding="utf-8").splitlines() if log.exists() else ():
        with contextlib.suppress(json.JSONDecodeError):  # a kill may have cut the line short
            record = json.loads(line)
            if record.get("format_version", 1) == 1:
                # The study of descents stored a budget as part of the outcome.
                names = _OLD_NAMES | ({"budget": "max_cost"} if "study" in record else {})
                record = Trial._field_defaults | {names.get(name, name): value for name, value in record.items()}
            records[Trial(*(record[name] for name in Trial._fields))] = record
    return records


def _line(run: Callable[[Trial], Row], trial: Trial) -> str:
    record = {"format_version": FORMAT_VERSION} | trial._asdict() | origin() | run(trial)
    return json.dumps(record, default=lambda array: array.tolist())


def records_of(
    wanted: Sequence[Trial], run: Callable[[Trial], Row], log: Path, jobs: int = 0, resume: bool = True
) -> list[Row]:
    """Run the trials that the log lacks, and return a record of each wanted trial.

    A record holds the fields of the trial, its origin, and the outcome that `run` returns. The trials run in `jobs` new
    processes, or in this one if `jobs` is 0. Each is appended to the log as soon as it ends.
    """
    wanted, done = list(dict.fromkeys(wanted)), stored(log) if resume else {}
    missing = [trial for trial in wanted if trial not in done]
    with log.open("a", encoding="utf-8") as file, contextlib.ExitStack() as stack:
        lines = (_line(run, trial) for trial in missing)
        if jobs:
            pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
            stack.callback(pool.shutdown, cancel_futures=True)
            lines = (future.result() for future in as_completed([pool.submit(_line, run, each) for each in missing]))
        for line in tqdm(lines, total=len(missing), disable=None if len(missing) > 1 else True):
            print("\n" + line, end="", file=file, flush=True)  # the line before may be unfinished
    done = stored(log)
    return [done[trial] for trial in wanted]
