"""The κ study on BBOB's multimodal functions, both those with weak global structure and those with an adequate one."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from psajax.bench.comparison import LEVEL
from psajax.paper import published
from psajax.tables import Row, grouped
from studies.report import geometric_mean, panels, with_legend

DIMS, KAPPAS, SIGNIFICANCES = (2, 5, 10), (0.2, 0.5, 0.8, 1.0), (1.0, 6.0, 24.0)
GROUPS = {"f20 to f24": range(20, 25), "f15 to f19": range(15, 20)}
_LABELS = ("function", "equations", "correction", "kappa", "significance")


def flags(folder: Path, dim: int, runs: int, budget: float) -> list[str]:
    """Return the flags of `sweep_kappa.py` for one dimension."""
    given: dict[str, Sequence[object]] = {
        "--function": [f"f{number}" for members in GROUPS.values() for number in members],
        "--correction": ["reformulated", "original"],
        "--kappa": [0, *KAPPAS],
        "--significance": SIGNIFICANCES,
        **{"--dim": [dim], "--runs": [runs], "--budget": [budget], "--out": [folder / f"{dim}d"]},
    }
    return [str(word) for flag, values in given.items() for word in (flag, *values)]


def _read(path: Path) -> list[Row]:
    def parsed(text: str) -> float | str | None:
        try:
            return float(text)
        except ValueError:
            return text or None

    with path.open(encoding="utf-8", newline="") as file:
        return [{name: parsed(text) for name, text in row.items()} for row in csv.DictReader(file)]


def summary(folder: Path, dim: int) -> list[Row]:
    """Return a row for each group and setting. Its errors are geometric means of medians over the original rule's.

    The paper takes means, but here a few runs that stray far would decide them.
    """
    early = grouped(_read(folder / f"{dim}d" / "sweep.csv"), *_LABELS)
    # A run that blew up may have NaN, which counts as the worst.
    errors = {key: np.median(np.nan_to_num([run["error"] for run in runs], nan=np.inf)) for key, runs in early.items()}
    rows, times = [], _read(folder / f"{dim}d" / "sweep_ert.csv")
    for group, members in GROUPS.items():
        names = [f"f{number}" for number in members]
        timed = [row for row in times if row["function"] in names]
        for (rule, kappa, level), cells in grouped(timed, "correction", "kappa", "significance").items():
            row = {"group": group, "dim": dim, "correction": rule, "kappa": kappa, "significance": level}
            rest = (kappa or 0, level or published.SIGNIFICANCE)  # κ = 0 is no correction, and the original reads none
            for reading in ("standard", "printed"):
                own, original = (
                    np.array([errors[name, reading, each, *rest] for name in names])
                    for each in ("original" if rule == "original" else "reformulated", "original")
                )
                row[f"error_{reading}"] = geometric_mean(own / original)
            row |= {name: np.mean([cell[name] for cell in cells]) for name in ("targets_reached", "solved")}
            verdicts = [cell["gain"] > 0 for cell in cells if cell["p"] < LEVEL]
            rows.append(row | {"ahead": verdicts.count(True), "behind": verdicts.count(False)})
    return rows


def chart(rows: Sequence[Row]) -> Figure:
    """Draw the error and the share of targets reached against κ, with a column for each dimension."""
    by_dim = grouped(rows, "dim")
    measures = {
        "error_standard": f"error after {published.SWEEP_GENERATIONS} generations,\nover the original's",
        "targets_reached": "share of targets reached\nwithin the budget",
    }
    figure, axes = panels(
        2, len(by_dim), "The reformulated rule on BBOB, standard equations", sharex=True, sharey="row"
    )
    for column, ((dim,), of_dim) in zip(axes.T, by_dim.items(), strict=True):
        for ax, name in zip(column, measures, strict=True):
            for colour, ((group,), cells) in zip(("C0", "C1"), grouped(of_dim, "group").items(), strict=True):
                settings = grouped(cells, "correction", "significance")
                ax.axhline(settings["original", None][0][name], color=colour, alpha=0.35, linewidth=4)
                ax.plot([], color=colour, alpha=0.35, linewidth=4, label=f"{group}, original")
                for level, line in zip(SIGNIFICANCES, (":", "-", "--"), strict=True):
                    values = [cell[name] for cell in settings["reformulated", level]]
                    ax.plot(KAPPAS, values, line, color=colour, marker=".", label=f"{group}, L = {level:g}")
        column[0].set_title(f"n = {dim}")
        column[1].set(xlabel="κ", xticks=KAPPAS, ylim=(0, 1))
    for ax, label in zip(axes[:, 0], measures.values(), strict=True):
        ax.set_ylabel(label)
    return with_legend(figure, len(GROUPS))
