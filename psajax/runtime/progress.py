"""This module draws the progress bars, which by default appear only for long work at a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from psajax.runtime.engines.engine import RunCounts, joined

_QUIET_SECONDS = 2.0  # work that ends sooner shows no bar, unless the caller has asked for one


def _share_done(standing: RunCounts, max_evals: Any, max_generations: int) -> float:
    """Return the mean share of their budgets that the runs have used. A run that has ended counts as done."""
    used = np.maximum(standing.evaluations / max_evals, standing.generation / max_generations)
    return float(np.mean(np.where(standing.active(max_generations), used, 1)))


@contextlib.contextmanager
def _bar(wanted: bool | None, total: float, label: str) -> Iterator[Any]:
    """Yield a tqdm bar, or None if none is to be shown. With `wanted=None` one is shown only at a terminal."""
    if not (wanted or (wanted is None and getattr(sys.stderr, "isatty", bool)())):
        yield None
        return
    from tqdm import tqdm

    with tqdm(
        total=total,
        desc=label,
        delay=0 if wanted else _QUIET_SECONDS,
        leave=False,
        miniters=0,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
    ) as bar:
        yield bar


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, max_evals: Any, max_generations: int, label: str
) -> Iterator[Callable[[list[RunCounts]], None]]:
    """Yield a function that updates a progress bar from the counters of all runs."""

    def show(parts: list[RunCounts]) -> None:
        if bar is not None:
            standing = joined(parts)
            bar.set_postfix_str(f"{int(standing.evaluations.sum(dtype=np.int64)):,} evaluations", refresh=False)
            bar.update(min(_share_done(standing, max_evals, max_generations), 1) - bar.n)

    with _bar(wanted, 1.0, label) as bar:
        yield show


@contextlib.contextmanager
def counter(wanted: bool | None, total: int, label: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that advances a progress bar. Call it with the name of each of `total` items as it ends."""

    def count(name: str) -> None:
        if bar is not None:
            bar.set_postfix_str(name, refresh=False)
            bar.update()

    with _bar(wanted, total, label) as bar:
        yield count
