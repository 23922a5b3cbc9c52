"""This module holds the programs behind `PSACMAES`. Each takes one run, and reaches the batched code under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psajax.batch import loop, validity
from psajax.batch.derivatives import without_derivative
from psajax.batch.evaluators import Evaluator
from psajax.batch.objective import Data
from psajax.batch.plans.choice import Plan, by_device, by_device_now
from psajax.batch.vmapping import for_one_run
from psajax.generation import sampling
from psajax.generation.adaptation import idle_info
from psajax.generation.structure import Structure
from psajax.kernels.lanes import lanes_first, lanes_last, varying_like
from psajax.state.params import Params
from psajax.state.run import Info, Population, State
from psajax.state.status import RUNNING


@functools.partial(jax.jit, static_argnums=0)
def ask(structure: Structure, state: State) -> Population:
    """Return the next generation's candidates in a buffer of λmax rows. The masked rows hold the mean."""
    mask = (jnp.arange(structure.max_popsize, dtype=jnp.int32) < state.popsize) & (state.status == RUNNING)
    x = candidates(structure, structure.max_popsize, state, jnp.zeros_like(state.popsize))
    return Population(jnp.where(mask[:, None], x, state.mean[None]), mask)


def candidates(structure: Structure, count: int, state: State, first: Array) -> Array:
    """Return `count` candidates of the next generation as `[count, n]`, beginning with the row `first`."""

    def drawn(_: Plan, __: Data, states: State, first: Array) -> Array:
        rows = jnp.arange(count, dtype=jnp.int32)[:, None] + first
        x = sampling.sample(sampling.sampler_of(lanes_last(states)), rows).x
        return jnp.swapaxes(lanes_first(x), 1, 2)

    def like(states: State) -> Array:
        return jnp.repeat(states.best_x[:, None], count, axis=1)

    return _planned(structure, drawn, like, frozenset(), (), state, first)  # type: ignore[no-any-return]


def step(structure: Structure, evaluator: Evaluator, data: Any, state: State, params: Params) -> tuple[State, Info]:
    """Advance one run by one generation. Invalid params end the run, and derivatives of the results are NaN."""
    import chex  # imported here because it is slow to import, and `minimize` does not need it

    def checked_step(plan: Plan, data: Data, states: State, params: Params) -> tuple[State, Info]:
        after, info = loop.step_batch(structure, evaluator, plan, data, states, params)
        chex.assert_trees_all_equal_shapes_and_dtypes((states, idle_info(states)), (after, info))
        return after, info

    state = validity.failed_unless(validity.are_valid(params), state)
    planned = functools.partial(
        _planned, structure, checked_step, lambda states: (states, idle_info(states)), evaluator.effects
    )
    return without_derivative(planned, data, state, params)  # type: ignore[no-any-return]


def run(
    structure: Structure, evaluator: Evaluator, data: Any, state: State, params: Params, generations: Array
) -> State:
    """Advance one run until it stops or has made this many generations, with the same checks as `step`."""
    batched = functools.partial(loop.run_batch, structure, evaluator)
    state = validity.failed_unless(validity.are_valid(params), state)
    planned = functools.partial(_planned, structure, batched, lambda states: states, evaluator.effects)
    return without_derivative(planned, data, state, params, generations)  # type: ignore[no-any-return]


def _planned(
    structure: Structure,
    batched: Any,
    like: Callable[[State], Any],
    effects: frozenset[Any],
    data: Any,
    *arguments: Any,
) -> Any:
    """Call `batched(plan, data, states, ...)` for one run, with the plan of the device that it is compiled for.

    `like(states)` must return arrays with the shapes and dtypes of the results.
    """
    effects = effects.union(*(each.effects for each in structure.programs))

    def on_batch(data: Data, states: State, *rest: Any) -> Any:
        states = varying_like((data, states, rest), states)
        if any(each.holds_tracers for each in structure.programs):
            return by_device_now(batched, data, states, *rest)
        return by_device(batched, like(states), effects, data, states, *rest)

    return for_one_run(on_batch, data, *arguments)
