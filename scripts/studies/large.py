"""Measure the low-rank form on COCO's bbob-largescale, beside the COCO project's tables of 2019."""

import csv
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import psajax
from psajax.bench.published import TARGET
from psajax.bench.trials import ERT
from psajax.tables import Row, grouped
from studies.problems.constrained import coco_problem
from studies.report import geometric_mean
from studies.study import Study
from studies.trials import Trial

COMPARED = (1, 2, 8, 9, 12)
_PUBLISHED = Path(__file__).parent / "problems" / "large_published_ert.csv"  # from 15 trials a cell
_PEERS = ("VkD-CMA", "LMCMA17")


def run(trial: Trial) -> Row:
    problem, optimum, _suite = coco_problem("bbob-largescale", trial.problem, trial.dim, trial.seed)
    x0 = np.random.default_rng(trial.seed).uniform(-4, 4, trial.dim)
    options: Row = {"seed": trial.seed, "max_evals": trial.budget, "target": TARGET, "factorization": "low_rank"}
    options |= {"jit": False, "vectorized": True, "progress": False}
    options |= {} if trial.algorithm == "auto" else {"restarts": True}
    result = psajax.minimize(
        lambda xs: np.array([problem(x) for x in xs]) - optimum, x0, 2.0, trial.algorithm, **options
    )
    return {"evaluations": result.nfev, "error": result.fun, "restarts": result.restarts}


def summary(records: Sequence[Row]) -> list[Row]:
    lines = csv.DictReader(_PUBLISHED.read_text(encoding="utf-8").splitlines())
    published = {(row["algorithm"], int(row["function"]), int(row["dim"])): row["ert_to_1e-7"] for row in lines}
    rows = []
    for (method, dim, function), trials in grouped(records, "algorithm", "dim", "problem").items():
        costs, errors = (np.array([trial[name] for trial in trials]) for name in ("evaluations", "error"))
        ert = ERT.of(costs, errors <= TARGET)
        row = {"method": method, "dim": dim, "function": function, "ERT": float(ert)}
        row |= {"solved": ert.solved, "trials": ert.runs, "median error": np.median(errors)}
        rows.append(row | {peer: float(published.get((peer, function, dim), "nan")) for peer in _PEERS})
    return rows


def over_vkd(rows: Sequence[Row]) -> list[Row]:
    """Return geometric means of the ERT over VkD-CMA's, where all of the compared functions were run."""
    compared = [row for row in rows if row["function"] in COMPARED and row["VkD-CMA"] > 0]
    return [
        {"method": method, "dim": dim, "ratio": geometric_mean(row["ERT"] / row["VkD-CMA"] for row in cells)}
        for (method, dim), cells in grouped(compared, "method", "dim").items()
        if len(cells) == len(COMPARED)
    ]


def main() -> None:
    study = Study("large", __doc__)
    study.add_choices("--methods", ["auto", "psa", "cma"], ["auto"])
    study.add_choices("--functions", range(1, 25), COMPARED, "1 to 24")
    study.add_choices("--dims", [20, 40, 80, 160, 320, 640], [80, 320])
    study.add_range("--instances", (1, 15), "of each function")
    study.add_whole("--budget", 50_000, "evaluations per dimension", least=10)
    flags = study.start()
    study.require("bbob", "cocoex")

    cases = itertools.product(flags.methods, flags.dims, flags.functions, flags.instances)
    records = study.run((Trial(method, f, seed, flags.budget * dim, dim) for method, dim, f, seed in cases), run)
    rows = summary(records)
    tables = {
        "The ERT to 1e-7, beside published ones.": rows,
        "The ERT over VkD-CMA's, as a geometric mean.": over_vkd(rows),
    }
    part = "methods" if flags.methods != ["auto"] else "" if set(flags.functions) & set(COMPARED) else "hard"
    study.report(records, tables, {"ert": rows}, part)
