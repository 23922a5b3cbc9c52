"""This module formats rows of results as text tables and CSV files. A row is a dict from column names to values."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Row = dict[str, Any]


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write rows to a CSV file. A field that a row lacks is left empty."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    _write(path, names, (map(row.get, names) for row in rows))


def write_columns(path: Path, parts: Sequence[Mapping[str, NDArray[Any]]]) -> None:
    """Write tables that have the same columns to one CSV file, without making a dict of each row."""
    lines = (line for part in parts for line in zip(*(column.tolist() for column in part.values()), strict=True))
    _write(path, list(parts[0]), lines)


def _write(path: Path, names: Sequence[str], lines: Iterable[Iterable[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows(lines)


def text_of(value: Any, digits: int = 3) -> str:
    """Format a table's cell. A float gets `digits` significant digits or more, and None or NaN becomes a dash."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(float(value)) < 1e7 else f"{value:.{digits}g}"
    return str(value)


def table(rows: Sequence[Row], digits: int = 3, verbatim: bool = False) -> str:
    """Return the rows as a Markdown table that is also aligned for a terminal.

    Underscores in the headings become spaces, unless `verbatim` is set.
    """
    names = list(rows[0])
    headings = [name if verbatim else name.replace("_", " ") for name in names]
    lines = [headings, *([text_of(row[n], digits) for n in names] for row in rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(names))]
    pads = [str.ljust if isinstance(rows[0][name], str) else str.rjust for name in names]
    lines.insert(1, ["-" * width for width in widths])
    padded = (
        " | ".join(pad(cell, width) for cell, width, pad in zip(line, widths, pads, strict=True)) for line in lines
    )
    return "\n".join(f"| {line} |" for line in padded)


def grouped(rows: Sequence[Row], *names: str) -> dict[tuple[Any, ...], list[Row]]:
    """Group rows by the tuple of their values in the named fields, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups


def as_columns(rows: Sequence[Row]) -> dict[str, NDArray[Any]]:
    """Turn rows into a dict of arrays. A column that mixes text and numbers holds objects, so each keeps its type."""
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    is_mixed = {name: len({isinstance(value, str) for value in values}) > 1 for name, values in columns.items()}
    return {name: np.array(values, object if is_mixed[name] else None) for name, values in columns.items()}


def as_rows(columns: Mapping[str, NDArray[Any]]) -> list[Row]:
    """Turn a dict of arrays into rows of Python values."""
    return [
        dict(zip(columns, row, strict=True)) for row in zip(*(each.tolist() for each in columns.values()), strict=True)
    ]
