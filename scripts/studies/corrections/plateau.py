"""Find where a correction blows up or collapses, by one search on a plateau for each dimension and level of noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

import psajax
from psajax.tables import Row, grouped

DIMS, NOISES = (2, 5, 20, 100, 1000), (0.0, 0.01, 0.1, 1.0, 10.0)
SIGMA0, BUDGET = 0.1, 30_000
_DIAGONAL_FROM = 1000


def plateau(x: Array) -> Array:
    """Return a value that is 0 at the origin, 0.63 at the start, and 1 far away."""
    return -jnp.mean(jnp.expm1(-(x**2)), axis=-1)


def _noisy(x: Array, key: Array, noise: Array) -> Array:
    return plateau(x) + noise * jax.random.normal(key)


def measure(rules: Mapping[str, Any], dim: int, noises: Sequence[float], runs: int, method: str = "psa") -> list[Row]:
    """Return the final medians of the spread over σ₀, the true value at the mean, and λ, for each rule and noise."""
    table = psajax.sweep(
        _noisy,
        np.ones(dim),
        SIGMA0,
        {"correction": list(rules.values()), "args": list(noises)},
        runs=runs,
        method=method,
        noisy=True,
        max_evals=BUDGET,
        factorization="diagonal" if dim >= _DIAGONAL_FROM else "cholesky",
    )
    columns = {"spread": table.spread / SIGMA0, "value": plateau(table.mean), "popsize": table.popsize}
    return [
        {"rule": rule, "dim": dim, "noise": noise} | {name: np.median(each[i, j]) for name, each in columns.items()}
        for i, rule in enumerate(rules)
        for j, noise in enumerate(noises)
    ]


def chart(rows: Sequence[Row]) -> Figure:
    """Draw maps of the spread and the value over the dimension and the noise, with a column for each rule."""
    by_rule = grouped(rows, "rule")
    dims, noises = ([key for (key,) in grouped(rows, name)] for name in ("dim", "noise"))
    scales = {
        "spread": ("spread over σ₀", "RdBu_r", LogNorm(1e-2, 1e2)),
        "value": ("true f at the mean", "Greys", Normalize(0, 1)),
    }
    figure = Figure(figsize=(2.5 * len(by_rule) + 1.2, 5.4), layout="constrained")
    figure.suptitle(f"A plateau with additive noise: medians after at most {BUDGET:,} evaluations")
    axes = figure.subplots(2, len(by_rule), sharex=True, sharey=True, squeeze=False)
    for panels, (name, (label, colours, norm)) in zip(axes, scales.items(), strict=True):
        for ax, ((rule,), cells) in zip(panels, by_rule.items(), strict=True):
            values = np.reshape([cell[name] for cell in cells], (len(dims), len(noises))).T
            image = ax.imshow(values, colours, norm, aspect="auto", origin="lower")
            for (y, x), value in np.ndenumerate(values):
                is_dark = sum(image.to_rgba(np.array(value))[:3]) < 1.6
                text = "≈0" if value < 0.005 else f"{value:.{2 if value < 1 else 1 if value < 10 else 0}f}"
                ax.text(x, y, text, ha="center", va="center", size=8, color="white" if is_dark else "black")
            ax.set_xticks(range(len(dims)), map(str, dims))
            ax.set_yticks(range(len(noises)), map("{:g}".format, noises))
            ax.set(title=rule) if name == "spread" else ax.set(xlabel="n")
        panels[0].set_ylabel("deviation of the noise")
        figure.colorbar(image, ax=panels, label=label, pad=0.01)
    return figure
