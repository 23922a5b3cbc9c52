"""Find which step-size correction to use where. The runs on BBOB always resume from the output folder."""

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from psajax import cli
from psajax.tables import Row
from studies.corrections import contest, plateau, structure
from studies.corrections.candidates import CANDIDATES
from studies.study import Study
from studies.trials import Trial

Tables = dict[str, list[Row]]
_CAPTIONS = {
    "weak": "The errors over the original rule's, and the shares of targets reached and of runs solved.",
    "noise": "The final medians on the plateau: the spread over σ₀, the true value at the mean, and λ.",
    "tuning": "Each candidate's gain over the original rule on the odd functions, and its spread on the plateau.",
    "judging": "The finalists' gains over the original rule on the even functions.",
    "finalist": "The chosen rule on the plateau.",
    "auto": 'The method "auto" on the plateau.',
}


def _on_the_plateau(rules: Mapping[str, Any], flags: argparse.Namespace, method: str = "psa") -> list[Row]:
    dims = flags.dims or plateau.DIMS
    return [row for dim in dims for row in plateau.measure(rules, dim, plateau.NOISES, flags.runs or 21, method)]


def weak(folder: Path, flags: argparse.Namespace) -> Tables:
    """Sweep κ and L on BBOB's f20 to f24, and on f15 to f19 beside them."""
    for dim in flags.dims or structure.DIMS:
        if status := cli.main(["sweep", *structure.flags(folder, dim, flags.runs or 200, flags.budget)]):
            sys.exit(status)
    return {"weak": [row for dim in flags.dims or structure.DIMS for row in structure.summary(folder, dim)]}


def noise(folder: Path, flags: argparse.Namespace) -> Tables:
    """Find where each rule blows up or collapses, over the dimension and the noise."""
    rules = {name: name for name in ("original", "bounded", "none", "reformulated", "scaled")}
    return {"noise": _on_the_plateau(rules, flags)}


def search(folder: Path, flags: argparse.Namespace) -> Tables:
    """Choose a candidate for a better rule on half of BBOB, and judge it on the rest."""
    runs = flags.runs or 50
    tuned = contest.tuning(runs, flags.budget, folder)
    chosen = contest.choice(tuned)
    finalists = {name: CANDIDATES[name] for name in ("bounded", chosen, "none")}
    judged = [
        row
        for method in ("psa", "auto")
        for dim in flags.dims or (5, 10)
        for row in contest.against_the_original(finalists, method, 0, dim, runs, flags.budget, folder)
    ]
    tables = {"tuning": tuned, "judging": judged, "finalist": _on_the_plateau({chosen: finalists[chosen]}, flags)}
    return tables | {"auto": _on_the_plateau({name: name for name in ("original", "bounded")}, flags, "auto")}


PARTS = {part.__name__: part for part in (weak, noise, search)}
_CHARTS = {"weak": ("weak", structure.chart), "noise": ("plateau", plateau.chart)}


def main() -> None:
    study = Study("compare_corrections", __doc__, jobs=0, resumes=False)
    study.set_defaults(out="results/corrections")
    study.add_choices("parts", PARTS, meaning=" ".join(f"{name}: {part.__doc__}" for name, part in PARTS.items()))
    study.add_whole("--dims", [], "dimensions, in place of each part's own", least=2, nargs="+")
    study.add_whole("--runs", None, "for each cell, in place of each part's own number")
    study.add_whole("--budget", 5000, "evaluations per dimension on BBOB", least=10)
    flags = study.start()
    study.require("bench", *["bbobax"] * (flags.parts != ["noise"]))
    jax.config.update("jax_enable_x64", True)

    for part in flags.parts:
        trial = Trial("psajax", part, budget=flags.budget, variant=str(flags.dims), runs=flags.runs or 0)
        records = study.run([trial], lambda trial: {"tables": PARTS[trial.problem](study.folder, flags)})
        tables = records[0]["tables"]
        plot = (_CHARTS[part][0], _CHARTS[part][1](tables[part])) if part in _CHARTS else None
        study.report(records, {_CAPTIONS[name]: rows for name, rows in tables.items()}, tables, part, plot)
