"""How the accelerator's plan cuts up given populations: its own decisions, replayed without evaluating anything."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from gpu.hlo import Usage
from psajax.batch.plans import slabs
from psajax.generation.structure import Structure

WIDE_ROWS = 2**17


class Counts(NamedTuple):
    """Means over the generations in which a run was live."""

    usage: list[Usage]
    calls: float
    narrow_calls: float  # those of fewer than `WIDE_ROWS` rows
    rows: float
    live_rows: float


def replay(structure: Structure, popsizes: NDArray[Any]) -> Counts:
    """For one block. `popsizes` is `[runs, generations]`, 0 once a run has ended."""
    shapes = slabs.shapes(structure, len(popsizes))
    generations = [column for column in popsizes.T if column.any()]
    taken, trips = np.zeros((2, len(shapes)))
    choose = jax.jit(slabs.choose_shape, static_argnums=0)
    for popsize in generations:
        index = int(choose(shapes, popsize))
        ends, start = np.cumsum(shapes[index].tiles_of(popsize)), 0
        taken[index] += 1 / len(generations)
        while start < ends[-1]:
            start = int(slabs.end_of_slab(shapes[index], ends, start))
            trips[index] += 1 / len(generations)
    rows = np.array([shape.rows for shape in shapes])
    usage = [Usage(*pair) for pair in zip(taken, trips, strict=True)]
    live_rows = popsizes.sum(dtype=np.int64) / len(generations)
    return Counts(usage, trips.sum(), trips[rows < WIDE_ROWS].sum(), trips @ rows, live_rows)
