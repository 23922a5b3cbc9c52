"""One generation of a block of runs."""

import functools
from collections.abc import Callable

from jax import Array, lax

from psajax.batch.evaluators import Evaluator
from psajax.batch.objective import Data
from psajax.batch.plans.choice import Plan, Select
from psajax.generation.adaptation import Lesson, adapt
from psajax.generation.conclusion import conclude
from psajax.generation.structure import Structure
from psajax.state.params import Params
from psajax.state.run import Info, State


def generation(
    plan: Plan, structure: Structure, evaluator: Evaluator, state: State, params: Params, data: Data, run: Array
) -> tuple[State, Info]:
    """Select, adapt, conclude. `run` is each lane's row in the data."""

    def select_and_adapt(state: State, select: Select) -> Lesson:
        for stage in state.stages:
            select = stage.selector(select)
        selection = select(structure, evaluator, state, data, run)
        return adapt(structure, state, selection, params)

    def by_the_plan(state: State) -> Lesson:
        which, selects = plan.selects(structure, state)
        return lax.switch(which, [functools.partial(select_and_adapt, state, select) for select in selects])  # type: ignore[no-any-return]

    offers = evaluator.offers(data, run)
    teach: Callable[[State], Lesson] = by_the_plan
    for stage in state.stages:
        teach = stage.teacher(structure, teach, offers)
    return conclude(structure, state, teach(state), params, offers)
