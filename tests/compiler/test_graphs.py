"""PSAJAX_GPU_GRAPH, as far as it shows without the compiler for GPUs."""

import dataclasses

import jax
import numpy as np
import pytest

import psajax
from psajax.compiler import compiling
from psajax.driver.results import history
from psajax.functions import rastrigin

LOWERED = """
import jax, numpy as np, psajax
es, params = psajax.PSACMAES(17, 12, active=True), psajax.Params.original()
def run(key):
    state = es.run(es.init(key, np.ones(17), 1, lower=-5), sum, params, 9)
    return es.tell(state, es.ask(state), np.ones(12), params)
print(jax.jit(run).trace(jax.random.key(0)).lower(lowering_platforms=("cuda",)).as_text())
"""


@pytest.mark.slow
def test_the_variable_does_without_the_library(python):
    for value, calls in [("0", True), ("1", False)]:
        text = python("-c", LOWERED, PSAJAX_GPU_GRAPH=value).stdout
        assert ("cholesky" in text or "potrf" in text) == ("triangular_solve" in text or "trsm" in text) == calls
    assert "unknown PSAJAX_GPU_GRAPH 'yes'" in python("-c", LOWERED, check=False, PSAJAX_GPU_GRAPH="yes").stderr


@dataclasses.dataclass(frozen=True)
class Device:
    platform: str


def test_only_a_gpu_gets_the_options_and_only_on_request(monkeypatch):
    options = compiling.compiler_options.__wrapped__
    assert options(Device("gpu"), False) == {}
    monkeypatch.setattr(compiling, "IN_ONE_GRAPH", True)
    assert "WHILE" in options(Device("gpu"), False)["xla_gpu_enable_command_buffer"]
    assert options(Device("tpu"), False) == {}
    assert not any("gpu" in name for name in options(jax.devices("cpu")[0], False))


@pytest.mark.slow
def test_the_axes_are_the_same_if_they_are_found_after_the_loop(force, monkeypatch):
    def axes(in_one_graph):
        force("accelerator")
        monkeypatch.setattr(history, "IN_ONE_GRAPH", in_one_graph)
        return psajax.minimize(rastrigin, [1, 2], 1, "cma", 3, max_generations=10, history=True).history["axes"]

    np.testing.assert_allclose(axes(True), axes(False), rtol=1e-4)
