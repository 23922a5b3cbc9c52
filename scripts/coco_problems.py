"""A problem of the COCO project's own code, with its optimum."""

import contextlib
import tempfile
from typing import Any

import numpy as np


def with_optimum(suite_name: str, function: int, dim: int, instance: int) -> tuple[Any, float, Any]:
    """The third is its suite, which must be kept for as long as the problem is used."""
    import cocoex

    suite = cocoex.Suite(suite_name, f"instances:{instance}", f"dimensions:{dim} function_indices:{function}")
    problem = suite[0]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")  # COCO tells its optimum only in this file
        return problem, problem(np.loadtxt("._bbob_problem_best_parameter.txt")), suite
