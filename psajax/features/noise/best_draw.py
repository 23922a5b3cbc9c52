"""This module remembers which random key gave a noisy objective's best value, so that the call can be repeated."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from psajax.arrays import namespace
from psajax.generation.stage import Generation, Stage, stage_named
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.lanes import filled
from psajax.state.run import State

_UNKNOWN = -1


@dataclasses.dataclass(frozen=True)
class BestDraw(Stage):
    """This stage stores the generation and the row of the best point, which determine its key."""

    name: ClassVar[str] = "best_draw"

    noisy: draws.Noisy

    def begin(self, structure: Structure, state: State) -> State:
        return self.put(state, filled(state.status, (2, len(state.status)), _UNKNOWN))

    def learn(self, generation: Generation) -> Generation:
        before, best = generation.before, generation.best
        draw = jnp.where(best.improves, jnp.stack([before.generation, best.row]), self.of(before))
        return generation._replace(after=self.put(generation.after, draw))

    def is_known(self, state: State) -> Any:
        """Return whether each run has its best draw, which the oldest saved files lack. Runs are on the first axis."""
        return self.of(state)[:, 0] != _UNKNOWN


def key_words_of_best(state: State) -> Any:
    """Return the data of the keys with which a noisy function gave each run's best value, or None without noise."""
    if (stage := stage_named(state, BestDraw.name)) is None:
        return None
    keys: Any = draws.noise_keys(stage.noisy, state.key.T, *stage.of(state).T)
    return namespace(state).asarray(jax.random.key_data(keys))
