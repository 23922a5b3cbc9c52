import csv
import json
import re

import numpy as np
import pytest

from psajax.cli import kappa_figures, main, reproduce, sweep


@pytest.fixture(autouse=True)
def _no_user_cache(monkeypatch, tmp_path):
    monkeypatch.setattr("psajax.cli._cache_compiled_programs", lambda: None)
    monkeypatch.chdir(tmp_path)


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_main_job_runs_with_no_arguments(python, root, tmp_path):
    done = python(
        root / "scripts" / "sweep_kappa.py", XLA_FLAGS="", JAX_COMPILATION_CACHE_DIR="", XDG_CACHE_HOME=str(tmp_path)
    )
    folder = tmp_path / "results" / "sweep"
    runs = rows(folder / "sweep.csv")
    assert len(runs) == 2 * 2 * 2 * 11 * 200
    assert all(float(run["error"]) < 1e-2 for run in runs if run["generations"] != "15")
    first = runs[0]
    assert float(first["score"]) == pytest.approx(
        sum(float(first[k]) for k in ("seconds", "error", "evaluations_per_generation"))
    )
    assert json.loads((folder / "settings.json").read_text())["versions"]["jax"]
    assert (folder / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "sweep.pdf").read_bytes().startswith(b"%PDF")
    assert all(word in done.stdout for word in ("cpu", "best κ", "±", "8.60"))
    assert re.fullmatch(
        r"Under the scaled rule, .*\. Under that rule, the paper's κ = 0.5 .*\.",
        " ".join(done.stdout.split("\n\n")[-1].split()),
    )
    assert any((tmp_path / "psajax").iterdir())


def summary_row(kappa, error):
    labels = {"function": "bowl", "equations": "printed", "correction": "scaled", "significance": 6, "kappa": kappa}
    ours = {"error": error, "error_ci95": 0.1, "evaluations_per_generation": 6, "seconds": 0.01, "score": error + 6.01}
    return labels | ours | {"paper_error": 2, "paper_evaluations_per_generation": 7, "paper_score": 41}


def test_the_findings_follow_from_the_numbers_and_the_figure_leaves_out_the_seconds():
    close, far = ([summary_row(0.2, 1.0), summary_row(0.5, error)] for error in (1.1, 3.0))
    assert "is 0.2 on bowl with the printed equations" in sweep.findings(far)[0]
    assert "clearly higher error than the best κ on bowl" in sweep.findings(far)[1]
    assert "within sampling error" in sweep.findings(close)[1]
    assert "not among" in sweep.findings(far[:1])[1]
    ours, papers = kappa_figures.kappa_sweep(far, 2, 200, 15).axes[-1].lines
    assert (list(ours.get_ydata()), list(papers.get_ydata())) == ([7, 9], [9, 9])


def test_the_figure_states_its_sizes_and_draws_no_line_to_kappa_zero():
    figure = kappa_figures.kappa_sweep([summary_row(kappa, 1 + kappa) for kappa in (0, 0.1, 0.2)], 3, 1200, 40)
    assert figure.get_suptitle().startswith("3-D, 1,200 runs per point, up to 40 generations")
    for ax in figure.axes:
        assert sorted(list(line.get_xdata()) for line in ax.lines) == [[0], [0], [0.1, 0.2], [0.1, 0.2]]
    assert "κ = 0: no correction" in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize(("least", "scale"), [(1e-3, "log"), (0, "linear")])
def test_a_row_of_the_figure_has_one_kind_of_axis_and_a_constant_stays_flat(least, scale):
    wide = [summary_row(0.2, least), summary_row(0.5, 100)]
    flat = [summary_row(kappa, 2 + kappa / 1000) | {"function": "flat"} for kappa in (0.2, 0.5)]
    errors = kappa_figures.kappa_sweep(wide + flat, 2, 200, 15).axes[:2]
    assert [ax.get_yscale() for ax in errors] == [scale, scale]
    low, high = errors[1].get_ylim()
    assert high > 3 * low
    assert low < 2 < high


