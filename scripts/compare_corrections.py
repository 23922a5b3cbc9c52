"""Which step-size correction to use where. Needs the `bench` extra. Runs on BBOB resume from the output folder."""

import argparse
import importlib.util
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from corrections import contest, plateau, structure
from corrections.candidates import CANDIDATES

from psajax import checks, cli, tables
from psajax.cli import Parser, output
from psajax.tables import Row


def _show(folder: Path, name: str, rows: Sequence[Row]) -> None:
    tables.write_csv(folder / f"{name}.csv", rows)
    print(f"\n{name}\n{tables.table(rows)}", flush=True)


def _on_the_plateau(rules: Mapping[str, Any], flags: argparse.Namespace, method: str = "psa") -> list[Row]:
    dims = flags.dims or plateau.DIMS
    return [row for dim in dims for row in plateau.measure(rules, dim, plateau.NOISES, flags.runs or 21, method)]


def weak(folder: Path, flags: argparse.Namespace) -> None:
    """κ and L on BBOB's f20 to f24, and on f15 to f19 beside them"""
    for dim in flags.dims or structure.DIMS:
        if status := cli.main(["sweep", *structure.flags(folder, dim, flags.runs or 200, flags.budget)]):
            sys.exit(status)
    rows = [row for dim in flags.dims or structure.DIMS for row in structure.summary(folder, dim)]
    _show(folder, "weak", rows)
    structure.chart(rows).savefig(folder / "weak.png", dpi=100)


def noise(folder: Path, flags: argparse.Namespace) -> None:
    """where each rule blows up or collapses, over n and noise"""
    rules = {name: name for name in ("original", "bounded", "none", "reformulated", "scaled")}
    rows = _on_the_plateau(rules, flags)
    _show(folder, "noise", rows)
    plateau.chart(rows).savefig(folder / "plateau.png", dpi=100)


def search(folder: Path, flags: argparse.Namespace) -> None:
    """candidates for a better rule, chosen on half of BBOB and judged on the rest"""
    runs = flags.runs or 50
    tuned = contest.tuning(runs, flags.budget, folder)
    _show(folder, "tuning", tuned)
    chosen = contest.choice(tuned)
    finalists = {name: CANDIDATES[name] for name in ("bounded", chosen, "none")}
    trials = [(method, dim) for method in ("psa", "auto") for dim in flags.dims or (5, 10)]
    judged = [
        row
        for method, dim in trials
        for row in contest.against_the_original(finalists, method, 0, dim, runs, flags.budget, folder)
    ]
    _show(folder, "judging", judged)
    _show(folder, "finalist", _on_the_plateau({chosen: finalists[chosen]}, flags))
    _show(folder, "auto", _on_the_plateau({name: name for name in ("original", "bounded")}, flags, "auto"))


PARTS = {part.__name__: part for part in (weak, noise, search)}


def main() -> None:
    parser = Parser(description=__doc__)
    described = "; ".join(f"{name}: {part.__doc__}" for name, part in PARTS.items())
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"by default all. {described}")
    parser.add_argument("--out", default="results/corrections", metavar="DIR")
    parser.add_argument("--dims", nargs="+", type=int, help="in place of each part's own")
    parser.add_argument("--runs", type=int, help="a cell, in place of each part's own")
    parser.add_argument("--budget", type=float, default=5000, help="on BBOB, per dimension (default: %(default)g)")
    flags = parser.parse_args()
    try:
        parts = [checks.one_of("part", part, PARTS) for part in flags.parts] or list(PARTS)
        flags.dims = list(dict.fromkeys(checks.whole("--dims", dim, 2) for dim in flags.dims or ()))
        flags.runs = None if flags.runs is None else checks.whole("--runs", flags.runs)
        checks.number("--budget", flags.budget, at_least=10)
        if parts != ["noise"] and not importlib.util.find_spec("bbobax"):
            raise ValueError('BBOB is missing: pip install ".[bench]"')
        folder = output.output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    jax.config.update("jax_enable_x64", True)
    for part in parts:
        PARTS[part](folder, flags)


if __name__ == "__main__":
    main()
