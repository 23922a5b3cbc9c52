"""This module holds the running times of one algorithm on one problem, and computes their statistics."""

import re
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

TARGETS = 10.0 ** ((10 - np.arange(51)) / 5)  # COCO's targets, five in each decade from 1e2 down to 1e-8
_RESAMPLES = 2000  # the bootstrap samples behind an ERT's interval


class Cell(NamedTuple):
    """This names one batch of runs in a benchmark."""

    algorithm: str
    function: int | str
    dim: int


class ERT(float):
    """The expected running time to a target, as a float with further attributes.

    It is the number of evaluations that all runs made before they reached the target or ended, divided by the number of
    runs that reached it. It is infinite if none did.

    Attributes:
        low: The lower end of its 95 % interval, from a bootstrap over the runs.
        high: The upper end of that interval.
        solved: The number of runs that reached the target.
        runs: The number of all runs.
    """

    low: float
    high: float
    solved: int
    runs: int

    @classmethod
    def of(cls, costs: NDArray[Any], solved: NDArray[np.bool_]) -> Self:
        """Compute the expected running time and its interval.

        Args:
            costs: For each run, its evaluations until it reached the target or ended.
            solved: For each run, whether it reached the target.

        Returns:
            The `ERT`.
        """
        random, runs = np.random.default_rng(0), len(costs)
        picks = (random.integers(runs, size=runs) for _ in range(_RESAMPLES))
        with np.errstate(divide="ignore", invalid="ignore"):
            ert = cls(costs.sum() / solved.sum())
            resampled = [costs[each].sum() / solved[each].sum() for each in picks] if solved.any() else [np.inf]
            ert.low, ert.high = map(float, np.quantile(resampled, [0.025, 0.975], method="nearest"))
        ert.solved, ert.runs = int(solved.sum()), runs
        return ert


class Trials(NamedTuple):
    """This holds the running times of one batch of runs, and the evaluations that each run was allowed."""

    reached_at: NDArray[np.float64]  # [runs, targets]; infinite where a run never reached the target
    evaluations: NDArray[Any]  # [runs]; counted until the run reached the last target or ended
    budget: int

    def ert(self, place: int) -> ERT:
        """Return the expected running time to the target at index `place`."""
        hits = self.reached_at[:, place]
        return ERT.of(np.where(hits < np.inf, hits, self.evaluations), hits < np.inf)

    def areas(self, places: Any, budget: int) -> NDArray[np.float64]:
        """Return the area under each run's distribution of running times, on a log axis that ends at `budget`.

        Only the targets at the indices `places` count. The area is 1 if a run reaches them all with its first
        evaluation, and 0 if it reaches none.
        """
        return np.mean(np.maximum(1 - np.log(self.reached_at[:, places]) / np.log(budget + 1), 0), axis=1)  # type: ignore[no-any-return]


def share_reached(trials: Sequence[Trials], evaluations: NDArray[Any]) -> NDArray[np.float64]:
    """Return the share of all pairs of a run and a target that were reached within each number of `evaluations`."""
    hits = np.sort(np.concatenate([each.reached_at.ravel() for each in trials]))
    return np.searchsorted(hits, evaluations, "right") / len(hits)


def file_name(name: Any) -> str:
    """Return a file name that is valid on every system, and that differs for different names even without case."""
    plain = re.sub(r"[^a-z0-9-]+", "-", str(name).lower())[:40]
    return plain if plain == str(name) else f"{plain}-{zlib.crc32(str(name).encode()):08x}"
