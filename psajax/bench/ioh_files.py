"""This module writes running times in the format of IOHprofiler, which `iohinspector` and IOHanalyzer read."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psajax.bench.distributions import title_of
from psajax.bench.trials import Cell, Trials, file_name

_FIRST_OWN = 1001  # the format needs a number for each function, and the caller's own start here, clear of BBOB's
_UNKNOWN = 1e30  # the error that is written until a target is reached; it lies above every target
_JUST_BELOW = 1e-9  # targets are lowered by this share, so a reader that rounds differently finds the same evaluations


def _steps(reached_at: NDArray[Any], evaluations: int, targets: NDArray[Any]) -> dict[int, float]:
    """Return the least target reached at a run's first and last evaluation, and at each that reached a new target."""
    bounds = targets - _JUST_BELOW * np.abs(targets)
    steps = {1: _UNKNOWN} | {
        int(hit): float(bound) for hit, bound in zip(reached_at, bounds, strict=True) if hit < np.inf
    }
    return steps | {max(evaluations, *steps): min(steps.values())}


def _scenario(folder: Path, path: str, dim: int, trials: Trials, targets: NDArray[Any]) -> dict[str, Any]:
    """Write the data file of one batch of runs, and return its entry for the JSON header."""
    lines, runs = [], []
    for run, (reached_at, evaluations) in enumerate(
        zip(trials.reached_at, trials.evaluations.tolist(), strict=True), 1
    ):
        steps = _steps(reached_at, evaluations, targets)
        lines += ["evaluations raw_y", *(f"{number} {error:.12e}" for number, error in steps.items())]
        best = min(steps, key=steps.__getitem__)
        runs.append({"instance": run, "evals": evaluations, "best": {"evals": best, "y": steps[best], "x": []}})
    (folder / path).parent.mkdir(parents=True, exist_ok=True)
    (folder / path).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return {"dimension": dim, "path": path, "runs": runs}


def write(root: Path, trials: Mapping[Cell, Trials], targets: NDArray[Any]) -> None:
    """Write a folder for each algorithm under `root`, with a header and data files for each function."""
    own = list(dict.fromkeys(cell.function for cell in trials if isinstance(cell.function, str)))
    for algorithm, function in dict.fromkeys(cell[:2] for cell in trials):
        number = _FIRST_OWN + own.index(function) if isinstance(function, str) else function
        folder, stem = root / file_name(algorithm), f"f{number}_{file_name(title_of(function))}"
        header = {
            "version": "0.3.18",
            "suite": "unknown_suite" if isinstance(function, str) else "BBOB",
            "function_id": number,
            "function_name": title_of(function),
            "maximization": False,
            "algorithm": {"name": algorithm, "info": "psajax"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": [
                _scenario(folder, f"data_{stem}/IOHprofiler_f{number}_DIM{cell.dim}.dat", cell.dim, each, targets)
                for cell, each in trials.items()
                if cell[:2] == (algorithm, function)
            ],
        }
        (folder / f"IOHprofiler_{stem}.json").write_text(json.dumps(header, indent=1) + "\n", encoding="utf-8")
