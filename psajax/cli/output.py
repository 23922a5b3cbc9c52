"""Tables for the terminal, and the files of a study."""

import csv
import importlib.metadata
import json
import math
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import psajax
from psajax.driver.results.archive import require_writable
from psajax.paper.lab import Row

FORMAT_VERSION = 1


def device_name() -> str:
    device = jax.devices()[0]
    kind = device.device_kind if device.platform != "cpu" else platform.machine()
    return f"{jax.device_count()} × {device.platform} ({kind})"


def output_folder(path: str) -> Path:
    require_writable("--out", Path(path) / "settings.json")
    return Path(path)


def write_settings(folder: Path, settings: Mapping[str, Any]) -> None:
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    versions |= {"psajax": psajax.__version__, "python": platform.python_version()}
    record = {"format_version": FORMAT_VERSION, "settings": settings, "device": device_name(), "versions": versions}
    (folder / "settings.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def text_of(value: Any, digits: int = 3) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(float(value)) < 1e7 else f"{value:.{digits}g}"
    return str(value)


def table(rows: Sequence[Row], digits: int = 3) -> str:
    """Markdown that is also aligned for a terminal."""
    names = list(rows[0])
    lines = [[name.replace("_", " ") for name in names], *([text_of(row[n], digits) for n in names] for row in rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(names))]
    pads = [str.ljust if isinstance(rows[0][name], str) else str.rjust for name in names]
    lines.insert(1, ["-" * width for width in widths])
    padded = (
        " | ".join(pad(cell, width) for cell, width, pad in zip(line, widths, pads, strict=True)) for line in lines
    )
    return "\n".join(f"| {line} |" for line in padded)


def grouped(rows: Sequence[Row], *names: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups
