"""Run the paper's κ study, and write a table, CSV files and a figure."""

import argparse
import dataclasses
import math
import operator
import textwrap
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from psajax import checks, tables
from psajax.bench.problems import NOISELESS
from psajax.cli import output
from psajax.cli.flags import flag_adder, imported
from psajax.paper import published
from psajax.paper.kappa import KAPPAS, Study, kappa_study
from psajax.paper.lab import BENCHMARKS, EQUATIONS, Benchmark, Lab, from_bbob
from psajax.paper.running_times import running_times
from psajax.solve.inputs.methods import RULES
from psajax.solve.inputs.numbers import READ_BY
from psajax.tables import Row, grouped, text_of

_BBOB = {f"f{number}": number for number in NOISELESS}
GLOSSARY = """\
printed       the equations as the paper prints them. Its rank-μ update and Fisher
              matrix lack σ, and its order statistics depend on m and σ.
standard      the equations of Nishida and Akimoto's PSA-CMA-ES.
r             the factor by which the original rule corrects σ for a change of the
              population size λ.
scaled        the rule that multiplies σ by κ r in every generation. The paper's κ
              study uses it.
reformulated  the paper's Algorithm 1. It corrects σ only while σ is contracting: by
              κ r if λ changes by less than L, and by r otherwise.
L             the smallest change of λ that the reformulated rule does not damp.
κ = 0         no correction at all, under either of these rules."""

_NOTES = """\
error         |f − f*| at the final mean, averaged over the runs, ± its 95 % interval.
evals         evaluations per generation.
S_f           the paper's score, seconds + error + evals; * marks the lowest. A run's
              seconds are its share of the batch's wall time, by candidates drawn.
              They are negligible here and about 32 in the paper.
paper         the paper's own figures, which are means of 20 runs under the scaled rule."""

_ERT_NOTES = """\
Running times to an error of 1e-7, under the standard equations, with restarts and no box.
solved           the share of runs that reached 1e-7.
ert, low, high   the expected running time in evaluations, and its 95 % interval.
targets reached  the share of all targets that the runs reached.
gain, p          the gain over the original rule in the area under the distribution of
                 running times, and its p-value, corrected for the number of functions."""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class, parser.epilog = argparse.RawDescriptionHelpFormatter, glossary_for_help()
    flag = flag_adder(parser)
    flag("--out", "results/sweep", "folder for the files", metavar="DIR")
    flag("--runs", 200, "runs for each setting, each with its own seed", type=int)
    flag("--seed", 0, "seed of the whole study", type=int)
    flag("--kappa", list(KAPPAS), "values of κ in [0, 1]; 0 means no correction", nargs="+")
    text = "values of L: the reformulated rule damps its correction by κ when λ changes by less than L"
    flag("--significance", [published.SIGNIFICANCE], text, nargs="+", metavar="L")
    text = "generations in a run, which ends sooner at an error below 1e-2"
    flag("--generations", published.SWEEP_GENERATIONS, text, type=int)
    flag("--dim", 2, "dimension", type=int)
    text = f"{', '.join(BENCHMARKS)}, BBOB's f1 to f24, or module:name for your own JAX function"
    flag("--function", ["rastrigin", "schaffer"], text, nargs="+", metavar="NAME")
    pair = {"nargs": 2, "type": float, "metavar": ("LOW", "HIGH")}
    flag("--start", None, "interval of the first mean; σ₀ is half its width. Your own function needs it", **pair)
    flag("--box", None, "interval for every coordinate; candidates outside it are drawn again", **pair)
    flag("--optimum", 0.0, "the minimum f* of your own function", type=float)
    text = f"rules for the step-size correction, from {', '.join(RULES)}; see the terms below"
    flag("--correction", ["scaled", "reformulated"], text, nargs="+", metavar="RULE")
    text = "printed (as in the paper), standard (as in Nishida and Akimoto), or both"
    flag("--equations", list(EQUATIONS), text, nargs="+", metavar="READING")
    text = "also measure and draw running times, with this many evaluations per dimension; a repeated command resumes"
    flag("--budget", None, text, type=float)
    flag("--dtype", "float64", "precision", choices=("float32", "float64"))


