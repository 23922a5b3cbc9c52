"""This module draws the κ study's two figures, at the width of a journal page, and saves them as PNG and PDF."""

import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from psajax.cli.figures import _COLOURS, _column
from psajax.paper.kappa import timeless_score
from psajax.solve.inputs.numbers import READ_BY
from psajax.tables import Row, grouped

_PAGE_WIDTH, _PANEL_WIDTH, _PANEL_HEIGHT = 7.2, 1.8, 1.6  # inches
_FONT_SIZE = 8
_LEAST_DECADES = 0.5  # a shorter axis would magnify a constant, or mere noise, into an effect
_NO_CORRECTION = "κ = 0: no correction"
# Each rule has a marker and a line style of its own, so that the figure can be printed in grey.
_MARKERS = {"scaled": "s", "reformulated": "o"}
_DASHES = {"original": "--", "bounded": "-.", "none": ":"}
_STYLES_OF_L = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_THIN: dict[str, Any] = {"markersize": 3, "linewidth": 1}
_PAPER: dict[str, Any] = {"color": "black", "marker": "x", "markersize": 4, "markeredgewidth": 0.8, "linewidth": 0.8}
_MEASURES = {
    "error": "error $|f - f^*|$",
    "evaluations_per_generation": "evaluations per generation",
    "timeless": "$S_f$ without its seconds",
}


def save(figure: Figure, folder: Path, stem: str) -> None:
    """Write the figure to `stem`.png and `stem`.pdf in the folder."""
    figure.savefig(folder / f"{stem}.png", dpi=200)
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Matplotlib's default Type 3 fonts
        figure.savefig(folder / f"{stem}.pdf", metadata={"CreationDate": None})


def kappa_sweep(summary: Sequence[Row], dim: int, runs: int, generations: int) -> Figure:
    """Draw the error, the evaluations and S_f over κ, in a column for each function, set of equations and L.

    The paper's S_f includes about 32 s of CPU time and ours next to none, so both are drawn without the seconds.
    """
    rows = [row | {f"{source}timeless": timeless_score(row, source) for source in ("", "paper_")} for row in summary]
    panels = grouped(rows, "function", "equations", "significance")
    levels = [level for (level,) in grouped(rows, "significance")]
    reads_level = any(row["correction"] in READ_BY["significance"] for row in rows)
    title = f"{dim}-D, {_counted(runs, 'run')} per point, up to {_counted(generations, 'generation')}"
    title += f", L = {levels[0]:g}" * (reads_level and len(levels) == 1)
    figure, axes = _panels(len(_MEASURES), len(panels), f"{title}. Means, with 95 % intervals of the error.")
    for column, ((function, equations, level), cells) in zip(axes.T, panels.items(), strict=True):
        heading = f"{_title_of(function)}\n{equations} equations" + f", L = {level:g}" * (len(levels) > 1)
        column[0].set_title(heading, fontsize=_FONT_SIZE)
        for ax, name in zip(column, _MEASURES, strict=True):
            _draw_measure(ax, cells, name)
    functions = [function for function, _, _ in panels]
    for row, (name, label) in zip(axes, _MEASURES.items(), strict=True):
        # Errors on different functions have different units, but evaluations do not.
        _set_scale(row, [None] * len(row) if name == "evaluations_per_generation" else functions)
        row[0].set_ylabel(label, fontsize=_FONT_SIZE)
    return _with_legend(figure)


def _draw_measure(ax: Axes, cells: Sequence[Row], name: str) -> None:
    """Draw one measure for each rule, and the paper's values where it has any."""
    for (rule,), rows in grouped(cells, "correction").items():
        kappa, values = _column(rows, "kappa"), _column(rows, name)
        margin = _column(rows, "error_ci95") if name == "error" else np.full(len(rows), np.nan)
        low, high = values - margin, values + margin
        if rule not in READ_BY["kappa"]:
            _draw_level(ax, rule, values[0], low[0], high[0])
            continue
        for part, style in ((kappa > 0, _style_of(rule)), (kappa == 0, _uncorrected_style())):
            _draw_points(ax, kappa[part], values[part], low[part], high[part], style)
    papers = _column(rows, f"paper_{name}")
    if (curve := np.isfinite(papers) & (kappa > 0)).any():
        ax.plot(kappa[curve], papers[curve], linestyle=":", label="paper: scaled rule, 20 runs", **_PAPER)
    if (alone := np.isfinite(papers) & (kappa == 0)).any():
        ax.plot(kappa[alone], papers[alone], linestyle="", **_PAPER)


