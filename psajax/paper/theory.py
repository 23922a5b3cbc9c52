"""This module checks the paper's two theorems numerically, and runs its experiments with a forced population size."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from psajax.core.constants import Constants, constant_table
from psajax.covariance import FORMS
from psajax.paper import published
from psajax.paper.lab import EQUATIONS, Cell, Lab, blew_up
from psajax.tables import Row

_FORCED_GENERATIONS = 10
_SMALLEST, _LARGEST = 6, 3072  # the population's range in two dimensions


class Curves(NamedTuple):
    """The results of an experiment over time: summary rows, and a series for each setting.

    A series has the setting's labels, and under "curves" a dict of arrays of shape `[runs, generations]`.
    """

    summary: list[Row]
    series: list[Row]


def _table() -> Constants:
    """Return the algorithm's constants for every population size in two dimensions."""
    return constant_table(2, _SMALLEST, _LARGEST, FORMS["cholesky"])


def schedules() -> dict[str, tuple[int, ...]]:
    """Return the forced population sizes of each generation, rising and falling, by the schedule's name.

    The paper's equation adds 1 + … + g in generation g, but its text, with a change of 6 in generation 6, suggests g.
    So both are run. The paper gives no start for the falling schedule, which here ends at the default population.
    """
    g = np.arange(_FORCED_GENERATIONS + 1)
    named = {}
    for name, steps in (("1+…+g", np.cumsum(g)), ("g", g)):
        total = np.cumsum(steps)
        named[f"up by {name}"] = tuple((_SMALLEST + total).tolist())
        named[f"down by {name}"] = tuple((_SMALLEST + total[-1] - total).tolist())
    return named


def forced_population(lab: Lab) -> Curves:
    """Run each schedule with the original correction (Experiment 1) and with none (Experiment 2)."""
    forced = schedules()
    settings = list(itertools.product(EQUATIONS, forced, ("original", "none")))
    cells = [Cell(EQUATIONS[reading], rule, forced=forced[schedule]) for reading, schedule, rule in settings]
    found = Curves([], [])
    for benchmark in lab.benchmarks:
        outcome = lab.run(benchmark, cells, _FORCED_GENERATIONS)
        for cell, (reading, schedule, rule) in enumerate(settings):
            labels = {"function": benchmark.name, "equations": reading, "schedule": schedule, "correction": rule}
            sigma = np.insert(outcome.history["sigma"][cell], 0, benchmark.sigma0, axis=1)
            curves = {"sigma": sigma, "sigma_change": np.diff(sigma), "popsize": np.array(forced[schedule])}
            found.series.append(labels | {"curves": curves, "evaluated": outcome.history["popsize"][cell]})
            found.summary.append(
                labels
                | {
                    "sigma_over_start": np.median(sigma[:, -1]) / benchmark.sigma0,
                    "spread_over_start": np.median(outcome.history["spread"][cell, :, -1]) / benchmark.sigma0,
                    "blow_up_share": blew_up(outcome, benchmark)[cell].mean(),
                }
            )
    return found


def theorem_1(lab: Lab) -> Curves:
    """Measure how often Theorem 1's premises hold under the original correction, and how often r ≥ 1 follows.

    The first premise is taken as the proof uses it: the weighted sum of the order statistics does not rise.
    """
    table, found = _table(), Curves([], [])
    for benchmark in lab.benchmarks:
        generations = published.COMPARISON_GENERATIONS[benchmark.name]
        outcome = lab.run(benchmark, [Cell(switches, "original") for switches in EQUATIONS.values()], generations)
        for cell, reading in enumerate(EQUATIONS):
            columns = {name: column[cell] for name, column in outcome.history.items()}
            row = np.insert(np.round(columns["size"]).astype(int), 0, _SMALLEST, axis=1) - _SMALLEST
            mean = np.concatenate([outcome.first_mean[cell][:, None], columns["mean"]], axis=1)
            progress = table.progress[row]
            if reading == "printed":
                progress = np.insert(columns["sigma_before"], 0, benchmark.sigma0, axis=1) * progress - mean.mean(-1)
            premises: dict[str, Any] = {
                "statistics_fall": np.diff(progress) >= 0,
                "mean_falls": (np.diff(mean, axis=1) <= 0).all(axis=-1),
                "mu_w_change_small": np.diff(table.mu_w[row]) <= published.DELTA,
            }
            together, grows = np.logical_and.reduce(list(premises.values())), columns["ratio"] >= 1
            still = np.diff(row) == 0
            labels = {"function": benchmark.name, "equations": reading}
            found.summary.append(
                labels
                | {name: holds.mean() for name, holds in premises.items()}
                | {"all_premises": together.mean(), "r>=1": grows.mean(), "r>=1_given_premises": grows[together].mean()}
                | {"r!=1_given_same_popsize": (columns["ratio"][still] != 1).mean()}
            )
            found.series.append(labels | {"curves": {name: columns[name] for name in ("sigma", "spread", "ratio")}})
    return found


def effective_mass() -> tuple[NDArray[Any], NDArray[Any]]:
    """Return every population size λ in two dimensions, and the effective mass μw of each."""
    return np.arange(_SMALLEST, _LARGEST + 1), np.asarray(_table().mu_w)


def theorem_2() -> list[Row]:
    """Return least-squares lines of μw over λ, followed by the paper's line.

    Each range of λ starts at 6. It ends at a round number, at λmax, or where the slope is nearest the paper's.
    """
    popsize, mu_w = effective_mass()
    level = published.SIGNIFICANCE

    def fit(largest: int) -> Row:
        within = popsize <= largest
        slope, intercept = np.polyfit(popsize[within], mu_w[within], 1)
        exact = np.max(mu_w[within][level:] - mu_w[within][:-level])
        return {
            "popsizes": f"6 to {largest}",
            "slope": slope,
            "intercept": intercept,
            "delta": level * slope,
            "largest_change": exact,
        }

    nearest = min(range(13, 400), key=lambda largest: abs(fit(largest)["slope"] - published.MU_W_SLOPE))
    paper = {"popsizes": "paper", "slope": published.MU_W_SLOPE, "intercept": published.MU_W_INTERCEPT}
    return [
        *(fit(largest) for largest in sorted({20, 50, 100, 500, _LARGEST, nearest})),
        paper | {"delta": published.DELTA, "largest_change": None},
    ]
