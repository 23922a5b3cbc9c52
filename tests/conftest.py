import functools
import gc
import importlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each process takes most of a GPU's memory
os.environ["PSAJAX_CACHE_MB"] = "0"
gc.set_threshold(100_000, 50, 1000)  # tracing makes many objects that live long


def pytest_configure(config):
    """Compiling is most of the suite's time, so XLA optimises less. Set XLA_FLAGS="" to compile as a user does."""
    is_old = jax.__version_info__ < (0, 11)  # at level 0 it rounds the same draw differently from program to program
    level = 0 if config.option.markexpr == "not slow" and not is_old else 1
    flags = f"--xla_backend_optimization_level={level} --xla_llvm_disable_expensive_passes"
    flags += " --xla_cpu_parallel_codegen_split_count=1" + " --xla_cpu_use_fusion_emitters=false" * is_old
    os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(scope="session", autouse=True)
def _share_programs():
    """A later test often needs one that an earlier test compiled."""
    from psajax.compiler import compiling

    compiling.REMEMBERED = 60


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def force(monkeypatch):
    """`force(name)` does what PSAJAX_PLAN does at import. It forgets the programs of the other plan."""
    from psajax.batch.plans import choice
    from psajax.compiler import compiling

    def force(name):
        monkeypatch.setattr(choice, "FORCED", choice.PLANS.get(name))
        monkeypatch.setattr(compiling, "recent", functools.cache(compiling.recent.__wrapped__))

    return force


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture
def script(root, monkeypatch):
    """Imports a module of `scripts`."""
    monkeypatch.syspath_prepend(root / "scripts")
    return importlib.import_module


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For subprocesses, which share compiled programs and leave the user's cache alone."""
    cache = tmp_path_factory.mktemp("cache")
    folders = {"XDG_CACHE_HOME": str(cache), "JAX_COMPILATION_CACHE_DIR": str(cache / "jax")}
    return os.environ | folders | {"PSAJAX_CACHE_MB": ""}


@pytest.fixture
def python(environment, tmp_path):
    def run(*arguments, check=True, **variables):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, env=environment | variables, cwd=tmp_path, capture_output=True, encoding="utf-8", timeout=280
        )
        assert not check or done.returncode == 0, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def _compile_log():
    log = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: log.append(details.get("fun_name")) if "backend_compile" in event else None
    )
    return log


@pytest.fixture
def compiled(_compile_log):
    """The names of the programs that XLA has compiled since the last `clear()`."""
    _compile_log.clear()
    return _compile_log
