"""psajax beside pycma and SciPy on problems from outside BBOB. pycma is in the `peers` extra.

Finished trials are kept in the output folder, so the same command goes on where it stopped.
"""

import importlib.util

from ablations import ABLATIONS
from classics import report, trials
from trial_log import records_of

from psajax import checks
from psajax.cli import Parser
from psajax.cli.output import output_folder


def main() -> None:
    parser = Parser(description=__doc__)
    usual = [name for name in trials.ALGORITHMS if name not in ABLATIONS]
    parser.add_argument("--out", default="results/classics", metavar="DIR")
    parser.add_argument("--algorithms", nargs="+", default=usual, help=f"{', '.join(usual)}; ablations")
    parser.add_argument("--problems", nargs="+", default=["untuned"], help="untuned (default), tuning, or names")
    parser.add_argument("--runs", type=int, default=10, help="for each problem (default: %(default)d)")
    parser.add_argument("--budget", type=float, default=5000, help="evaluations per dimension (default: %(default)g)")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    flags = parser.parse_args()
    try:
        chosen = (name for each in flags.algorithms for name in (ABLATIONS if each == "ablations" else [each]))
        algorithms = dict.fromkeys(checks.one_of("--algorithms", name, trials.ALGORITHMS) for name in chosen)
        names = (name for each in flags.problems for name in trials.HALVES.get(each, [each]))
        problems = dict.fromkeys(checks.one_of("--problems", name, trials.PROBLEMS) for name in names)
        runs, jobs = checks.whole("--runs", flags.runs), checks.whole("--jobs", flags.jobs)
        budget, folder = checks.whole("--budget", flags.budget, 10), output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    if "pycma" in algorithms and not importlib.util.find_spec("cma"):
        parser.error('pycma is missing: pip install ".[peers]", or leave it out of --algorithms')

    wanted = [
        trials.Trial(algorithm, name, seed, budget * trials.PROBLEMS[name].dim)
        for algorithm in algorithms
        for name in problems
        for seed in range(1, runs + 1)
    ]
    dims = {name: trials.PROBLEMS[name].dim for name in problems}
    print(report.write(records_of(wanted, trials.run, folder, jobs), folder, dims))


if __name__ == "__main__":
    main()
