"""What lets a GPU run a loop as one CUDA graph, as far as that shows without the compiler for GPUs."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax.compiler import compiling
from psajax.functions import rastrigin
from psajax.runtime.engines import devices


@dataclasses.dataclass(frozen=True)
class Device:
    platform: str


def test_only_a_gpu_gets_the_options_and_they_can_be_switched_off(monkeypatch):
    options = compiling.compiler_options.__wrapped__
    assert "WHILE" in options(Device("gpu"), False)["xla_gpu_enable_command_buffer"]
    assert options(Device("tpu"), False) == {}
    assert not any("gpu" in name for name in options(jax.devices("cpu")[0], False))
    monkeypatch.setattr(compiling, "IN_ONE_GRAPH", False)
    assert options(Device("gpu"), False) == {}


class Lowered(BaseException):
    pass


INPUTS = np.random.default_rng(0).normal(size=(60, 32))
LOOPS = {
    "history": lambda: psajax.minimize(rastrigin, np.ones(32), 1, "cma", 3, history=True),
    "a fit": lambda: psajax.least_squares(lambda p: jnp.tanh(INPUTS @ p), np.ones(32), 1, runs=3, max_popsize=20),
    "a fit without derivatives": lambda: psajax.least_squares(
        lambda p: jnp.tanh(INPUTS[:, :3] @ p), np.ones(3), 1, runs=3, max_popsize=20, gradients=False, lower=0
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_the_loop_for_a_gpu_calls_no_library(force, monkeypatch, name):
    def lowering(function, *static, **_):
        def call(*arguments):
            traced = compiling.fixed(function, static).trace(*arguments)
            raise Lowered(traced.lower(lowering_platforms=("cuda",)).as_text())

        return call

    force("accelerator")
    monkeypatch.setattr(devices, "compiled", lowering)
    with pytest.raises(Lowered) as caught:
        LOOPS[name]()
    assert "stablehlo.while" in str(caught.value)
    assert not re.findall(r"custom_call @\w+|stablehlo\.(?:cholesky|triangular_solve)", str(caught.value))
