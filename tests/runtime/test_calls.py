"""Compiled objectives that call Python, fail, or become dear; and a process in which JAX cannot work."""

import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax.runtime import job as driver
from psajax.runtime.engines import clock, devices


class Simulator:
    """Its calls take no time but what it adds to its own clock. A dear one waits until that clock has been read."""

    def __init__(self, fails_at=None):
        self.now, self.calls, self.fails_at, self.was_read = 0.0, 0, fails_at, threading.Event()

    def monotonic(self):
        self.was_read.set()
        return self.now

    def value(self, x):
        self.calls += 1
        self.now += 1e-7 if self.calls < 300 else 0.01
        if self.calls >= 300:
            self.was_read.clear()
            self.was_read.wait(0.1)
        if self.calls == self.fails_at:
            raise OSError
        return np.sum(x**2)

    def __call__(self, x):
        return jax.pure_callback(self.value, x[0], x, vmap_method="sequential")


@pytest.mark.parametrize(("is_shared", "latest"), [(True, 1.25), (False, 1.9)], ids=["by a clock", "in short calls"])
@pytest.mark.slow
def test_an_objective_that_becomes_dear_overruns_its_time_by_a_few_generations(monkeypatch, is_shared, latest):
    simulator = Simulator()
    for module in (clock, devices, driver):
        monkeypatch.setattr(module, "time", simulator)
    monkeypatch.setattr(clock, "_TICK_SECONDS", 1e-3)
    if not is_shared:
        monkeypatch.setattr(clock.Clock, "is_shared", False)
        monkeypatch.setattr(simulator.was_read, "wait", bool)
    result = psajax.minimize(simulator, np.ones(10), 1, "cma", max_time=1)
    assert result.status == psajax.Status.TIME_LIMIT
    assert 1 <= simulator.now < latest


def test_a_compiled_loop_reads_the_clock():
    shared = clock.Clock(jax.local_devices(backend="cpu")[:1])
    cells, _ = shared.alarm(jax.local_devices(backend="cpu")[0], 0)

    def goes_on(turn, cells):
        return (cells[turn & 1] == 0) & (turn < 2**30)

    wait = jax.jit(lambda cells: jax.lax.while_loop(lambda turn: goes_on(turn, cells), lambda turn: turn + 1, 0))
    wait = wait.lower(cells).compile()
    with shared.ticking():
        assert wait(cells) < 2**30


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
