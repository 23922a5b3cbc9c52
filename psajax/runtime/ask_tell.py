"""Ask and tell on NumPy arrays, for evaluations that happen elsewhere."""

import collections
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psajax.features.constraints.spelling import Constraints
from psajax.features.noise import noticing
from psajax.generation.stage import Report
from psajax.runtime.api import request_of
from psajax.runtime.context import require_concrete, settings
from psajax.runtime.engines.host_objective import host_values, with_excesses
from psajax.runtime.engines.host_run import HostRun
from psajax.runtime.saved import identity, resuming
from psajax.runtime.saved.earlier import earlier_of
from psajax.runtime.starts import first_state
from psajax.solve import fields
from psajax.solve.evaluations import Points
from psajax.solve.inputs import labels
from psajax.solve.problem import Problem, dtype_of
from psajax.solve.request import KEYWORDS
from psajax.solve.results.result import Result
from psajax.solve.review.claims import reviewed
from psajax.solve.review.noise import RECENT_VALUES
from psajax.solve.review.verdicts import without_success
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


class _Unanswered(Exception):
    """The review needs values that the caller has not told yet. Its argument is the points."""


class _Answers:
    """The evaluations of a review, as the caller tells them. The review is run again with each new answer."""

    def __init__(self) -> None:
        self.recent = collections.deque[float](maxlen=RECENT_VALUES)
        self.told: list[Any] = []
        self.used = 0

    def outputs(self, points: Points) -> Any:
        if self.used == len(self.told):
            raise _Unanswered(points.x)
        self.used += 1
        return self.told[self.used - 1]

    def recent_values(self, run: int) -> list[float]:
        return list(self.recent)


class AskTell:
    """One run, with live candidates only, in float64.

    It takes `minimize`'s method options and its keywords `seed`, `lower`, `upper`, `bounds`, `max_evals`,
    `max_generations`, `target`, `maximize`, `cov0`, `inject`, `resume`, `dtype`, `surrogate`,
    `constraint_tol`, `integrality`, `milestones` and `log_scale`.

    After the search, `ask` may give a few more points, whose values test its claim of success.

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
        require_concrete(vars(request), here=True)
        earlier = earlier_of(request)
        with settings(dtype_of(request)):
            self._problem = Problem.of(request.replace(saved=earlier and earlier.result._identity))
            self._identity = identity.of_problem(self._problem)
            if earlier is None:
                state = first_state(self._problem, np.arange(1))
            else:
                self._problem, state, _ = resuming.restored(self._problem, self._identity, earlier)
                self._identity = resuming.with_saved_seed(self._identity, earlier)
            self._run = self._begun(state)
        self._answers = _Answers()
        self._reviewed: tuple[Report, Any] | None = None

    def _begun(self, state: State) -> HostRun:
        return HostRun(self._problem.structure, state, self._problem.params, self._problem.request.devices[0])

    @property
    def _repeats(self) -> bool:
        return self._problem.looks_for_noise and not self._run.counters.generation

    @property
    def _has_ended(self) -> bool:
        """Whether the search has, although its review may not."""
        status, generation, *_ = self._run.counters
        return bool(status != Status.RUNNING or generation >= self._problem.max_generations)

    def _review(self) -> tuple[Report, Any]:
        """Return the report of a search that has ended, and the points that its review still needs, or None."""
        if self._reviewed is None:
            problem, state, answers = self._problem, self._run.state(), self._answers
            with settings(problem.dtype):
                report, answers.used = fields.of_state(problem, state), 0
                try:
                    self._reviewed = reviewed(problem, answers, state, report), None  # type: ignore[arg-type]
                except _Unanswered as unanswered:
                    (x,), spent = unanswered.args, int(state.evaluations[0]) + sum(map(len, answers.told))
                    has_room = spent + len(x) <= problem.params.max_evals[0]
                    unproven = report | {"success": np.zeros(1, bool)}
                    self._reviewed = (
                        (unproven, x)
                        if has_room
                        else (without_success(report, "is_unreviewed", report["success"]), None)
                    )
        return self._reviewed

    @property
    def done(self) -> bool:
        return self._has_ended and self._review()[1] is None

    @property
    def result(self) -> Result:
        """The result so far. Save it, and pass it as `resume=` to go on in another process."""
        with settings(self._problem.dtype):
            state = self._run.state()
            report = self._review()[0] if self._has_ended else fields.of_state(self._problem, state)
            return resuming.resumable(self._problem, report, state, self._identity)

    def ask(self) -> Any:
        """The next candidates, with a leading axis of k. Until `tell`, it gives the same ones."""
        self._require_running()
        with settings(self._problem.dtype):
            return self._problem.space.point(self._asked())

    def _asked(self) -> Any:
        if self._has_ended:
            return self._review()[1].copy()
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
        problem = self._problem
        with settings(problem.dtype):
            asked = problem.space.complete(self._asked())
        flat = problem.space.tree.flatten("x", x, (count := len(asked),))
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
        outputs = minimised
        if is_constrained:
            self._problem, outputs = with_excesses(problem, rules, minimised, found, count)
        if self._has_ended:
            # The rows may have come back in another order.
            rows = np.argmin(abs(asked[:, None] - flat).sum(axis=2), axis=1)
            is_in_order = np.allclose(flat, asked, rtol=1e-6, atol=0)
            self._answers.told.append(outputs.reshape(count, -1)[slice(None) if is_in_order else rows])
            self._reviewed = None
            return
        self._answers.recent.extend(minimised)
        with settings(problem.dtype):
            if self._repeats and np.array_equal(points[0], points[-1]):
                if noticing.shows_noise(outputs):
                    self._problem = self._problem.under_noise()
                    self._run = self._begun(first_state(self._problem, np.arange(1)))
                points, outputs = np.vstack([points[:-1], self._run.ask()[0][-1]]), noticing.without_repeat(outputs)
            if is_constrained and not self._run.is_constrained:
                self._run.constrain(outputs.shape[1] - 1)
            self._run.tell(outputs, points)

    def _require_running(self) -> None:
        if self.done:
            raise RuntimeError(f"the search has ended, so check `done` first. {self.result.message}")