def glossary_for_help() -> str:
    """Return the glossary as a section of `--help`."""
    return f"terms:\n{textwrap.indent(GLOSSARY, '  ')}"


def _listed(values: Sequence[Any], check: Callable[[str], Any]) -> list[Any]:
    """Split values that were given with spaces or commas, check each one, and drop repeats."""
    words = [word for value in values for word in str(value).split(",") if word] or [""]
    return list(dict.fromkeys(check(word) for word in words))


def _number(flag: str, word: str, **limits: Any) -> float:
    """Parse a flag's word as a number within the limits."""
    try:
        value = float(word)
    except ValueError:
        raise ValueError(f"{flag} takes numbers, not {word!r}") from None
    return checks.number(flag, value, **limits)


def _from_bbob(name: str, flags: argparse.Namespace) -> Benchmark:
    """Return the BBOB function that `--function` names, in the dimension and with the runs of the flags."""
    if flags.start:
        raise ValueError(f"--function {name} starts in BBOB's interval; drop --start")
    sizes = (
        checks.whole("--dim", flags.dim, 2),
        checks.whole("--runs", flags.runs),
        checks.whole("--seed", flags.seed, 0),
    )
    try:
        return from_bbob(_BBOB[name], *sizes, flags.dtype)
    except ImportError as error:
        raise ValueError(str(error)) from error


def _benchmark(name: str, flags: argparse.Namespace) -> Benchmark:
    """Return the benchmark that `--function` names, with any `--start`, `--box` and `--optimum` applied."""
    for flag, interval in (("--start", flags.start), ("--box", flags.box)):
        if interval and not checks.numbers(flag, interval, finite=flag == "--start")[0] < interval[1]:
            raise ValueError(f"{flag} needs LOW below HIGH, not {interval[0]:g} {interval[1]:g}")
    if ":" in name:
        function = imported("--function", name)
        if not flags.start:
            raise ValueError(f"--function {name} needs its start interval: add --start LOW HIGH")
        benchmark = Benchmark(name, function, flags.start, optimum=checks.number("--optimum", flags.optimum))
    elif name in _BBOB:
        benchmark = _from_bbob(name, flags)
    else:
        benchmark = BENCHMARKS[checks.one_of("--function", name, [*BENCHMARKS, "f1 to f24", "module:name"])]
    if flags.start:
        benchmark = dataclasses.replace(benchmark, start=tuple(flags.start), sigma=None)
    if flags.box:
        benchmark = dataclasses.replace(benchmark, box=tuple(flags.box))
    if not benchmark.box[0] <= benchmark.start[0] <= benchmark.start[1] <= benchmark.box[1]:
        raise ValueError(
            f"the start {benchmark.start} of {name} leaves its box {benchmark.box}; change --start or --box"
        )
    return benchmark


