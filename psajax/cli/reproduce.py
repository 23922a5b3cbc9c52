"""Regenerate every experiment of the paper, under its printed equations and the standard ones."""

import argparse
import dataclasses
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from psajax import checks, tables
from psajax.cli import output, sweep
from psajax.paper import comparison, convergence, kappa, published, theory
from psajax.paper.lab import Lab
from psajax.tables import Row


@dataclasses.dataclass(frozen=True)
class _Job:
    """The settings and the output folder that all parts of the reproduction share."""

    lab: Lab
    folder: Path
    quick: bool

    def tabulate(self, stem: str, rows: Sequence[Row], csv_suffix: str = "", digits: int = 3) -> None:
        """Write rows as CSV and as a Markdown table, and print the table."""
        tables.write_csv(self.folder / f"{stem}{csv_suffix}.csv", rows)
        self.show(stem, tables.table(rows, digits))

    def show(self, stem: str, text: str) -> None:
        """Print text, and write it to a Markdown file."""
        (self.folder / f"{stem}.md").write_text(text + "\n", encoding="utf-8")
        print(text, flush=True)

    def record(self, stem: str, study: kappa.Study) -> None:
        """Write a study's runs as CSV, and tabulate its summary."""
        tables.write_columns(self.folder / f"{stem}.csv", study.runs)
        self.tabulate(stem, study.summary, "_summary")

    def draw(self, stem: str, content: Any, suffix: str = "") -> None:
        """Draw `content` with the function named `stem` in `figures.py`, and save the figure as PNG."""
        from psajax.cli import figures

        figures.save(getattr(figures, stem)(content), self.folder / f"{stem}{suffix}.png")


def _landscapes(job: _Job) -> None:
    job.draw("landscapes", job.lab.benchmarks)


def _forced(job: _Job) -> None:
    found = theory.forced_population(job.lab)
    job.tabulate("forced", found.summary)
    for (function,), series in tables.grouped(found.series, "function").items():
        job.draw("forced", series, f"_{function}")


def _theorem1(job: _Job) -> None:
    found = theory.theorem_1(job.lab)
    job.tabulate("theorem1", found.summary)
    job.draw("theorem1", found.series)


def _theorem2(job: _Job) -> None:
    job.tabulate("theorem2", theory.theorem_2(), digits=4)
    job.draw("theorem2", theory.effective_mass())


def _map(job: _Job) -> None:
    """Run the reformulated rule over κ and L, and print the setting with the lowest error in each panel."""
    rows = kappa.kappa_by_significance(job.lab)
    tables.write_csv(job.folder / "kappa_map.csv", rows)
    groups = tables.grouped(rows, "function", "equations").values()
    names = ("function", "equations", "kappa", "significance", "error", "error_ci95", "evaluations_per_generation")
    lowest = [min(cells, key=lambda row: row["error"]) for cells in groups]
    job.show("kappa_map", tables.table([{name: row[name] for name in names} for row in lowest]))
    job.draw("kappa_map", rows)


def _kappa(job: _Job) -> None:
    study = kappa.kappa_study(job.lab)
    sweep.save(job.folder, "kappa", study, job.lab, published.SWEEP_GENERATIONS)
    job.show("kappa", f"```{sweep.report(study.summary)}\n```")


def _comparison(job: _Job) -> None:
    study = comparison.comparison(job.lab)
    job.record("comparison", study)
    job.draw("comparison", study)


def _switches(job: _Job) -> None:
    rows = comparison.switch_by_switch(job.lab)
    job.tabulate("switches", rows)
    job.draw("switches", rows)


def _readings(job: _Job) -> None:
    job.tabulate("readings", comparison.other_readings(job.lab))


def _convergence(job: _Job) -> None:
    study = convergence.to_convergence(job.lab, (2,) if job.quick else (2, 5, 10, 20))
    job.record("convergence", study)
    job.draw("convergence", study.summary)


def _sector(job: _Job) -> None:
    job.record("sector", convergence.sector_sphere(job.lab, *(((2,), 10**4) if job.quick else ((44,), 10**6))))


def _population(job: _Job) -> None:
    found = convergence.population_over_time(job.lab, (2,) if job.quick else (2, 10))
    job.tabulate("population", found.summary)
    job.draw("population", found.series)


# Each part has the function that runs it, and the title that is printed for it.
PARTS: dict[str, tuple[Callable[[_Job], None], str]] = {
    "landscapes": (_landscapes, "the two functions"),
    "forced": (_forced, "Experiments 1 and 2: a forced population, with and without the correction"),
    "theorem1": (_theorem1, "Theorem 1: the share of generations in which its premises hold, and r ≥ 1"),
    "theorem2": (_theorem2, "Theorem 2: the line through μw, and δ for L = 6"),
    "map": (_map, "the reformulated rule over κ and L; the table has the lowest errors"),
    "kappa": (_kappa, "the κ sweep"),
    "comparison": (_comparison, "general against reformulated; p is from Wilcoxon's signed-rank test of the errors"),
    "switches": (_switches, "the eight combinations of the printed equations"),
    "readings": (_readings, "other readings of the paper's set-up"),
    "convergence": (_convergence, "runs to f < 1e-8 within 40,000 n evaluations"),
    "sector": (_sector, "the sector sphere to f < 1e-6"),
    "population": (_population, "does the population shrink again?"),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class, parser.epilog = argparse.RawDescriptionHelpFormatter, sweep.glossary_for_help()
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument(
        "--out", default="results/paper", metavar="DIR", help="folder for the files (default: %(default)s)"
    )
    parser.add_argument("--runs", type=int, help="runs for each setting; costly settings get fewer (default: 400)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the whole study (default: 0)")
    parser.add_argument("--quick", action="store_true", help="use 32 runs, and two dimensions only")


def run(flags: argparse.Namespace) -> None:
    """Run the parts that the flags name, or all of them, and write their tables and figures."""
    parts = list(dict.fromkeys(checks.one_of("part", part, PARTS) for part in flags.parts)) or list(PARTS)
    runs = (32 if flags.quick else 400) if flags.runs is None else checks.whole("--runs", flags.runs, 2)
    lab = Lab(runs=runs, seed=checks.whole("--seed", flags.seed, 0))
    job, began = _Job(lab, output.output_folder(flags.out), flags.quick), time.monotonic()
    output.write_settings(job.folder, {"parts": parts, "runs": runs, "seed": lab.seed, "quick": flags.quick})
    print(f"{runs} runs a cell, on {output.device_name()}")
    for number, part in enumerate(parts, 1):
        work, title = PARTS[part]
        print(f"\n[{number}/{len(parts)}, {time.monotonic() - began:.0f} s] {part}: {title}", flush=True)
        work(job)
    print(f"\nWrote the tables, CSV files and figures to {job.folder} in {time.monotonic() - began:.0f} s")
