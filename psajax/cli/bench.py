"""Benchmark methods on BBOB, and write running times, a paired comparison, a figure and files for IOH."""

import argparse
import ast
import contextlib
from typing import Any

from psajax import tables
from psajax.cli import output
from psajax.cli.flags import flag_adder, imported

_EXAMPLE = "psa,restarts=True,correction=module:name"


def add_flags(parser: argparse.ArgumentParser) -> None:
    flag = flag_adder(parser)
    flag("--out", "results/bench", "folder for the files, from which the same command resumes", metavar="DIR")
    text = f"methods, each with any of its options, as in {_EXAMPLE}; the first is compared with the others"
    flag("--algorithms", ["auto"], text, nargs="+", metavar="METHOD")
    text = "BBOB's 1 to 24 and 101 to 130, a range of them, or module:name for a JAX function or a Problem"
    flag("--functions", ["1-24"], text, nargs="+", metavar="F")
    flag("--dims", [5], "dimensions", nargs="+", type=int)
    flag("--runs", 15, "runs on each function, each with its own instance", type=int)
    flag("--budget", 20_000, "evaluations per dimension", type=float)
    flag("--seed", 0, "seed of the whole study", type=int)


def _value(word: str) -> Any:
    """Parse an option's value as a Boolean, a Python literal or `module:name`, or else leave it as text."""
    if word.lower() in ("true", "false"):
        return word.lower() == "true"
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(word)
    return imported("--algorithms", word) if ":" in word else word


def _options(text: str) -> dict[str, Any]:
    """Parse `method,name=value,...` into keyword arguments for `minimize`."""
    method, *settings = (word.strip() for word in text.split(","))
    pairs = [setting.partition("=") for setting in settings]
    if "=" in method or not all(name and value for name, _, value in pairs):
        raise ValueError(f"--algorithms takes a method and then options, as in {_EXAMPLE}, not {text!r}")
    return {"method": method} | {name.strip(): _value(value.strip()) for name, _, value in pairs}


def _functions(word: str) -> list[Any]:
    """Parse one word of `--functions`, which is a BBOB number, a range of them, or `module:name`."""
    if ":" in word:
        return [imported("--functions", word)]
    first, dash, last = word.lower().replace("f", "").partition("-")
    if not (first.isdecimal() and (last.isdecimal() or not dash)) or not 0 <= int(last or first) - int(first) < 200:
        raise ValueError(f"--functions takes numbers, ranges such as 15-24, or module:name, not {word!r}")
    return list(range(int(first), int(last or first) + 1))


def run(flags: argparse.Namespace) -> None:
    """Run the benchmark that the flags describe, print its tables and write its files."""
    from matplotlib.figure import Figure

    from psajax import bench

    algorithms = {text: _options(text) for text in flags.algorithms}
    words = [word for text in flags.functions for word in text.split(",") if word]
    functions = list(dict.fromkeys(each for word in words for each in _functions(word)))
    folder, sizes = output.output_folder(flags.out), {name: getattr(flags, name) for name in ("dims", "runs", "budget")}
    try:
        report = bench.run(algorithms, functions, **sizes, seed=flags.seed, checkpoint=folder / "runs")
    except (TypeError, ImportError) as error:
        raise ValueError(str(error)) from error
    first, *others = algorithms
    text = "\n\n".join(map(repr, [report, *(report.compare(first, other) for other in others)]))
    (folder / "ert.md").write_text(text + "\n", encoding="utf-8")
    tables.write_csv(folder / "ert.csv", tables.as_rows(report.to_columns()))
    report.plot(Figure()).savefig(folder / "ecdf.png", dpi=100)
    report.save_ioh(folder / "ioh")
    output.write_settings(folder, {"algorithms": list(algorithms), "functions": words, "seed": flags.seed} | sizes)
    print(f"{text}\n\nWrote ert.md, ert.csv, ecdf.png, ioh/ and settings.json to {folder}")
