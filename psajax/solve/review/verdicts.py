"""This module holds what the review's tests share: when two values differ, and how a claim of success is withdrawn."""

from typing import Any

import numpy as np

from psajax.arrays import may_hold, namespace
from psajax.generation.stage import Report
from psajax.solve.problem import Problem
from psajax.state.run import State


def rounding(problem: Problem, state: State) -> Any:
    """Return by how much a value must differ from each run's best to count as different."""
    xp, eps = namespace(state), float(np.finfo(problem.dtype).eps)
    relative = xp.maximum(problem.params.ftol, max(32 * eps, 1e-13))
    size = abs(xp.nan_to_num(state.best_f, posinf=0, neginf=0))
    return 10 * (relative * size + eps**1.5 * xp.minimum(state.f_scale, 1))


def without_success(report: Report, name: str, note: Any) -> Report:
    """Take back the success of the runs whose `note` is not 0. `results/remarks.py` has a sentence for its `name`."""
    return report | {"success": report["success"] & (note == 0), f"_{name}": note} if may_hold(note) else report