def running_times(rows: Sequence[Row], runs: int, budget: float) -> Figure:
    """Draw the expected running time and the shares of runs and targets over κ, in a column for each function."""
    functions = grouped(rows, "function")
    levels = list(dict.fromkeys(row["significance"] for row in rows if row["significance"] is not None))
    dashes = dict(zip(levels, itertools.cycle(_STYLES_OF_L)))
    dim = rows[0]["dim"]
    title = f"{dim}-D, {_counted(runs, 'run')} per point, up to {budget * dim:,.0f} evaluations each."
    figure, axes = _panels(3, len(functions), f"{title}\nStandard equations with restarts. 95 % bootstrap intervals.")
    unsolved = []
    for (times, *shares), ((function,), cells) in zip(axes.T, functions.items(), strict=True):
        times.set_title(_title_of(function), fontsize=_FONT_SIZE)
        for (rule, level), settings in grouped(cells, "correction", "significance").items():
            ert, low, high = (_column(settings, name) for name in ("ert", "low", "high"))
            percentages = [100 * _column(settings, name) for name in ("solved", "targets_reached")]
            if rule != "none" and rule not in READ_BY["kappa"]:
                _draw_level(times, rule, ert[0], low[0], high[0])
                if np.isinf(ert[0]):
                    times.set_title(f"{times.get_title()}\n({rule} rule: no run solved)", fontsize=_FONT_SIZE)
                for ax, share in zip(shares, percentages, strict=True):
                    _draw_level(ax, rule, share[0])
                continue
            kappa = np.zeros(1) if rule == "none" else _column(settings, "kappa")
            style = _uncorrected_style() if rule == "none" else _style_of(rule)
            if level is not None:
                style |= {"label": f"{rule} rule, L = {level:g}", "linestyle": dashes[level]}
            _draw_points(times, kappa, ert, low, high, style)
            for ax, share in zip(shares, percentages, strict=True):
                ax.plot(kappa, share, **style)
            unsolved += [(times, each, style["color"]) for each in kappa[np.isinf(ert)]]
    _set_scale(axes[0], list(functions))
    _mark_unsolved(unsolved)
    for ax in axes[1:].flat:
        ax.set_ylim(-4, 104)
    labels = ("expected evaluations\nto reach $10^{-7}$", "runs that reach $10^{-7}$, %", "targets reached, %")
    for ax, label in zip(axes[:, 0], labels, strict=True):
        ax.set_ylabel(label, fontsize=_FONT_SIZE)
    return _with_legend(figure)


def _mark_unsolved(unsolved: Sequence[tuple[Axes, float, str]]) -> None:
    """Put a triangle of the given colour at the top of the panel for each κ at which a rule solved no run."""
    stacked: Counter[tuple[Axes, float]] = Counter()
    for ax, kappa, colour in unsolved:
        style: dict[str, Any] = {"color": colour, "markersize": 4, "fillstyle": "none", "clip_on": False}
        height = 1 - 0.06 * stacked[ax, kappa]
        ax.plot(kappa, height, "^", transform=ax.get_xaxis_transform(), scaley=False, label="no run solved", **style)
        stacked[ax, kappa] += 1


def _style_of(rule: str) -> dict[str, Any]:
    return {"color": _COLOURS[rule], "marker": _MARKERS[rule], "label": f"{rule} rule", **_THIN}


def _uncorrected_style() -> dict[str, Any]:
    """Return the style of κ = 0. No line leads there, since it stands for no correction and is no limit of small κ."""
    return {"color": _COLOURS["none"], "marker": "D", "linestyle": "", "label": _NO_CORRECTION, **_THIN}


def _draw_points(ax: Axes, kappa: Any, values: Any, low: Any, high: Any, style: dict[str, Any]) -> None:
    """Draw values over κ, with a bar from `low` to `high` where those are known. An infinite value leaves a gap."""
    if not len(kappa):
        return
    ax.plot(kappa, np.where(np.isfinite(values), values, np.nan), **style)
    known = np.isfinite(values) & np.isfinite(low)
    ax.vlines(kappa[known], low[known], _beyond_the_axis(high, values)[known], color=style["color"], linewidth=0.8)


