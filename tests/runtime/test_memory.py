import sys
import types

import pytest

from psajax import machine
from psajax.features.recipe import checked_structure
from psajax.runtime import history
from psajax.solve import memory


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes")],
)
def test_the_limit_of_any_enclosing_control_group_counts(monkeypatch, tmp_path, line, file):
    (tmp_path / "membership").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CONTROL_GROUPS", tmp_path)
    assert machine.available_bytes() == 1e6


def test_the_buffer_of_history_is_bounded_and_counted():
    page = history.numbers_per_row(checked_structure(1000, factorization="diagonal"), 8192, on_cpu=False)
    assert history.rows_per_call(page) * page * 4 < 1e8
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1e7})
    structure = checked_structure(2)
    memory.require_on_device(device, structure, 100, 0, 4)
    with pytest.raises(MemoryError, match="100 runs on each device"):
        memory.require_on_device(device, structure, 100, 10**7, 4)


UNDER_ULIMIT = """
import re, resource, jax, numpy as np, psajax
jax.numpy.zeros(1)
mapped = 1024 * int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (mapped + 3 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
psajax.minimize(psajax.functions.sphere, np.ones(7500), 1.0, "psa")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what is mapped")
def test_a_limit_on_the_address_space_counts(python):
    assert "MemoryError: one run of dimension 7,500" in python("-c", UNDER_ULIMIT, check=False).stderr
