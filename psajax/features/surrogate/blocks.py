"""This module runs selection with a surrogate for a block of runs, on any device.

The objective is called on the candidates that are due for evaluation, and on hardly any others.
"""

import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.objective import Data, Objective
from psajax.batch.plans.choice import Select
from psajax.features.surrogate import screening, trust
from psajax.generation.records import Selection
from psajax.generation.stage import Stage
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.lanes import choose, if_any
from psajax.state.run import State
from psajax.state.status import PAUSED, RUNNING

_NUMBERS_IN_CACHE, _NUMBERS_ON_DEVICE = 2**19, 2**24  # limits on a block's memory, on a CPU and on an accelerator


def largest_block(structure: Structure, for_cpu: bool) -> int:
    """Return how many runs' models fit into one block."""
    numbers = (trust.places(structure.dim) + trust.screened_rows(structure)) ** 2
    return max((_NUMBERS_IN_CACHE if for_cpu else _NUMBERS_ON_DEVICE) // numbers, 1)


def select_block(
    stage: Stage, select: Select, structure: Structure, objective: Objective, state: State, data: Data, run: Array
) -> Selection:
    """Select with the model in the lanes that it assists, and with the plan's own `select` in the others."""
    running = state.status == RUNNING
    assisted = trust.assists(structure, state) if structure.adapts_population else running

    def screened() -> Selection:
        listed = screening.shortlist(stage, structure, state)
        values = _leading_values(objective, state, data, run, listed.tile.x, jnp.where(assisted, state.due, 0))
        return screening.select(stage, structure, state, listed, values)

    if not structure.adapts_population:
        return screened()

    def plain() -> Selection:
        others = state._replace(status=jnp.where(assisted, PAUSED, state.status))
        values, moments = select(structure, objective, others, data, run)
        assert moments is not None
        shift = moments.first if moments.shift is None else moments.shift
        return Selection(stage.put(values, stage.of(state)), moments._replace(shift=shift))

    found = if_any(running & ~assisted, plain)
    return lax.cond(jnp.any(assisted), lambda: choose(assisted, screened(), found), lambda: found)  # type: ignore[no-any-return]


def _leading_values(objective: Objective, state: State, data: Data, run: Array, x: Array, due: Array) -> Array:
    """Evaluate the first `due` rows of each lane, and return their values with NaN in the other rows.

    The rows of all lanes are laid end to end, and each call of the objective takes as many as there are lanes.
    """
    lanes, ends = len(run), jnp.cumsum(due, dtype=jnp.int32)

    def call(number: Array, values: Array) -> Array:
        wanted = number * lanes + jnp.arange(lanes, dtype=jnp.int32)
        place = jnp.minimum(wanted, ends[-1] - 1)
        lane = jnp.searchsorted(ends, place, side="right", method="scan_unrolled")
        row = place - (ends - due)[lane]
        keys = draws.noise_keys(objective.noisy, state.key[:, lane], state.generation[lane], row[None])
        found = objective.values(data, run[lane], x[:, row, lane][:, None], keys)[0]
        return values.at[row, jnp.where(wanted == place, lane, lanes)].set(found, mode="drop")

    calls = (ends[-1] + lanes - 1) // lanes
    values: Array = lax.fori_loop(jnp.zeros_like(calls), calls, call, jnp.full_like(x[0], jnp.nan))
    return values
