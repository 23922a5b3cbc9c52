"""psajax beside its peers on problems with constraints or integers. Needs the `bbob` and `peers` extras.

Finished trials are kept in the output folder, so the same command goes on where it stopped.
"""

import importlib.util

from classics import report
from classics.trials import Trial
from constrained import suites, trials
from trial_log import records_of

from psajax import checks
from psajax.cli import Parser
from psajax.cli.output import output_folder


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("--out", default="results/constrained", metavar="DIR")
    parser.add_argument("--algorithms", nargs="+", default=list(trials.ALGORITHMS), help=", ".join(trials.ALGORITHMS))
    parser.add_argument("--problems", nargs="+", default=["g"], help=f"{', '.join(suites.SUITES)}, or names")
    parser.add_argument("--runs", nargs=2, type=int, default=[1, 5], metavar=("FIRST", "LAST"), help="COCO's instances")
    parser.add_argument("--budget", type=float, default=2000, help="evaluations per dimension (default: %(default)g)")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    flags = parser.parse_args()
    try:
        algorithms = dict.fromkeys(checks.one_of("--algorithms", name, trials.ALGORITHMS) for name in flags.algorithms)
        names = (name for each in flags.problems for name in suites.SUITES.get(each, [each]))
        problems = dict.fromkeys(checks.one_of("--problems", name, suites.DIMS) for name in names)
        first = checks.whole("--runs", flags.runs[0])
        runs, jobs = range(first, checks.whole("--runs", flags.runs[1], first) + 1), checks.whole("--jobs", flags.jobs)
        budget, folder = checks.whole("--budget", flags.budget, 10), output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    needed = ["pymoo", "cocoex", *["cma"] * ("pycma" in algorithms), *["cmaes"] * ("margin" in algorithms)]
    if missing := [module for module in needed if not importlib.util.find_spec(module)]:
        parser.error(f'{missing[0]} is missing: pip install ".[bbob,peers]"')

    wanted = [
        Trial(algorithm, name, run, budget * suites.DIMS[name])
        for algorithm in algorithms
        for name in problems
        for run in runs
        if trials.applies(algorithm, name)
    ]
    if not wanted:
        parser.error("margin is for the mixint problems, and gradients for the others; choose other --algorithms")
    print(report.write(records_of(wanted, trials.run, folder, jobs), folder, suites.DIMS))


if __name__ == "__main__":
    main()
