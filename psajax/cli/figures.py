"""This module draws the figures of `psajax reproduce`, except the κ study's, which is in `kappa_figures.py`.

A band around a median spans the quartiles.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from psajax.paper import published
from psajax.paper.kappa import Study
from psajax.paper.lab import Benchmark
from psajax.plot import _draw_band
from psajax.tables import Row, as_rows, grouped

_COLOURS = {"original": "C3", "reformulated": "C0", "scaled": "C1", "none": "C2", "bounded": "C4", "cma": "C7"}
_PAPER: dict[str, Any] = {"color": "black", "marker": "x", "linestyle": ":", "label": "paper (20 runs)"}


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)


def _grid(rows: int, columns: int, title: str, **shared: Any) -> tuple[Figure, Any]:
    """Return a titled figure and its two-dimensional array of axes."""
    figure = Figure(figsize=(max(3.6 * columns, 6.5), 2.7 * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def _legend(figure: Figure, columns: int = 5) -> Figure:
    """Add one legend below all panels, with each label once, and return the figure."""
    entries = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=min(len(entries), columns), frameon=False
    )
    return figure


def _column(rows: Sequence[Row], name: str) -> NDArray[Any]:
    """Return one field of the rows as floats, with NaN for None."""
    return np.array([row[name] for row in rows], float)


def landscapes(benchmarks: Sequence[Benchmark]) -> Figure:
    """Draw each two-dimensional benchmark over its box, as a surface and as contours."""
    figure = Figure(figsize=(10, 8.5), layout="constrained")
    for row, benchmark in enumerate(benchmarks):
        x, y = np.meshgrid(*[np.linspace(*benchmark.box, 401)] * 2)
        f = np.asarray(jax.vmap(benchmark.function)(jax.numpy.stack([x.ravel(), y.ravel()], axis=1))).reshape(x.shape)
        surface = figure.add_subplot(len(benchmarks), 2, 2 * row + 1, projection="3d")
        surface.plot_surface(x, y, f, cmap="viridis", rcount=134, ccount=134, linewidth=0)  # type: ignore[attr-defined]
        contour = figure.add_subplot(len(benchmarks), 2, 2 * row + 2, aspect="equal")
        figure.colorbar(contour.contourf(x, y, f, 20), label="f")
        contour.plot(0, 0, "r+")
        for ax in (surface, contour):
            ax.set(title=benchmark.name, xlabel="$x_1$", ylabel="$x_2$")
    return figure


def forced(series: Sequence[Row]) -> Figure:
    """Draw σ and its changes under forced population sizes, as in the paper's Experiments 1 and 2."""
    readings, schedules = list(grouped(series, "equations")), list(grouped(series, "schedule"))
    figure, axes = _grid(
        2 * len(readings), len(schedules), f"A forced population on {series[0]['function']}: medians and quartiles"
    )
    for row in series:
        top, column = 2 * readings.index((row["equations"],)), schedules.index((row["schedule"],))
        name = "Experiment 1: corrected" if row["correction"] == "original" else "Experiment 2: not corrected"
        style: dict[str, Any] = {"color": _COLOURS[row["correction"]], "label": name, "marker": "."}
        curves = row["curves"]
        _draw_band(axes[top, column], curves["sigma"], x=curves["popsize"], **style)
        _draw_band(axes[top + 1, column], curves["sigma_change"], **style)
        axes[top, column].set(title=f"{row['equations']}, λ {row['schedule']}", xlabel="λ", ylabel="σ")
        axes[top, column].xaxis.set_inverted(row["schedule"].startswith("down"))
        axes[top + 1, column].set(xlabel="generation", ylabel="Δσ")
    return _legend(figure)


def theorem1(series: Sequence[Row]) -> Figure:
    """Draw the correction factor r, σ and the spread over the generations, under the original rule."""
    functions = grouped(series, "function")
    figure, axes = _grid(len(functions), 3, "The original correction: medians and quartiles")
    for panels, ((function,), rows) in zip(axes, functions.items(), strict=True):
        for ax, (name, label) in zip(panels, {"ratio": "r", "sigma": "σ", "spread": "spread"}.items(), strict=True):
            for row in rows:
                _draw_band(ax, row["curves"][name], label=f"{row['equations']} equations")
            ax.set(title=function, xlabel="generation", ylabel=label, yscale="linear" if name == "ratio" else "log")
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _legend(figure)


def theorem2(mass: tuple[NDArray[Any], NDArray[Any]]) -> Figure:
    """Draw μw and its change over six more candidates, against the paper's line and its δ."""
    popsize, mu_w = mass
    figure, ((near, slope),) = _grid(1, 2, "μw against the paper's line")
    line = published.MU_W_SLOPE * popsize + published.MU_W_INTERCEPT
    near.plot(popsize[:145], mu_w[:145], label="exact")
    near.plot(popsize[:145], line[:145], "k:", label="paper")
    near.set(xlabel="λ", ylabel="μw")
    slope.semilogx(popsize[:-6], mu_w[6:] - mu_w[:-6])
    slope.axhline(published.DELTA, color="black", linestyle=":")
    slope.set(xlabel="λ", ylabel="δ = μw(λ + 6) − μw(λ)")
    return _legend(figure)


