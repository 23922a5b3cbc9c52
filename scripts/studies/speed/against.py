"""Time this checkout beside an earlier commit. Each package is imported only by processes of its own."""

import contextlib
import functools
import io
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from psajax.tables import Row
from studies.speed import jobs
from studies.speed.first_answer import solving_process
from studies.timing import seconds_of
from studies.trials import ROOT, git

_FIRST_TURNS, _JOB_TURNS = 4, 12
_STANDARD_ERRORS = 3


def package_at(revision: str) -> bytes:
    """Return the package of a commit as a zip file."""
    try:
        return git("archive", "--format=zip", "--end-of-options", revision, "psajax")
    except (OSError, subprocess.CalledProcessError) as error:
        raise ValueError(f"--against needs git, and a commit of this clone; {revision!r} is none") from error


@contextlib.contextmanager
def _timer(folder: Path) -> Iterator[Callable[[str], float]]:
    """Start a process with the psajax in `folder`, and yield a function that gives a job's seconds per evaluation."""
    command, variables = [sys.executable, "-P", jobs.__file__], os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(command, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def answer() -> str:
            assert process.stdout is not None
            if not (line := process.stdout.readline().strip()):
                raise RuntimeError(f"a job failed with the psajax in {folder}")
            return line

        def timed(job: str) -> float:
            print(job, file=process.stdin, flush=True)
            return float(answer())

        if not Path(imported := answer()).is_relative_to(folder):
            raise RuntimeError(f"{imported} hides the psajax in {folder}")
        yield timed


def compared(then: Callable[[], float], now: Callable[[], float], turns: int) -> Row:
    """Compare two timings, which take turns to go first. The noise is that of the ratio's geometric mean."""
    times = np.array([(then(), now()) if turn % 2 else (now(), then())[::-1] for turn in range(turns)])
    logarithms = np.log(times[:, 1] / times[:, 0])
    change, noise = logarithms.mean(), _STANDARD_ERRORS * logarithms.std(ddof=1) / np.sqrt(turns)
    verdict = "slower" if change > noise else "faster" if change < -noise else "level"
    medians = dict(zip(("then", "now"), np.median(times, axis=0), strict=True))
    return medians | {"now_over_then": np.exp(change), "noise": np.expm1(noise), "verdict": verdict}


def _first_answers(folders: Sequence[Path]) -> Iterator[Row]:
    for options in ("jit=True", "jit=False"):
        works = (solving_process(options, PYTHONPATH=str(folder)).work for folder in folders)
        then, now = (functools.partial(seconds_of, work) for work in works)
        yield {"job": f"first answer, {options}", "unit": "s"} | compared(then, now, _FIRST_TURNS)


def against(package: bytes, quick: bool) -> Iterator[Row]:
    """Yield a row for each job, timed with the zipped package and with this checkout's."""
    with tempfile.TemporaryDirectory() as scratch:
        zipfile.ZipFile(io.BytesIO(package)).extractall(scratch)
        folders = Path(scratch), ROOT
        if not quick:
            yield from _first_answers(folders)
        with _timer(folders[0]) as then, _timer(folders[1]) as now, ThreadPoolExecutor(2) as pool:
            for job in ["jit=False, cma"] if quick else jobs.JOBS:
                sides = functools.partial(then, job), functools.partial(now, job)
                list(pool.map(lambda side: side(), sides))  # both compile
                row = compared(*sides, 2 if quick else _JOB_TURNS)
                yield {"job": job, "unit": "µs an evaluation"} | row | {k: 1e6 * row[k] for k in ("then", "now")}
