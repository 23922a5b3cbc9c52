"""This package compares algorithms on BBOB, its noisy suite and your own problems, with all runs in one batch.

Call `run`, and read the `Report` that it returns. BBOB's functions need the `bench` extra.
"""

from psajax.bench.problems import Problem
from psajax.bench.report import Report
from psajax.bench.running import run

__all__ = ["Problem", "Report", "run"]
