"""Trials in other processes, each kept in a log as it ends, so that the same command goes on where it stopped."""

import contextlib
import json
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from tqdm import tqdm

Record = dict[str, Any]


def _finished(log: Path) -> list[Record]:
    records = []
    for line in log.read_text(encoding="utf-8").splitlines() if log.exists() else ():
        with contextlib.suppress(json.JSONDecodeError):  # a line cut short by a kill
            records.append(json.loads(line))
    return records


def records_of(wanted: Sequence[Any], run: Callable[[Any], Record], folder: Path, jobs: int) -> list[Record]:
    """A trial is a named tuple, and `run` returns its fields with the outcome."""
    log = folder / "trials.jsonl"
    done = {tuple(map(record.get, wanted[0]._fields)): record for record in _finished(log)}
    pool = ProcessPoolExecutor(jobs, mp_context=multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(run, trial): trial for trial in wanted if trial not in done}
        with log.open("a", encoding="utf-8") as file:
            for future in tqdm(as_completed(futures), total=len(futures), disable=None):
                done[futures[future]] = future.result()
                print("\n" + json.dumps({"format_version": 1} | future.result()), end="", file=file, flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return [done[trial] for trial in wanted]
