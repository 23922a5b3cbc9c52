"""A checked request: the space, the strategy, and each run's numbers and first state."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.batch.frozen import with_frozen_functions
from psajax.batch.plans.choice import plan_for
from psajax.compiler import Program, for_any_program, kept
from psajax.features.constraints.spelling import Constraints
from psajax.features.constraints.stage import Constrained
from psajax.features.descents.squares import SumOfSquares
from psajax.features.descents.stage import descending
from psajax.features.descents.walk import Walker
from psajax.features.milestones import Milestones
from psajax.features.noise.best_draw import BestDraw
from psajax.features.noise.evidence import Evidence
from psajax.features.objectives import Function
from psajax.features.restarts.stage import Restarting
from psajax.features.rules import recognition
from psajax.features.rules.choice import Use, with_own_rules
from psajax.features.start import joined_by
from psajax.features.surrogate.stage import NOT_WITH_CONSTRAINTS, Surrogate
from psajax.generation.stage import stage_named
from psajax.generation.structure import Structure
from psajax.kernels.hints import compiling_for
from psajax.runtime import history
from psajax.runtime.context import devices_for, require_concrete
from psajax.runtime.saved.digest import digest, digest_of_arguments
from psajax.runtime.saved.fingerprint import fingerprint
from psajax.solve import memory
from psajax.solve.inputs import bounds, descents, methods, numbers, per_run, starts
from psajax.solve.inputs.arguments import as_tuple
from psajax.solve.inputs.beginning import Beginning
from psajax.solve.inputs.choices import Choices, choices_of
from psajax.solve.inputs.grid import Grid
from psajax.solve.inputs.space import Space
from psajax.solve.inputs.tree import Tree, as_point
from psajax.solve.request import Request
from psajax.state.params import UNLIMITED, Params
from psajax.state.run import State


def dtype_of(request: Request) -> np.dtype[Any]:
    if request.dtype is not None:
        return checks.float_dtype(request.dtype)
    return np.dtype(jnp.result_type(float) if request.jit else np.float64)


class OtherConstraints(ValueError):
    """They do not give the values that they gave before."""


class Problem:
    label = "psajax"  # of the progress bar
    record = staticmethod(history.record)
    function = Function
    milestones = Milestones()
    is_one_of_many = False  # batches of one program, in sizes that differ

    def __init__(self, request: Request, grid: Grid | None = None) -> None:
        require_concrete(vars(request), here=True)
        self.request = request
        self.dtype = dtype_of(request)
        self.function_name = (
            None if request.fun is None else getattr(request.fun, "__qualname__", type(request.fun).__qualname__)
        )
        self.fingerprint = fingerprint(request.fun, request.constraints, request.equalities)
        self.omitted: NDArray[np.bool_] | None = None  # [runs, m]: the residuals of a fit that are missing data
        self.devices = devices_for(on_host=not request.jit)
        self.method = checks.one_of("method", request.method, methods.METHODS)
        self.options = {name: value for name, value in request.options.items() if value is not None}
        per_run.require_in_place(vars(request) | request.options, request.runs)
        self.grid = grid or Grid(request)
        self.seeds, self.shape = self.grid.seeds, self.grid.shape
        self.has_target = request.target is not None or "target" in self.grid.values
        self.runs = math.prod(self.shape)
        self.sign = -1 if request.maximize else 1

        x0 = per_run.example("x0", request.x0, self.seeds)
        is_random = x0 is request.x0 and starts.is_random(x0)
        tree = starts.random_tree(x0) if is_random else Tree.of(as_point(x0))
        box = request.bounds
        if isinstance(request.fun, SumOfSquares) and box is not None:
            box = bounds.of_a_fit(box, tree, None if is_random else tree.flatten("x0", as_point(x0)))
        sides = bounds.flat(tree, request.lower, request.upper, box, self.seeds)
        self.space = Space.of(tree, *sides, self.dtype, request.integrality, request.log_scale)
        self._restart: Program | None
        start, self._restart = starts.random_starts(request.x0, self.space) if is_random else (None, None)
        self.args = as_tuple(self.grid.values.get("args", [request.args])[0])  # of the first cell
        arguments = len(self.args) + len(as_tuple(request.run_args))
        self.constraints = Constraints.of(
            request.constraints, request.equalities, request.constraint_tol, request.fun, arguments, bool(request.noisy)
        )
        self.excesses: tuple[str, ...] | None = None  # their names, once the constraints have been traced or called
        self.max_generations = min(checks.limit("max_generations", request.max_generations) or UNLIMITED, UNLIMITED)
        self.max_time = math.inf
        if request.max_time is not None:
            self.max_time = checks.number("max_time", request.max_time, above=0, finite=False)
        self.may_descend = descents.are_wanted(request, bool(self.constraints)) and not self.space.is_one_point
        self._walker: Walker | None = None
        self._adopt(choices_of(request, self.grid, self.space, self.options, bool(self.constraints)))
        self._beginning = Beginning(request, self.grid, self.space, self.structure, start)
        self.identity = self._identity() | recognition.identity(self.structure, self.params, self.devices[0])

    def _adopt(self, choices: Choices) -> None:
        self.choices = choices
        self.structure = self._structure(self._restart)
        memory.require_search(self.structure, self.runs, self.dtype.itemsize, not self.request.jit)
        uses = numbers.own_rules(self.request, self.grid)
        self.structure, self.params = with_frozen_functions(self.structure, self._params(uses))
        self.structure, self.params = with_own_rules(self.structure, self.params, uses, self.dtype)
        require_concrete(self.params if uses else None)

    @property
    def looks_for_noise(self) -> bool:
        """In the first generation. A JAX objective has none unless it is given a key."""
        is_blind = self.request.jit or self.request.inject is not None or self._walker is not None
        return self.choices.depends_on_noise and not is_blind

    @property
    def first_point(self) -> NDArray[Any]:
        """Of the first run."""
        return np.where(
            self.space.whole[self.space.free], np.round(self._beginning.first_mean), self._beginning.first_mean
        )

    def bounds_by_seed(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the search's lower and upper bounds as `[seeds, n]` arrays, with infinity for an open side."""
        lower, upper = self.space.bounds() or (-np.inf, np.inf)
        shape = (self.seeds, self.space.dim)
        return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)

    def for_its_plan(self) -> AbstractContextManager[None]:
        """Return a context in which a trace takes the kernels that suit this problem's device."""
        return compiling_for(cpu=plan_for(self.devices[0].platform).for_cpu)

    def descend_with(self, walker: Walker | None) -> None:
        """Only the function shows which walker suits it. No run may have begun."""
        if walker is not None:
            self._walker = walker
            self._adopt(self.choices)
            self.identity[descents.NAME] = descents.described(walker)

    def take_for_noisy(self) -> None:
        """Before any generation has been learnt from. The runs must then begin anew, with the same candidates."""
        self._adopt(self.choices.under_noise())
        self.identity |= self.choices.identity(self.method)

    def first_state(self, runs: NDArray[Any], place: Any = None) -> State:
        """For the runs with these numbers, as a leading axis. A CPU's is in NumPy, any other at `place`."""
        structure, place = self.structure.without_functions(), place or self.devices[0]
        state = self._beginning.state(structure, self.milestones, runs, place)
        if self.excesses:
            state = kept(joined_by, structure, Constrained(len(self.excesses)), place=place)(state)
        return for_any_program(state, place)

    def require_no_surrogate(self) -> None:
        """For constraints that the request did not show."""
        if Surrogate() in self.structure.stages:
            raise ValueError(NOT_WITH_CONSTRAINTS)

    def note_excesses(self, names: tuple[str, ...]) -> None:
        if self.excesses is not None and names != self.excesses:
            raise OtherConstraints(
                f"the constraints gave other values before, {len(self.excesses)} in place of {len(names)} where an "
                "equality counts twice; give the same ones at every point, and NaN where one fails"
            )
        if self.excesses is None:
            memory.require_search(self.structure.adding(Constrained(len(names))), self.runs, self.dtype.itemsize)
        self.excesses = names

    def _structure(self, restart: Program | None) -> Structure:
        recipe = self.choices.applied_to(self.method)
        structure = methods.structure(self.request, recipe, self.space, self.options, restart)
        structure = methods.frugal(structure, self.request, bool(self.constraints), self.may_descend)
        structure = structure if self._walker is None else descending(structure, self._walker)
        if not (noisy := self.request.noisy):
            return structure
        structure = structure.adding(BestDraw(noisy))
        return structure.adding(Evidence(noisy)) if self.has_target else structure

    def _identity(self) -> dict[str, str]:
        """A digest of each argument that a resumed search must share. Budgets and the target may change."""
        request, structure = self.request, self.structure
        rates = [self.params._asdict()[name][:: self.seeds] for name in ("rule", "alpha", "beta")]
        kappa = "schedule" if structure.schedule is not None else self.params.kappa[:: self.seeds]
        settings = (structure.min_popsize, structure.max_popsize, structure.factorization, structure.active)
        parts: dict[str, Any] = {
            "method": (self.method, stage_named(structure, Restarting.name) is not None),
            "dtype": self.dtype.name,
            "runs or grid": (self.shape, self.grid.labels),
            **self._beginning.identity(),
            "lower or upper": (self.space.lower, self.space.upper),
            "options": (settings, rates, kappa, self.params.significance[:: self.seeds]),
            "maximize or noisy": (bool(request.maximize), request.noisy),
        }
        if self.space.whole.any():
            parts["integrality"] = self.space.whole
        if self.space.on_log_scale.any():
            parts["log_scale"] = self.space.on_log_scale
        digests = {name: digest(part) for name, part in parts.items()} | self.choices.identity(self.method)
        arguments = digest_of_arguments((self.grid.values.get("args", request.args), request.run_args))
        return digests if arguments is None else digests | {"args or run_args": arguments}

    def _params(self, uses: Sequence[Use]) -> Params:
        if self.request.piece is None:
            numbers.require_effect(self.request, self.grid)
        return numbers.params_of(self.request, self.grid, self.structure, self.choices.correction, uses, self.max_time)