def test_the_figure_of_running_times_shows_what_was_never_solved(tmp_path):
    def row(function, rule, kappa, ert):
        labels = {"function": function, "dim": 5, "correction": rule, "kappa": kappa, "significance": None}
        shares = {"solved": float(ert < np.inf), "targets_reached": 0.5}
        return labels | shares | {"ert": ert, "low": ert / 2, "high": np.inf}

    settings = [("original", None, 900), ("none", None, 800), ("scaled", 0.5, np.inf), ("scaled", 1, 700)]
    rows = [row("easy", *each) for each in settings] + [row("hard", *each[:2], np.inf) for each in settings]
    figure = kappa_figures.running_times(rows, 8, 2000)
    kappa_figures.save(figure, tmp_path, "times")
    assert figure.get_suptitle().startswith("5-D, 8 runs per point, up to 10,000 evaluations")
    easy, hard = figure.axes[:2]
    lines = {line.get_label(): line for line in easy.lines}
    assert list(lines["original rule"].get_ydata()) == [900, 900]
    np.testing.assert_array_equal(lines["scaled rule"].get_ydata(), [np.nan, 700])
    assert list(lines["no run solved"].get_xdata()) == [0.5]
    assert 100 < easy.get_ylim()[0] < easy.get_ylim()[1] < 10_000
    assert "original rule: no run solved" in hard.get_title()


def test_the_help_and_the_tables_legend_explain_the_terms(capsys):
    with pytest.raises(SystemExit):
        main(["sweep", "--help"])
    for text in (capsys.readouterr().out, sweep.report([summary_row(0.5, 1.0)])):
        explained = re.findall(r"(?m)^ *(\w+)  +the ", text)
        assert {"printed", "standard", "scaled", "reformulated", "L"} <= set(explained)


def test_large_numbers_stay_apart_in_the_table():
    rows = [
        summary_row(0.2, np.float64(1)),
        summary_row(0.5, 3e6) | {"error_ci95": 2e6, "evaluations_per_generation": 1e6},
    ]
    *_, small, large = sweep._block(rows).splitlines()
    assert large.split("|")[1].split() == ["3,000,000", "±", "2,000,000", "1,000,000", "3,000,006"]
    assert small.rindex("|") == large.rindex("|")


