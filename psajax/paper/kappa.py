"""This module runs the paper's study of the damping factor κ, and extends it to a map over κ and L."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from psajax.paper import published
from psajax.paper.lab import BENCHMARKS, EQUATIONS, Cell, Lab, columns_of, half_width, run_metrics
from psajax.runtime.history import Columns
from psajax.tables import Row

KAPPAS = tuple(step / 10 for step in range(11))
SIGNIFICANCES = (0, 1, 2, 4, 6, 12, 24, 96)


class Study(NamedTuple):
    """The results of an experiment: a table of runs and a summary row for each setting."""

    runs: list[Columns]
    summary: list[Row]


def cells(
    kappas: Sequence[float] = KAPPAS,
    corrections: Sequence[str] = ("scaled", "reformulated"),
    equations: Sequence[str] = tuple(EQUATIONS),
    significances: Sequence[float] = (published.SIGNIFICANCE,),
) -> dict[tuple[str, float, str, float], Cell]:
    """Return every combination of the settings, keyed by the equations' name, L, the rule and κ."""
    settings = itertools.product(equations, significances, corrections, kappas)
    return {(reading, level, rule, k): Cell(EQUATIONS[reading], rule, k, level) for reading, level, rule, k in settings}


def kappa_study(
    lab: Lab, generations: int = published.SWEEP_GENERATIONS, keep_runs: bool = True, **grid: Sequence[Any]
) -> Study:
    """Run every setting on each of the lab's benchmarks. `grid` holds the arguments of `cells`.

    A summary row also has the paper's figures, if the benchmark, dimension and generations are the paper's.
    """
    settings = cells(**grid)
    study = Study([], [])
    for benchmark in lab.benchmarks:
        outcome = lab.run(benchmark, list(settings.values()), generations, only_metrics=True)
        metrics = run_metrics(outcome, published.SWEEP_TOLERANCE)
        as_published = lab.dim == 2 and generations == published.SWEEP_GENERATIONS and benchmark in BENCHMARKS.values()
        papers = published.KAPPA_SWEEP.get(benchmark.name, {}) if as_published else {}
        for cell, (reading, level, rule, kappa) in enumerate(settings):
            labels: Row = {"function": benchmark.name, "equations": reading, "correction": rule}
            labels |= {"kappa": kappa, "significance": level}
            if keep_runs:
                study.runs.append(columns_of(labels, metrics, cell))
            paper = papers.get(kappa)
            study.summary.append(
                labels
                | {"error": metrics["error"][cell].mean(), "error_ci95": half_width(metrics["error"][cell])}
                | {name: metrics[name][cell].mean() for name in ("evaluations_per_generation", "seconds", "score")}
                | {
                    f"paper_{name}": None if paper is None else getattr(paper, name)
                    for name in ("error", "evaluations_per_generation", "score")
                }
            )
    return study


def timeless_score(row: Row, source: str = "") -> float | None:
    """Return a summary row's S_f without the seconds. With `source="paper_"`, return the paper's or None."""
    error = row[f"{source}error"]
    return None if error is None else float(error + row[f"{source}evaluations_per_generation"])


def kappa_by_significance(lab: Lab) -> list[Row]:
    """Return the summary of the reformulated rule over κ and L. With L = 0 the rule never damps."""
    return kappa_study(
        lab, keep_runs=False, kappas=KAPPAS[1:], corrections=("reformulated",), significances=SIGNIFICANCES
    ).summary
