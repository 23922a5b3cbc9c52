"""Trials on bbob-largescale. `published_ert.csv` is from the COCO project's 2019 tables, 15 trials a cell."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from coco_problems import with_optimum

import psajax
from psajax.bench.published import TARGET
from psajax.bench.trials import ERT
from psajax.tables import Row, grouped

DIMS, COMPARED = (20, 40, 80, 160, 320, 640), (1, 2, 8, 9, 12)
METHODS: dict[str, dict[str, Any]] = {"auto": {}, "psa": {"restarts": True}, "cma": {"restarts": True}}
_PEERS = ("VkD-CMA", "LMCMA17")


class Trial(NamedTuple):
    method: str
    function: int
    dim: int
    instance: int
    budget: int


def run(trial: Trial) -> Row:
    problem, optimum, _suite = with_optimum("bbob-largescale", trial.function, trial.dim, trial.instance)
    result = psajax.minimize(
        lambda points: np.array([problem(x) for x in points]) - optimum,
        np.random.default_rng(trial.instance).uniform(-4, 4, trial.dim),
        2.0,
        trial.method,
        seed=trial.instance,
        max_evals=trial.budget,
        target=TARGET,
        jit=False,
        vectorized=True,
        progress=False,
        factorization="low_rank",
        **METHODS[trial.method],
    )
    return trial._asdict() | {"evaluations": result.nfev, "error": result.fun, "restarts": result.restarts}


def summary(records: Sequence[Row]) -> list[Row]:
    with Path(__file__).with_name("published_ert.csv").open(encoding="utf-8") as file:
        published = {
            (row["algorithm"], row["function"], row["dim"]): row["ert_to_1e-7"] for row in csv.DictReader(file)
        }
    rows = []
    for (method, dim, function), trials in grouped(records, "method", "dim", "function").items():
        costs, errors = (np.array([trial[name] for trial in trials]) for name in ("evaluations", "error"))
        ert = ERT.of(costs, errors <= TARGET)
        row = {"method": method, "dim": dim, "function": function, "ERT": float(ert)}
        row |= {"solved": f"{ert.solved}/{ert.runs}", "median error": np.median(errors)}
        rows.append(row | {peer: float(published.get((peer, str(function), str(dim)), "nan")) for peer in _PEERS})
    return rows


def over_vkd(rows: Sequence[Row]) -> list[Row]:
    """Geometric means, where all of the compared functions were run."""
    compared = [row for row in rows if row["function"] in COMPARED and row["VkD-CMA"] > 0]
    return [
        {"method": method, "dim": dim}
        | {"ERT over VkD-CMA's": np.exp(np.mean([np.log(row["ERT"] / row["VkD-CMA"]) for row in cells]))}
        for (method, dim), cells in grouped(compared, "method", "dim").items()
        if len(cells) == len(COMPARED)
    ]
