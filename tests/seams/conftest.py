import chex
import numpy as np
import pytest

import psajax


@pytest.fixture
def everywhere(force, x64, tmp_path):
    """A batch of this call, which must be the same on both plans, and when it is stopped and resumed from a file."""

    def run(*arguments, **keywords):
        results = []
        for plan in ("cpu", "accelerator"):
            force(plan)
            call = {"runs": 3, "max_popsize": 12, "max_generations": 60} | keywords
            whole, file = psajax.minimize(*arguments, **call), tmp_path / f"{plan}.npz"
            half = psajax.minimize(*arguments, **call | {"max_generations": whole.nit.min() // 2}, checkpoint=file)
            assert (half.nit < whole.nit).all()
            np.testing.assert_equal(psajax.minimize(*arguments, **call, checkpoint=file)._state, whole._state)
            results.append(psajax.Result.load(file))
        chex.assert_trees_all_close(*(each._state for each in results), rtol=1e-6, atol=1e-9)
        return results[0]

    return run
