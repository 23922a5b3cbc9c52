"""This module runs one generation, or a loop of many, for a batch with a leading axis of runs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.evaluators import Evaluator
from psajax.batch.objective import Data
from psajax.batch.plans.choice import Plan
from psajax.batch.step import generation
from psajax.generation.stopping import apply_limits
from psajax.generation.structure import Structure
from psajax.kernels.lanes import filled, lanes_first, lanes_last
from psajax.state.params import Params, cast_params
from psajax.state.run import Info, State
from psajax.state.status import PAUSED, RUNNING

# A recorder maps a generation's state and info, both with lanes last, to one row of the history.
Recorder = Callable[[State, Info], Any]


class Limits(NamedTuple):
    """Limits says when one loop over generations must return, even if runs are still going."""

    generations: Array  # the most generations for each lane
    allowance: Array | None = None  # the loop ends once all lanes together have made this many evaluations


class _Counted(Protocol):
    """This protocol is the part of a state that `repeated` reads."""

    @property
    def status(self) -> Array: ...

    @property
    def evaluations(self) -> Array: ...


Runs = TypeVar("Runs", bound=_Counted)


def run_lanes(
    plan: Plan,
    structure: Structure,
    evaluator: Evaluator,
    state: State,
    params: Params,
    data: Data,
    run: Array,
    limits: Limits,
    record: Recorder | None = None,
    history_rows: int = 0,
) -> tuple[State, Array, Any]:
    """Advance one block until every lane has stopped or met a limit.

    Returns the state, the number of generations made, and a history with `history_rows` rows, of which one is filled
    for each generation.
    """

    @jax.jit
    def step(state: State, awake: Array) -> tuple[State, Any]:
        resting = (state.status == RUNNING) & ~awake
        state = state._replace(status=jnp.where(resting, PAUSED, state.status))
        state, info = generation(plan, structure, evaluator, state, params, data, run)
        history_row = None if record is None else record(state, info)
        return state._replace(status=jnp.where(resting, RUNNING, state.status)), history_row

    return repeated(step, state, limits, history_rows)


def repeated(
    step: Callable[[Runs, Array], tuple[Runs, Any]], first: Runs, limits: Limits, history_rows: int
) -> tuple[Runs, Array, Any]:
    """Call `step` in a compiled loop until every lane has stopped or met a limit, and return what `run_lanes` does.

    `step` takes the runs and a mask of the lanes that should make a generation. It returns the runs and one row of the
    history.
    """
    generations, allowance = limits

    def awake(runs: Runs, made: Array) -> Array:
        return (runs.status == RUNNING) & (made < generations)

    def goes_on(carry: tuple[Runs, Array, Any]) -> Array:
        within = True if allowance is None else spent(first, carry[0]) < allowance
        return jnp.any(awake(*carry[:2])) & within

    def body(carry: tuple[Runs, Array, Any]) -> tuple[Runs, Array, Any]:
        runs, made, history_buffer = carry
        runs, history_row = step(runs, awake(runs, made))
        history_buffer = jax.tree.map(
            lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, made, 0), history_buffer, history_row
        )
        return runs, made + 1, history_buffer

    none = jnp.zeros_like(first.status[0])
    history_row = jax.eval_shape(step, first, awake(first, none))[1] if history_rows else None
    history_buffer = jax.tree.map(
        lambda leaf: filled(first.status, (history_rows, *leaf.shape), 0, leaf.dtype), history_row
    )
    return lax.while_loop(goes_on, body, (first, none, history_buffer))


def spent(before: _Counted, after: _Counted) -> Array:
    """Return the evaluations that all lanes together made between two states, as a float32."""
    return jnp.sum((after.evaluations - before.evaluations).astype(jnp.float32))


def prepared(state: State, params: Params) -> tuple[State, Params]:
    """Move the leading axis of runs to the end, and stop the runs that have already met a limit."""
    state, params = lanes_last((state, cast_params(params, state.best_f.dtype)))
    return apply_limits(state, params), params


def _by_block(
    plan: Plan, structure: Structure, work: Callable[..., Any], state: State, params: Params, *rest: Array
) -> Any:
    """Apply `work(state, params, run, *rest)` to one block of lanes after another, and join the results."""
    runs = len(state.status)
    lanes = plan.block_lanes(structure, runs)
    blocks = -(-runs // lanes)
    batch = (state, params, jnp.arange(runs, dtype=jnp.int32) + jnp.zeros_like(state.status), *rest)

    def on_block(block: Any) -> Any:
        return lanes_first(work(*prepared(*block[:2]), *block[2:]))

    def split(leaf: Array) -> Array:
        padding = [(0, blocks * lanes - runs)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, lanes, *leaf.shape[1:])

    if lanes == runs:
        return on_block(batch)
    results = lax.map(on_block, jax.tree.map(split, batch))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * lanes, *leaf.shape[2:])[:runs], results)


def step_batch(
    structure: Structure, evaluator: Evaluator, plan: Plan, data: Data, state: State, params: Params
) -> tuple[State, Info]:
    """Advance every run of a batch by one generation."""

    def work(state: State, params: Params, run: Array) -> tuple[State, Info]:
        return generation(plan, structure, evaluator, state, params, data, run)

    result: tuple[State, Info] = _by_block(plan, structure, work, state, params)
    return result


def run_batch(
    structure: Structure, evaluator: Evaluator, plan: Plan, data: Data, state: State, params: Params, generations: Array
) -> State:
    """Advance each run of a batch until it stops or has made its number of `generations`."""

    def work(state: State, params: Params, run: Array, generations: Array) -> State:
        return run_lanes(plan, structure, evaluator, state, params, data, run, Limits(generations))[0]

    result: State = _by_block(plan, structure, work, state, params, generations)
    return result
