import csv
import functools
import os
import time

import numpy as np
import pytest


def test_a_run_matches_only_with_the_same_mean_and_evaluations(script):
    reference = {"mean": np.ones((4, 2)), "nfev": np.full(4, 9)}
    found = {"mean": np.array([[1, 1], [1, 1.0001], [1, 1.1], [1, 1]]), "nfev": np.array([9, 9, 9, 8])}
    assert script("studies.device.checks").share_that_matches(found, reference, 1e-3) == 0.5


def test_a_row_comes_as_soon_as_it_is_known_and_survives_its_peer(script):
    rows, asked = script("studies.device.workers"), []

    def run(tasks):
        for task in tasks:
            asked.append(task)
            yield {"error": "broken"} if task == "bad" else {"ns": 2}

    combined = lambda *found: {"known": sum("ns" in each for each in found)}  # noqa: E731
    plans = [rows.Planned({"job": 1}, ("good",), combined, ("bad",)), rows.Planned({"job": 2}, ("bad",), combined)]
    finished = rows.finished(plans, run)
    assert next(finished) == {"job": 1, "known": 1, "failed_peer": "broken"}
    assert len(asked) == 2
    assert next(finished) == {"job": 2, "verdict": "FAILED: broken"}


@pytest.mark.slow
def test_a_crash_an_error_and_a_hang_each_cost_only_their_own_task(script):
    workers = script("studies.device.workers")
    tasks = [(os._exit, 3), (int, "x"), (functools.partial, time.sleep, 600), (functools.partial, dict, {"ns": 1})]
    tasks = [workers.Task(prepare, tuple(arguments)) for prepare, *arguments in tasks]
    crash, error, hang, good = workers.results_of(tasks, 4, time.monotonic() + 200, patience=20)
    assert (crash, hang, good) == ({"error": "the process crashed"}, {"error": "out of time"}, {"ns": 1})
    assert error["error"].startswith("ValueError")


@pytest.mark.slow
def test_the_check_of_a_device_runs_on_a_cpu_and_saves_its_rows(python, root, tmp_path):
    printed = python(root / "scripts" / "check_device.py", "same_runs", "batches", "--quick", "--out", "found").stdout
    assert "verdict: ok" in printed
    with (tmp_path / "found" / "batches.csv").open() as file:
        assert float(next(csv.DictReader(file))["speed_over_evosax"]) > 0
