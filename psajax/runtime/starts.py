"""Make the first states of some runs on a device, with programs that are kept on disk."""

from typing import Any

from numpy.typing import NDArray

from psajax.compiler import caches_on_disk, disk_cached, for_any_program, placed
from psajax.features.constraints.stage import Constrained
from psajax.features.start import joined_by
from psajax.solve.inputs.beginning import first_states
from psajax.solve.problem import Problem
from psajax.state.run import State


def first_state(problem: Problem, runs: NDArray[Any], place: Any = None) -> State:
    """Return the runs with these numbers, as a leading axis. A CPU's are in NumPy, and any other's at `place`."""
    structure, place, beginning = (
        problem.structure.without_functions(),
        place or problem.request.devices[0],
        problem.beginning,
    )
    # A CPU's kept program serves shared and own starts alike.
    arrays = placed(beginning.arrays(runs, shares_rows=not caches_on_disk(place)), place)
    state = disk_cached(first_states, structure, tuple(beginning.features), True, place=place)(*arrays)
    if problem.excesses:
        state = disk_cached(joined_by, structure, Constrained(len(problem.excesses)), place=place)(state)
    return for_any_program(state, place)  # type: ignore[no-any-return]