def _draw_level(ax: Axes, rule: str, value: float, low: float = np.nan, high: float = np.nan) -> None:
    """Draw the value of a rule that does not use κ as a level line, with a band from `low` to `high`."""
    if not np.isfinite(value):
        return
    label = "no correction" if rule == "none" else f"{rule} rule"
    ax.axhline(value, color=_COLOURS[rule], linestyle=_DASHES[rule], linewidth=1, label=label)
    if np.isfinite(low):
        ax.axhspan(low, _beyond_the_axis(high, value), color=_COLOURS[rule], alpha=0.12, linewidth=0)


def _beyond_the_axis(high: Any, values: Any) -> Any:
    """Replace an infinite end of an interval, which Matplotlib would drop, by one that runs off the panel."""
    return np.where(np.isinf(high), 1e6 * values, high)[()]


def _set_scale(row: Sequence[Axes], groups: Sequence[Any]) -> None:
    """Give a row of panels one kind of axis, and the same limits to the panels of each group.

    The axis is logarithmic with a least span, or it is linear from 0 if a value is not positive.
    Either way, values that hardly differ are drawn as a flat line.
    """
    drawn = [np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in ax.lines)]) for ax in row]
    drawn = [values[np.isfinite(values)] for values in drawn]
    is_log = all((values > 0).all() for values in drawn)
    for ax, group in zip(row, groups, strict=True):
        values = np.concatenate([each for each, other in zip(drawn, groups, strict=True) if other == group])
        if not len(values):
            ax.tick_params(axis="y", which="both", left=False, labelleft=False)
        elif is_log:
            ends = np.concatenate([_bar_ends(each) for each, other in zip(row, groups, strict=True) if other == group])
            # A bar that reaches much further, or to 0, runs off the panel and does not squeeze the curves.
            shown = np.append(values, ends[(ends > values.min() / 4) & (ends < 4 * values.max())])
            low, high = np.log10([shown.min(), shown.max()])
            margin = max(0.06 * (high - low), (_LEAST_DECADES - (high - low)) / 2)
            ax.set(yscale="log", ylim=(10 ** (low - margin), 10 ** (high + margin)))
            if high - low < 2:
                ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high - low > 0.6 else (1, 1.5, 2, 3, 5, 7)))
                ax.yaxis.set_major_formatter(FuncFormatter(_plain_number))
            ax.yaxis.set_minor_formatter(NullFormatter())
        else:
            top = values.max() or 1
            ax.set_ylim(-0.04 * top, 1.15 * top)


def _bar_ends(ax: Axes) -> Any:
    bars = [bar for each in ax.collections if isinstance(each, LineCollection) for bar in each.get_segments()]
    return np.array([height for bar in bars for _, height in bar])


def _plain_number(value: float, _: Any) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e8 else f"{value:g}"


def _panels(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    """Return a figure and its grid of axes, all of which have κ as their x axis."""
    width = max(_PANEL_WIDTH * columns, _PAGE_WIDTH if columns > 1 else 5)
    figure = Figure(figsize=(width, _PANEL_HEIGHT * rows + 1), layout="constrained")
    figure.suptitle(title, fontsize=_FONT_SIZE + 1, wrap=True)
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True)
    for ax in axes.flat:
        ax.tick_params(labelsize=_FONT_SIZE - 1, length=2.5, pad=2)
        ax.tick_params(which="minor", length=1.2)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color="0.92", linewidth=0.5)
        ax.set_axisbelow(True)
    for ax in axes[-1]:
        ax.set_xlabel("κ", fontsize=_FONT_SIZE + 1)
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter("{x:g}")
    return figure, axes


def _with_legend(figure: Figure) -> Figure:
    """Add one legend below all panels, with each label once."""
    entries = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    lines = [line for label, line in entries.items() if not str(label).startswith("_")]
    lines.sort(key=lambda line: line.get_label() != _NO_CORRECTION)
    columns = 4 if figure.get_figwidth() >= _PAGE_WIDTH else 2
    figure.legend(handles=lines, loc="outside lower center", ncols=columns, frameon=False, fontsize=_FONT_SIZE)
    return figure


def _title_of(function: str) -> str:
    return function.capitalize() if function in ("rastrigin", "schaffer") else function


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
