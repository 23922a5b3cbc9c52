"""This module chooses a program's plan: that of the device it is compiled for, unless `PSAJAX_PLAN` names one."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array

from psajax import checks, compiler
from psajax.batch.evaluators import Evaluator
from psajax.batch.objective import Data
from psajax.batch.plans import accelerator, cpu
from psajax.generation.records import Selection
from psajax.generation.structure import Structure
from psajax.kernels import hints
from psajax.kernels.lanes import lane_broadcasting
from psajax.state.run import State

# A Select draws, evaluates and ranks a block's candidates. Finished lanes get an arbitrary selection, which is
# discarded.
Select = Callable[[Structure, Evaluator, State, Data, Array], Selection]


@dataclasses.dataclass(frozen=True)
class Plan:
    """A Plan cuts a batch up for one kind of device. A *block* is the runs that advance together in one loop."""

    for_cpu: bool
    largest_block: Callable[[Structure], int]
    # Returns the index of the `Select` that serves this generation, and the list of them. Usually there is only one.
    selects: Callable[[Structure, State], tuple[Array | int, list[Select]]]

    def block_lanes(self, structure: Structure, runs: int) -> int:
        """Return the lanes of a block, when the runs are cut into as few equal blocks as fit.

        With a fixed population, a CPU's block is rounded up to whole vectors, which is faster.
        """
        of_stages = (stage.largest_block(structure, self.for_cpu) for stage in structure.stages)
        largest = int(min([self.largest_block(structure), *of_stages]))
        lanes = -(-runs // -(-runs // largest))
        if self.for_cpu and not structure.adapts_population and 2 * lanes > hints.VECTOR_LANES:
            lanes += -lanes % hints.VECTOR_LANES
        return lanes

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """Set up the context in which code for this plan must be traced."""
        with hints.compiling_for(cpu=self.for_cpu), lane_broadcasting():
            yield


CPU = Plan(True, cpu.largest_block, cpu.selects)
ACCELERATOR = Plan(False, accelerator.largest_block, accelerator.selects)
PLANS = {"cpu": CPU, "accelerator": ACCELERATOR}
FORCED = PLANS[checks.one_of("PSAJAX_PLAN", name, PLANS)] if (name := os.environ.get("PSAJAX_PLAN")) else None


def plan_for(platform: str) -> Plan:
    """Return the plan for a JAX platform such as "cpu" or "gpu", unless `PSAJAX_PLAN` forces one."""
    return FORCED or (CPU if platform == "cpu" else ACCELERATOR)


def by_device(function: Callable[..., Any], like: Any, effects: frozenset[Any], *arguments: Any) -> Any:
    """Call `function(plan, *arguments)`, and put off choosing the plan until the program is lowered for a device.

    `like` must have the shapes and dtypes of the results, and `effects` must be the function's side effects.
    """
    return compiler.by_platform(functools.partial(_with_plan, function), like, effects, *arguments)


def by_device_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """Do what `by_device` does, but trace both plans now, as a function that closes over traced values requires."""
    on_cpu, elsewhere = (functools.partial(_with_plan, function, name) for name in ("cpu", "accelerator"))
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def _with_plan(function: Callable[..., Any], platform: str, *arguments: Any) -> Any:
    """Trace `function` with this platform's plan, guarding against library calls that can hang."""
    plan = plan_for(platform)
    with plan.tracing():
        return compiler.without_hangs(functools.partial(function, plan))(*arguments)
