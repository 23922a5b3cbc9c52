"""This module plots the distributions of running times, as the share of targets reached against the evaluations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psajax.bench.trials import Cell, Trials, share_reached

_MOST_SINGLY = 6  # up to this many functions get a panel each, and more are grouped
_GROUPS = {
    "f1 to f5": range(1, 6),
    "f6 to f14": range(6, 15),
    "f15 to f19": range(15, 20),
    "f20 to f24": range(20, 25),
    "f101 to f106": range(101, 107),
    "f107 to f121": range(107, 122),
    "f122 to f130": range(122, 131),
}


def title_of(function: int | str) -> str:
    return function if isinstance(function, str) else f"f{function}"


def _panels(functions: Sequence[int | str]) -> dict[str, Sequence[int | str]]:
    """Return the title of each panel, and the functions that it shows."""
    if len(functions) <= _MOST_SINGLY:
        return {title_of(function): [function] for function in functions}
    groups = {title: [each for each in functions if each in numbers] for title, numbers in _GROUPS.items()}
    groups["your own"] = [each for each in functions if isinstance(each, str)]
    return {"all": functions} | {title: own for title, own in groups.items() if 0 < len(own) < len(functions)}


def draw(figure: Any, trials: Mapping[Cell, Trials]) -> None:
    """Draw a row of panels for each dimension on `figure`, with a curve for each algorithm."""
    algorithms, functions, dims = (list(dict.fromkeys(column)) for column in zip(*trials, strict=True))
    panels = _panels(functions)
    figure.set_size_inches(max(3.1 * len(panels), 5), 2.6 * len(dims) + 0.7)
    rows = figure.subplots(len(dims), len(panels), squeeze=False, sharey=True)
    lines = {}
    for row, dim in zip(rows, dims, strict=True):
        for ax, (title, members) in zip(row, panels.items(), strict=True):
            run = [each for each in members if any((algorithm, each, dim) in trials for algorithm in algorithms)]
            for colour, algorithm in enumerate(algorithms):
                # Skip an algorithm that lacks some of the panel's functions, since its curve would not be comparable.
                if run and all((algorithm, each, dim) in trials for each in run):
                    own = [trials[Cell(algorithm, each, dim)] for each in run]
                    spent = np.geomspace(dim, max(each.budget for each in own), 200)
                    style = {"color": f"C{colour}", "linestyle": ("-", "--", ":")[colour // 10 % 3]}
                    (lines[algorithm],) = ax.semilogx(spent / dim, share_reached(own, spent), label=algorithm, **style)
            ax.set(title=f"{title}, {dim}-D", xlabel="evaluations / n", ylim=(0, 1.02))
        row[0].set(ylabel="share of targets reached")
    figure.legend(
        lines.values(), lines, loc="outside upper center", ncols=min(len(lines), 2 * len(panels)), frameon=False
    )
