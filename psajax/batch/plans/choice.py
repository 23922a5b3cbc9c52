"""Which plan a program gets: that of the device it is compiled for, unless `PSAJAX_PLAN` names one."""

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

# Draws, evaluates and ranks a block's candidates. Finished lanes get any selection, which is discarded.
Select = Callable[[Structure, Evaluator, State, Data, Array], Selection]


@dataclasses.dataclass(frozen=True)
class Plan:
    """A *block* is the runs that advance together, as the lanes of one loop."""

    for_cpu: bool
    largest_block: Callable[[Structure], int]
    # Which of its ways to select serves this generation, and those ways. Mostly there is one.
    selects: Callable[[Structure, State], tuple[Array | int, list[Select]]]

    def block_lanes(self, structure: Structure, runs: int) -> int:
        """Equal blocks, as few as fit. With a pinned population a CPU gains by filling its vectors."""
        of_stages = (stage.largest_block(structure, self.for_cpu) for stage in structure.stages)
        largest = int(min([self.largest_block(structure), *of_stages]))
        lanes = -(-runs // -(-runs // largest))
        if self.for_cpu and not structure.adapts_population and 2 * lanes > hints.VECTOR_LANES:
            lanes += -lanes % hints.VECTOR_LANES
        return lanes

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        with hints.compiling_for(cpu=self.for_cpu), lane_broadcasting():
            yield


CPU = Plan(True, cpu.largest_block, cpu.selects)
ACCELERATOR = Plan(False, accelerator.largest_block, accelerator.selects)
PLANS = {"cpu": CPU, "accelerator": ACCELERATOR}
FORCED = PLANS[checks.one_of("PSAJAX_PLAN", name, PLANS)] if (name := os.environ.get("PSAJAX_PLAN")) else None


def plan_for(platform: str) -> Plan:
    return FORCED or (CPU if platform == "cpu" else ACCELERATOR)


def by_device(function: Callable[..., Any], like: Any, effects: frozenset[Any], *arguments: Any) -> Any:
    """`function(plan, *arguments)`, whose results have the types of `like` and which has these side `effects`."""
    return compiler.by_platform(functools.partial(_with_plan, function), like, effects, *arguments)


def by_device_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """For a function that closes over traced values, and so cannot wait until lowering."""
    on_cpu, elsewhere = (functools.partial(_with_plan, function, name) for name in ("cpu", "accelerator"))
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def _with_plan(function: Callable[..., Any], platform: str, *arguments: Any) -> Any:
    plan = plan_for(platform)
    with plan.tracing():
        return compiler.without_hangs(functools.partial(function, plan))(*arguments)
