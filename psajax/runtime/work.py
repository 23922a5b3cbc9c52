"""One problem on its engine."""

import functools
from collections.abc import Callable

import numpy as np

from psajax.features.descents.squares import SumOfSquares
from psajax.runtime.engines.devices import DeviceEngine
from psajax.runtime.engines.engine import Engine, FirstStates, Start, taken_from
from psajax.runtime.engines.host import HostEngine
from psajax.runtime.engines.host_objective import HostObjective
from psajax.runtime.engines.tiers import TieredEngine, begins_apart
from psajax.runtime.saved import resuming
from psajax.solve import objectives, report
from psajax.solve.evaluations import Compiled, OnHost
from psajax.solve.fits import missing
from psajax.solve.fits.fitting import fitted
from psajax.solve.inputs import descents
from psajax.solve.polish import Polisher, polisher
from psajax.solve.problem import Problem
from psajax.solve.results.result import Result
from psajax.solve.review import claims as review
from psajax.state.status import Status

_POINTS_PER_RUN, _MOST_POINTS = 8, 2**16  # in one call, when a result is reviewed


class Work:
    """It goes on from the `earlier` result, if there is one, which errors call `source`."""

    def __init__(self, problem: Problem, earlier: Result | None, source: str) -> None:
        self.problem, request = problem, problem.request
        self._polish: Polisher | None = None
        self.engine: Engine
        self._residuals: Callable[[], Compiled | OnHost]
        self._outputs_at: review.OutputsAt
        is_fit = isinstance(request.fun, SumOfSquares)
        if request.jit:
            if is_fit and missing.are_omitted(problem):
                missing.omit(problem, Compiled(problem, request.mesh))
            objective, data = objectives.compiled_objective(problem)
            if request.polish is not None:
                self._polish = polisher(problem, objective)
            self._residuals = functools.partial(Compiled, problem, objective.mesh)
            structure, devices = problem.structure, problem.devices
            evaluate = functools.partial(objectives.outputs_at, objective, devices[0], data)
            self._outputs_at = functools.partial(evaluate, min(_POINTS_PER_RUN * problem.runs, _MOST_POINTS))
            start = self._start(earlier, source, functools.partial(evaluate, 1))
            if not problem.shape and begins_apart(structure, objective, devices[0]):
                self.engine = TieredEngine(structure, objective, data, devices[0], start)
            else:
                self.engine = DeviceEngine(structure, objective, data, devices, problem.is_one_of_many, start)
        else:
            on_host = HostObjective(problem)
            self._residuals, self._outputs_at = functools.partial(OnHost, on_host), on_host.outputs_at
            if is_fit:
                has_masks, has_failures = on_host.try_first_point()
                if has_masks or missing.are_omitted(problem):
                    missing.omit(problem, OnHost(on_host))
                elif has_failures and problem.runs == 1:
                    missing.require_none(problem, OnHost(on_host))
            if problem.may_descend:
                problem.descend_with(descents.on_host(request, problem.space.dim, on_host.count_residuals))
            self.engine = HostEngine(problem, on_host, self._start(earlier, source, on_host.outputs_at))
        self.standing = self.engine.standing()

    def _start(self, earlier: Result | None, source: str, outputs_at: review.OutputsAt) -> Start:
        problem, past = self.problem, None
        first: FirstStates = problem.first_state
        if earlier is not None:
            state, past = resuming.restored(problem, earlier, source)
            resuming.require_same_function(problem, earlier, source, state, outputs_at)
            first = taken_from(state)
        # A history that was begun goes on, or the next checkpoint would lose it.
        record = problem.record if problem.request.history or past else None
        return Start(first, problem.params, problem.max_generations, record, past)

    @property
    def goes_on(self) -> bool:
        return bool(self.standing.active(self.problem.max_generations).any())

    def advance(self, one_generation: bool, deadline: float) -> bool:
        """One round. Returns whether any run made a generation."""
        self.engine.advance(one_generation, deadline)
        before, self.standing = self.standing, self.engine.standing()
        return bool(np.any(self.standing.generation > before.generation))

    def so_far(self) -> Result:
        """Without the history, which is dear to gather."""
        return report.result_of(self.problem, self.engine.snapshot())

    def result(self, reason: Status) -> Result:
        """Return what the runs have found, without evaluating anything."""
        state = self.engine.snapshot()
        best = self.engine.best_so_far(state) if reason == Status.INTERRUPTED else None
        return report.result_of(self.problem, state, reason, self.engine.history(), best)

    def final_result(self, reason: Status) -> Result:
        """Return the result after any polish, with its claims reviewed and a fit's uncertainty added."""
        problem, state = self.problem, self.engine.snapshot()
        best = None if self._polish is None else self._polish(state.best_x, state.best_f)
        result = report.result_of(problem, state, reason, self.engine.history(), best)
        state = state if best is None else state._replace(best_x=best[0], best_f=best[1])
        result = review.reviewed(problem, self._outputs_at, state, result)
        is_fit = isinstance(problem.request.fun, SumOfSquares)
        return fitted(problem, self._residuals(), state, result) if is_fit else result
