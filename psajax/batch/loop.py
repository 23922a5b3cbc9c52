"""One generation, and many, for a batch with a leading axis of runs."""

from collections.abc import Callable
from typing import Any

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

# (state, info), both with lanes last -> what to keep of that generation
Recorder = Callable[[State, Info], Any]


def run_lanes(
    plan: Plan,
    structure: Structure,
    evaluator: Evaluator,
    state: State,
    params: Params,
    data: Data,
    run: Array,
    generations: Array,
    allowance: Array | None = None,
    record: Recorder | None = None,
    pages: int = 0,
    alarm: tuple[Array, Array] | None = None,
) -> tuple[State, Array, Any]:
    """Step until every lane has stopped or made its `generations`, or all together have spent the `allowance`.

    An `alarm` is two cells that a clock writes to, and the reading after which to stop.
    Returns the state, the steps made, and `pages` rows of records, of which that many are filled.
    """

    @jax.jit
    def step(state: State) -> tuple[State, Any]:
        state, info = generation(plan, structure, evaluator, state, params, data, run)
        return state, None if record is None else record(state, info)

    def awake(state: State, made: Array) -> Array:
        return (state.status == RUNNING) & (made < generations)

    def goes_on(carry: tuple[State, Array, Any]) -> Array:
        within = True if allowance is None else spent(state, carry[0]) < allowance
        in_time = True if alarm is None else (alarm[0][carry[1] & 1] < alarm[1]) | (carry[1] == 0)
        return jnp.any(awake(*carry[:2])) & within & in_time

    def body(carry: tuple[State, Array, Any]) -> tuple[State, Array, Any]:
        state, made, book = carry
        resting = (state.status == RUNNING) & ~awake(state, made)
        state, page = step(state._replace(status=jnp.where(resting, PAUSED, state.status)))
        book = jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, made, 0), book, page)
        return state._replace(status=jnp.where(resting, RUNNING, state.status)), made + 1, book

    page = None if record is None else jax.eval_shape(step, state)[1]
    book = jax.tree.map(lambda leaf: filled(state.status, (pages, *leaf.shape), 0, leaf.dtype), page)
    return lax.while_loop(goes_on, body, (state, jnp.zeros_like(state.status[0]), book))


def spent(before: State, after: State) -> Array:
    return jnp.sum((after.evaluations - before.evaluations).astype(jnp.float32))


def prepared(state: State, params: Params) -> tuple[State, Params]:
    """From a leading axis of runs to lanes, with the limits applied before anything is evaluated."""
    state, params = lanes_last((state, cast_params(params, state.best_f.dtype)))
    return apply_limits(state, params), params


def _by_block(
    plan: Plan, structure: Structure, work: Callable[..., Any], state: State, params: Params, *rest: Array
) -> Any:
    """Apply `work(state, params, run, *rest)` to one block of lanes after another."""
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
    def work(state: State, params: Params, run: Array) -> tuple[State, Info]:
        return generation(plan, structure, evaluator, state, params, data, run)

    result: tuple[State, Info] = _by_block(plan, structure, work, state, params)
    return result


def run_batch(
    structure: Structure, evaluator: Evaluator, plan: Plan, data: Data, state: State, params: Params, generations: Array
) -> State:
    def work(state: State, params: Params, run: Array, generations: Array) -> State:
        return run_lanes(plan, structure, evaluator, state, params, data, run, generations)[0]

    result: State = _by_block(plan, structure, work, state, params, generations)
    return result
