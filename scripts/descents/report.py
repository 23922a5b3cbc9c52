"""For each study, a row for each problem and a summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psajax.bench.trials import ERT
from psajax.tables import Row, grouped

_RELATIVE, _ABSOLUTE = 1e-6, 1e-8  # above the lowest value that any run found
_RIGHT_X, _RIGHT_ERRORS = 1e-4, 0.01  # relative


def _mean(ratios: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(ratios)))) if len(ratios) else np.nan


def _by_problem(records: Sequence[Row]) -> dict[str, dict[str, Row]]:
    return {name: {each["algorithm"]: each for each in own} for (name,), own in grouped(records, "problem").items()}


def certified(records: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    rows = []
    for name, own in _by_problem(records).items():
        ours, (cost,) = own["psajax"], own["descent"]["costs"]
        right = (np.array(ours["x"]) < _RIGHT_X) & (np.array(ours["stderr"]) < _RIGHT_ERRORS) & ours["success"]
        row = {"problem": name, "right": int(right.sum()), "runs": len(right), "stderr off by": max(ours["stderr"])}
        row |= {"starts": np.mean(ours["starts"]), "cost": np.mean(ours["costs"]), "one descent": cost}
        rows.append(row | {"its x off by": own["descent"]["x"][0], "ratio": row["cost"] / cost})
    summary = {name: sum(row[name] for row in rows) for name in ("right", "runs")}
    summary |= {f"{name}, geometric mean": _mean([row[name] for row in rows]) for name in ("cost", "ratio")}
    totals = [sum(row[name] for row in rows) for name in ("cost", "one descent")]
    return rows, [summary | {"ratio of the sums": totals[0] / totals[1], "worst": max(row["ratio"] for row in rows)}]


def _erts(own: dict[str, Row]) -> dict[str, ERT]:
    first: Any = next(iter(own.values()))
    if "traces" not in first:
        return {name: ERT.of(np.array(each["costs"]), np.array(each["success"])) for name, each in own.items()}
    lowest = min((trace[-1][1] for each in own.values() for trace in each["traces"] if trace), default=-np.inf)
    target = lowest + max(_RELATIVE * abs(lowest), _ABSOLUTE) if first["target"] is None else first["target"]
    erts = {}
    for name, each in own.items():
        costs = np.array([next((cost for cost, f in trace if f <= target), np.inf) for trace in each["traces"]])
        erts[name] = ERT.of(np.minimum(costs, first["budget"]), costs < np.inf)
    return erts


def compared(records: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    erts = {name: _erts(own) for name, own in _by_problem(records).items()}
    rows: list[Row] = [
        {"problem": name} | {algorithm: f"{float(ert):,.0f} [{ert.solved}]" for algorithm, ert in own.items()}
        for name, own in erts.items()
    ]
    summary = []
    for algorithm in next(iter(erts.values())):
        pairs = [(own["psajax"], own[algorithm]) for own in erts.values()]
        ratios = [float(ours) / float(other) for ours, other in pairs if ours.solved and other.solved]
        row: Row = {"algorithm": algorithm, "problems": len(pairs), "both solve": len(ratios)}
        row["runs solved, %"] = 100 * np.mean([other.solved / other.runs for _, other in pairs])
        summary.append(row | {"psajax's ERT over its": _mean(ratios), "at worst": max(ratios, default=np.nan)})
    return rows, summary
