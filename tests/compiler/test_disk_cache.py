import dataclasses
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from psajax.compiler import compiling, disk_cache, fingerprint, source, store
from psajax.core import correction
from psajax.generation.structure import Structure
from psajax.kernels import lanes
from psajax.strategy import PSACMAES

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="nothing is kept where no owner can be checked")


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("PSAJAX_CACHE_MB")
    return tmp_path / "psajax" / "programs"


@pytest.fixture
def as_imported(monkeypatch):
    """Whatever other tests have patched, and however lately a file was edited."""
    monkeypatch.setattr(source, "digest", lambda: "source")
    monkeypatch.setattr(source, "_as_imported", {})
    source.note_imported()


def entry(folder):
    (path,) = folder.iterdir()
    return path


def replace_by_link(path):
    path.symlink_to(path.rename(path.parent.parent / "elsewhere"))


def replace_by_pipe(path):
    path.unlink()
    os.mkfifo(path, 0o600)


HARMS = {
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "empty": lambda path: path.write_bytes(b""),
    "one byte changed": lambda path: path.write_bytes(path.read_bytes().replace(b"content", b"contest")),
    "others may write it": lambda path: path.chmod(0o602),
    "the group may write its folder": lambda path: path.parent.chmod(0o770),
    "a link": replace_by_link,
    "a pipe": replace_by_pipe,
    "a folder": lambda path: path.unlink() or path.mkdir(),
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_doubtful_entry_is_a_miss(folder, harm):
    store.write("key", b"content")
    assert store.read("key") == b"content"
    HARMS[harm](entry(folder))
    assert store.read("key") is None


def test_an_entry_of_another_key_or_owner_is_a_miss(folder, monkeypatch):
    store.write("key", b"content")
    (folder / "other.program").write_bytes(entry(folder).read_bytes())
    (folder / "other.program").chmod(0o600)
    assert store.read("other") is None
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert store.read("key") is None
    assert not store.is_usable()


def test_the_longest_unused_entries_make_room(folder, monkeypatch):
    monkeypatch.setenv("PSAJAX_CACHE_MB", "0.0035")
    for age, key in enumerate("abc"):
        store.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    store.read("a")
    store.write("d", bytes(1000))
    store.write("too large", bytes(4000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d"]


def test_the_commands_cache_is_private_and_within_the_limit(folder, monkeypatch):
    monkeypatch.setenv("PSAJAX_CACHE_MB", "0.0015")
    own = store.folder_for_jax()
    for age, name in enumerate(["old-cache", "new-cache"]):
        (own / name).write_bytes(bytes(1000))
        os.utime(own / name, (age, age))
    assert entry(store.folder_for_jax()).name == "new-cache"
    own.chmod(0o777)
    assert store.folder_for_jax() is None


def test_readers_beside_writers_see_whole_entries(folder):
    def turn(number):
        store.write("key", bytes([number]) * 100_000)
        return store.read("key")

    with ThreadPoolExecutor(8) as pool:
        assert all(len(content) == 100_000 and len(set(content)) == 1 for content in pool.map(turn, range(64)))
    assert entry(folder).name == "key.program"


@pytest.mark.parametrize("text", ["-1", "nan", "inf", "lots"])
def test_a_bad_limit_is_named(monkeypatch, text):
    monkeypatch.setenv("PSAJAX_CACHE_MB", text)
    with pytest.raises(ValueError, match="PSAJAX_CACHE_MB must be a number of megabytes, or 0"):
        store.limit()


def structure(*arguments, **keywords):
    return PSACMAES(*arguments, **keywords)._structure


def test_the_name_follows_the_settings_of_psajax_jax_and_xla(as_imported, monkeypatch):
    plain = structure(3)
    others = structure(4), structure(3, 64), structure(3, restarts="auto"), structure(3, factorization="diagonal")
    found = [fingerprint.fingerprint(each) for each in (plain, *others, 1, 1.0, True)]
    assert found[0] == fingerprint.fingerprint(structure(3))
    for setting in (jax.enable_x64(not jax.enable_x64.value), jax.default_matmul_precision("bfloat16")):
        with setting:
            found.append(fingerprint.fingerprint(plain))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math")
    found.append(fingerprint.fingerprint(plain))
    assert len(set(found) - {None}) == len(found)


def test_what_holds_a_callers_code_or_data_has_no_name(as_imported):
    class DescentState(Structure):
        pass

    def impostor(step):
        return step

    impostor.__module__, impostor.__qualname__ = correction.__name__, "correct"
    plain = structure(3)
    own_rules = [dataclasses.replace(plain, schedule=rule) for rule in (impostor, lambda step: step)]
    for foreign in (*own_rules, DescentState(**vars(plain)), np.ones(3), object()):
        assert fingerprint.fingerprint(plain, foreign) is None


@pytest.mark.parametrize(("owner", "name"), [(correction, "correct"), (Structure, "quartiles"), (lanes, "where_or")])
def test_a_patched_psajax_names_nothing(as_imported, monkeypatch, owner, name):
    assert fingerprint.fingerprint(1)
    monkeypatch.setattr(owner, name, None)
    assert fingerprint.fingerprint(1) is None


def test_the_source_counts_only_if_it_is_older_than_the_import(tmp_path):
    digest, file, later = source.digest.__wrapped__, tmp_path / "rule.py", time.time_ns() + 10**12
    file.write_text("alpha = 1.4")
    first = digest(tmp_path, later)
    file.write_text("alpha = 1.5")
    assert len({first, digest(tmp_path, later), None}) == 3
    assert digest(tmp_path, file.stat().st_ctime_ns - 1) is None


def for_new_search(function, array=None):
    """As a new process would."""
    compiling.recent(disk_cache._DiskCached, function).cache_clear()
    return disk_cache.disk_cached(function, place=jax.devices("cpu")[0])(
        np.ones((2, 3), "f4") if array is None else array
    )


def test_a_program_is_compiled_once_unless_its_entry_is_lost(folder, as_imported, compiled):
    for harm, count in [(None, 1), (None, 1), ("cut short", 2), (None, 2)]:
        if harm:
            HARMS[harm](entry(folder))
        np.testing.assert_array_equal(for_new_search(lanes.lanes_last), np.ones((3, 2)))
        assert len(compiled) == count
    store.write(entry(folder).stem, b"whole, but no program")
    assert for_new_search(lanes.lanes_last).shape == (3, 2)


def test_loaded_and_new_programs_take_each_others_results(folder, as_imported):
    new, loaded = for_new_search(lanes.lanes_last), for_new_search(lanes.lanes_last)
    for result in (loaded, new, loaded):
        np.testing.assert_array_equal(for_new_search(lanes.lanes_first, result), np.ones((2, 3)))


@pytest.mark.parametrize("why", ["switched off", "no folder can be made", "the caller's function"])
def test_nothing_is_kept_and_nothing_fails(folder, as_imported, monkeypatch, tmp_path, why):
    if why == "switched off":
        monkeypatch.setenv("PSAJAX_CACHE_MB", "0")
    elif why == "no folder can be made":
        folder.parent.touch()
    assert for_new_search((lambda x: x.T) if "caller" in why else lanes.lanes_last).shape == (3, 2)
    assert not list(tmp_path.rglob("*.program"))


SEARCH = """
import json, sys, jax, numpy as np, psajax
log = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **more: log.append((event, more.get("fun_name"))))
shift = float(sys.argv[1])
result = psajax.minimize(lambda x: np.sum((x - shift) ** 2), np.ones(8), 1.0, "cma", jit=False, lower=-9, seed=0)
ours = [name for event, name in log if "backend_compile" in event and "lambda" not in name]
print(json.dumps({"x": result.x.tolist(), "mean": result.mean.tolist(), "compiled": len(ours)}))
"""


def test_a_new_process_loads_the_programs_and_makes_the_same_run(python, tmp_path):
    """In 8-D they call LAPACK. The first process leaves them in JAX's cache, from which they must not be saved."""

    def search(shift, **variables):
        variables |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        done = python("-c", SEARCH, shift, **variables)
        assert not done.stderr
        return json.loads(done.stdout)

    off, cold, warm, other = search(2, PSAJAX_CACHE_MB="0"), search(2), search(2), search(3)
    assert off == cold == warm | {"compiled": 5}
    assert warm["compiled"] == other["compiled"] == 0
    np.testing.assert_allclose(other["x"], 3, atol=1e-5)


CALLS = """
import optuna, psajax
optuna.logging.disable_default_handler()
bowl, common = lambda x: ((x - 1.3) ** 2).sum(), {"seed": 0, "max_evals": 200, "lower": -5}
mixed = {"constraints": lambda x: x[0] - 1, "integrality": [0, 0, 1]}
for more in ({"jit": True, "method": "cma"}, {"jit": False, "history": True} | mixed):
    first = psajax.minimize(bowl, [0, 0, 0], 1, **common, **more)
    print(psajax.minimize(bowl, [0, 0, 0], 1, resume=first, **common | {"max_evals": 400}, **more).x.tolist())
study = optuna.create_study(sampler=psajax.optuna.Sampler(0))
study.optimize(lambda trial: trial.suggest_float("x", -1, 1) ** 2 + trial.suggest_int("i", 0, 5), n_trials=30)
print(study.best_params)
"""


@pytest.mark.slow
def test_every_client_gives_the_same_with_all_some_or_none_of_its_programs_kept(python, tmp_path):
    def calls():
        return python("-c", CALLS, XDG_CACHE_HOME=str(tmp_path / "cache")).stdout

    cold, warm = calls(), calls()
    entries = sorted(tmp_path.rglob("*.program"), key=os.path.getmtime)
    for path in entries[::2]:
        path.unlink()
    assert len(entries) > 8
    assert cold == warm == calls()


def test_a_limit_beyond_the_machines_memory_reads_only_the_entry(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PSAJAX_CACHE_MB", "1e9")
    store.write("key", b"content")
    assert store.read("key") == b"content"
