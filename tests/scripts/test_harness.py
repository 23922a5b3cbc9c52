import json
import sys

import jax
import pytest
from matplotlib.figure import Figure


@pytest.fixture
def trials(script):
    return script("studies.trials")


@pytest.fixture
def start(script, monkeypatch, tmp_path):
    """Start a study with these flags. Its results and its docs are under `tmp_path`."""
    module = script("studies.study")
    monkeypatch.setattr(module, "DOCS", tmp_path / "docs")

    def start(flags, **keywords):
        arguments = ["scripts/benchmark_bbob.py", *flags.split(), "--out", str(tmp_path / "out")]
        monkeypatch.setattr(sys, "argv", arguments)
        study = module.Study("bbob", "", jobs=0, **keywords)
        study.add_whole("--budget", 100, "", least=10)
        study.add_range("--seeds", (1, 2), "")
        study.add_choices("--functions", range(1, 5), groups={"even": [2, 4]})
        study.add_argument("--quick", action="store_true")
        study.start()
        return study

    return start


def test_the_counter_notes_each_target_and_stops_within_a_batch(trials):
    counter = trials.Counter([10, 5, 1])
    counted = counter.wrap(lambda values: values)
    with counter.until_over():
        counted([20, float("nan"), 4])
        counted([7, 0, -1])
    assert (counter.hits, counter.spent, counter.solved) == ([3, 3, 5], 5, True)
    assert counter.trace == [(1, 20), (3, 4), (5, 0)]


def test_a_value_beyond_the_budget_does_not_count(trials):
    counter = trials.Counter([0], budget=10)
    with counter.until_over():
        counter.wrap(lambda values: values, cost=4)([3, 2, 0])
    assert (counter.spent, counter.solved) == (8, False)


def test_only_missing_trials_run_and_each_stores_its_origin(trials, tmp_path):
    log, ran = tmp_path / "trials.jsonl", []
    first, second = trials.Trial("auto", "one"), trials.Trial("auto", "two")

    def run(trial):
        ran.append(trial)
        return {"number": len(ran)}

    trials.records_of([first], run, log)
    log.write_text(log.read_text() + '\n{"algorithm": "au')
    records = trials.records_of([second, first, second], run, log)
    assert [record["number"] for record in records] == [2, 1]
    assert records[0]["jax"] == jax.__version__ and records[0]["commit"] and records[0]["hardware"]
    assert trials.records_of([first], run, log, resume=False)[0]["number"] == 3


@pytest.mark.parametrize(
    ("old", "fields"),
    [
        ({"algorithm": "a", "function": 3, "dim": 5, "instance": 2, "budget": 9}, ("a", 3, 2, 9, 5)),
        ({"algorithm": "a", "problem": "p", "seed": 2, "budget": 9}, ("a", "p", 2, 9)),
        ({"method": "a", "function": 3, "dim": 5, "instance": 2, "budget": 9}, ("a", 3, 2, 9, 5)),
        ({"algorithm": "a", "task": "p", "seed": 2, "episodes": 9}, ("a", "p", 2, 9)),
        ({"algorithm": "a", "shape": "p", "dim": 5, "decades": 4, "seed": 2}, ("a", "p", 2, 0, 5, 4)),
        ({"sampler": "a", "space": "both", "function": 3, "instance": 2}, ("a", 3, 2, 0, 0, "both")),
        ({"study": "host", "problem": "p", "algorithm": "a", "seeds": 3, "budget": 9}, ("a", "p", 0, 0, 0, "host", 3)),
    ],
)
def test_a_log_of_the_first_format_resumes(trials, tmp_path, old, fields):
    log = tmp_path / "trials.jsonl"
    log.write_text(json.dumps({"format_version": 1, "outcome": 7} | old))
    (record,) = trials.records_of([trials.Trial(*fields)], lambda trial: {"outcome": 0}, log)
    assert record["outcome"] == 7


def test_flags_become_whole_numbers_ranges_and_lists(start):
    flags = start("--budget 2e4 --seeds 3 5 --functions 4 even 1").flags
    assert (repr(flags.budget), flags.seeds, flags.functions) == ("20000", range(3, 6), [4, 2, 1])


@pytest.mark.parametrize(
    "flags", ["--budget 9", "--budget 10.5", "--seeds 5 3", "--functions 7", "--quick --publish", "--name ../a"]
)
def test_a_bad_flag_is_refused_by_name(start, capsys, flags):
    with pytest.raises(SystemExit):
        start(flags)
    assert flags.split()[0] in capsys.readouterr().err


def test_a_study_of_speed_measures_afresh_unless_it_is_told_to_resume(start, trials):
    def seconds(flags, measured):
        return start(flags, resumes=False).run([trials.Trial("a", "p")], lambda _: {"s": measured})[0]["s"]

    assert [seconds("", 1), seconds("", 2), seconds("--resume", 3)] == [1, 2, 2]


@pytest.mark.parametrize(
    ("flags", "part", "written"),
    [
        ("", "", []),
        ("--publish", "", ["benchmarks/tables/bbob.md", "figures/ecdf.png"]),
        ("--publish", "psa", ["benchmarks/tables/bbob-psa.md", "figures/bbob-psa.png"]),
        ("--publish --name mine", "", ["benchmarks/tables/mine.md", "figures/mine.png"]),
    ],
)
def test_only_publishing_writes_into_the_docs(start, tmp_path, flags, part, written):
    start(flags).report([{}], {"A caption.": [{"a": 1}]}, {}, part, ("ecdf", Figure()))
    assert sorted(path.relative_to(tmp_path / "docs").as_posix() for path in tmp_path.glob("docs/**/*.*")) == written


def test_the_last_line_tells_where_the_results_came_from(start, tmp_path):
    records = [{"commit": "abc", "hardware": "a CPU", "jax": "0.10"}, {"commit": "def", "hardware": "a CPU"}]
    start("--budget 2e4 --publish").report(records, {"A caption.": [{"a": 1}, {"b": 2}]}, {})
    last = (tmp_path / "docs/benchmarks/tables/bbob.md").read_text().splitlines()[-1]
    assert last.endswith(
        "python scripts/benchmark_bbob.py --budget 2e4 --publish`. "
        "Commit: abc and def. Hardware: a CPU. JAX: 0.10 and unknown."
    )