def kappa_map(rows: Sequence[Row]) -> Figure:
    """Draw heat maps of the reformulated rule's error and evaluations over κ and L."""
    panels = grouped(rows, "function", "equations")
    figure, axes = _grid(2, len(panels), "The reformulated rule over κ and L; the cross is the paper's choice")
    kappas, levels = ([key for (key,) in grouped(rows, name)] for name in ("kappa", "significance"))
    for column, ((function, reading), cells) in zip(axes.T, panels.items(), strict=True):
        for ax, name in zip(column, ("error", "evaluations_per_generation"), strict=True):
            values = _column(cells, name).reshape(len(levels), len(kappas))
            image = ax.imshow(
                values, origin="lower", aspect="auto", norm=LogNorm() if values.max() > 10 * values.min() else None
            )
            figure.colorbar(image, label=name.replace("_", " "))
            ax.plot(kappas.index(published.BEST_KAPPA), levels.index(published.SIGNIFICANCE), "rx")
            ax.set_xticks(range(0, len(kappas), 2), kappas[::2])
            ax.set_yticks(range(len(levels)), levels)
            ax.set(title=f"{function}, {reading}", xlabel="κ", ylabel="L")
    return figure


def comparison(study: Study) -> Figure:
    """Draw box plots that compare the original rule with the reformulated one, beside the paper's means."""
    functions = grouped([row for cell in study.runs for row in as_rows(cell)], "function")
    measures = {
        "error": "error at the mean",
        "evaluations_per_generation": "evaluations per generation",
        "seconds": "share of the time, s",
    }
    figure, axes = _grid(len(functions), 3, "General against reformulated PSA-CMA-ES; triangles are means")
    for panels, ((function,), runs) in zip(axes, functions.items(), strict=True):
        cells = grouped(runs, "equations", "correction")
        for ax, (name, label) in zip(panels, measures.items(), strict=True):
            for place, ((_, rule), rows) in enumerate(cells.items()):
                style = {"boxprops": {"facecolor": _COLOURS[rule], "alpha": 0.5}, "medianprops": {"color": "black"}}
                ax.boxplot(
                    _column(rows, name),
                    positions=[place],
                    widths=0.6,
                    showmeans=True,
                    showfliers=False,
                    patch_artist=True,
                    label=rule,
                    **style,
                )
                if name != "seconds":
                    ax.plot(place, getattr(published.COMPARISON[function, rule], name), **_PAPER | {"linestyle": ""})
            ax.set_xticks([0.5, 2.5], [f"{reading}" for (reading,) in grouped(runs, "equations")])
            ax.set(title=function, ylabel=label, yscale="linear" if name == "error" else "log")
    return _legend(figure)


def switches(rows: Sequence[Row]) -> Figure:
    """Draw the blow-ups, evaluations and errors for each combination of printed equations."""
    functions = grouped(rows, "function")
    measures = {
        "blow_up_share": "share whose longest axis passes 3 σ₀",
        "evaluations_per_generation": "evaluations per generation",
        "error": "mean error",
    }
    figure, axes = _grid(len(functions), 3, "Which equations are read as printed", sharey=True)
    figure.set_figwidth(12)
    for panels, ((function,), cells) in zip(axes, functions.items(), strict=True):
        for ax, (name, label) in zip(panels, measures.items(), strict=True):
            for offset, ((rule,), bars) in zip((-0.2, 0.2), grouped(cells, "correction").items(), strict=True):
                ax.barh(np.arange(len(bars)) + offset, _column(bars, name), 0.4, color=_COLOURS[rule], label=rule)
            ax.set_yticks(range(len(bars)), [row["printed"] for row in bars])
            ax.set(title=function, xlabel=label)
    return _legend(figure)


def convergence(summary: Sequence[Row]) -> Figure:
    """Draw each method's share of solved runs and their median evaluations, over the dimension."""
    functions = grouped([row for row in summary if row["equations"] == "standard"], "function")
    figure, axes = _grid(2, len(functions), "One search to f < 1e-8, standard equations", sharex=True)
    for (top, bottom), ((function,), rows) in zip(axes.T, functions.items(), strict=True):
        for (method,), cells in grouped(rows, "method").items():
            style = {"color": _COLOURS[method], "marker": "o", "markersize": 4, "label": method}
            top.plot(_column(cells, "dim"), _column(cells, "solved_share"), **style)
            bottom.plot(_column(cells, "dim"), _column(cells, "median_evaluations"), **style)
        top.set(title=function, ylabel="share solved", ylim=(-0.03, 1.03))
        bottom.set(
            xlabel="dimension", ylabel="median evaluations of the solved", yscale="log", xticks=_column(cells, "dim")
        )
    return _legend(figure)


def population(series: Sequence[Row]) -> Figure:
    """Draw the population size over the generations, in a panel for each dimension."""
    dims = grouped(series, "dim")
    figure, (axes,) = _grid(1, len(dims), "λ on Rastrigin, until the spread is 1e-4")
    for ax, ((dim,), rows) in zip(axes, dims.items(), strict=True):
        for row in rows:
            popsize = row["curves"]["popsize"]
            # Once most runs have converged, the rest are not typical.
            popsize = np.where(np.isnan(popsize).mean(axis=0) < 0.5, popsize, np.nan)
            _draw_band(ax, popsize, label=f"{row['fisher']} Fisher, {row['correction']}")
        ax.set(title=f"n = {dim}", xlabel="generation", ylabel="λ", yscale="log")
    figure.set_figwidth(9.5)
    return _legend(figure)
