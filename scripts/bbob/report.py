"""Expected running times and runtime distributions from finished trials."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bbob.trials import ERT_TARGET, TARGETS
from psajax.cli.output import grouped, table, text_of, write_csv

Row = dict[str, Any]

GROUPS = {"f15 to f23": range(15, 24), "f1, f8, f10": (1, 8, 10)}
_ECDF_GROUPS = {
    "all functions": range(1, 131),
    "unimodal": (1, 2, *range(5, 15)),
    "f15 to f19": range(15, 20),
    "f20 to f24": range(20, 25),
}
_PUBLISHED_PEER = {"psa": "PSA-CMA-ES", "staged": "PSA-CMA-ESwRS"}


def published() -> dict[tuple[str, int, int], float]:
    """ERT to 1e-7 from the COCO project's result tables; the file names each figure's source."""
    with Path(__file__).with_name("published_ert.csv").open(encoding="utf-8") as file:
        return {
            (r["algorithm"], int(r["function"]), int(r["dim"])): float(r["ert_to_1e-7"]) for r in csv.DictReader(file)
        }


def expected_running_time(trials: Sequence[Row]) -> Row:
    """All evaluations up to the target, over the number of successes; the interval is a bootstrap over trials."""
    solved = np.array([len(trial["hits"]) > ERT_TARGET for trial in trials])
    cost = np.array(
        [t["hits"][ERT_TARGET] if ok else t["evaluations"] for t, ok in zip(trials, solved, strict=True)], float
    )
    picks = np.random.default_rng(0).integers(len(trials), size=(2000, len(trials)))
    with np.errstate(divide="ignore"):
        low, high = np.quantile(cost[picks].sum(1) / solved[picks].sum(1), [0.025, 0.975], method="nearest")
        return {
            "trials": len(trials),
            "solved": int(solved.sum()),
            "ert": cost.sum() / solved.sum(),
            "low": low,
            "high": high,
        }


def summarize(trials: Sequence[Row]) -> list[Row]:
    known, rows = published(), []
    for (dim, function, algorithm), cell in sorted(grouped(trials, "dim", "function", "algorithm").items()):
        row = {"dim": dim, "function": function, "algorithm": algorithm, "budget": cell[0]["budget"]}
        row |= expected_running_time(cell)
        row["published_bipop"] = known.get(("BIPOP-CMA-ES", function, dim))
        row["published_lq"] = known.get(("lq-CMA-ES", function, dim))
        row["published_same"] = known.get((_PUBLISHED_PEER.get(algorithm, ""), function, dim))
        rows.append(row)
    return rows


def _geometric_means(summary: Sequence[Row]) -> list[Row]:
    """ERT over a published one, on the functions that both solve. A group must have been run whole."""
    rows = []
    for (dim, algorithm), cells in grouped(summary, "dim", "algorithm").items():
        row: Row = {"dim": dim, "algorithm": algorithm}
        for name, functions in GROUPS.items():
            members = [cell for cell in cells if cell["function"] in functions]
            row[name] = _mean_ratio(members, "published_bipop") if len(members) == len(functions) else None
        row["all"], row["all, over lq-CMA-ES"] = (
            _mean_ratio(cells, peer) for peer in ("published_bipop", "published_lq")
        )
        missed = [str(cell["function"]) for cell in cells if cell["published_bipop"] and not cell["solved"]]
        if row["all"]:
            rows.append(row | {"left out, unsolved": " ".join(missed) or None})
    return rows


def _mean_ratio(cells: Sequence[Row], peer: str) -> float | None:
    ratios = [cell["ert"] / cell[peer] for cell in cells if cell[peer] and cell["solved"]]
    return float(np.exp(np.log(ratios).mean())) if ratios else None


def _dimension_table(cells: Sequence[Row]) -> str:
    algorithms, rows = [name for (name,) in grouped(cells, "algorithm")], []
    for (function,), entries in grouped(cells, "function").items():
        row: Row = {"f": function} | dict.fromkeys(algorithms, "-")
        for entry in entries:
            interval = f"{text_of(entry['ert'])} ({text_of(entry['low'])} to {text_of(entry['high'])})"
            tally = "" if entry["solved"] == entry["trials"] else f" [{entry['solved']}/{entry['trials']}]"
            row[entry["algorithm"]] = (interval if entry["solved"] else "unsolved") + tally
        row["published BIPOP"] = entries[0]["published_bipop"]
        for name in (name for name in _PUBLISHED_PEER if name in algorithms):
            row[f"published {name}"] = next((e["published_same"] for e in entries if e["algorithm"] == name), None)
        rows.append(row)
    return table(rows)


def _ecdf(trials: Sequence[Row]) -> Figure:
    dims = dict(sorted(grouped(trials, "dim").items()))
    figure = Figure(figsize=(3.3 * len(_ECDF_GROUPS), 2.6 * len(dims) + 0.5), layout="constrained")
    figure.suptitle("Share of (instance, target) pairs reached; 51 targets from 1e2 to 1e-8")
    colours = {name: f"C{i}" for i, (name,) in enumerate(sorted(grouped(trials, "algorithm")))}
    for panels, ((dim,), of_dim) in zip(
        figure.subplots(len(dims), len(_ECDF_GROUPS), squeeze=False), dims.items(), strict=True
    ):
        for ax, (title, functions) in zip(panels, _ECDF_GROUPS.items(), strict=True):
            in_group = [trial for trial in of_dim if trial["function"] in functions]
            for (algorithm,), own in grouped(in_group, "algorithm").items():
                # A curve over fewer functions could not be compared.
                if len(grouped(own, "function")) == len(grouped(in_group, "function")):
                    spent = np.geomspace(dim, max(trial["budget"] for trial in own), 200)
                    reached = np.searchsorted(np.sort([hit for trial in own for hit in trial["hits"]]), spent, "right")
                    ax.semilogx(
                        spent / dim, reached / (len(own) * len(TARGETS)), color=colours[algorithm], label=algorithm
                    )
            ax.set(title=f"{title}, {dim}-D", xlabel="evaluations / n", ylim=(0, 1.02))
        panels[0].legend()
    return figure


def write(trials: Sequence[Row], folder: Path) -> str:
    summary = summarize(trials)
    parts = ["ERT to 1e-7 (95 % bootstrap interval) [solved/trials, unless all]"]
    for (dim,), cells in grouped(summary, "dim").items():
        parts.append(f"{dim}-D, budget {max(row['budget'] for row in cells):,}\n\n{_dimension_table(cells)}")
    if means := _geometric_means(summary):
        parts.append(f"Geometric mean of ERT over BIPOP's published ERT\n\n{table(means)}")
    text = "\n\n".join(parts)
    write_csv(folder / "ert.csv", summary)
    (folder / "ert.md").write_text(text + "\n", encoding="utf-8")
    _ecdf(trials).savefig(folder / "ecdf.png", dpi=100)
    return text
