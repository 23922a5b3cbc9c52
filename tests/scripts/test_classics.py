import csv

import numpy as np
import pytest
from scipy import optimize


@pytest.fixture
def trials(script):
    return script("studies.classics")


def test_each_formula_and_its_data_give_the_published_minimum(trials):
    wrong = {}
    for name, problem in trials.PROBLEMS.items():
        unit = np.where(problem.solution == 0, 1, np.abs(problem.solution))
        found = optimize.minimize(
            lambda scaled, problem=problem, unit=unit: problem(scaled * unit),
            problem.solution / unit,
            method="Nelder-Mead",
            bounds=optimize.Bounds(*problem.box / unit),
            options={"xatol": 1e-9, "fatol": np.inf, "maxfev": 20_000, "adaptive": problem.dim > 2},
        )
        if abs(found.fun - problem.minimum) > (problem.target - problem.minimum) / 10:
            wrong[name] = (found.fun, problem.minimum)
    assert wrong == {}


def test_the_halves_share_no_problem(trials):
    assert sorted(trials.HALVES["tuning"] + trials.HALVES["untuned"]) == sorted(trials.PROBLEMS)
    assert len(trials.PROBLEMS) == sum(map(len, trials.FAMILIES.values()))


def test_a_trial_ends_at_the_evaluation_that_decides_it(trials):
    short = trials.run(trials.Trial("evolution", "branin", 1, 25))
    assert (short["evaluations"], short["solved"]) == (25, False)
    needed = trials.run(trials.Trial("annealing", "branin", 1, 10_000))["evaluations"]
    outcomes = [trials.run(trials.Trial("annealing", "branin", 1, budget))["solved"] for budget in (needed - 1, needed)]
    assert outcomes == [False, True]


def test_the_ratios_leave_out_what_only_one_solves_and_count_it(script):
    report = script("studies.report")
    costs = {"ours": [[10, 30], [50, None], [None, None]], "theirs": [[40, 40], [25, 25], [5, None]]}
    records = [
        {"algorithm": name, "problem": problem, "solved": cost is not None, "evaluations": cost or 150}
        for name, problems in costs.items()
        for problem, runs in enumerate(problems)
        for cost in runs
    ]
    ours, theirs = report.against_the_first(report.erts_of(records, "problem"))
    assert (ours["runs solved, %"], theirs["both solve"], theirs["only this solves"]) == (50, 2, 1)
    assert (theirs["ERT ratio"], theirs["at worst"]) == pytest.approx((2, 8))


@pytest.mark.slow
def test_the_benchmark_runs(python, root, tmp_path):
    flags = "--algorithms cma annealing --problems himmelblau --runs 2 --jobs 1 --out classics"
    python(root / "scripts" / "benchmark_classics.py", *flags.split())
    rows = csv.DictReader((tmp_path / "classics" / "ert.csv").read_text().splitlines())
    assert [(row["algorithm"], row["solved"]) for row in rows] == [("cma", "2"), ("annealing", "2")]
