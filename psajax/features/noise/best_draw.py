"""The generation and the row of the best point. They give the key with which a noisy objective repeats its value."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from psajax.generation.conclusion import Generation
from psajax.generation.stage import Stage
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.lanes import filled
from psajax.state.run import State

_UNKNOWN = -1


@dataclasses.dataclass(frozen=True)
class BestDraw(Stage):
    name: ClassVar[str] = "best_draw"

    noisy: draws.Noisy

    def begin(self, structure: Structure, state: State) -> State:
        return self.put(state, filled(state.status, (2, len(state.status)), _UNKNOWN))

    def learn(self, generation: Generation) -> Generation:
        before, best = generation.before, generation.best
        draw = jnp.where(best.improves, jnp.stack([before.generation, best.row]), self.of(before))
        return generation._replace(after=self.put(generation.after, draw))

    def key_words(self, state: State) -> Any:
        """Of one run's best value; None if it was saved without them."""
        if self.of(state)[0] == _UNKNOWN:
            return None
        keys: Any = draws.noise_keys(self.noisy, state.key, *self.of(state))
        return np.asarray(jax.random.key_data(keys))
