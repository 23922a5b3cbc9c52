"""The tests that end a search, on made-up values."""

import jax
import numpy as np
import pytest

from psajax import PSACMAES, Params, Status
from psajax.generation.records import Values
from psajax.generation.stopping import Convergence, apply_limits
from psajax.kernels.lanes import lanes_last
from psajax.state.params import cast_params


def one_lane(tree):
    return lanes_last(jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree))


def verdict(best=1.0, worst=2.0, sigma=1.0, f_scale=1.0, generations=1, **search):
    """After so many generations with these values."""
    state = PSACMAES(2).init(jax.random.key(0), [1, 1], 1)
    search = {"sigma": np.float32(sigma)} | search
    state = one_lane(state._replace(f_scale=np.float32(f_scale), search=state.search._replace(**search)))
    values = one_lane(Values(np.zeros(2), 0, np.float32(best), np.float32(worst), np.float32(best + worst), {}))
    tests, params = Convergence(), one_lane(cast_params(Params.original(), np.float32))
    shape = tests.measure(state, state.search, state.search.covariance.deviations())
    for _ in range(generations):
        state = state._replace(search=state.search._replace(still=tests.stillness(state, values, None, shape, params)))
    return Status(int(tests.verdict(state, state.search, values, shape, params)[0]))


@pytest.mark.parametrize(
    ("facts", "expected"),
    [
        ({"generations": 10}, Status.RUNNING),
        ({"worst": 1 + 1e-6, "sigma": 1e-3, "generations": 9}, Status.RUNNING),
        ({"worst": 1 + 1e-6, "sigma": 1e-3, "generations": 10}, Status.FTOL),
        ({"worst": 1, "generations": 10}, Status.FLAT_FITNESS),
        ({"worst": 1, "sigma": 0.1, "generations": 10}, Status.FLAT_FITNESS),
        ({"worst": 1, "sigma": 0.1, "generations": 9, "still": np.int32(1)}, Status.FTOL),
        ({"worst": 1, "sigma": 1e-3, "generations": 10, "f_scale": 0}, Status.FLAT_FITNESS),
        ({"sigma": 1e-8}, Status.XTOL),
        ({"sigma": 1e13}, Status.DIVERGED),
        ({"best": -np.inf}, Status.DIVERGED),
        ({"sigma": np.nan}, Status.ILL_CONDITIONED),
        ({"sigma": 1e-8, "blind": np.int32(11)}, Status.RUNNING),
        ({"blind": np.int32(12)}, Status.NO_FINITE_VALUE),
    ],
)
def test_each_end_has_its_status(facts, expected):
    assert verdict(**facts) == expected


def test_the_target_comes_before_a_verdict_and_that_before_the_budget():
    state = PSACMAES(2).init(jax.random.key(0), [1, 1], 1)._replace(best_f=np.float32(1))
    cases = [
        ({"target": 1, "max_evals": 5}, Status.XTOL),
        ({"max_evals": 5}, Status.XTOL),
        ({"max_evals": 5}, 0),
        ({"max_evals": 6}, 0),
    ]
    found = [int(apply_limits(state, Params.original(**limits), int(ending)).status) for limits, ending in cases]
    assert found == [Status.TARGET, Status.XTOL, Status.MAX_EVALS, Status.RUNNING]
