"""Ask and tell on NumPy arrays, for evaluations that happen elsewhere."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psajax.features.constraints.spelling import Constraints
from psajax.features.noise import noticing
from psajax.runtime.api import KEYWORDS, request_of
from psajax.runtime.context import settings
from psajax.runtime.engines.host_objective import host_values, with_excesses
from psajax.runtime.engines.host_run import HostRun
from psajax.runtime.saved import resuming
from psajax.solve import report
from psajax.solve.inputs import labels
from psajax.solve.problem import Problem, dtype_of
from psajax.solve.results.result import Result
from psajax.state.run import State
from psajax.state.status import Status

_APPLY = (
    "seed",
    "lower",
    "upper",
    "bounds",
    "max_evals",
    "max_generations",
    "target",
    "maximize",
    "cov0",
    "inject",
    "resume",
    "dtype",
    "surrogate",
    "constraint_tol",
    "integrality",
    "milestones",
    "log_scale",
)


class AskTell:
    """One run, with live candidates only, in float64.

    It takes `minimize`'s method options and its keywords `seed`, `lower`, `upper`, `bounds`, `max_evals`,
    `max_generations`, `target`, `maximize`, `cov0`, `inject`, `resume`, `dtype`, `surrogate`,
    `constraint_tol`, `integrality`, `milestones` and `log_scale`.

    >>> import numpy as np
    >>> search = AskTell([3.0, 4.0], 1.0, target=1e-8)
    >>> while not search.done:
    ...     x = search.ask()
    ...     search.tell(x, np.sum(x**2, axis=1))
    >>> search.result.success
    True
    """

    def __init__(self, x0: Any, sigma0: Any = None, method: str = "auto", **keywords: Any) -> None:
        for name in keywords:
            if name in ("constraints", "equalities"):
                raise TypeError(f"AskTell takes no {name}: you evaluate them; pass their values as tell(..., {name}=)")
            if name in KEYWORDS and name not in _APPLY:
                raise TypeError(f"AskTell takes no {name}: you run the loop; use minimize for that")
        request = request_of(None, x0, sigma0, method, jit=False, **keywords)
        with settings(dtype_of(request)):
            self._problem = problem = Problem(request)
            earlier = request.earlier.found[0]
            state = (
                problem.first_state(np.arange(1))
                if earlier is None
                else resuming.restored(problem, earlier, "resume")[0]
            )
            self._run = self._begun(state)

    def _begun(self, state: State) -> HostRun:
        return HostRun(self._problem.structure, state, self._problem.params, self._problem.devices[0])

    @property
    def _repeats(self) -> bool:
        return self._problem.looks_for_noise and not self._run.counters.generation

    @property
    def done(self) -> bool:
        status, generation, *_ = self._run.counters
        return status != Status.RUNNING or generation >= self._problem.max_generations

    @property
    def result(self) -> Result:
        """The result so far. Save it, and pass it as `resume=` to go on in another process."""
        with settings(self._problem.dtype):
            return report.result_of(self._problem, self._run.state())

    def ask(self) -> Any:
        """The next candidates, with a leading axis of k. Until `tell`, it gives the same ones."""
        self._require_running()
        with settings(self._problem.dtype):
            return self._problem.space.point(self._asked())

    def _asked(self) -> Any:
        x = self._run.ask()[0]
        return noticing.with_repeat(x) if self._repeats else x.copy()

    def _searched(self, flat: Any) -> Any:
        """A logarithm may not undo an exponential to the last digit, and an unchanged point must not seem changed."""
        space = self._problem.space
        points = space.free_part("x", flat)
        if not space.logs.any():
            return points
        with settings(space.dtype):
            asked = self._asked()
        return np.where((space.complete(asked) == flat)[:, space.free], asked, points)

    def tell(self, x: Any, values: ArrayLike, constraints: Any = None, equalities: Any = None) -> None:
        """Learn from k candidates and their values. Rows of `x` may be repaired, or replaced by any point in bounds.

        `constraints` and `equalities` have a row for each candidate, which is feasible if they are at most 0, and 0.
        The rows of pandas objects are matched to those of `x` by their index.
        """
        self._require_running()
        problem, count = self._problem, self._run.counters.due
        flat = problem.space.tree.flatten("x", x, (count,))
        with settings(problem.dtype):
            asked = problem.space.complete(self._asked())
        values, constraints, equalities = (
            labels.rows_like(name, each, x, flat, asked)
            for name, each in (("values", values), ("constraints", constraints), ("equalities", equalities))
        )
        minimised, points = problem.sign * host_values("values", values, count), self._searched(flat)
        rules, found = Constraints.told(constraints, equalities, problem.request.constraint_tol)
        is_constrained = bool(rules.excesses(found, count).size)
        if self._run.counters.generation and is_constrained != self._run.is_constrained:
            raise ValueError(
                "tell needs constraints and equalities in every generation or in none; use NaN for a failure"
            )
        if is_constrained:
            problem.require_no_surrogate()
        outputs = with_excesses(problem, rules, minimised, found, count) if is_constrained else minimised
        with settings(problem.dtype):
            if self._repeats and np.array_equal(points[0], points[-1]):
                if noticing.shows_noise(outputs):
                    problem.take_for_noisy()
                    self._run = self._begun(problem.first_state(np.arange(1)))
                points, outputs = np.vstack([points[:-1], self._run.ask()[0][-1]]), noticing.without_repeat(outputs)
            if is_constrained and not self._run.is_constrained:
                self._run.constrain(outputs.shape[1] - 1)
            self._run.tell(outputs, points)

    def _require_running(self) -> None:
        if self.done:
            raise RuntimeError(f"the search has ended, so check `done` first. {self.result.message}")
