"""This module defines `Report`, which turns a benchmark's running times into tables, tests, plots and files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.bench import distributions, ioh_files, published
from psajax.bench.comparison import Comparison, compared
from psajax.bench.trials import ERT, Cell, Trials
from psajax.features.rules.written import name_of
from psajax.tables import Row, as_columns, table, text_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ("PSA-CMA-ES", "BIPOP-CMA-ES")  # the published algorithms that the printed table includes


class Report:
    """The running times that `run` has measured.

    It prints as a table of expected running times, beside published ones where there are any.

    Attributes:
        targets: The recorded distances above the optimum, from the largest to the least.

    Example:
        >>> import psajax
        >>> algorithms = {"cma": {"method": "cma"}, "wide": {"method": "cma", "sigma0": 4.0}}
        >>> report = psajax.bench.run(algorithms, [psajax.functions.sphere], dims=[2], runs=4)
        >>> report.reached_at("cma", "sphere", 2).shape  # runs, targets
        (4, 51)
        >>> ert = report.ert("cma", "sphere", 2, target=1e-3)
        >>> ert.solved, ert.low <= ert <= ert.high
        (4, True)
        >>> report.to_columns()["algorithm"].tolist()
        ['cma', 'wide']
        >>> report.compare("cma", "wide").wins  # four runs are too few to show a difference
        {'cma': 0, 'wide': 0}
    """

    def __init__(self, trials: Mapping[Cell, Trials], targets: NDArray[np.float64]) -> None:
        self._trials, self.targets = dict(trials), targets
        self._algorithms = list(dict.fromkeys(cell.algorithm for cell in trials))
        self._problems = list(dict.fromkeys(cell[1:] for cell in trials))

    def _place(self, target: float | None) -> int:
        """Return the index of `target` among the recorded targets, within 1 %, or that of the default target."""
        wanted = published.TARGET if target is None else checks.number("target", target)
        matches = np.flatnonzero(np.isclose(self.targets, wanted, rtol=1e-2, atol=0))
        if not len(matches) and target is not None:
            nearest = self.targets[np.argmin(np.abs(self.targets - wanted))]
            raise ValueError(
                f"target {wanted:g} was not recorded; the nearest is {nearest:.3g}, or pass targets= to run"
            )
        return int(min(matches, key=lambda place: abs(self.targets[place] - wanted), default=len(self.targets) - 1))

    def _of(self, algorithm: str, function: Any, dim: int) -> Trials:
        """Return the running times of one batch, or raise an error that lists what was run."""
        name = name_of(function) if callable(function) else getattr(function, "name", function)
        if (cell := Cell(checks.one_of("algorithm", algorithm, self._algorithms), name, dim)) not in self._trials:
            known = ", ".join(f"{function} in {dim}-D" for function, dim in self._problems)
            raise ValueError(f"function {name!r} was not run with dim {dim}; the report has {known:.300}")
        return self._trials[cell]

    def reached_at(self, algorithm: str, function: Any, dim: int) -> NDArray[np.float64]:
        """Return each run's running time to each of `targets`.

        Args:
            algorithm: The algorithm's name.
            function: A BBOB number, or your problem's name, function or `Problem`.
            dim: The dimension.

        Returns:
            An array of shape `[runs, targets]`. Each entry is the number of the first evaluation at or below the
            target, or infinity if there was none.
        """
        return self._of(algorithm, function, dim).reached_at.copy()

    def ert(self, algorithm: str, function: Any, dim: int, target: float | None = None) -> ERT:
        """Return the expected running time of one algorithm on one problem.

        Args:
            algorithm: The algorithm's name.
            function: A BBOB number, or your problem's name, function or `Problem`.
            dim: The dimension.
            target: One of `targets`. The default is 1e-7, as in the published tables, or the least target if 1e-7 was
                not recorded.

        Returns:
            The evaluations of all runs up to the target, divided by the number of runs that reached it. This float
            also has the attributes `low` and `high` for its 95 % interval, and the counts `solved` and `runs`.
        """
        return self._of(algorithm, function, dim).ert(self._place(target))

    def compare(self, first: str, second: str, target: float | None = None) -> Comparison:
        """Test on each problem whether one of two algorithms is ahead of the other.

        The test is a paired t-test of the area under each run's distribution of running times. Holm's method keeps the
        chance of any false verdict at 5 %.

        Args:
            first: The name of one algorithm.
            second: The name of the other.
            target: One of `targets` to compare on. By default all count, so the test can tell two algorithms apart
                even where neither solves the problem.

        Returns:
            A comparison that prints as a table and a verdict. Its `wins` counts the problems on which each algorithm
            is ahead, and its `to_columns()` gives the table for pandas.
        """
        places, labels, gains = slice(None) if target is None else [self._place(target)], [], []
        for function, dim in self._problems:
            one, other = (self._of(name, function, dim) for name in (first, second))
            budget = min(one.budget, other.budget)
            gains.append(one.areas(places, budget) - other.areas(places, budget))
            labels.append({"function": function, "dim": dim})
        return compared(first, second, labels, gains)

    def _published(self, function: Any, dim: int, place: int) -> dict[str, float]:
        """Return the published ERTs on a problem, by algorithm. They exist only for the target 1e-7."""
        return (
            published.table().get((function, dim), {})
            if np.isclose(self.targets[place], published.TARGET, atol=0)
            else {}
        )

    def _rows(self, target: float | None) -> list[Row]:
        place = self._place(target)
        peers = dict.fromkeys((name for problem in self._problems for name in self._published(*problem, place)), np.nan)
        rows = []
        for cell, trials in self._trials.items():
            ert = trials.ert(place)
            row = cell._asdict() | {"target": self.targets[place], "budget": trials.budget, "runs": ert.runs}
            row |= {"solved": ert.solved, "ert": float(ert), "low": ert.low, "high": ert.high}
            rows.append(row | peers | self._published(cell.function, cell.dim, place))
        return rows

    def to_columns(self, target: float | None = None) -> dict[str, NDArray[Any]]:
        """Return the expected running times as columns for `pandas.DataFrame`.

        Args:
            target: One of `targets`, with the same default as in `ert`.

        Returns:
            A dict of arrays, with a row for each algorithm, function and dimension. For the target 1e-7, each
            published algorithm with results on these problems adds a column.
        """
        return as_columns(self._rows(target))

    def __repr__(self) -> str:
        place, rows = self._place(None), []
        peers = [name for name in _SHOWN if any(name in self._published(*each, place) for each in self._problems)]
        for function, dim in self._problems:
            ours = {name: _text(self._trials.get(Cell(name, function, dim)), place) for name in self._algorithms}
            theirs = {f"published {name}": self._published(function, dim, place).get(name) for name in peers}
            rows.append({"function": distributions.title_of(function), "n": dim} | ours | theirs)
        title = f"ERT to {self.targets[place]:.3g} (95 % interval) [solved/runs, unless all]"
        return f"{title}\n\n{table(rows, verbatim=True)}"

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Plot the share of all runs and targets that each algorithm has reached, against the evaluations.

        Args:
            figure: An empty Matplotlib figure to draw on. By default a new one is made.

        Returns:
            The figure, with a row of panels for each dimension.
        """
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        figure.set_layout_engine("constrained")
        distributions.draw(figure, self._trials)
        return figure

    def save_ioh(self, folder: str | os.PathLike[str]) -> None:
        """Write the running times in the format of IOHprofiler, which `iohinspector` reads.

        Each value in the files is the least target reached so far, which is an upper bound on the best error.

        Args:
            folder: The folder to write into. It gets a subfolder for each algorithm.
        """
        ioh_files.write(Path(folder), self._trials, self.targets)


def _text(trials: Trials | None, place: int) -> str:
    """Format one entry of the printed table as an ERT, its interval and, if some runs failed, how many succeeded."""
    if trials is None:
        return "-"
    ert = trials.ert(place)
    tally = "" if ert.solved == ert.runs else f" [{ert.solved}/{ert.runs}]"
    return (f"{text_of(ert)} ({text_of(ert.low)} to {text_of(ert.high)})" if ert.solved else "unsolved") + tally