def run(flags: argparse.Namespace) -> None:
    """Check the flags, run the κ study and any running times, print the tables and write the files."""
    began = time.monotonic()
    settings: dict[str, Any] = {
        "kappas": sorted(_listed(flags.kappa, lambda word: _number("--kappa", word, at_least=0, at_most=1))),
        "significances": _listed(flags.significance, lambda word: _number("--significance", word, at_least=0)),
        "corrections": _listed(flags.correction, lambda word: checks.one_of("--correction", word, RULES)),
        "equations": _listed(flags.equations, lambda word: checks.one_of("--equations", word, EQUATIONS)),
        "generations": checks.whole("--generations", flags.generations),
    }
    lab = Lab(
        benchmarks=tuple(_benchmark(name, flags) for name in _listed(flags.function, str)),
        dim=checks.whole("--dim", flags.dim),
        runs=checks.whole("--runs", flags.runs),
        seed=checks.whole("--seed", flags.seed, 0),
        dtype=flags.dtype,
    )
    budget = None if flags.budget is None else checks.number("--budget", flags.budget, at_least=10)
    for benchmark in (each for each in lab.benchmarks if each.number is None):
        try:
            lab.try_tracing(benchmark)
        except Exception as error:
            reason = (str(error).splitlines() or [type(error).__name__])[0]
            raise ValueError(f"--function {benchmark.name} must map a JAX vector to one number: {reason}") from None
    folder = output.output_folder(flags.out)

    print(f"κ study in {lab.dim}-D: {lab.runs} runs a cell, {lab.dtype}, on {output.device_name()}", flush=True)
    study = kappa_study(lab, **settings)
    save(folder, "sweep", study, lab, settings["generations"])
    functions = [
        {
            "name": b.name,
            "start": b.start,
            "box": [x if math.isfinite(x) else None for x in b.box],
            "optimum": b.optimum,
        }
        for b in lab.benchmarks
    ]
    common = {"functions": functions, "dim": lab.dim, "runs": lab.runs, "seed": lab.seed, "dtype": lab.dtype}
    output.write_settings(folder, settings | common | {"tolerance": published.SWEEP_TOLERANCE, "budget": budget})
    print(report(study.summary), flush=True)
    written = ["sweep.csv", "sweep_summary.csv", "sweep.png", "sweep.pdf"]
    if budget is not None:
        grid = {name: settings[name] for name in ("corrections", "kappas", "significances")}
        rows = running_times(lab, budget, folder / f"runs_{lab.runs}_seed_{lab.seed}", **grid)
        _save_running_times(folder, rows, lab, budget)
        written += ["sweep_ert.csv", "sweep_ert.png", "sweep_ert.pdf"]
        print(f"\n{_ERT_NOTES}\n\n{tables.table(rows)}")
    seconds = time.monotonic() - began
    print(f"\nWrote {_joined([*written, 'settings.json'])} to {folder} in {seconds:.0f} s")
    print("", *(textwrap.fill(sentence, 120) for sentence in findings(study.summary)), sep="\n")


def save(folder: Path, stem: str, study: Study, lab: Lab, generations: int) -> None:
    """Write a κ study's runs and summary as CSV files, and its figure as PNG and PDF."""
    from psajax.cli import kappa_figures

    tables.write_columns(folder / f"{stem}.csv", study.runs)
    tables.write_csv(folder / f"{stem}_summary.csv", study.summary)
    kappa_figures.save(kappa_figures.kappa_sweep(study.summary, lab.dim, lab.runs, generations), folder, stem)


def _save_running_times(folder: Path, rows: Sequence[Row], lab: Lab, budget: float) -> None:
    from psajax.cli import kappa_figures

    tables.write_csv(folder / "sweep_ert.csv", rows)
    kappa_figures.save(kappa_figures.running_times(rows, lab.runs, budget), folder, "sweep_ert")


def report(summary: Sequence[Row]) -> str:
    """Return the study as text: a table for each function, set of equations and L, a legend, and the best κ."""
    blocks, best = [], []
    several_levels = len(grouped(summary, "significance")) > 1
    for (function, reading, level), rows in grouped(summary, "function", "equations", "significance").items():
        title = f"{function}, {reading} equations" + (f", L = {level:g}" if several_levels else "")
        blocks.append(f"\n{title}\n{_block(rows)}")
        for (rule,), cells in grouped(_using_kappa(rows), "correction").items():
            by_score, by_error = (min(cells, key=operator.itemgetter(name)) for name in ("score", "error"))
            paper = published.BEST_KAPPA if any(row["paper_score"] for row in cells) else None
            best.append(
                {
                    "study": title,
                    "rule": rule,
                    "best κ by S f": by_score["kappa"],
                    "by error": by_error["kappa"],
                    "paper": paper,
                }
            )
    return "\n".join([*blocks, "", GLOSSARY, _NOTES, *(["", tables.table(best).replace("S f", "S_f")] if best else [])])


