"""This module compares PSA-CMA-ES under the original correction with the paper's reformulated one.

It does so as the paper did, for each combination of printed equations, and under other readings of the set-up.
"""

import itertools
from typing import Any

import numpy as np

from psajax.paper import published
from psajax.paper.equations import Shift
from psajax.paper.kappa import Study
from psajax.paper.lab import EQUATIONS, Cell, Lab, Switches, blew_up, columns_of, half_width, run_metrics
from psajax.tables import Row

RULES = ("original", "reformulated")

# Each reading changes one detail that the paper leaves unsaid. All use the printed equations.
READINGS: dict[str, dict[str, Any]] = {
    "as printed": {},
    "box: clip at once": {"redraws": 0},
    "box: 2,000 redraws": {"redraws": 2000},
    "box: none": {"boxed": False},
    "shift: first coordinate": {"shift": Shift.FIRST_COORDINATE},
    "shift: norm of m": {"shift": Shift.NORM},
    "shift: none, only the scale": {"shift": Shift.NONE},
    "shift without the scale": {"scaled_by_sigma": False},
    "sigma0: the whole interval": {"sigma_factor": 2.0},
    "start anywhere in the box": {"starts_in_box": True},
}


def comparison(lab: Lab) -> Study:
    """Run both rules under the printed and the standard equations, and summarise them beside the paper's figures."""
    from scipy.stats import wilcoxon

    settings = list(itertools.product(EQUATIONS, RULES))
    study = Study([], [])
    for benchmark in lab.benchmarks:
        cells = [Cell(EQUATIONS[reading], rule) for reading, rule in settings]
        outcome = lab.run(benchmark, cells, published.COMPARISON_GENERATIONS[benchmark.name])
        metrics = run_metrics(outcome) | {"blew_up": blew_up(outcome, benchmark)}
        for cell, (reading, rule) in enumerate(settings):
            labels = {"function": benchmark.name, "equations": reading, "correction": rule}
            study.runs.append(columns_of(labels, metrics, cell))
            paper, errors = published.COMPARISON[benchmark.name, rule], metrics["error"]
            per_generation = metrics["evaluations_per_generation"][cell]
            study.summary.append(
                labels
                | {"error": errors[cell].mean(), "error_ci95": half_width(errors[cell]), "paper_error": paper.error}
                | {"evaluations_per_generation": per_generation.mean(), "evaluations_ci95": half_width(per_generation)}
                | {"paper_evaluations": paper.evaluations_per_generation}
                | {"draws_per_generation": metrics["draws_per_generation"][cell].mean()}
                | {"milliseconds": 1e3 * metrics["seconds"][cell].mean(), "paper_seconds": paper.seconds}
                | {"blow_up_share": metrics["blew_up"][cell].mean()}
                # The runs of two cells share their starts, so the test is paired.
                | {"p_value": wilcoxon(errors[cell], errors[cell - 1]).pvalue if rule == RULES[1] else None}
            )
    return study


def switch_by_switch(lab: Lab) -> list[Row]:
    """Return a row for each benchmark, rule, and combination of the three printed equations."""
    combinations = [Switches(*on) for on in itertools.product((False, True), repeat=3)]
    settings = list(itertools.product(combinations, RULES))
    rows = []
    for benchmark in lab.benchmarks:
        outcome = lab.run(
            benchmark, [Cell(*setting) for setting in settings], published.COMPARISON_GENERATIONS[benchmark.name]
        )
        metrics, blown = run_metrics(outcome), blew_up(outcome, benchmark)
        for cell, (switches, rule) in enumerate(settings):
            printed = " + ".join(name for name, on in switches._asdict().items() if on) or "none"
            rows.append(
                {"function": benchmark.name, "printed": printed, "correction": rule}
                | {name: metrics[name][cell].mean() for name in ("error", "evaluations_per_generation")}
                | {"blow_up_share": blown[cell].mean()}
            )
    return rows


def other_readings(lab: Lab) -> list[Row]:
    """Return a row for each benchmark, rule and entry of `READINGS`.

    The paper's "val" may be the error at the mean, the last generation's best or the best ever, so a row has all three.
    """
    settings = list(itertools.product(READINGS, RULES))
    cells = [Cell(EQUATIONS["printed"], rule, **READINGS[reading]) for reading, rule in settings]
    rows = []
    for benchmark in lab.benchmarks:
        outcome = lab.run(benchmark, cells, published.COMPARISON_GENERATIONS[benchmark.name])
        metrics = run_metrics(outcome)
        for cell, (reading, rule) in enumerate(settings):
            paper, error = published.COMPARISON[benchmark.name, rule], metrics["error"][cell]
            rows.append(
                {"function": benchmark.name, "reading": reading, "correction": rule}
                | {"error": error.mean(), "error_ci95": half_width(error)}
                | {"last_generations_best": np.nanmean(outcome.history["generation_best"][cell, :, -1])}
                | {"best_ever": metrics["best_error"][cell].mean(), "paper_error": paper.error}
                | {"evaluations_per_generation": metrics["evaluations_per_generation"][cell].mean()}
                | {"paper_evaluations": paper.evaluations_per_generation}
            )
    return rows
