"""Which plan a program gets: that of the device it is compiled for, unless `PSAJAX_PLAN` names one."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from psajax import checks
from psajax.batch.plans import accelerator, cpu, screened
from psajax.batch.plans.ladder import Rung
from psajax.batch.programs.lapack import without_hangs
from psajax.batch.sources import Data, Evaluator, Objective
from psajax.generation.selection import Then
from psajax.generation.update import update
from psajax.kernels import hints
from psajax.kernels.lanes import lane_broadcasting
from psajax.policy.structure import Structure
from psajax.state.params import Params
from psajax.state.run import Info, State


@dataclasses.dataclass(frozen=True)
class Plan:
    """A *block* is the runs that advance together, as the lanes of one loop."""

    for_cpu: bool
    largest_block: Callable[[Structure], int]
    # Finished lanes get any selection, which the update discards.
    select: Callable[[Structure, Evaluator, State, Data, Array, Then], Any]

    def step(
        self, structure: Structure, evaluator: Evaluator, state: State, params: Params, data: Data, run: Array
    ) -> tuple[State, Info]:
        """`run` is each lane's row in the data."""
        if structure.surrogate and isinstance(evaluator, Objective):
            found = screened.select_block(self.select, structure, evaluator, state, data, run)
            return update(structure, state, lambda then: then(found), params)
        select = functools.partial(self.select, structure, evaluator, state, data, run)
        gradients = evaluator.gradients_in(data, run) if isinstance(evaluator, Objective) else None
        return update(structure, state, select, params, gradients)

    def block_lanes(self, structure: Structure, runs: int) -> int:
        """Equal blocks, as few as fit. With a pinned population a CPU gains by filling its vectors."""
        largest = self.largest_block(structure)
        if structure.surrogate:
            largest = min(largest, screened.largest_block(structure, self.for_cpu))
        lanes = -(-runs // -(-runs // largest))
        if self.for_cpu and not structure.adapts_population and 2 * lanes > hints.VECTOR_LANES:
            lanes += -lanes % hints.VECTOR_LANES
        return lanes

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        with hints.compiling_for(cpu=self.for_cpu), lane_broadcasting():
            yield


CPU = Plan(True, cpu.largest_block, cpu.select_block)
ACCELERATOR = Plan(False, accelerator.largest_block, accelerator.select_block)
PLANS = {"cpu": CPU, "accelerator": ACCELERATOR}
FORCED = PLANS[checks.one_of("PSAJAX_PLAN", name, PLANS)] if (name := os.environ.get("PSAJAX_PLAN")) else None


def with_ladder(*ladder: Rung) -> Plan:
    """A CPU's plan for a caller who chooses the rungs."""
    return dataclasses.replace(CPU, select=functools.partial(cpu.select_block, ladder=ladder))


def plan_for(platform: str) -> Plan:
    return FORCED or (CPU if platform == "cpu" else ACCELERATOR)


# Under a caller's `jit` or `export` the device is known only when the program is lowered, so the function is traced
# then. `lax.platform_dependent` would trace every plan, which takes seconds.
_planned = Primitive("psajax_planned")
_planned.multiple_results = True
_planned.def_effectful_abstract_eval(lambda *_, function, types, does: (types, does))


def _lowering(platform: str) -> Any:
    return mlir.lower_fun(lambda *leaves, function, **_: function(plan_for(platform), *leaves), multiple_results=True)


def _at_once(*leaves: Any, function: Callable[..., Any], **_: Any) -> Any:
    """Without `jit`, and for derivatives, there is no lowering to wait for."""
    return function(plan_for(jax.default_backend()), *leaves)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    return jax.jvp(functools.partial(_at_once, **params), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_planned.def_impl(_at_once)
ad.primitive_jvps[_planned] = _jvp
mlir.register_lowering(_planned, _lowering("accelerator"))
mlir.register_lowering(_planned, _lowering("cpu"), platform="cpu")


def by_device(function: Callable[..., Any], like: Any, effects: frozenset[Any], *arguments: Any) -> Any:
    """`function(plan, *arguments)`, whose results have the types of `like` and which has these side `effects`."""
    (leaves, structure), (results, result_structure) = jax.tree.flatten(arguments), jax.tree.flatten(like)
    x64 = jax.enable_x64.value

    def flat(plan: Plan, *leaves: Any) -> list[Array]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(_with_plan(function, plan, *jax.tree.unflatten(structure, leaves)))

    types = tuple(jax.typeof(result).update(weak_type=False) for result in results)
    return jax.tree.unflatten(result_structure, _planned.bind(*leaves, function=flat, types=types, does=effects))


def by_device_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """For a function that closes over traced values, and so cannot wait until lowering."""
    on_cpu, elsewhere = (functools.partial(_with_plan, function, plan_for(name)) for name in ("cpu", "accelerator"))
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def _with_plan(function: Callable[..., Any], plan: Plan, *arguments: Any) -> Any:
    with plan.tracing():
        return without_hangs(functools.partial(function, plan))(*arguments)