def _using_kappa(rows: Sequence[Row]) -> list[Row]:
    """Return the rows whose correction rule depends on κ."""
    return [row for row in rows if row["correction"] in READ_BY["kappa"]]


def findings(summary: Sequence[Row]) -> tuple[str, ...]:
    """Return sentences on which κ did best, and on how the paper's choice fared.

    They speak of the first L, and of the first rule that uses κ.
    """
    if not _using_kappa(summary):
        return (f"None of these rules uses κ; to study it, add --correction {' or '.join(READ_BY['kappa'])}.",)
    first = _using_kappa(summary)[0]
    rows = [row for row in summary if all(row[name] == first[name] for name in ("correction", "significance"))]
    best, verdicts = [], []
    for (function, reading), cells in grouped(rows, "function", "equations").items():
        best.append((reading, f"{min(cells, key=operator.itemgetter('score'))['kappa']:g} on {function}"))
        lowest = min(cells, key=operator.itemgetter("error"))
        for row in cells:
            if row["kappa"] == published.BEST_KAPPA:
                margin = math.hypot(row["error_ci95"], lowest["error_ci95"])
                verdicts.append((f"{function} ({reading})", not row["error"] - lowest["error"] > margin))
    by_reading = [
        f"{_joined([text for each, text in best if each == reading])} with the {reading} equations"
        for (reading,) in grouped(rows, "equations")
    ]
    found = f"Under the {first['correction']} rule, the κ with the lowest S_f is {', and '.join(by_reading)}."
    if not verdicts:
        return found, f"The paper's κ = {published.BEST_KAPPA:g} was not among the values tried."
    outcomes = {
        True: "is within sampling error of the lowest error",
        False: "has a clearly higher error than the best κ",
    }
    parts = [
        f"{text} on {_joined(names)}"
        for outcome, text in outcomes.items()
        if (names := [name for name, is_level in verdicts if is_level == outcome])
    ]
    return found, f"Under that rule, the paper's κ = {published.BEST_KAPPA:g} {', but '.join(parts)}."


def _joined(words: Sequence[str]) -> str:
    """Join words as in `a, b and c`."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _block(rows: Sequence[Row]) -> str:
    """Return a table with a line for each κ, and a group of columns for each rule and for the paper."""
    by_rule = {rule: cells for (rule,), cells in grouped(rows, "correction").items()}
    first = next(iter(by_rule.values()))
    sources = [(rule, cells, "") for rule, cells in by_rule.items()]
    if any(row["paper_score"] for row in first):
        sources.append(("paper", first, "paper_"))
    columns = [["", "κ", *(f"{row['kappa']:g}" for row in first)]]
    for name, cells, prefix in sources:
        scores = [row[f"{prefix}score"] for row in cells]
        lowest = min(score or math.inf for score in scores) if prefix or _using_kappa(cells) else -math.inf
        parts = [
            ["error", *(_fixed(row[f"{prefix}error"], 2) for row in cells)],
            *([] if prefix else [["", *(f"± {_fixed(row['error_ci95'], 2)}" for row in cells)]]),
            ["evals", *(_fixed(row[f"{prefix}evaluations_per_generation"], 1) for row in cells)],
            ["S_f ", *(_fixed(score, 1) + ("*" if score == lowest else " ") for score in scores)],
        ]
        lines = _side_by_side(parts, "  ")
        columns.append([name.center(len(lines[0])), *lines])
    return "\n".join(line.rstrip() for line in _side_by_side(columns, " | "))


def _side_by_side(columns: Sequence[Sequence[str]], gap: str) -> list[str]:
    """Right-align the columns, and join them into lines with `gap` between them."""
    widths = [max(map(len, column)) for column in columns]
    return [gap.join(map(str.rjust, line, widths)) for line in zip(*columns, strict=True)]


def _fixed(value: float | None, decimals: int) -> str:
    """Format a number with fixed decimals, or in the tables' general format if it is large or missing."""
    return f"{value:.{decimals}f}" if value is not None and abs(value) < 1000 else text_of(value)
