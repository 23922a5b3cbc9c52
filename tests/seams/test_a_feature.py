import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax.features.optional import Feature
from psajax.features.registry import FEATURES


@dataclasses.dataclass(frozen=True)
class Tally(Feature):
    """This toy feature counts the generations whose best value was below the option `tally_below`."""

    name = "tally_below"

    def set_up(self, state, numbers):
        return self.put(state, {"level": numbers[0], "count": jnp.zeros_like(state.generation)})

    def learn(self, generation):
        own = self.of(generation.before)
        counts = generation.running & (generation.best.value < own["level"])
        return generation._replace(after=self.put(generation.after, own | {"count": own["count"] + counts}))

    def report(self, structure, state, report):
        return {"tally": self.of(state)["count"]}


def sphere(x):
    return jnp.sum(x**2)


def test_a_feature_has_an_option_a_state_and_a_field_in_the_result(everywhere, monkeypatch, tmp_path):
    monkeypatch.setitem(FEATURES, Tally.name, Tally())
    levels = np.array([1.0, 1e-3, -1.0])
    result = everywhere(
        sphere, [2.0, 4.0], 1, "cma", max_popsize=None, history=True, tally_below=psajax.per_run(levels)
    )
    np.testing.assert_array_equal(result.tally, (result.history["generation_best"] < levels[:, None]).sum(axis=1))
    assert result.to_columns()["tally"][0] > result.tally[1] > result.tally[2] == 0

    def call(levels, **keywords):
        return psajax.minimize(
            sphere, [2.0, 4.0], 1, "cma", 3, max_generations=60, tally_below=psajax.per_run(levels), **keywords
        )

    np.testing.assert_array_equal(jax.jit(call)(levels).tally, result.tally)
    with pytest.raises(psajax.CheckpointError, match="tally_below"):
        call(2 * levels, resume=result)
