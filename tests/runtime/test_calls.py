"""Compiled objectives that call Python, fail, or become dear; and a process in which JAX cannot work."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax.runtime import job as driver
from psajax.runtime.engines import devices


class Simulator:
    """This objective has a fake clock, which each call advances: a little at first, and 10 ms from call 300 on."""

    def __init__(self, fails_at=None):
        self.now, self.calls, self.fails_at = 0.0, 0, fails_at

    def monotonic(self):
        return self.now

    def value(self, x):
        self.calls += 1
        self.now += 1e-7 if self.calls < 300 else 0.01
        if self.calls == self.fails_at:
            raise OSError
        return np.sum(x**2)

    def __call__(self, x):
        return jax.pure_callback(self.value, x[0], x, vmap_method="sequential")


@pytest.mark.slow
def test_an_objective_that_becomes_dear_overruns_its_time_by_a_few_generations(monkeypatch):
    simulator = Simulator()
    for module in (devices, driver):
        monkeypatch.setattr(module, "time", simulator)
    result = psajax.minimize(simulator, np.ones(10), 1, "cma", max_time=1)
    assert result.status == psajax.Status.TIME_LIMIT
    assert 1 <= simulator.now < 1.9


def test_an_error_inside_a_compiled_objective_advises_nan():
    with pytest.raises(Exception, match="should return NaN") as caught:
        psajax.minimize(Simulator(fails_at=50), np.ones(2), 1, "cma")
    assert "resume" not in caught.value.__notes__[-1]
    assert caught.value.partial_result.fun < np.inf


def test_float64_through_a_callback_needs_the_setting_of_the_process():
    with pytest.raises(ValueError, match="JAX_ENABLE_X64=1"):
        psajax.minimize(lambda x: jnp.cos(Simulator()(x)), np.ones(2), 1, "cma", dtype="float64")


FORKS = """
import os, optuna, psajax.optuna
study = optuna.create_study(sampler=psajax.optuna.Sampler(0))
def in_a_study():
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), n_trials=2)
in_a_study()
if os.fork():
    os.wait()
else:
    for work in (in_a_study, lambda: psajax.minimize(sum, [0.0], 1, jit=False), lambda: psajax.AskTell([0.0], 1)):
        try:
            work()
        except RuntimeError as error:
            print(error, flush=True)
    os._exit(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_a_forked_process_is_told_to_spawn(python):
    assert python("-c", FORKS).stdout.count("get_context('spawn')") == 3
