"""Several devices and several processes, against one device."""

import socket
import subprocess
import sys

import numpy as np
import pytest

from psajax import Result

SWEEP = """
import jax, numpy as np, psajax
result = psajax.sweep(
    lambda x, shift: psajax.functions.rastrigin(x - shift), [3, 4], 2, {"kappa": [0.5]}, runs=7,
    run_args=(np.arange(7.0),), max_popsize=48, max_generations=12, history=True, dtype="float64", checkpoint=PATH,
)
assert result.x.shape == (1, 7, 2)
"""
WATCH_DEVICES = """
from psajax.runtime.engines import devices
used, build = set(), devices.compiled
def watched(call):
    return lambda *given: used.update((results := call(*given))[1].devices()) or results
devices.compiled = lambda *static, **options: watched(build(*static, **options))
from psajax.runtime import starts
made_on, fetch = set(), starts.for_any_program
starts.for_any_program = lambda state, place: made_on.update(state.status.devices()) or fetch(state, place)
"""
SHARD_MAP = """
import jax, jax.numpy as jnp, numpy as np, psajax
from jax.sharding import Mesh, PartitionSpec
jax.config.update("jax_enable_x64", True)
own = {"population": lambda step, share=0.9: 2 * share * step.wanted,
       "start": lambda key: 2 * jax.random.normal(key, (2,))}
es = psajax.PSACMAES(2, 48, restarts="auto", **own)

def run(key, shift):
    state = es.edit(es.init(key, [3, 4], 2, lower=-9), sigma=1.5, forget=True)
    state, _ = es.step(state, psajax.functions.rastrigin, psajax.Params.scaled(lambda generation: 0.9 + generation / 9))
    return es.run(state, lambda x: psajax.functions.rastrigin(x - shift), psajax.Params.reformulated(), 10).mean

arguments, runs = (jax.random.split(jax.random.key(0), 32), jnp.arange(32.0)), PartitionSpec("runs")
sharded = jax.shard_map(jax.vmap(run), mesh=Mesh(jax.devices(), ("runs",)), in_specs=runs, out_specs=runs)
means = jax.jit(sharded)(*arguments)
assert len(means.devices()) == 2
np.testing.assert_allclose(means[17], run(arguments[0][17], arguments[1][17]), rtol=1e-8)
"""
UNDER_A_MESH = """
import jax, jax.numpy as jnp, numpy as np, psajax
with jax.set_mesh(jax.make_mesh((2,), ("data",))):
    centre, shift = jnp.ones(2), jax.device_put(np.array([1.0, 2.0]), jax.P("data"))
    compiled = psajax.minimize(lambda x, shift: jnp.sum((x - centre - shift) ** 2), centre, 1, "cma", args=(shift,))
    plain = psajax.minimize(lambda x: jnp.sum((x - np.array([2, 3])) ** 2), centre, 1, "cma")
    on_host = psajax.minimize(lambda x: np.sum((x - [2, 3]) ** 2), centre, 1, "cma", jit=False)
np.testing.assert_allclose([compiled.x, plain.x, on_host.x], [[2, 3]] * 3, atol=1e-5)
"""
ONLY_PADDING = """
psajax.runtime.engines.devices._block_lanes = lambda plan, structure, runs, ways: 7
assert psajax.sweep(psajax.functions.sphere, [3, 4], 2, {"kappa": [0.5]},
    runs=7, max_popsize=6, max_generations=3, history=True).history["mean"].shape == (1, 7, 3, 2)
"""


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory):
    path = tmp_path_factory.mktemp("one") / "one.npz"
    exec(SWEEP, {"PATH": path})
    return Result.load(path)


def assert_close(path, expected):
    result = Result.load(path)
    np.testing.assert_array_equal(result.nfev, expected.nfev)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-8)
    np.testing.assert_allclose(result.history["mean"], expected.history["mean"], rtol=1e-8)


@pytest.mark.slow
def test_runs_spread_over_local_devices(python, tmp_path, on_one_device):
    python(
        "-c", f"PATH = 'two.npz'{WATCH_DEVICES}{SWEEP}assert len(used) == len(made_on) == 2", JAX_NUM_CPU_DEVICES="2"
    )
    assert_close(tmp_path / "two.npz", on_one_device)


@pytest.mark.slow
def test_runs_spread_over_two_processes(environment, tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = """
import jax
PATH = "hosts.npz"
jax.distributed.initialize({0!r}, 2, {1}, coordinator_bind_address={0!r}, cluster_detection_method="deactivate")
"""
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", join.format(address, rank) + SWEEP + ONLY_PADDING], env=environment, cwd=tmp_path
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert_close(tmp_path / "hosts.npz", on_one_device)


def test_minimize_works_under_a_mesh(python):
    assert python("-c", UNDER_A_MESH, JAX_NUM_CPU_DEVICES="2").returncode == 0


@pytest.mark.slow
def test_the_step_works_under_shard_map(python):
    assert python("-c", SHARD_MAP, JAX_NUM_CPU_DEVICES="2").returncode == 0