def test_a_users_own_function(tmp_path):
    (tmp_path / "my_bowl.py").write_text("def f(x):\n    return ((x - 1) ** 2).sum() + 5\n")
    flags = (
        "--function my_bowl:f --start -3 3 --optimum 5 --dim 3 --kappa 0.9,1 --runs 8 --generations 60 --dtype float32"
    )
    assert main(["sweep", *flags.split(), "--equations", "standard", "--out", "own"]) == 0
    runs = rows(tmp_path / "own" / "sweep.csv")
    assert len(runs) == 2 * 2 * 8
    pdf = (tmp_path / "own" / "sweep.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf
    assert all(float(run["error"]) < 1e-2 for run in runs)


@pytest.mark.slow
def test_bbobs_functions_with_running_times(tmp_path):
    flags = "--function f1 f22 sphere --kappa 0,0.5 --significance 2 6 --runs 8 --generations 80 --budget 2000"
    assert (
        main(["sweep", *flags.split(), "--correction", "reformulated", "--equations", "standard", "--out", "bbob"]) == 0
    )
    runs, times = (rows(tmp_path / "bbob" / name) for name in ("sweep.csv", "sweep_ert.csv"))
    assert all(float(run["error"]) < 1e-2 for run in runs if run["function"] == "f1")
    assert len({round(float(run["error"]), 1) for run in runs if run["function"] == "f22"}) > 2
    on_f1 = [row for row in times if row["function"] == "f1"]
    assert [row["correction"] for row in on_f1] == ["original", "none", "reformulated", "reformulated"]
    assert all(100 < float(row["ert"]) < 1000 for row in on_f1)
    assert len(list((tmp_path / "bbob" / "runs_8_seed_0").glob("*.npz"))) == len(times)
    assert (tmp_path / "bbob" / "sweep_ert.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "bbob" / "sweep_ert.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_every_part_of_the_paper_is_reproduced(python, root, tmp_path):
    done = python(root / "scripts" / "reproduce_paper.py", "--quick", "--out", "paper")
    assert all(f"] {part}:" in done.stdout for part in reproduce.PARTS)
    runs = rows(tmp_path / "paper" / "comparison.csv")
    assert {"function", "equations", "correction", "error", "evaluations_per_generation"} <= set(runs[0])
    assert len(runs) == 8 * 32
    assert len(list((tmp_path / "paper").glob("*.png"))) == 11


def test_a_part_runs_alone(tmp_path, capsys):
    assert main(["reproduce", "theorem2", "--out", "part"]) == 0
    assert "6 to 101" in capsys.readouterr().out
    assert {path.stem for path in (tmp_path / "part").iterdir()} == {"theorem2", "settings"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("sweep --kappa 1.5", "--kappa must be between 0 and 1"),
        ("sweep --kappa half", "--kappa takes numbers"),
        ("sweep --runs 0", "--runs must be at least 1"),
        ("sweep --runs 1000000000", "GB"),
        ("sweep --runs many", "--runs"),
        ("sweep --function rastrign", "did you mean 'rastrigin'"),
        ("sweep --function nowhere:f --start 0 1", "cannot be loaded"),
        ("sweep --function jax.numpy:sum", "--start LOW HIGH"),
        ("sweep --function jax.numpy:sin --start 0 1", "one number"),
        ("sweep --function math:fsum --start 0 1", "JAX vector"),
        ("sweep --function f20 --start 0 1", "drop --start"),
        ("sweep --function f20 --runs 100000000000", "GB"),
        ("bench --runs 100000000000", "split them"),
        ("sweep --budget 0", "--budget must be at least"),
        ("bench --algorithms psa,restarts", "a method and then options"),
        ("bench --algorithms psa,kapa=1", "did you mean 'kappa'"),
        ("bench --functions 20-30", "1 to 24"),
        ("sweep --start 2 1", "LOW below HIGH"),
        ("sweep --dim 1", "at least 2"),
        ("sweep --equations typed", "unknown --equations"),
        ("sweep --out file/below", "--out: cannot write"),
        ("sweep --colour", "unrecognized"),
        ("reproduce theorem3", "unknown part"),
    ],
)
def test_a_wrong_flag_gets_one_line(tmp_path, capsys, flags, message):
    (tmp_path / "file").touch()
    try:
        code = main(flags.split())
    except SystemExit as stop:
        code = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert code == 2
    assert message in line


def test_the_findings_speak_only_of_rules_that_use_kappa():
    def row(rule, kappa, error):
        cell = {"function": "bowl", "equations": "printed", "significance": 6, "correction": rule, "kappa": kappa}
        paper = dict.fromkeys(("paper_score", "paper_error", "paper_evaluations_per_generation"))
        return cell | paper | {"error": error, "error_ci95": 0.1, "score": error, "evaluations_per_generation": 6}

    original = [row("original", 0.2, 5), row("original", 0.5, 5)]
    summary = [*original, row("reformulated", 0.2, 1), row("reformulated", 0.5, 2)]
    best, verdict = sweep.findings(summary)
    assert best.startswith("Under the reformulated rule, the κ with the lowest S_f is 0.2")
    assert "clearly higher error" in verdict
    assert "| original" not in sweep.report(summary).split("under the scaled rule.")[1]
    assert "None of these rules uses κ" in sweep.findings(original)[0]
    assert "best κ" not in sweep.report(original)


@pytest.mark.slow
def test_a_value_below_the_stated_optimum_stops_the_study(python, root, tmp_path):
    (tmp_path / "model.py").write_text("def tang(x):\n    return (x**4 - 16 * x**2 + 5 * x).sum() / 2\n")
    flags = [root / "scripts" / "sweep_kappa.py", "--function", "model:tang", "--start", -5, 5, "--runs", 4]
    refused = python(*flags, check=False)
    assert refused.returncode == 2
    assert "below its stated minimum of 0; give its true minimum with --optimum" in refused.stderr
    python(*flags, "--optimum", -78.33233141)
