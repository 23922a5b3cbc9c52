"""Blocks close ranks as their runs end, and no result shows it."""

import chex
import numpy as np
import pytest

import psajax
from psajax.batch.plans.choice import CPU
from psajax.features.recipe import checked_structure
from psajax.runtime.engines import blocks, devices

RUNS = 150


@pytest.fixture
def steps(monkeypatch):
    """The generations that blocks have made, in small blocks and short epochs."""
    made, work = [], devices.DeviceEngine._work
    monkeypatch.setattr(devices, "_block_lanes", lambda *_: 16)
    monkeypatch.setattr(devices, "cores", lambda: 2)
    monkeypatch.setattr(blocks, "_SHORTEST_EPOCH", 8)
    monkeypatch.setattr(devices.DeviceEngine, "_work", lambda *given: made.append(done := work(*given)) or done)
    return made


def search(**keywords):
    """Every tenth run has its optimum far away, so each block starts with a slow one."""
    centres = np.where(np.arange(RUNS) % 10 == 3, 1e4, 0) + np.linspace(0, 1, RUNS)
    call = {"runs": RUNS, "run_args": (centres,), "target": 1e-2, "max_popsize": 60, "history": True} | keywords
    return centres, psajax.minimize(lambda x, centre: ((x - centre) ** 2).sum(), [0, 0], 1, "psa", **call)


def contents(result):
    return result._state, {name: np.nan_to_num(column) for name, column in result.history.items()}


def test_finished_runs_leave_the_blocks_and_every_result_stays(steps, monkeypatch, compiled):
    with monkeypatch.context() as patch:
        patch.setattr(blocks.Blocks, "compact", lambda self, max_generations, threads: max_generations)
        _, apart = search()
    generations_apart = sum(made for made, _ in steps)
    steps.clear()
    compiled.clear()
    centres, together = search()
    assert together.success.all()
    np.testing.assert_allclose(together.x[:, 0], centres, atol=0.11)
    chex.assert_trees_all_equal(contents(together), contents(apart))
    assert sum(made for made, _ in steps) < 0.7 * generations_apart
    assert compiled == []


@pytest.mark.parametrize("generations", [5, 16, 27])
def test_a_search_that_goes_on_finds_the_lanes_that_it_had(steps, monkeypatch, generations):
    seen, states = [], blocks.Blocks.states
    monkeypatch.setattr(blocks.Blocks, "states", lambda self: seen.append([b.slots for b in self]) or states(self))
    _, whole = search(max_generations=1000)
    _, resumed = search(max_generations=1000, resume=search(max_generations=generations)[1])
    chex.assert_trees_all_equal(contents(resumed), contents(whole))
    np.testing.assert_array_equal(seen[-1], seen[0])
    assert (np.diff(np.ravel(seen[0])) < 0).any()


def test_two_threads_share_a_pinned_batch_with_little_padding():
    for dim, popsize in ((2, 168), (10, 10), (21, 45)):
        structure = checked_structure(dim, popsize, min_popsize=popsize)
        runs = np.arange(128, 5000, 37)
        lanes = np.array([devices._block_lanes(CPU, structure, int(each), 2) for each in runs])
        assert (-(-runs // (2 * lanes)) * 2 * lanes <= 1.2 * runs).all()
        assert not (lanes % 8).any()
