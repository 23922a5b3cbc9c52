"""`least_squares` and `gradients=True` beside SciPy and DFO-LS. Needs the `fits` extra.

Finished trials are kept in the output folder, so the same command goes on where it stopped.
"""

import importlib.util

import jax
from descents import problems, report, trials
from trial_log import records_of

from psajax import checks, tables
from psajax.cli import Parser
from psajax.cli.output import output_folder

# The peers, the seeds, and the packages that it needs
STUDIES = {
    "nist": (("descent",), 10, ()),
    "squares": (("restarted", "hopping"), 5, ("sif2jax",)),
    "smooth": (("restarted", "hopping"), 5, ("sif2jax",)),
    "host": (("DFO-LS",), 3, ("optimagic", "dfols")),
    "clusters": (("hopping",), 40, ()),
    "bbob": (("no gradients",), 32, ("bbobax",)),
}
HALVED = ("squares", "smooth", "host")


def _names(study: str, is_tuning: bool) -> list[str]:
    if study == "bbob":
        return [f"{function},{dim}" for dim in (5, 10) for function in range(15, 25)]
    return problems.names(study)[not is_tuning :: 2] if study in HALVED else problems.names(study)


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--out", default="results/descents", metavar="DIR")
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="only these")
    parser.add_argument("--tuning", action="store_true", help="the half of the problems that is not reported")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    flags = parser.parse_args()
    try:
        jobs, folder = checks.whole("--jobs", flags.jobs), output_folder(flags.out)
        seeds = None if flags.seeds is None else checks.whole("--seeds", flags.seeds)
    except ValueError as error:
        parser.error(str(error))
    for package in (package for study in flags.studies for package in STUDIES[study][2]):
        if not importlib.util.find_spec(package):
            parser.error(f'{package} is missing: pip install ".[fits]"')
    jax.config.update("jax_enable_x64", True)

    for study in flags.studies:
        peers, usual, _ = STUDIES[study]
        known = _names(study, flags.tuning)
        for name in (name for name in flags.problems or () if name not in known):
            parser.error(f"--problems: {study} has no {name!r}; it has {' '.join(known)}")
        wanted = [
            trials.Trial(study, name, algorithm, seeds or usual)
            for name in flags.problems or known
            for algorithm in ("psajax", *peers)
        ]
        records = records_of(wanted, trials.run, folder, jobs)
        rows, summary = (report.certified if study == "nist" else report.compared)(records)
        tables.write_csv(folder / f"{study}.csv", rows)
        print(f"{study}\n\n{tables.table(rows, verbatim=True)}\n\n{tables.table(summary, verbatim=True)}\n")


if __name__ == "__main__":
    main()
