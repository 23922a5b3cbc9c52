"""Plots of a result's history. Pass Matplotlib axes to draw on, or get new ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from psajax import checks
from psajax.solve.results.result import Result

__all__ = ["band", "history"]


def _columns(result: Result) -> dict[str, NDArray[Any]]:
    if not result.history:
        raise ValueError("result has no history; call minimize or sweep with history=True")
    return result.history


def _new_axes(rows: int, columns: int) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(rows, columns, figsize=(5 * columns, 3.4 * rows), layout="constrained")[1]


def _scale(values: NDArray[Any]) -> str:
    finite = values[np.isfinite(values)]
    return "log" if (finite >= 0).all() and (finite > 0).any() else "linear"


def history(result: Result, axes: Sequence[Axes] | None = None, run: int | tuple[int, ...] | None = None) -> list[Axes]:
    """One run on four axes: f, σ and the spread, λ, and the axis lengths. `run` picks it from a batch."""
    columns, shape = _columns(result), np.shape(result.fun)
    index = (0,) * len(shape) if run is None else tuple(np.atleast_1d(run))
    if len(index) != len(shape):
        raise ValueError(f"run must index the result's shape {shape}, not be {run!r}")
    made = int(np.asarray(result.nit)[index])
    columns = {name: column[index][:made] for name, column in columns.items()}
    panels: list[Axes] = list(np.array(_new_axes(2, 2) if axes is None else axes).ravel())
    if len(panels) != 4:
        raise ValueError(f"axes must be four Matplotlib axes, not {len(panels)}")
    contents = {
        "f": {"generation_best": "best of the generation", "best_f": "best so far"},
        "step size": {"sigma": "σ", "spread": "spread"},
        "population λ": {"popsize": None},
        "axis lengths": {"axes": None},
    }
    for panel, (title, lines) in zip(panels, contents.items(), strict=True):
        for name, label in lines.items():  # type: ignore[attr-defined]
            panel.plot(np.arange(1, made + 1), columns[name], label=label, linewidth=1)
        panel.set(xlabel="generation", ylabel=title, yscale=_scale(columns[name]))
        if label:
            panel.legend()
    return panels


def band(
    result: Result,
    field: str = "best_f",
    ax: Axes | None = None,
    quantiles: tuple[float, float] = (0.25, 0.75),
    label: str | None = None,
) -> Axes:
    """The median of a history column over the runs, with a band between two quantiles. A sweep gets a line per cell."""
    columns = _columns(result)
    scalars = [name for name, column in columns.items() if column.ndim == np.ndim(result.fun) + 1]
    values = np.asarray(columns[checks.one_of("field", field, scalars)], float)
    if field == "popsize":
        values = np.where(values > 0, values, np.nan)
    panel: Axes = _new_axes(1, 1) if ax is None else ax
    for cell in np.ndindex(*(len(axis) for axis in result.grid.values())):
        settings = [f"{name} = {axis[i]}" for (name, axis), i in zip(result.grid.items(), cell, strict=True)]
        _draw_band(panel, np.atleast_2d(values[cell]), quantiles, label=", ".join(filter(None, [label, *settings])))
    panel.set(xlabel="generation", ylabel=field, yscale=_scale(values))
    if label or result.grid:
        panel.legend()
    return panel


def _draw_band(
    ax: Axes, values: NDArray[Any], quantiles: tuple[float, float] = (0.25, 0.75), x: Any = None, **style: Any
) -> None:
    """`values` is `[runs, generations]`, NaN where a run has ended."""
    seen = ~np.isnan(values).all(axis=0)
    x = (np.arange(1, values.shape[1] + 1) if x is None else np.asarray(x))[seen]
    low, median, high = np.nanquantile(values[:, seen], [quantiles[0], 0.5, quantiles[1]], axis=0, method="nearest")
    (line,) = ax.plot(x, median, **style)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
