"""This module reads expected running times from the COCO project's result tables.

They are in `published_ert.csv`, which names the source of each figure.
"""

import csv
import functools
import importlib.resources

TARGET = 1e-7  # the target to which all the published running times refer


@functools.cache
def table() -> dict[tuple[int | str, int], dict[str, float]]:
    """Return the published ERTs, keyed by function and dimension, and then by algorithm."""
    known: dict[tuple[int | str, int], dict[str, float]] = {}
    text = importlib.resources.files(__package__).joinpath("published_ert.csv").read_text(encoding="utf-8")
    for row in csv.DictReader(text.splitlines()):
        known.setdefault((int(row["function"]), int(row["dim"])), {})[row["algorithm"]] = float(row["ert_to_1e-7"])
    return known
