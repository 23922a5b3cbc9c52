import json
import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import psajax
from psajax import CheckpointError, Result, Status
from psajax.solve.results import archive

SAMPLE = Path(__file__).parents[1] / "data" / "result_v1.npz"


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))


def search(fun=rastrigin, x0=(3, 4), sigma0=2, **keywords):
    return psajax.minimize(
        fun, x0, sigma0, **{"jit": False, "max_evals": 1500, "max_popsize": 48, "history": True, "lower": -5} | keywords
    )


def assert_same(a, b):
    chex.assert_trees_all_equal(*((r.x, r.fun, r.mean, r.nfev, int(r.status), r.history, r._state) for r in (a, b)))


KILLED = """
import sys, psajax
from psajax.runtime.engines import devices
from psajax.runtime import job as solve
solve.CHECKPOINT_SECONDS, solve._WORK_PER_SAVE, devices.ROUND_SECONDS = 0, 0, 0.002
psajax.minimize(psajax.functions.rastrigin, [3, 4], 2, runs=8, max_popsize=48, max_evals=16_000, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.slow
def test_a_process_killed_at_random_moments_ends_bit_for_bit_the_same(python, environment, tmp_path):
    python("-c", KILLED, "calm.npz")
    path, moments, progress = tmp_path / "killed.npz", random.Random(0), []
    for _ in range(3):
        stamp = path.stat().st_mtime_ns if path.exists() else None
        with subprocess.Popen([sys.executable, "-c", KILLED, path], env=environment) as process:
            while process.poll() is None and (path.stat().st_mtime_ns if path.exists() else None) == stamp:
                time.sleep(0.005)
            time.sleep(moments.uniform(0, 0.03))
            process.kill()
        progress.append(Result.load(path).nfev.sum())
    python("-c", KILLED, path)
    calm, killed = Result.load(tmp_path / "calm.npz"), Result.load(path)
    assert progress[0] < progress[1] < progress[2] < calm.nfev.sum()
    chex.assert_trees_all_equal((calm.x, calm._state), (killed.x, killed._state))


def test_going_on_from_a_result_or_a_finished_checkpoint_equals_one_call(tmp_path):
    whole, path = search(), tmp_path / "new" / "search.npz"
    assert_same(search(resume=search(max_evals=400)), whole)
    search(max_generations=9, checkpoint=path)
    for _ in range(2):
        assert_same(search(checkpoint=path), whole)
    assert_same(Result.load(path), whole)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_leaves_the_best_point_and_a_state_to_go_on_from(tmp_path, kind):
    values = []

    def crashing(x):
        if len(values) == 3:
            raise kind
        values.append(rastrigin(x))
        return values[-1]

    with pytest.raises(kind) as caught:
        search(crashing, checkpoint=tmp_path / "search.npz")
    partial = caught.value.partial_result
    assert (partial.fun, partial.status) == (min(values), Status.INTERRUPTED)
    assert_same(search(resume=partial), search())
    assert_same(search(checkpoint=tmp_path / "search.npz"), search())


def test_ctrl_c_during_a_compiled_search_leaves_a_state_to_go_on_from():
    def compiled_search(**keywords):
        return psajax.minimize(psajax.functions.rastrigin, [3, 4], 2, "cma", max_generations=20, **keywords)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    with pytest.raises(KeyboardInterrupt) as caught:
        compiled_search(callback=lambda so_far: so_far.nit == 7 and signal.raise_signal(signal.SIGINT))
    assert caught.value.partial_result.nit == 7
    assert_same(compiled_search(resume=caught.value.partial_result), compiled_search())
    with pytest.raises(CheckpointError, match="fun differs"):
        psajax.minimize(psajax.functions.sphere, [3, 4], 2, "cma", resume=caught.value.partial_result)


def test_a_mended_objective_may_resume():
    assert_same(search(lambda x: float(rastrigin(x)), resume=search(max_evals=400)), search())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda x: np.sum(x**2) + 1}, "fun differs"),
        ({"x0": (3, 4.5)}, "x0 differs"),
        ({"x0": (3, 4, 5)}, "x0 differs"),
        ({"seed": 1}, "seed differs"),
        ({"method": "psa"}, "method differs"),
        ({"upper": 9}, "lower or upper differs"),
        ({"alpha": 2}, "options differs"),
        ({"max_evals": 100}, "raise it"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_untouched(tmp_path, change, message):
    path = tmp_path / "search.npz"
    search(max_evals=300, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=f"search.npz.*{message}"):
        search(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_damaged_files_are_refused_and_untouched(tmp_path):
    path, whole = tmp_path / "search.npz", SAMPLE.read_bytes()
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    np.savez(tmp_path / "other.npz", a=1)
    for content in (
        b"",
        whole[:10],
        whole[: len(whole) // 2],
        whole[:-1],
        flipped,
        (tmp_path / "other.npz").read_bytes(),
    ):
        path.write_bytes(content)
        with pytest.raises(CheckpointError, match=r"search\.npz.* is truncated, damaged"):
            search(checkpoint=path)
        assert path.read_bytes() == content


def test_no_flipped_bit_loads_wrong_data_or_raises_another_error(tmp_path):
    path, data = tmp_path / "file.npz", np.arange(3000.0)  # longer than one of zipfile's reads
    archive.write(path, {}, {"group": {"data": data}})
    whole = path.read_bytes()
    member, refused = whole.rindex(b"PK\x03\x04"), 0
    for bit in [*range(8 * member, 8 * (member + 200)), *range(8 * (len(whole) - 140), 8 * len(whole))]:
        path.write_bytes(whole[: bit // 8] + bytes([whole[bit // 8] ^ 1 << bit % 8]) + whole[bit // 8 + 1 :])
        try:
            np.testing.assert_array_equal(archive.read(path)[1]["group"]["data"], data, strict=True)
        except CheckpointError:
            refused += 1
    assert refused > 1000


def test_two_writers_leave_a_whole_file_and_a_dead_ones_remains_go(tmp_path):
    path = tmp_path / "file.npz"
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        (tmp_path / f".file.npz.{archive._machine()}-{dead.pid}-00000000.partial").touch()

    def write_and_read(value):
        archive.write(path, {}, {"group": {"data": np.full(100_000, value)}})
        return np.ptp(archive.read(path)[1]["group"]["data"])

    with ThreadPoolExecutor(4) as pool:
        assert not any(pool.map(write_and_read, range(40)))
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_format_is_refused(tmp_path):
    header = json.dumps({"format": "psajax-result", "version": archive.FORMAT_VERSION + 1})
    np.savez(tmp_path / "future.npz", header=np.frombuffer(header.encode(), np.uint8))
    with pytest.raises(CheckpointError, match=r"future\.npz.*upgrade psajax"):
        search(checkpoint=tmp_path / "future.npz")


def test_a_failed_write_keeps_the_checkpoint_before_it_and_the_result(tmp_path, monkeypatch):
    path = tmp_path / "search.npz"
    search(max_evals=300, checkpoint=path)
    before = path.read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(UserWarning, match="No space left"):
        assert_same(search(checkpoint=path), search())
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
def test_the_sample_of_each_format_opens_whole_and_resumes(version):
    old = Result.load(SAMPLE.with_name(f"result_v{version}.npz"))  # saved from search(max_evals=400)
    with np.load(SAMPLE.with_name(f"result_v{version}.npz")) as file:
        saved = {name.removeprefix("state/"): file[name] for name in file if name.startswith("state/")}
    spelt = {"search": "current", "0": "mean", "1": "sigma", "2": "factor"}
    for name, array in saved.items():
        words = [spelt.get(word, word) for word in name.split(".") if word not in ("restarts", "books", "progress")]
        np.testing.assert_array_equal(old._state[".".join(words)], array, err_msg=name)
    fresh = search(max_evals=400, surrogate=version >= 3)._state
    chex.assert_trees_all_equal_shapes_and_dtypes(old._state | {"best_draw": None}, fresh | {"best_draw": None})
    assert (old._state["current.sigma"], old._state["searches"]) == (old.sigma, old.restarts + 1)
    assert old.fun == pytest.approx(rastrigin(old.x))
    assert old.status == Status.MAX_EVALS
    assert old.history["popsize"].sum() == old.nfev > 350
    longer = search(resume=old)
    assert longer.nfev > 1400
    assert longer.fun <= old.fun
    np.testing.assert_array_equal(longer.history["mean"][: old.nit], old.history["mean"])


def constrained_search(**keywords):
    limits = {"constraints": lambda x: 0.5 - x[0], "equalities": lambda x: x[0] - x[2]}
    return search(x0=(3, 4, 2), integrality=[False, True, False], **limits | keywords)


@pytest.mark.parametrize("version", range(3, archive.FORMAT_VERSION + 1))
@pytest.mark.slow
def test_the_sample_with_constraints_and_integers_opens_whole_and_resumes(version):
    old = Result.load(SAMPLE.with_name(f"constrained_v{version}.npz"))  # saved from constrained_search(max_evals=400)
    chex.assert_trees_all_equal_shapes_and_dtypes(old._state, constrained_search(max_evals=400)._state)
    longer = constrained_search(resume=old)
    assert old.feasible & longer.feasible
    assert longer.nfev > 1400
    assert longer.fun <= old.fun == pytest.approx(rastrigin(old.x))


def noisy_search(**keywords):
    def sphere(x, key):
        return x @ x + jax.random.normal(key)

    return psajax.minimize(sphere, np.ones(101), 1, noisy=True, **keywords)


@pytest.mark.slow
def test_the_sample_of_the_low_rank_form_opens_whole_and_resumes():
    old = Result.load(SAMPLE.with_name("low_rank_v5.npz"))  # saved from noisy_search(max_evals=400)
    longer = noisy_search(resume=old, max_evals=4000)
    chex.assert_trees_all_equal_shapes_and_dtypes(old._state, longer._state)
    assert longer.mean @ longer.mean < old.mean @ old.mean / 2
