import csv
import json

import numpy as np
import pytest


def test_the_expected_running_time_charges_failures_to_the_successes(script):
    trials = [{"hits": [100] * 46 + [150] * 5, "evaluations": 160}, {"hits": [5] * 45, "evaluations": 1000}]
    cell = {"algorithm": "auto", "problem": 1, "dim": 5, "budget": 1000}
    _, (row,) = script("studies.bbob").summarize([cell | each for each in trials])
    assert (row["solved"], row["ert"], row["low"], row["high"]) == (1, 1100, 100, float("inf"))
    assert row["published_bipop"] == 647


@pytest.mark.slow
def test_the_bbob_benchmark_goes_on_where_it_stopped(python, root, tmp_path):
    pytest.importorskip("ioh")
    flags = "--algorithms auto --functions 1 --dims 2 --budget 500 --jobs 1 --out bbob --instances 1 3"
    log = tmp_path / "bbob" / "trials.jsonl"
    log.parent.mkdir()
    trial = {"algorithm": "auto", "function": 1, "dim": 2, "instance": 1, "budget": 1000}
    log.write_text(json.dumps(trial | {"evaluations": 9000, "hits": []}) + '\n{"algorithm": "au')
    python(root / "scripts" / "benchmark_bbob.py", *flags.split())
    (row,) = csv.DictReader((log.parent / "ert.csv").read_text().splitlines())
    assert (row["trials"], row["solved"]) == ("3", "2")
    assert 4500 < float(row["ert"]) < 5000


@pytest.mark.slow
def test_the_speed_benchmark_runs(python, root, tmp_path):
    python(root / "scripts" / "benchmark.py", "masking", "--quick", "--out", "speed")
    (row,) = csv.DictReader((tmp_path / "speed" / "masking.csv").read_text().splitlines())
    assert 1 < float(row["rows_per_live_row"]) < 4  # the whole buffer would be over 100


def test_a_comparison_tells_a_loss_from_noise(script):
    against, random = script("studies.speed.against"), np.random.default_rng(0)

    def taking(seconds):
        return lambda: seconds * random.lognormal(0, 0.05)

    rows = [against.compared(taking(2), taking(now), 12) for now in (2, 2.4, 1.6)]
    assert [row["verdict"] for row in rows] == ["level", "slower", "faster"]
    assert [row["now_over_then"] for row in rows] == pytest.approx([1, 1.2, 0.8], rel=0.06)
    with pytest.raises(ValueError, match="'no such commit' is none"):
        against.package_at("no such commit")


def test_the_large_scale_summary_sets_running_times_beside_the_published_ones(script):
    suite = script("studies.large")
    cell = {"algorithm": "auto", "dim": 80}
    trials = [
        cell | {"problem": function, "evaluations": 1000, "error": error}
        for function in suite.COMPARED
        for error in (0.0, 1.0)
    ]
    rows = suite.summary(trials)
    assert {(row["ERT"], row["solved"], row["trials"]) for row in rows} == {(2000, 1, 2)}
    (mean,) = suite.over_vkd(rows)
    assert mean["ratio"] == pytest.approx(2000 / np.prod([row["VkD-CMA"] for row in rows]) ** 0.2)
    assert suite.over_vkd(rows[1:]) == []


@pytest.mark.slow
def test_both_sides_solve_a_badly_scaled_problem(script):
    pytest.importorskip("cma")
    scales = script("studies.scales")
    ours, theirs = (scales.run(scales.Trial(name, "sphere", 1, dim=3, variant=4)) for name in ("auto", "pycma"))
    assert ours["solved"] and theirs["solved"]
    assert 0.3 < ours["evaluations"] / theirs["evaluations"] < 3
