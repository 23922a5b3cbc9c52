"""This module puts the parts of a generation together, for one block of runs."""

import functools
from collections.abc import Callable

from jax import Array, lax

from psajax.batch.evaluators import Evaluator
from psajax.batch.objective import Data
from psajax.batch.plans.choice import Plan, Select
from psajax.generation.adaptation import adapt
from psajax.generation.conclusion import finish, learn
from psajax.generation.records import Update
from psajax.generation.structure import Structure
from psajax.state.params import Params
from psajax.state.run import Info, State


def generation(
    plan: Plan, structure: Structure, evaluator: Evaluator, state: State, params: Params, data: Data, run: Array
) -> tuple[State, Info]:
    """Advance a block by one generation: select, adapt, learn and finish. `run` is each lane's row in the data."""

    def by_the_plan(state: State, wrap_select: Callable[[Select], Select] = lambda select: select) -> Update:
        def update(select: Select) -> Update:
            return adapt(structure, state, wrap_select(select)(structure, evaluator, state, data, run), params)

        which, selects = plan.selects(structure, state)
        return lax.switch(which, [functools.partial(update, select) for select in selects])  # type: ignore[no-any-return]

    offers = evaluator.offers(data, run)
    update: Callable[..., Update] = by_the_plan
    for stage in state.stages:
        update = stage.wrap_update(structure, update, offers)
    after, info, pending = learn(structure, state, update(state), params, offers)
    return finish(structure, after, pending, params), info
