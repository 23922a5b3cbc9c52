"""Parts that time compiled batches under a plain `vmap`."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax import PSACMAES, Params, State
from psajax.batch import loop
from psajax.batch.objective import Data
from psajax.batch.plans import cpu
from psajax.batch.plans.buckets import Bucket
from psajax.batch.plans.choice import CPU, plan_for
from psajax.batch.step import generation
from psajax.features.objectives import Function
from psajax.features.recipe import checked_structure
from psajax.functions import rastrigin
from psajax.tables import Row, grouped
from studies.contenders import CONTENDERS, Cell, batched_run, first_states
from studies.report import geometric_mean
from studies.study import installed
from studies.timing import (
    compiled,
    nanoseconds_per_evaluation,
    precisions,
    scaled,
)

CELLS = (Cell(2, 6, 4096), Cell(2, 64, 1024), Cell(10, 10, 512), Cell(10, 128, 128), Cell(40, 15, 32))


def masking(scale: float) -> Iterator[Row]:
    """The cost of 1,024 runs of 2-D Rastrigin for 100 generations, against the step on the full buffer."""
    es, runs, rows = PSACMAES(2), scaled(1024, scale), []

    def counted(x: Array) -> Array:
        def note(batch: Any) -> Any:
            rows.append(batch.size)
            return batch

        first = x[0].astype(jnp.float32)  # the callback's thread is not in 64-bit mode
        return rastrigin(x) + 0 * jax.pure_callback(note, first, first, vmap_method="expand_dims")

    def full_buffer(states: State) -> State:
        """Run the same step with one bucket and one tile, so that every run computes all λmax rows."""
        state, params = loop.prepared(states, Params.original(alpha=np.full(len(states.status), 1.4)))
        structure = checked_structure(es.dim)
        select: Any = functools.partial(cpu.select, found=(Bucket(es.max_popsize, es.max_popsize, len(states.status)),))
        plan = dataclasses.replace(CPU, selects=lambda *_: (0, [select]))
        objective, constants = Function(rastrigin).traced(states.best_x[0], None)
        data, run = Data.of(constants), jnp.arange(len(states.status), dtype=jnp.int32)

        def step(_: Array, state: State) -> State:
            with plan_for(jax.default_backend()).tracing():
                return generation(plan, structure, objective, state, params, data, run)[0]

        last: State = jax.lax.fori_loop(0, 100, step, state)
        return last

    with jax.enable_x64(True):
        count = jax.jit(jax.vmap(lambda state: es.run(state, counted, Params.original(), 100)))
        live = int(count(first_states(es, runs)).evaluations.sum())
        few = min(8, runs)
        contenders = {
            "fast": batched_run(es, runs, 100)._replace(evaluations=runs),
            "full": compiled(full_buffer, (first_states(es, few),), lambda _: few),
        }
        per_run = nanoseconds_per_evaluation(contenders, 3)
    yield {
        "rows_per_live_row": sum(rows) / live,
        "ms_per_run": per_run["fast"] / 1e6,
        "full_buffer_ms_per_run": per_run["full"] / 1e6,
        "speed_over_full_buffer": per_run["full"] / per_run["fast"],
    }


def peers(scale: float) -> Iterator[Row]:
    """The time per live evaluation at a fixed population. A peer that is not installed is left out."""
    for dtype in precisions():
        for cell in CELLS if scale == 1 else CELLS[:1]:
            cell = cell._replace(runs=scaled(cell.runs, scale))
            contenders = {
                name: build(cell)
                for name, (module, dtypes, build) in CONTENDERS.items()
                if dtype in dtypes and installed(module)
            }
            times = nanoseconds_per_evaluation(contenders, 7)
            for name, each in contenders.items():
                row = {"dtype": dtype, **cell._asdict(), "contender": name, "ns_per_evaluation": times[name]}
                row["time_over_psajax"] = times[name] / times["psajax"]
                yield row | {"compile_seconds": each.compile_seconds, "peak_MB": each.megabytes}


def peer_ratios(rows: Sequence[Row]) -> list[Row]:
    """Summarise the part `peers` by psajax's speed over each peer, and its time over each floor."""
    summary = []
    for (dtype, name), cells in grouped(rows, "dtype", "contender").items():
        ratios, is_floor = np.array([row["time_over_psajax"] for row in cells]), name.endswith("floor")
        measure, ratios = (f"time over the {name}", 1 / ratios) if is_floor else (f"speed over {name}", ratios)
        row = {"dtype": dtype, "measure": measure, "geometric_mean": geometric_mean(ratios)}
        summary += [row | {"worst_cell": ratios.max() if is_floor else ratios.min()}] * (name != "psajax")
    return summary


def adapting(scale: float) -> Iterator[Row]:
    """The time per evaluation with λ adapting on Rastrigin, over that with λ fixed at the same mean."""
    for dtype in precisions():
        for dim, runs, generations in ((2, 1024, 30), (10, 128, 60)):  # hardly a run ends in so few generations
            runs = scaled(runs, scale)
            free = batched_run(PSACMAES(dim), runs, generations)
            mean = round(free.evaluations / int(free.work().generation.sum()))
            pinned = batched_run(PSACMAES(dim, mean, min_popsize=mean), runs, 20)
            times = nanoseconds_per_evaluation({"adapting": free, "pinned": pinned}, 5)
            labels = {"dtype": dtype, "dim": dim, "runs": runs, "generations": generations, "mean_popsize": mean}
            yield labels | {f"{k}_ns": v for k, v in times.items()} | {"ratio": times["adapting"] / times["pinned"]}
