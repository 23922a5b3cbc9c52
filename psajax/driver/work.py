"""One problem on its engine."""

import functools
from collections.abc import Callable

import numpy as np

from psajax.driver.engines.devices import DeviceEngine
from psajax.driver.engines.engine import Engine, FirstStates, Start, taken_from
from psajax.driver.engines.host import HostEngine
from psajax.driver.engines.host_objective import HostObjective
from psajax.driver.engines.polish import Polisher, polisher
from psajax.driver.engines.tiers import TieredEngine, begins_apart
from psajax.driver.fits.evaluation import Compiled, OnHost
from psajax.driver.fits.fitting import fitted
from psajax.driver.inputs import descents, objectives
from psajax.driver.inputs.problem import Problem
from psajax.driver.results import report, resuming
from psajax.driver.results.result import Result
from psajax.state.status import Status


class Work:
    """It goes on from the `earlier` result, if there is one, which errors call `source`."""

    def __init__(self, problem: Problem, earlier: Result | None, source: str) -> None:
        self.problem, request = problem, problem.request
        self._polish: Polisher | None = None
        self.engine: Engine
        self._residuals: Callable[[], Compiled | OnHost]
        if request.jit:
            objective, data = objectives.compiled_objective(problem)
            if request.polish is not None:
                self._polish = polisher(problem, objective)
            self._residuals = functools.partial(Compiled, problem, objective.mesh)
            structure, devices = problem.structure, problem.devices
            start = self._start(earlier, source, functools.partial(objectives.value_at, objective, devices[0], data))
            if not problem.shape and begins_apart(structure, objective, devices[0]):
                self.engine = TieredEngine(structure, objective, data, devices[0], start)
            else:
                self.engine = DeviceEngine(structure, objective, data, devices, problem.is_one_of_many, start)
        else:
            on_host = HostObjective(problem)
            self._residuals = functools.partial(OnHost, on_host)
            if problem.may_descend:
                problem.descend_with(descents.on_host(request, problem.space.dim, on_host.count_residuals))
            start = self._start(earlier, source, on_host.value_at)
            self.engine = HostEngine(problem, on_host, start)
        self.standing = self.engine.standing()

    def _start(self, earlier: Result | None, source: str, value_at: resuming.ValueAt) -> Start:
        problem, past = self.problem, None
        first: FirstStates = problem.first_state
        if earlier is not None:
            state, past = resuming.restored(problem, earlier, source)
            resuming.require_same_function(problem, earlier, source, state, value_at)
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

    def result(self, reason: Status, polished: bool = False) -> Result:
        state, best = self.engine.snapshot(), None
        if reason == Status.INTERRUPTED:
            best = self.engine.best_so_far(state)
        elif polished and self._polish is not None:
            best = self._polish(state.best_x, state.best_f)
        return report.result_of(self.problem, state, reason, self.engine.history(), best)

    def with_fit(self, result: Result) -> Result:
        return fitted(self.problem, self._residuals(), self.engine.snapshot(), result)
