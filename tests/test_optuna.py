import functools
import gc
import json
import pickle
import time
import warnings

import jax
import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

import psajax
from psajax.optuna import Sampler, store
from psajax.optuna.history import TrialHistory
from psajax.optuna.sharing import SharedSearch

optuna.logging.set_verbosity(optuna.logging.ERROR)


@pytest.fixture(scope="module", autouse=True)
def _close_databases():
    """Optuna leaves that to the collector, whose warnings would fall into some later test."""
    yield
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        gc.collect()


@pytest.mark.slow
class TestOptunasOwn(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return functools.partial(Sampler, 0)


def mixed(trial, kinds=("a", None, "c", 4)):
    rate, share = trial.suggest_float("rate", 1e-6, 1, log=True), trial.suggest_float("share", 0, 1, step=0.05)
    layers, kind = trial.suggest_int("layers", 1, 30), trial.suggest_categorical("kind", kinds)
    return (np.log10(rate) + 4) ** 2 + 10 * (share - 0.85) ** 2 + (layers - 7) ** 2 / 10 + (kind is not None)


def new_study(**keywords):
    return optuna.create_study(sampler=Sampler(0), **keywords)


def attributes(study):
    return study._storage.get_study_system_attrs(study._study_id)


def stored(study):
    """The search as a new process finds it."""
    shared = SharedSearch(study, 0)
    return shared._adopted(None, store.Store(study).read(), shared.history.streaks.space())


def bowl(trial, names="xy", high=5):
    return sum((trial.suggest_float(name, -5, high) - 1) ** 2 for name in names)


@pytest.mark.slow
def test_a_mixed_space_is_solved_despite_failed_and_pruned_trials():
    def objective(trial):
        value = -mixed(trial)
        if trial.params["layers"] > 8 and trial.number > 1:
            raise OSError
        trial.report(value + 100, 1)
        if value < -3:
            raise optuna.TrialPruned
        if trial.number % 2:
            trial.suggest_float("outside the common space", 0, 1)
        return value

    study = new_study(direction="maximize")
    study.enqueue_trial({"rate": 1e-3, "share": 0.7, "layers": 9, "kind": "a"})
    study.enqueue_trial({"rate": 1e-3, "share": 0.7, "layers": 9, "kind": "c"})
    study.optimize(objective, n_trials=400, catch=OSError)
    assert {trial.state for trial in study.trials} == {TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL}
    assert study.best_value > -1e-4


@pytest.mark.parametrize("least", [-np.inf, 0], ids=["always set", "set when violated"])
@pytest.mark.slow
def test_constraints_are_heeded(least):
    def objective(trial):
        x, y = trial.suggest_float("x", -3, 3), trial.suggest_float("y", -3, 3)
        if 2 - x - y > least:
            trial.set_constraint("line", 2 - x - y)
        return x**2 + y**2

    study = new_study()
    study.optimize(objective, n_trials=250)
    assert study.best_value == pytest.approx(2, abs=1e-4 if least else 1e-2)


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_choices_may_be_any_objects():
    study = new_study()
    study.optimize(lambda trial: trial.suggest_categorical("shape", [(8, 8), (4,), abs]) != (4,), n_trials=60)
    assert np.mean([trial.value for trial in study.trials[-20:]]) < 0.5


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_choices_that_a_storage_turns_into_lists_are_learnt(tmp_path):
    study = new_study(storage=f"sqlite:///{tmp_path}/study.db")
    study.optimize(lambda trial: mixed(trial, [(64,), (64, 64)]) + 99 * len(trial.params["kind"]), n_trials=45)
    assert np.mean([len(trial.params["kind"]) for trial in study.trials[-15:]]) < 1.35


@pytest.mark.parametrize(("names", "high"), [("xy", 4), ("xy", 6), ("x", 5), ("xz", 5)])
@pytest.mark.parametrize("before", [1, 40])
@pytest.mark.slow
def test_a_changed_space_is_followed(before, names, high):
    study = new_study()
    study.optimize(functools.partial(bowl, names=names, high=high), n_trials=before)
    study.optimize(bowl, n_trials=100)
    assert min(trial.value for trial in study.trials[before:]) < 1e-12


def test_copies_of_a_sampler_begin_with_other_trials():
    storage, copies = optuna.storages.InMemoryStorage(), [pickle.dumps(Sampler()), pickle.dumps(Sampler(0))] * 4
    workers = [
        optuna.create_study(storage=storage, sampler=pickle.loads(copy), study_name="shared", load_if_exists=True)
        for copy in copies
    ]
    assert len({bowl(worker.ask()) for worker in workers}) == 8


def on_a_lattice(trial, high=30):
    return sum((trial.suggest_int(name, 0, high) - 2) ** 2 for name in "ab")


@pytest.mark.parametrize(("high", "trials", "distinct"), [(30, 200, 200), (8, 90, 81)])
@pytest.mark.slow
def test_no_point_is_tried_again_while_others_are_left(high, trials, distinct):
    study = new_study()
    study.optimize(functools.partial(on_a_lattice, high=high), n_trials=trials)
    assert len({tuple(trial.params.values()) for trial in study.trials[:distinct]}) == distinct
    assert study.best_value == 0


def test_points_are_tried_again_once_values_show_noise():
    study, random = new_study(), np.random.default_rng(0)
    for _ in range(2):
        study.enqueue_trial(dict.fromkeys("ab", 9))
    study.optimize(lambda trial: on_a_lattice(trial) + random.normal() / 10, n_trials=200)
    assert len({tuple(trial.params.values()) for trial in study.trials}) < 180


@pytest.mark.slow
def test_the_default_device_is_left_alone():
    with jax.default_device("tpu"):  # there is none
        study = new_study()
        study.optimize(mixed, n_trials=20)
    assert stored(study).record.opened > 0


def test_it_restarts():
    study = new_study()
    study.optimize(lambda t: t.suggest_int("a", 0, 9) + t.suggest_int("b", 0, 9), n_trials=700)
    assert study.best_value == 0
    assert max(map(int, stored(study).record.chances)) >= 2


def test_a_study_resumes_from_its_storage_as_if_undisturbed(tmp_path):
    whole, storage = new_study(), f"sqlite:///{tmp_path}/study.db"
    whole.optimize(mixed, n_trials=45)
    for trials in (20, 25):
        study = new_study(storage=storage, study_name="parts", load_if_exists=True)
        study.optimize(mixed, n_trials=trials)
    assert [trial.params for trial in study.trials] == [trial.params for trial in whole.trials]
    assert isinstance(pickle.loads(pickle.dumps(study.sampler)), Sampler)


@pytest.mark.parametrize("version", range(1, store.FORMAT_VERSION + 1))
def test_the_sample_of_each_format_goes_on(root, version):
    text, study = (root / "tests" / "data" / f"optuna_v{version}.json").read_text(encoding="utf-8"), new_study()
    sample = {"psajax:search": text} if version == 1 else json.loads(text)  # the study's system attributes
    record = json.loads(store.Stored(sample).snapshot())
    study.optimize(mixed, n_trials=max(record["seen"], 30))
    assert stored(study).record.seed != record["seed"]
    for key, value in sample.items():
        study._storage.set_study_system_attr(study._study_id, key, value)
    study.optimize(mixed, n_trials=20)
    assert stored(study).record.seed == record["seed"]
    assert stored(study).record.opened > 30


def test_the_header_keeps_its_keys(root):
    sample = store.Stored(json.loads((root / "tests" / "data" / "optuna_v2.json").read_text(encoding="utf-8")))
    assert sample.header().text() == sample.text


def test_a_newer_format_is_refused():
    study = new_study()
    study.optimize(mixed, n_trials=1)
    study._storage.set_study_system_attr(study._study_id, "psajax:search", '{"version": 3}')
    with pytest.raises(psajax.CheckpointError, match="upgrade"):
        study.optimize(mixed, n_trials=1)


class Narrow(optuna.storages.InMemoryStorage):
    """Its attributes are limited, as MySQL's are, and some writes of them fail."""

    def __init__(self, longest, fails=()):
        super().__init__()
        self.longest, self.fails, self.written = longest, fails, []

    def set_study_system_attr(self, study_id, key, value):
        self.written.append(len(json.dumps(value)))
        if self.written[-1] > self.longest or len(self.written) in self.fails:
            raise OSError("Data too long")
        super().set_study_system_attr(study_id, key, value)


@pytest.mark.filterwarnings("error")
def test_the_search_is_saved_in_parts_and_seldom_whole(monkeypatch):
    monkeypatch.setattr(store, "LONGEST", 1500)
    study = new_study(storage=(storage := Narrow(3000)))
    study.optimize(mixed, n_trials=250)
    header = store.Store(study).read().header()
    assert header.parts > 2
    assert sum(storage.written) < 6 * header.size
    assert stored(study).text() == study.sampler._view(study).shared._search.text()


@pytest.mark.parametrize("fails", [{1}, {2}, {3, 4}, range(3, 999), range(999)], ids=str)
def test_a_failed_save_warns_once_and_changes_no_trial(fails):
    calm, troubled = new_study(), new_study(storage=Narrow(np.inf, fails))
    calm.optimize(mixed, n_trials=40)
    with pytest.warns(UserWarning, match="Data too long") as caught:
        troubled.optimize(mixed, n_trials=40)
    assert len(caught) == 1
    assert [trial.params for trial in troubled.trials] == [trial.params for trial in calm.trials]
    assert len(fails) > 2 or stored(troubled).record == stored(calm).record


@pytest.mark.parametrize("key", ["psajax:search", "psajax:search:0:0"])
def test_a_torn_save_begins_a_new_search(key):
    study = new_study()
    study.optimize(mixed, n_trials=30)
    study._storage.set_study_system_attr(study._study_id, key, attributes(study)[key][:-9])
    study.sampler = Sampler(0)
    study.optimize(mixed, n_trials=2)
    assert stored(study).record.opened >= 29


def assert_none_is_wasted(study):
    study.optimize(mixed, n_trials=1)
    search, rates = stored(study), [trial.params["rate"] for trial in study.trials[12:]]
    assert len(search.record.waiting) + len(study.trials) - search.record.seen <= 8
    assert search._run.result.nfev == search.record.seen - len(search.record.waiting)
    assert len(set(rates)) == len(rates)


def test_threads_waste_no_trial():
    study = new_study()
    study.optimize(lambda trial: (mixed(trial), time.sleep(trial.number % 3 / 100))[0], n_trials=120, n_jobs=4)
    assert_none_is_wasted(study)


def test_samplers_that_share_only_a_storage_waste_no_trial():
    storage, random = optuna.storages.InMemoryStorage(), np.random.default_rng(0)
    workers = [new_study(storage=storage, study_name="shared", load_if_exists=True) for _ in range(3)]
    workers[0].optimize(mixed, n_trials=1)
    running = []
    for _ in range(150):
        trial = (worker := workers[random.integers(3)]).ask()
        running.append((worker, trial, mixed(trial)))
        while len(running) > random.integers(5, 15):
            worker, trial, value = running.pop(random.integers(len(running)))
            worker.tell(trial, value)
    for worker, trial, value in running:
        worker.tell(trial, value)
    assert_none_is_wasted(workers[0])
    assert workers[0].best_value < 0.5


def test_a_trial_reads_no_more_of_a_long_study(monkeypatch):
    study, reads = new_study(pruner=optuna.pruners.HyperbandPruner(max_resource=9)), []
    study.optimize(mixed, n_trials=100)
    for layers in range(300):
        study.enqueue_trial({"layers": 1 + layers % 30})
    study.optimize(mixed, n_trials=1)
    monkeypatch.setattr(TrialHistory, "_note", lambda *call, note=TrialHistory._note: (reads.append(call), note(*call)))
    study.optimize(mixed, n_trials=10)
    assert 10 <= len(reads) <= 50
