"""The command line of a study: its flags, its folder of results, and its report."""

import argparse
import importlib.util
import os
import shlex
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from psajax import checks
from psajax.cli import Parser
from psajax.cli.output import output_folder
from psajax.tables import Row, write_csv
from studies.report import markdown
from studies.trials import ROOT, Trial, records_of

if TYPE_CHECKING:  # the studies of speed measure the memory of a process, so they must not import Matplotlib
    from matplotlib.figure import Figure

DOCS = ROOT / "docs"
_VARIABLES = ("PSAJAX_", "EQX_")  # environment variables that begin so can change a measurement
# A published plot is named like its table, except for these.
_PLOTS = {
    "bbob": "ecdf",
    "classics": "solved",
    "compare_corrections-weak": "weak",
    "compare_corrections-noise": "plateau",
}


def installed(module: str) -> bool:
    return bool(importlib.util.find_spec(module.partition(".")[0]) and importlib.util.find_spec(module))


class Study(Parser):
    """A parser with the flags that all studies share, which also runs the trials and reports them.

    Args:
        name: the name of the published table, and by default of the folder under `results/`.
        description: the text of `--help`.
        jobs: the default number of processes. With 0 the trials run in this process, and there is no `--jobs`.
        resumes: whether stored results are used without `--resume`. A study of speed measures afresh by default.
    """

    def __init__(self, name: str, description: str | None, jobs: int = 2, resumes: bool = True) -> None:
        super().__init__(description=description)
        self.name = name
        self._checks: dict[str, Callable[[Any], Any]] = {}
        self.set_defaults(jobs=jobs, resume=resumes, quick=False)
        self.add_argument("--out", default=f"results/{name}", metavar="DIR", help="folder (default: %(default)s)")
        self.add_argument("--publish", action="store_true", help="also write the table and the plot into docs/")
        self.add_argument("--name", help="for the table and the plot, in place of the study's own name")
        if jobs:
            self.add_whole("--jobs", jobs, "processes")
        if not resumes:
            self.add_argument("--resume", action="store_true", help="do not measure again what the folder holds")

    def _add(self, flag: str, check: Callable[[Any], Any], **keywords: Any) -> None:
        self._checks[self.add_argument(flag, **keywords).dest] = check

    def add_whole(self, flag: str, default: Any, meaning: str, least: int = 1, nargs: str | None = None) -> None:
        """Add a flag that takes a whole number, such as 2e4, or several if `nargs` says so."""

        def check(given: Any) -> Any:
            if nargs:
                return list(dict.fromkeys(checks.whole(flag, each, least) for each in given))
            return None if given is None else checks.whole(flag, given, least)

        meaning += " (default: %(default)s)" * bool(default)
        self._add(flag, check, type=float, nargs=nargs, default=default, metavar="N", help=meaning)

    def add_range(self, flag: str, default: tuple[int, int], meaning: str, least: int = 1) -> None:
        """Add a flag that takes the first and the last number of a range."""

        def check(given: Any) -> range:
            return range(checks.whole(flag, given[0], least), checks.whole(flag, given[1], given[0]) + 1)

        meaning += f" (default: {default[0]} {default[1]})"
        self._add(flag, check, type=int, nargs=2, default=default, metavar=("FIRST", "LAST"), help=meaning)

    def add_choices(
        self, flag: str, known: Iterable[Any], default: Any = None, meaning: str = "", groups: Any = None
    ) -> None:
        """Add a flag that takes some of `known`, by default all. `groups` maps further names to lists of them."""
        by_name, groups = {str(each): each for each in known}, groups or {}

        def check(given: Any) -> list[Any]:
            names = (str(name) for each in given or default or by_name for name in groups.get(each, [each]))
            return [by_name[checks.one_of(flag, name, by_name)] for name in dict.fromkeys(names)]

        meaning = meaning or f"any of {', '.join([*by_name, *groups])}"
        meaning += f" (default: {' '.join(map(str, default or ['all']))})"
        self._add(flag, check, nargs="+" if flag.startswith("-") else "*", help=meaning)

    def start(self) -> argparse.Namespace:
        """Parse and check the flags, make the folder, and return the flags."""
        self.flags, self._command = self.parse_args(), _command()
        try:
            for name, check in self._checks.items():
                setattr(self.flags, name, check(getattr(self.flags, name)))
            if self.flags.publish and self.flags.quick:
                raise ValueError("the times of --quick mean nothing; drop it, or drop --publish")
            if self.flags.name is not None and not self.flags.name.replace("-", "_").isidentifier():
                raise ValueError(f"--name takes letters, digits, - and _, not {self.flags.name!r}")
            self.folder = output_folder(self.flags.out)
        except ValueError as error:
            self.error(str(error))
        return self.flags

    def require(self, extras: str, *modules: str) -> None:
        """Stop, naming the extras to install, if a module is missing."""
        if missing := [module for module in modules if not installed(module)]:
            self.error(f'{missing[0]} is missing: pip install ".[{extras}]"')

    def run(self, wanted: Iterable[Trial], run: Callable[[Trial], Row]) -> list[Row]:
        """Return a record of each trial. `run` gives the outcome of a trial that is not stored yet."""
        return records_of(list(wanted), run, self.folder / "trials.jsonl", self.flags.jobs, self.flags.resume)

    def report(
        self,
        records: Sequence[Row],
        tables: Mapping[str, Sequence[Row]],
        files: Mapping[str, Sequence[Row]],
        part: str = "",
        plot: tuple[str, "Figure"] | None = None,
    ) -> None:
        """Print and save a report, and with `--publish` write it into the docs.

        Args:
            records: the results behind the report, whose origins go into its last line.
            tables: the rows of each table, by its caption.
            files: the rows of each CSV file in the folder, by its stem.
            part: the part or suite, if the study has several.
            plot: the stem of a PNG file in the folder, and its figure.
        """
        name = "-".join(filter(None, (self.flags.name or self.name, part)))
        text = markdown(tables, self._command, records)
        print(f"\n{text}", flush=True)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        for stem, rows in files.items():
            write_csv(self.folder / f"{stem}.csv", rows)
        published = {f"benchmarks/tables/{name}.md": text.encode()}
        if plot:
            plot[1].savefig(path := self.folder / f"{plot[0]}.png", dpi=100)
            published[f"figures/{_PLOTS.get(name, name)}.png"] = path.read_bytes()
        for place, data in published.items() if self.flags.publish else ():
            (DOCS / place).parent.mkdir(parents=True, exist_ok=True)
            (DOCS / place).write_bytes(data)
            print(f"Wrote docs/{place}")


def _command() -> str:
    """Return the running command with its environment variables, but without the folder, which is local."""
    local = Parser(add_help=False)
    local.add_argument("--out")
    local.add_argument("--resume", action="store_true")
    variables = [f"{name}={shlex.quote(os.environ[name])}" for name in os.environ if name.startswith(_VARIABLES)]
    script = f"scripts/{Path(sys.argv[0]).name}"
    return " ".join([*variables, "python", script, *map(shlex.quote, local.parse_known_args()[1])])
