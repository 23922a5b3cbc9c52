"""Look for a better correction: choose on BBOB's odd functions, noisy ones too, and judge on the even ones."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from psajax import bench
from psajax.bench.problems import NOISELESS, NOISY
from psajax.tables import Row
from studies.corrections import plateau
from studies.corrections.candidates import CANDIDATES

STEADY = 3.0  # a rule neither blows up nor collapses if the spread on the plateau stays within this factor of σ₀
_GROUPS = {"f1 to f14": range(1, 15), "f15 to f24": range(15, 25), "noisy": NOISY}
_METHODS: dict[str, dict[str, Any]] = {"psa": {"method": "psa", "restarts": True}, "auto": {}}


def against_the_original(
    rules: Mapping[str, Any], method: str, parity: int, dim: int, runs: int, budget: float, folder: Path
) -> list[Row]:
    """Return each rule's mean gain in area, and the numbers of problems where it is ahead or behind beyond chance."""
    functions = [number for number in (*NOISELESS, *NOISY) if number % 2 == parity]
    algorithms = {
        name: _METHODS[method] | {"correction": rule} for name, rule in {"original": "original", **rules}.items()
    }
    report = bench.run(algorithms, functions, [dim], runs, budget, checkpoint=folder / f"{method}_runs_{runs}")
    rows = []
    for name in rules:
        comparison = report.compare(name, "original")
        gains = {row["function"]: row["gain"] for row in comparison.rows}
        row: Row = {"rule": name, "method": method, "dim": dim, "gain": np.mean(list(gains.values()))}
        row |= {group: np.mean([gains[f] for f in members if f in gains]) for group, members in _GROUPS.items()}
        rows.append(row | {"ahead": comparison.wins[name], "behind": comparison.wins["original"], "of": len(gains)})
    return rows


def tuning(runs: int, budget: float, folder: Path) -> list[Row]:
    """Return the candidates' results in 5-D, each with its spread on the 20-D plateau under noise of 1."""
    rows = against_the_original(CANDIDATES, "psa", 1, 5, runs, budget, folder)
    on_plateau = plateau.measure(CANDIDATES, 20, [1.0], runs)
    return [row | {"spread": other["spread"]} for row, other in zip(rows, on_plateau, strict=True)]


def choice(rows: list[Row]) -> str:
    """Return the rule with the largest gain among the steady ones."""
    return str(max(rows, key=lambda row: (1 / STEADY <= row["spread"] <= STEADY, row["gain"]))["rule"])
