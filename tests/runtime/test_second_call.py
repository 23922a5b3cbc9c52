"""A second call in one process solves the second problem."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import psajax
from psajax import CheckpointError
from psajax.compiler import compiling, tracing
from psajax.solve.inputs import traces


def solve(fun, **keywords):
    return psajax.minimize(fun, [0.0], 1, "cma", **keywords)


@dataclasses.dataclass(slots=True)
class Config:
    centre: float


def test_other_objects_in_args_are_read_again_and_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "REMEMBERED", 1)
    monkeypatch.setattr(compiling, "recent", compiling.functools.cache(compiling.recent.__wrapped__))
    traces._faithful.clear()
    programs, create = [], tracing.Program.__init__
    monkeypatch.setattr(
        tracing.Program, "__init__", lambda self, *a: programs.append(weakref.ref(self)) or create(self, *a)
    )
    for centre, power in ((1.0, 2), (5.0, 4)):
        result = solve(lambda x, config, more: (x[0] - config.centre) ** max(more), args=(Config(centre), {power}))
        assert result.x == pytest.approx(centre, abs=1e-4)
    gc.collect()
    assert [program() is None for program in programs] == [True, True, False, True]  # each is traced twice


def test_a_new_float_in_a_closure_is_data_and_nothing_compiles(compiled):
    for centre, floor in ((1.0, 0.5), (0.0, -2.0), (-3.5, 0.0)):
        compiled.clear()
        result = solve(lambda x, c=centre, floor=floor: jnp.where(x[0] > c + 9, 99, abs(x[0] - c) / (c + 4) + floor))
        assert (result.x[0], result.fun) == pytest.approx((centre, floor), abs=1e-4)
        assert centre == 1 or compiled == []


def test_a_refilled_array_is_read_again_and_nothing_compiles(compiled):
    closed_over, passed = np.zeros(1), np.zeros(1)
    for closed_over[:], passed[:] in ((1, 2), (5, -1)):
        compiled.clear()
        result = solve(lambda x, shift: jnp.sum((x - closed_over - shift) ** 2), args=(passed,), polish=optax.sgd(0.1))
        assert result.x == pytest.approx(closed_over + passed, abs=1e-4)
    assert compiled == []


class Bowl:
    centre, scale = 1.0, 1.0

    def __call__(self, x, key=None):
        return self.scale * ((x - self.centre) ** 2).sum() + (0 if key is None else jax.random.normal(key))


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("noisy", [False, True])
def test_the_value_at_the_saved_point_decides_whether_a_search_goes_on(monkeypatch, tmp_path, jit, noisy):
    call = {"jit": jit, "noisy": noisy, "checkpoint": tmp_path / "search.npz"}
    solve(Bowl(), max_generations=20, **call)
    assert solve(Bowl(), max_generations=25, **call).nit == 25
    monkeypatch.setattr(Bowl, "centre", 1.01)
    with pytest.raises(CheckpointError, match="fun differs"):
        solve(Bowl(), **call)


def test_a_start_far_too_wide_does_not_hide_a_changed_function():
    earlier = psajax.minimize(lambda x: (x[0] - 1) ** 2, [0.0], 1e10, "cma", jit=False)
    with pytest.raises(CheckpointError, match="fun differs"):
        psajax.minimize(lambda x: (x[0] - 2) ** 2, [0.0], 1e10, "cma", jit=False, resume=earlier)


def test_another_order_of_operations_is_the_same_function():
    earlier = solve(lambda x: (x[0] - 0.3) ** 2 + 10 - 10 * np.cos(x[0] - 0.3), jit=False, max_generations=25)
    later = solve(lambda x: (x[0] - 0.3) ** 2 + 10 * (1 - np.cos(x[0] - 0.3)), jit=False, resume=earlier)
    assert later.nit > earlier.nit


@pytest.mark.parametrize("share", [1, 0.05], ids=["always", "rarely"])
def test_a_function_with_noise_of_its_own_resumes_by_its_name(share):
    random = np.random.default_rng(0)

    def measured(x):
        return x[0] ** 2 + (random.standard_cauchy() if random.random() < share else 0)

    earlier = solve(measured, jit=False, max_generations=30)
    assert earlier.fun < -0.1
    assert solve(measured, jit=False, max_generations=31, resume=earlier).nit == 31
    with pytest.raises(CheckpointError, match="fun differs"):
        solve(lambda x: measured(x) + 9, jit=False, resume=earlier)


READS_A_MEMMAP = """
import resource, numpy as np, psajax
table = np.lib.format.open_memmap("table.npy", "w+", float, (2**27,))
np.savez("closed.npz", a=1)
with np.load("closed.npz") as handle:
    pass
psajax.minimize(np.sum, [3, 4], 1, "cma", jit=False, max_generations=1)
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
before = peak()
fun = lambda x, passed: np.sum((x - table[:2] - passed[-2:]) ** 2) + (handle is None)
assert psajax.minimize(fun, [3, 4], 1, "cma", jit=False, args=(np.asarray(table),), checkpoint="search.npz").fun < 1e-9
assert peak() < 1.5 * before, (before, peak())
"""


def test_what_a_python_objective_can_see_is_not_read(python):
    pytest.importorskip("resource")
    assert python("-c", READS_A_MEMMAP).returncode == 0
