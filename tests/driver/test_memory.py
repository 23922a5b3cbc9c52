import types

import chex
import numpy as np
import pytest

import psajax
from psajax.driver import memory
from psajax.driver.api import request_of
from psajax.driver.engines import engine
from psajax.driver.inputs import problem
from psajax.driver.results import history


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes")],
)
def test_the_limit_of_any_enclosing_control_group_counts(monkeypatch, tmp_path, line, file):
    (tmp_path / "membership").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    assert memory.available_bytes() == 1e6


def test_the_buffer_of_history_is_bounded_and_counted():
    assert history.pages_per_call(8192, 1000) * 8192 * history.page_numbers(1000) * 4 < 1e8
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1e7})
    structure = psajax.PSACMAES(2)._structure
    memory.require_on_device(device, structure, 100, 0, 4)
    with pytest.raises(MemoryError, match="100 runs on each device"):
        memory.require_on_device(device, structure, 100, 10**7, 4)


def test_first_states_are_built_a_few_at_a_time(monkeypatch):
    def first_state():
        return problem.Problem(request_of(np.sum, [3, 4], 1, runs=10)).first_state()

    whole, sizes, build = first_state(), [], problem._init_runs
    monkeypatch.setattr(engine, "CHUNK_NUMBERS", 500)
    monkeypatch.setattr(problem, "_init_runs", lambda *given: sizes.append(len(given[-1][0])) or build(*given))
    chex.assert_trees_all_equal(first_state(), whole)
    assert sizes == [4, 4, 4]
