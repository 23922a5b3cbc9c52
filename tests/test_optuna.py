import functools
import json
import pickle
import time

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

import psajax
from psajax.optuna import Sampler
from psajax.optuna.ledger import Ledger
from psajax.optuna.search import Search

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwn(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return functools.partial(Sampler, 0)


def mixed(trial):
    rate, share = trial.suggest_float("rate", 1e-6, 1, log=True), trial.suggest_float("share", 0, 1, step=0.05)
    layers, kind = trial.suggest_int("layers", 1, 30), trial.suggest_categorical("kind", ["a", None, "c", 4])
    return (np.log10(rate) + 4) ** 2 + 10 * (share - 0.85) ** 2 + (layers - 7) ** 2 / 10 + (kind is not None)


def new_study(**keywords):
    return optuna.create_study(sampler=Sampler(0), **keywords)


def stored(study):
    return json.loads(study._storage.get_study_system_attrs(study._study_id)["psajax:search"])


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


def test_constraints_are_heeded():
    def objective(trial):
        x, y = trial.suggest_float("x", -3, 3), trial.suggest_float("y", -3, 3)
        trial.set_constraint("line", 2 - x - y)
        return x**2 + y**2

    study = new_study()
    study.optimize(objective, n_trials=250)
    assert study.best_value == pytest.approx(2, abs=1e-4)


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_choices_may_be_any_objects():
    study = new_study()
    study.optimize(lambda trial: trial.suggest_categorical("shape", [(8, 8), (4,), abs]) != (4,), n_trials=60)
    assert np.mean([trial.value for trial in study.trials[-20:]]) < 0.5


def test_it_restarts():
    study = new_study()
    study.optimize(lambda t: t.suggest_int("a", 0, 9) + t.suggest_int("b", 0, 9), n_trials=700)
    assert study.best_value == 0
    assert max(map(int, stored(study)["chances"])) >= 2


def test_a_study_resumes_from_its_storage_as_if_undisturbed(tmp_path):
    whole, storage = new_study(), f"sqlite:///{tmp_path}/study.db"
    whole.optimize(mixed, n_trials=45)
    for trials in (20, 25):
        study = new_study(storage=storage, study_name="parts", load_if_exists=True)
        study.optimize(mixed, n_trials=trials)
    assert [trial.params for trial in study.trials] == [trial.params for trial in whole.trials]
    assert isinstance(pickle.loads(pickle.dumps(study.sampler)), Sampler)


def test_a_search_stored_in_format_1_goes_on(root):
    text, study = (root / "tests" / "data" / "optuna_v1.json").read_text(encoding="utf-8"), new_study()
    study.optimize(mixed, n_trials=json.loads(text)["seen"])
    assert stored(study)["seed"] != json.loads(text)["seed"]
    study._storage.set_study_system_attr(study._study_id, "psajax:search", text)
    study.optimize(mixed, n_trials=20)
    assert stored(study)["seed"] == json.loads(text)["seed"]
    assert stored(study)["opened"] > json.loads(text)["opened"]
    study._storage.set_study_system_attr(study._study_id, "psajax:search", text.replace('"version": 1', '"version": 2'))
    with pytest.raises(psajax.CheckpointError, match="upgrade"):
        study.optimize(mixed, n_trials=1)


def assert_none_is_wasted(study):
    study.optimize(mixed, n_trials=1)
    record, rates = stored(study), [trial.params["rate"] for trial in study.trials[12:]]
    assert len(record["waiting"]) + len(study.trials) - record["seen"] <= 8
    learnt = Search.read(json.dumps(record), study.best_trial.distributions)._run.result.nfev
    assert learnt == record["seen"] - len(record["waiting"])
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
    monkeypatch.setattr(Ledger, "_note", lambda *call, note=Ledger._note: (reads.append(call), note(*call)))
    study.optimize(mixed, n_trials=10)
    assert 10 <= len(reads) <= 50
